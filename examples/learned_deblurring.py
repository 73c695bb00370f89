"""Train an ADMM-Net for deblurring, with a rho and a small network of its own in each layer."""

import jax
import jax.numpy as jnp
import numpy as np
from common import psnr, show_images
from photographs import best_tv, held_out, neighbours, patches, train

import jaxsplit as js

LAYERS, CHANNELS, NOISE = 5, 12, 0.01
BELL = np.exp(-(np.arange(-4, 5, dtype="f4") ** 2) / 4.5)
KERNEL = np.outer(BELL, BELL) / BELL.sum() ** 2


def denoise(v, step, weights):
    """Two convolutions of 3 × 3, which estimate what to take away."""
    hidden = jnp.tanh(20 * (neighbours(v) - v[..., None]) @ weights["in"])
    spread = hidden @ weights["out"]
    shifts = [(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1)]
    return v - sum(jnp.roll(spread[..., k], shift, (0, 1)) for k, shift in enumerate(shifts)) / 20


def observe(image, key):
    blur = js.Convolution(KERNEL, image.shape, centered=True)
    return js.LeastSquares(blur, blur(image) + NOISE * jax.random.normal(key, image.shape))


def restore(params, fit):
    def layer(p):
        return fit + js.Denoiser(denoise, p["network"])

    def method(p):
        return js.ADMM(rho=jnp.exp(p["log_rho"]))

    return js.unroll(layer, method, LAYERS, start=fit.b, per_step=params, iterates=True)


def error(params, image, key):
    """The earlier iterates count a little too."""
    iterates = restore(params, observe(image, key)).history["x"]
    return jnp.mean((iterates - image) ** 2, (1, 2)) @ 0.2 ** jnp.arange(LAYERS)[::-1]


first, second = jax.random.normal(jax.random.key(0), (2, LAYERS, 9, CHANNELS))
network = {"in": first / 4, "out": second.swapaxes(1, 2) / 100}
params = {"log_rho": jnp.full(LAYERS, -4.0), "network": network}
params = train(error, params, patches(2000, 40), steps=3000, batch=8, rate=0.02)

truth = held_out()
fit = observe(truth, jax.random.key(2))
images = {
    "blurred": fit.b,
    "tuned TV": best_tv(fit, truth, np.geomspace(2e-3, 1e-4, 9)),
    f"{LAYERS} learned layers": restore(params, fit).x,
}
images = {f"{name}: {psnr(image, truth)}": image for name, image in images.items()}
print("Held-out PSNR:", *images, sep="\n  ")
show_images(images, "learned_deblurring")
