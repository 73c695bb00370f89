"""What the two learned image models share: training patches, a held-out image, and tuned TV."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import skimage.color
import skimage.data

import jaxsplit as js

TRAINING = "astronaut", "chelsea", "coffee", "coins", "rocket"


def grey(name):
    image = getattr(skimage.data, name)()
    return (skimage.color.rgb2gray(image) if image.ndim == 3 else image / 255).astype("f4")


def held_out():
    return grey("camera")[64:320, 128:384]


def patches(count, side):
    rng, images = np.random.default_rng(0), [grey(name) for name in TRAINING]
    views = [np.lib.stride_tricks.sliding_window_view(image, (side, side)) for image in images]
    picked = (views[index % len(views)] for index in range(count))
    return jnp.stack([view[tuple(rng.integers(view.shape[:2]))] for view in picked])


def neighbours(x):
    """The 3 × 3 pixels around each, on a new last axis. The image wraps around."""
    return jnp.stack([jnp.roll(x, (i, j), (0, 1)) for i in (-1, 0, 1) for j in (-1, 0, 1)], -1)


def train(error, params, clean, *, steps, batch, rate):
    """Adam on the mean of `error(params, patch, key)`."""
    optimizer = optax.adam(optax.cosine_decay_schedule(rate, steps))

    @jax.jit
    def improve(params, state, key):
        keys, chosen = jax.random.split(key, batch), jax.random.choice(key, clean, (batch,))
        gradient = jax.grad(lambda p: jax.vmap(error, (None, 0, 0))(p, chosen, keys).mean())(params)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(params, updates), state

    state = optimizer.init(params)
    for key in jax.random.split(jax.random.key(1), steps):
        params, state = improve(params, state, key)
    return params


def best_tv(fit, truth, weights):
    """Total variation gets every advantage: its weight is tuned on the held-out image itself."""
    xs = js.path(fit + js.GroupL1(1.0).of(js.FiniteDifference(truth.shape)), weights).x
    best = jnp.argmin(jnp.sum((xs - truth) ** 2, (1, 2)))
    assert 0 < best < len(weights) - 1, "the best weight may lie beyond the grid"
    return xs[best]
