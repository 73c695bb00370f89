"""Tune a lasso weight for each feature on validation loss, by implicit gradients."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax
from common import save

import jaxsplit as js

A, b, truth = js.datasets.sparse_recovery(jax.random.key(1), 1200, 100, nonzeros=10, noise=0.03)
train, validation, test = (
    js.LeastSquares(A[rows], b[rows]) for rows in (slice(80), slice(80, 400), slice(400, None))
)


def loss(log_weights, on):
    x = js.solve(js.Composite(train, js.L1(jnp.exp(log_weights)))).x
    return 2 * on(x) / len(on.b)


grid = jnp.log(jnp.geomspace(1e-3, 0.1, 30))
best_single = grid[jax.vmap(loss, (0, None))(grid, validation).argmin()]
optimizer = optax.adam(0.05, eps=1e-12)


@jax.jit
def improve(carry, _):
    log_weights, state = carry
    value, gradient = jax.value_and_grad(loss)(log_weights, validation)
    updates, state = optimizer.update(gradient, state)
    return (optax.apply_updates(log_weights, updates), state), (value, loss(log_weights, test))


start = jnp.full(100, best_single)
(tuned, _), losses = jax.lax.scan(improve, (start, optimizer.init(start)), length=150)
print(f"Test error: {losses[1][0]:.5f} with the best single weight, {losses[1][-1]:.5f} tuned")

figure, (curve, weights) = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
curve.plot(jnp.stack(losses, 1), label=["validation", "test"])
curve.set(xlabel="Adam step", ylabel="mean squared error")
curve.legend()
for label, chosen in (("irrelevant feature", truth == 0), ("relevant feature", truth != 0)):
    weights.semilogy(jnp.flatnonzero(chosen), jnp.exp(tuned[chosen]), "o", label=label)
weights.set(xlabel="feature", ylabel="tuned weight")
weights.legend()
save(figure, "tune_weights")
