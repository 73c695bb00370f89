"""The default solver against peers on Gaussian sparse recovery."""

import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse.linalg
import skglm

import jaxsplit as js
from benchmarks import peers, problems
from benchmarks.problems import TOLERANCES
from benchmarks.timing import DOCS, duration, loosest, once, publish, race, times

PENALTIES = {
    "LogSum(5e-4, 0.1)": problems.LogSum(5e-4, 0.1),
    "MCP(0.005, 3)": problems.MCP(0.005, 3.0),
    "MCP(0.01, 3)": problems.MCP(0.01, 3.0),
    "MCP(0.03, 3)": problems.MCP(0.03, 3.0),
}


def nonconvex_row(A, b, f, penalty):
    def accurate(x):
        return problems.kkt(A, b, penalty, x) <= 1e-6

    theirs = peers.skglm_settings(A, b, peers.skglm_penalty(penalty, len(b)))
    runs = {
        "ours": loosest(peers.ours(f, peers.our_penalty(penalty)), accurate, TOLERANCES),
        "skglm": loosest(theirs, accurate, [1e-6]),
    }
    seconds = race(runs, budget=4.0)
    objectives = [f"{problems.objective(A, b, penalty, run()):.8f}" for run in runs.values()]
    return [
        *map(duration, seconds.values()),
        times(seconds["skglm"] / seconds["ours"]),
        *objectives,
    ]


def lasso_solvers(A, b, f, weight):
    return {
        "jaxsplit": peers.ours(f, js.L1(weight)),
        "celer": peers.celer_settings(A, b, weight),
        "skglm": peers.skglm_settings(A, b, skglm.penalties.L1(weight / len(b))),
        "scikit-learn": peers.sklearn_settings(A, b, weight),
    }


def lasso_row(A, b, f, weight, L):
    def accurate(x):
        return problems.relative_gap(A, b, weight, x) <= 1e-6

    solvers = lasso_solvers(A, b, f, weight)
    runs = {name: loosest(each, accurate, TOLERANCES[4:]) for name, each in solvers.items()}
    patience = max(3.0, 15 * once(runs["jaxsplit"]))
    slow, reached = peers.fista_peers(A, b, weight, L, accurate, patience)
    seconds = race(runs | slow, budget=2.5)
    ours, best = seconds["jaxsplit"], min(seconds[name] for name in list(runs)[1:])
    fista = [("" if reached[name] else "> ") + times(seconds[name] / ours) for name in slow]
    return [*(duration(seconds[name]) for name in runs), times(best / ours), *fista]


def plot_accuracy(A, b, f):
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    penalty, weight = PENALTIES["LogSum(5e-4, 0.1)"], 1e-3 * np.abs(b @ A).max()
    logsum = {
        "jaxsplit": peers.ours(f, peers.our_penalty(penalty)),
        "skglm": peers.skglm_settings(A, b, peers.skglm_penalty(penalty, len(b))),
    }
    panels = [
        ("Log-sum", "KKT residual", logsum, lambda x: problems.kkt(A, b, penalty, x)),
        ("Lasso at weight 0.001", "relative duality gap", lasso_solvers(A, b, f, weight),
         lambda x: problems.relative_gap(A, b, weight, x)),
    ]  # fmt: skip
    colors = {"jaxsplit": "C0", "skglm": "C1", "celer": "C2", "scikit-learn": "C3"}
    for axis, (title, measure, solvers, error) in zip(axes, panels, strict=True):
        for name, settings in solvers.items():
            tolerances = TOLERANCES[:14:2] if name == "jaxsplit" else TOLERANCES[2:20:2]
            runs = {tol: lambda tol=tol, run=settings[-1]: run(tol) for tol in tolerances}
            errors = [error(run()) for run in runs.values()]
            axis.loglog(
                race(runs, repeats=3).values(), errors, "o-", label=name, color=colors[name]
            )
        axis.set(title=f"{title}, 720 × 2560", xlabel="seconds", ylabel=measure)
        axis.set_xticks([0.02, 0.05, 0.1, 0.2], ["0.02", "0.05", "0.1", "0.2"])
        axis.tick_params(axis="x", which="minor", labelbottom=False)
        axis.legend()
    figure.savefig(DOCS / "images" / "time_against_accuracy.png", dpi=90)


def main(sizes):
    nonconvex, lasso = [], []
    for size in sizes:
        A, b = problems.instance(size)
        f, A = js.LeastSquares(A, b), np.asfortranarray(A)
        L = scipy.sparse.linalg.svds(A, 1, tol=1e-4, return_singular_vectors=False)[0] ** 2
        for name, penalty in PENALTIES.items():
            nonconvex.append([name, size, *nonconvex_row(A, b, f, penalty)])
        for fraction in (0.1, 0.01, 0.001):
            lasso.append([fraction, size, *lasso_row(A, b, f, fraction * np.abs(b @ A).max(), L)])
        if size == 1:
            plot_accuracy(A, b, f)
    header = ["penalty", "size", "jaxsplit", "skglm", "speed-up", "our objective", "skglm's"]
    publish("nonconvex", header, sorted(nonconvex, key=lambda row: row[0]))
    header = ["weight", "size", "jaxsplit", "celer", "skglm", "scikit-learn"]
    header += ["speed-up on the best", "on jaxopt", "on pyproximal"]
    publish("lasso", header, sorted(lasso, key=lambda row: -row[0]))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main([int(size) for size in sys.argv[1:]] or [1, 2, 4])
