"""Train rho, weight and eps for each layer of a 12-layer unrolled log-sum ADMM."""

import itertools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax
from common import save

import jaxsplit as js

LAYERS, NAMES = 12, ("rho", "weight", "eps")
A = js.datasets.sparse_recovery(jax.random.key(0), m=60, n=150, nonzeros=0)[0]


def examples(key, count):
    values, support, noise = jax.random.split(key, 3)
    x = jax.random.normal(values, (count, 150)) * jax.random.bernoulli(support, 0.1, (count, 150))
    return x @ A.T + 0.01 * jax.random.normal(noise, (count, 60)), x


def error(logs, batch):
    """Mean squared error for log-parameters of shape (3, LAYERS), or (3, 1) if fixed."""
    per_step = dict(zip(NAMES, jnp.exp(jnp.broadcast_to(logs, (3, LAYERS))), strict=True))

    def recover(b):
        problem = js.Composite(js.LeastSquares(A, b), js.LogSum(1.0, 1.0))
        return js.unroll(problem, js.ADMM(), LAYERS, per_step=per_step).x

    return jnp.mean(jnp.sum((jax.vmap(recover)(batch[0]) - batch[1]) ** 2, axis=1))


@jax.jit
def train(logs, steps=1200):
    optimizer = optax.chain(
        optax.clip_by_global_norm(1), optax.adam(optax.cosine_decay_schedule(0.03, steps))
    )

    def improve(carry, key):
        logs, state = carry
        updates, state = optimizer.update(jax.grad(error)(logs, examples(key, 64)), state)
        return (optax.apply_updates(logs, updates), state), None

    keys = jax.random.split(jax.random.key(1), steps)
    return jax.lax.scan(improve, (logs, optimizer.init(logs)), keys)[0][0]


# The fixed solver gets every advantage: a grid, then gradient descent, judged on held-out data.
held_out = examples(jax.random.key(2), 1000)
axes = jnp.geomspace(0.01, 3, 8), jnp.geomspace(1e-3, 1, 10), jnp.geomspace(0.03, 10, 7)
grid = jnp.log(jnp.array(list(itertools.product(*axes))))[..., None]
on_grid = grid[js.sweep(error, grid, args=(held_out,), chunk_size=4).argmin()]
fixed = min(on_grid, train(on_grid), key=lambda logs: error(logs, held_out))
learned = train(jnp.broadcast_to(fixed, (3, LAYERS)))
before, after = error(fixed, held_out), error(learned, held_out)
print(f"Held-out error: best fixed {before:.4f}, learned {after:.4f}, ratio {after / before:.2f}")

figure, panels = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
for panel, name, constant, values in zip(
    panels, NAMES, jnp.exp(fixed), jnp.exp(learned), strict=True
):
    panel.semilogy(range(1, LAYERS + 1), values, "o-", label=f"learned: error {after:.3f}")
    panel.axhline(constant[0], color="C1", label=f"best fixed: error {before:.3f}")
    panel.set(xlabel="layer", title=name)
panels[0].legend()
save(figure, "learned_solver")
