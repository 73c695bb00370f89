"""Ye et al. (2025): the two examples with an absolute value in the constraint."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse
from reporting import print_table, progress, save, wants_full

import jaxsplit as js
import jaxsplit.plot


def main(full):
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    f = js.Bounded(js.SquaredDistance(1.0, 2.0), -7, 5)
    g = js.Bounded(js.SquaredDistance(3.0, 2.0), -8, 1)
    problem, rows = js.AbsConstrained(f, g, [[2.0]], [4.0]), []
    for start, rho in itertools.product([(1, 1), (-2, -2), (-5, -5), (7, -1)], (0.5, 1.0)):
        options = {"start": js.State(*start, dual=-1.75), "tol": 1e-8, "max_steps": 200}
        sol = js.solve(problem, js.AbsADMM(rho), history=True, **options)
        found = f"({sol.x[0]:.5f}, {sol.y[0]:.5f}), {sol.dual[0]:.5f}"
        rows.append([start, rho, "47–49", sol.steps, found])
        js.plot.convergence(sol, ax=axes[0], label=f"from {start}, rho = {rho}")
    header = ["start", "rho", "steps: paper", "ours", "(x, y), dual"]
    print_table("Example 1, whose solution is (1.5, 1)", header, rows)

    rows, distance = [], js.SquaredDistance(1.0, 2.0)
    for n, printed in progress([(1000, 562), (10_000, 565)][: None if full else 1], "sizes"):
        A = scipy.sparse.diags([-2.0, 10.0, -7.0], [-1, 0, 1], (n, n))
        problem = js.AbsConstrained(distance, distance, A, np.zeros(n))
        options = {"start": js.State(1.0, 1.0, -1.0), "tol": 1e-8, "max_steps": 200}
        sol = js.solve(problem, js.AbsADMM(1.0), history=True, **options)
        rows.append([n, printed, sol.steps, f"{sol.objective:.5f}", np.sum(sol.y == 0)])
        js.plot.convergence(sol, ax=axes[1], label=f"n = {n}")
    print_table("Example 2", ["n", "steps: paper", "ours", "objective", "zeros in y"], rows)
    for axis, title in zip(axes, ("Example 1", "Example 2"), strict=True):
        axis.set_title(title)
        axis.legend(fontsize="small")
    save(figure, "abs_admm")


if __name__ == "__main__":
    main(wants_full(__doc__))
