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


def continuous(free):
    """Log-parameters with weight < rho·eps², where the prox has no jump to hide from gradients."""
    rho, share, eps = free
    return jnp.stack([rho, rho + 2 * eps + jax.nn.log_sigmoid(share), eps])


@jax.jit
def train(free, steps=1500):
    rate = optax.cosine_decay_schedule(0.05, steps)
    optimizer = optax.chain(optax.clip_by_global_norm(1), optax.adam(rate))

    def improve(carry, key):
        free, state = carry
        gradient = jax.grad(lambda free: error(continuous(free), examples(key, 64)))(free)
        updates, state = optimizer.update(gradient, state)
        return (optax.apply_updates(free, updates), state), None

    keys = jax.random.split(jax.random.key(1), steps)
    return jax.lax.scan(improve, (free, optimizer.init(free)), keys)[0][0]


def best_on_grid(axes):
    grid = jnp.array(list(itertools.product(*axes)))[..., None]
    return grid[js.sweep(error, grid, args=(held_out,), chunk_size=4).argmin()]


# The fixed solver gets every advantage: two grids and training, judged on the held-out data.
held_out = examples(jax.random.key(2), 1000)
coarse = best_on_grid(
    jnp.log(jnp.geomspace(*span, 8)) for span in [(0.01, 3), (1e-3, 1), (0.03, 10)]
)
fine = best_on_grid(value + jnp.linspace(-0.6, 0.6, 7) for value in coarse[:, 0])
start = jnp.array([[-1.0], [0.0], [-0.5]])
fixed = min(fine, continuous(train(start)), key=lambda logs: error(logs, held_out))
learned = continuous(train(jnp.tile(start, LAYERS)))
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
