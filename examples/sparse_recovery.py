"""Recover 80 nonzeros among 2560 from 720 noisy measurements, under a log-sum penalty."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import print_table, save, timed

import jaxsplit as js
import jaxsplit.plot

jax.config.update("jax_enable_x64", True)

A, b, truth = js.datasets.sparse_recovery(jax.random.key(0), m=720, n=2560, nonzeros=80)
problem = js.Composite(js.LeastSquares(A, b), js.LogSum(5e-4, eps=0.1))
as_published = js.stopping.SmallChange(1e-5)
runs = {
    "guarded ADMM": (js.GuardedADMM(rho=4.0, eta=0.95), as_published),
    "unguarded ADMM": (js.GuardedADMM(rho=4.0, guard=False), as_published),
    "plain ADMM": (js.ADMM(rho=4.0), as_published),
    "default": (None, None),
}

figure, (signal, convergence) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
rows = []
for name, (method, stop) in runs.items():
    sol, seconds = timed(lambda method=method, stop=stop: js.solve(problem, method, stop=stop))
    error = np.linalg.norm(sol.x - truth) / np.linalg.norm(truth)
    rows.append([name, sol.steps, f"{seconds:.3f}", f"{sol.objective:.7f}", f"{error:.4f}"])
    if method is not None:
        recorded = js.solve(problem, method, stop=stop, history=True, max_steps=5000)
        js.plot.convergence(recorded, ax=convergence, label=name)
    if name == "guarded ADMM":
        signal.plot(np.flatnonzero(truth), truth[truth != 0], "o", mfc="none", c="C3", label="true")
        signal.plot(sol.x, ".", markersize=4, label="recovered by guarded ADMM")

print_table(
    "Log-sum recovery, 720 × 2560", ["method", "steps", "seconds", "objective", "error"], rows
)
signal.set(xlabel="entry", title="Signal")
signal.legend(loc="lower center", ncols=2)
signal.margins(y=0.25)
convergence.set(title="Convergence at rho = 4")
convergence.legend()
save(figure, "sparse_recovery")
