"""Wang (2024): the M-norm method against linearized ADMM on the lasso."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from reporting import lasso_data, print_table, progress, save, wants_full

import jaxsplit as js
import jaxsplit.plot

PAPER = {
    (750, 2500): (40, 53),
    (900, 3000): (39, 52),
    (1050, 3500): (38, 51),
    (1200, 4000): (38, 51),
    (1500, 5000): (35, 48),
}


def papers_stop(problem, previous, state):
    norm, floor = jnp.linalg.norm, state.x.size**0.5 * 1e-4
    primal = norm(state.x - state.y) < floor + 1e-2 * jnp.maximum(norm(state.x), norm(state.y))
    return primal & (norm(state.y - previous.y) < floor + 1e-2 * norm(state.y))


def setting(m, n, seed):
    A, b = lasso_data(m, n, seed)
    problem = js.Composite(js.LeastSquares(A, b), js.L1(0.1 * jnp.abs(b @ A).max()))
    delta = np.linalg.eigvalsh(A @ A.T)[-1] + 0.001
    methods = {
        "M-norm": js.MNormADMM(rho=1.0, delta=delta, s=delta),
        "linearized": js.LinearizedADMM(rho=1.0, delta=delta),
    }
    return problem, delta, methods


def main(full):
    rows = []
    for m, n in progress(list(PAPER)[: None if full else 1], "sizes"):
        results = []
        for seed in range(5):
            problem, delta, methods = setting(m, n, seed)
            sols = [js.solve(problem, method, stop=papers_stop) for method in methods.values()]
            optimum = js.solve(problem).objective
            results.append([(sol.steps, sol.objective / optimum - 1) for sol in sols])
        rows.append([f"{m} × {n}"])
        for printed, (steps, excess) in zip(
            PAPER[m, n], np.transpose(results, (1, 2, 0)), strict=True
        ):
            spread = f"{np.median(steps):.0f} ({steps.min():.0f}–{steps.max():.0f})"
            rows[-1] += [printed, f"{spread}, +{np.median(excess):.1%}"]
    header = ["size", "M-norm: paper", "ours", "linearized: paper", "ours"]
    print_table("Steps to the paper's stop over 5 instances, and excess objective", header, rows)

    figure, axis = plt.subplots(figsize=(6.5, 4), layout="constrained")
    methods["M-norm, delta × 1.2"] = js.MNormADMM(rho=1.0, delta=1.2 * delta)
    methods["M = I (the default)"] = js.MNormADMM(rho=1.0)
    for name, method in methods.items():
        js.plot.convergence(js.unroll(problem, method, 400, history=True), ax=axis, label=name)
    axis.legend()
    save(figure, "mnorm_admm")


if __name__ == "__main__":
    main(wants_full(__doc__))
