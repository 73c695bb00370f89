"""Runs in scico's environment: the gallery's deblurring, with the best of some settings."""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from scico import functional, linop, loss
from scico.optimize import ADMM, PDHG
from scico.optimize.admm import LinearSubproblemSolver

jax.config.update("jax_enable_x64", True)
data, PATIENCE = np.load(sys.argv[1]), 4.0
blurred, kernel = jnp.asarray(data["blurred"]), jnp.asarray(data["kernel"])
blur = linop.Convolve(kernel, blurred.shape, np.float64, mode="same", jit=True)
edges = linop.FiniteDifference(blurred.shape, np.float64, append=0, jit=True)
fit, norm = loss.SquaredL2Loss(y=blurred, A=blur), functional.L21Norm()
objective = jax.jit(lambda x: fit(x) + norm(edges(x)))


def admm(rho):
    inner = LinearSubproblemSolver(cg_kwargs={"tol": 1e-6, "maxiter": 20})
    return ADMM(fit, [norm], [edges], [rho], alpha=1.8, x0=blurred, subproblem_solver=inner)


def pdhg(tau):
    both = linop.VerticalStack([blur, edges], collapse_output=False, jit=True)
    g = functional.SeparableFunctional([loss.SquaredL2Loss(y=blurred), norm])
    return PDHG(functional.ZeroFunctional(), g, both, tau, 1 / (9 * tau), x0=blurred)


def timed(make, setting):
    """The seconds in its steps until the target, and x."""
    make(setting).step()
    solver, seconds = make(setting), 0.0
    while objective(solver.x) > data["target"] and seconds < PATIENCE:
        start = time.perf_counter()
        solver.step()
        solver.x.block_until_ready()
        seconds += time.perf_counter() - start
    return seconds, solver.x.tolist()


settings = [(admm, rho) for rho in (0.1, 0.3, 1.0)] + [(pdhg, tau) for tau in (0.3, 1.0, 3.0)]
print(json.dumps(min(timed(*setting) for setting in settings)))
