"""Runs in scico's environment: reads a request from each line, answers in JSON."""

import json
import sys
import time

import jax.numpy as jnp
import numpy as np
from scico import functional, linop, loss
from scico.optimize.admm import ADMM, CircularConvolveSolver

from benchmarks.tv_problem import WEIGHT, objective

data = np.load(sys.argv[1])
kernel, blurred = data["kernel"], data["blurred"]
blur = linop.CircularConvolve(jnp.asarray(kernel), blurred.shape, jit=True)
differences = linop.FiniteDifference(blurred.shape, circular=True, jit=True)
fit = loss.SquaredL2Loss(y=jnp.asarray(blurred), A=blur)

for line in sys.stdin:
    rho, relaxation, steps, target, by_solve = map(float, line.split())
    solver = ADMM(
        fit, [WEIGHT * functional.L21Norm()], [differences], [rho], alpha=relaxation,
        x0=jnp.asarray(blurred), subproblem_solver=CircularConvolveSolver(),
    )  # fmt: skip
    start, taken = time.perf_counter(), 0
    if by_solve:
        solver.maxiter = taken = int(steps)
        solver.solve()
    while taken < steps and not (target and objective(kernel, blurred, solver.x) <= target):
        solver.step()  # without the statistics that solve() would gather
        taken += 1
    solver.x.block_until_ready()
    print(json.dumps([time.perf_counter() - start, taken]), flush=True)
