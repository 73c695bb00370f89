"""Each solver as a list of its best settings: functions from a tolerance to x.

Peers get Fortran-ordered data and their lowest-level entry points, without input checks. Each is
imported where it is used, so that the quick benchmark can skip those that are missing.
"""

import functools
import itertools
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxsplit as js
from benchmarks import problems

warnings.filterwarnings("ignore", module="celer|skglm|sklearn|jaxopt|pyproximal|numba")


def ours(f, g):
    return [lambda tol: js.solve(js.Composite(f, g), tol=tol).x]


def our_penalty(penalty):
    return getattr(js, type(penalty).__name__)(*penalty.parameters)


def skglm_penalty(penalty, rows):
    """skglm averages the loss over rows, which rescales the parameters."""
    import skglm

    weight, shape = penalty.parameters
    if isinstance(penalty, problems.LogSum):
        return skglm.penalties.LogSumPenalty(weight / rows, shape)
    return skglm.penalties.MCPenalty(weight / rows, shape * rows)


def skglm_solver(tol, rows, p0=10, strategy="subdiff"):
    import skglm

    return skglm.solvers.AndersonCD(
        tol=tol / rows, p0=p0, ws_strategy=strategy, max_iter=500, fit_intercept=False
    )


def skglm_settings(A, b, penalty):
    import skglm

    def run(tol, p0):
        return skglm_solver(tol, len(b), p0).solve(A, b, skglm.datafits.Quadratic(), penalty)[0]

    return [functools.partial(run, p0=p0) for p0 in (10, 100)]


def celer_settings(A, b, weights):
    import celer

    def run(tol, p0):
        alphas = np.atleast_1d(weights) / len(b)
        found = celer.celer_path(
            A, b, "lasso", alphas=alphas, tol=tol, p0=p0, max_iter=1000, prune=True
        )
        return found[1].T.squeeze()

    return [functools.partial(run, p0=p0) for p0 in (10, 100)]


def sklearn_settings(A, b, weight):
    from sklearn.linear_model import lasso_path

    def run(tol):
        options = {"check_input": False, "copy_X": False, "precompute": False, "max_iter": 100_000}
        return lasso_path(A, b, alphas=[weight / len(b)], tol=tol, **options)[1][:, 0]

    return [run]


def jaxopt_fista(L, **options):
    import jaxopt

    def loss(x, data):
        A, b = data
        return jnp.sum((A @ x - b) ** 2) / 2

    return jaxopt.ProximalGradient(loss, jaxopt.prox.prox_lasso, stepsize=1 / L, **options)


def fista_peers(A, b, weight, L, accurate, patience):
    """jaxopt and pyproximal, given the step size and the number of steps for free.

    Also says whether they reach the accuracy within `patience` seconds; if not, they run
    that long.
    """
    import pylops
    import pyproximal

    f, g = pyproximal.L2(Op=pylops.MatrixMult(A), b=b), pyproximal.L1(sigma=weight)

    def pyproximal_run(steps, callback=None):
        return pyproximal.optimization.primal.ProximalGradient(
            f,
            g,
            np.zeros(A.shape[1]),
            tau=1 / L,
            niter=steps,
            acceleration="fista",
            callback=callback,
        )

    counter, deadline = itertools.count(1), time.perf_counter() + patience

    def watch(x):
        if (steps := next(counter)) % 5 == 0 and (accurate(x) or time.perf_counter() > deadline):
            raise StopIteration(steps)

    try:
        pyproximal_run(10**7, watch)
    except StopIteration as stop:
        steps = stop.value

    data, zero = (jnp.asarray(A), jnp.asarray(b)), jnp.zeros(A.shape[1])
    solver = jaxopt_fista(L, maxiter=steps, tol=0.0)
    compiled = jax.jit(lambda data: solver.run(zero, weight, data).params)
    runs = {"jaxopt": lambda: compiled(data), "pyproximal": lambda: pyproximal_run(steps)}
    return runs, {name: accurate(run()) for name, run in runs.items()}
