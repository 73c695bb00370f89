"""Zeng, Huang and Li (2025): guarded Nesterov ADMM against its baselines."""

import sys
import time

import jax
import matplotlib.pyplot as plt
import numpy as np
from reporting import print_table, progress, save, wants_full

import jaxsplit as js
import jaxsplit.plot

PAPER_BY_ETA = {0.8: 1636, 0.85: 2072, 0.9: 1814, 0.95: 411, 0.99: 653}
PAPER_GUARDED = {1: 382, 2: 424, 3: 440, 4: 447, 5: 454}
PAPER_UNGUARDED = {1: 679, 2: 780, 3: 842, 4: 873, 5: 909}
PAPER_OBJECTIVE = {1: 0.09330, 2: 0.18662, 3: 0.27933, 4: 0.37387, 5: 0.46558, 10: 0.93464}
GUARDED, UNGUARDED = js.GuardedADMM(4.0, 0.95), js.GuardedADMM(4.0, guard=False)
BASELINES = {f"reweighted {variant}": js.ReweightedL1(variant) for variant in (1, 2, 3)}
STOP = js.stopping.SmallChange(1e-5)
compiled = jax.jit(js.solve)


def instance(size, seed):
    A, b, _ = js.datasets.sparse_recovery(jax.random.key(seed), 720 * size, 2560 * size, 80 * size)
    return js.Composite(js.LeastSquares(A, b), js.LogSum(5e-4, 0.1))


def stopped_moving(problem, previous, state):
    return jax.numpy.linalg.norm(state.x - previous.x) < 1e-5


def averages(size, repeats, methods):
    """Mean steps, seconds and objective of each method, without compilation."""
    results = {name: [] for name in methods}
    for seed in progress(range(repeats), f"size {size}"):
        problem = jax.block_until_ready(instance(size, seed))
        for name, method in methods.items():
            stop = jax.tree_util.Partial(stopped_moving) if name in BASELINES else STOP
            solve = compiled.lower(problem, method, stop=stop).compile()
            start = time.perf_counter()
            sol = jax.block_until_ready(solve(problem, method, stop=stop))
            results[name].append((sol.steps, time.perf_counter() - start, sol.objective))
            assert sol.converged, f"{name} at size {size}, seed {seed}: {sol}"
    return {name: np.mean(runs, axis=0) for name, runs in results.items()}


def main(full):
    repeats = {1: 20, 2: 3, 3: 2, 4: 2, 5: 2, 10: 1} if full else {1: 2}
    methods = {eta: js.GuardedADMM(4.0, eta) for eta in PAPER_BY_ETA} | {"plain": js.ADMM(4.0)}
    rows = [
        [eta, PAPER_BY_ETA.get(eta, "–"), f"{steps:.0f}"]
        for eta, (steps, _, _) in averages(1, repeats[1], methods).items()
    ]
    print_table(f"Steps by eta at size 1, mean of {repeats[1]}", ["eta", "paper", "ours"], rows)

    methods = {"guarded": GUARDED, "unguarded": UNGUARDED} | BASELINES
    results = {size: averages(size, count, methods) for size, count in repeats.items()}
    rows = [
        [size, repeats[size], PAPER_GUARDED.get(size, "–"), f"{r['guarded'][0]:.0f}",
         PAPER_UNGUARDED.get(size, "–"), f"{r['unguarded'][0]:.0f}",
         f"{PAPER_OBJECTIVE[size]:.5f}", f"{r['guarded'][2]:.5f}"]
        for size, r in results.items()
    ]  # fmt: skip
    header = ["size", "repeats", "guarded: paper", "ours", "unguarded: paper", "ours"]
    print_table("Steps and objective by size", [*header, "objective: paper", "ours"], rows)

    rows = [
        [size, *(f"{r[name][1]:.2f} s, {r[name][2]:.6f}" for name in ("guarded", *BASELINES))]
        for size, r in results.items()
    ]
    title = "Time and objective (the paper finds guarded ADMM 3 to 8 times slower)"
    print_table(title, ["size", "guarded", *BASELINES], rows)
    if full and sys.platform == "linux":
        import resource

        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
        print(f"\nPeak memory: {peak / (7200 * 25600 * 8):.1f} times the largest matrix")

    figure, axis = plt.subplots(figsize=(6.5, 4), layout="constrained")
    for name, method in methods.items():
        sol = js.solve(instance(1, 0), method, tol=1e-4, history=True, max_steps=5000)
        js.plot.convergence(sol, ax=axis, label=name)
    axis.legend()
    save(figure, "guarded_admm")


if __name__ == "__main__":
    main(wants_full(__doc__))
