"""A weight × eps grid of log-sum solves in one compiled program."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from common import save
from matplotlib.colors import LogNorm

import jaxsplit as js

A, b, truth = js.datasets.sparse_recovery(jax.random.key(0), 150, 400, nonzeros=25, noise=0.03)
weights, epsilons = jnp.geomspace(1e-4, 1, 16), jnp.geomspace(1e-2, 3, 12)


def error(weight, eps, f):
    sol = js.solve(js.Composite(f, js.LogSum(weight, eps)))
    return jnp.linalg.norm(sol.x - truth) / jnp.linalg.norm(truth), sol.converged


over_weights = jax.vmap(error, in_axes=(0, None, None))
over_grid = jax.vmap(over_weights, in_axes=(None, 0, None))
errors, converged = over_grid(weights, epsilons, js.LeastSquares(A, b))
row, column = jnp.unravel_index(errors.argmin(), errors.shape)
print(f"{converged.sum()} of {converged.size} converged")
print(f"Least error {errors.min():.3f} at weight {weights[column]:.3g}, eps {epsilons[row]:.3g}")

figure, axis = plt.subplots(figsize=(6, 4), layout="constrained")
figure.colorbar(axis.pcolormesh(weights, epsilons, errors, norm=LogNorm()), label="recovery error")
axis.plot(weights[column], epsilons[row], "w*")
axis.set(xscale="log", yscale="log", xlabel="weight", ylabel="eps")
save(figure, "sweep")
