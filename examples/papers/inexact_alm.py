"""Huang (2025): the 1/k² rate of I-AALM, and the inner work that inexact solves save."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from reporting import print_table, progress, save, wants_full

import jaxsplit as js


class WithDuals(js.InexactALM):
    def record(self, state):
        return {"dual": state.dual}


def main(full):
    size, steps, rho, accuracy, decay = 10 if full else 1, 150, 0.3, 1.0, 2.0
    A, b, _ = js.datasets.sparse_recovery(jax.random.key(0), 60 * size, 200 * size, 12 * size)
    problem = js.EqualityConstrained(js.ElasticNet(1.0, 1.0), A, b)

    def dual_function(u):
        return -np.sum(np.maximum(np.abs(u @ A) - 1, 0) ** 2, axis=-1) / 2 - u @ b

    best, k = js.solve(problem, tol=1e-10).dual, np.arange(1, steps + 1)
    duals = js.unroll(problem, WithDuals(rho, accuracy, decay), steps, history=True).history["dual"]
    gap = dual_function(best) - dual_function(duals)
    errors = np.sqrt(2 * rho) * np.cumsum(accuracy / k**decay)
    bound = 4 / (k + 1) ** 2 * (np.linalg.norm(best) / np.sqrt(2 * rho) + errors) ** 2
    rows = [[j, f"{bound[j - 1]:.2e}", f"{gap[j - 1]:.2e}"] for j in (1, 5, 20, 50, 150)]
    print_table(f"Dual gap at {A.shape}, rho = {rho}", ["step", "paper's bound", "ours"], rows)

    methods = {
        "inexact (default)": js.InexactALM(),
        "inexact, accuracy=1, decay=2": js.InexactALM(accuracy=accuracy, decay=decay),
        "exact accelerated": js.InexactALM(accuracy=0.0),
        "ALM": js.ALM(),
    }
    rows = []
    for name, method in progress(methods.items(), "methods"):
        sol = js.solve(problem, method, tol=1e-5)
        rows.append([name, sol.steps, sol.inner_steps])
    title = "Work to a residual of 1e-5 (the paper has no experiment)"
    print_table(title, ["method", "outer steps", "inner steps"], rows)

    figure, axis = plt.subplots(figsize=(6.5, 4), layout="constrained")
    axis.loglog(k, bound, "k--", label="the 1/k² bound")
    axis.loglog(k, gap, label="I-AALM")
    axis.set(xlabel="step k", ylabel="dual gap")
    axis.legend()
    save(figure, "inexact_alm")


if __name__ == "__main__":
    main(wants_full(__doc__))
