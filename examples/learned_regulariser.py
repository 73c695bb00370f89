"""Learn the filters of a convex regulariser for denoising, by differentiating the solution."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from common import psnr, show_images
from photographs import best_tv, held_out, neighbours, patches, train

import jaxsplit as js

NOISE = 0.1


def observe(image, key):
    return js.SquaredDistance(image + NOISE * jax.random.normal(key, image.shape))


def restore(filters, fit, tol=None):
    """The filters ignore a constant, and act in pairs, as the two differences of TV do."""
    filters = filters - filters.mean(-1, keepdims=True)

    def responses(x):
        return jnp.einsum("pfk,ijk->pfij", filters, neighbours(x))

    prior = js.GroupL1(0.02).of(js.MatrixFree(responses, fit.center.shape))
    return js.solve(fit + prior, tol=tol).x


def error(filters, image, key):
    return jnp.mean((restore(filters, observe(image, key), tol=1e-3) - image) ** 2)


cosines = scipy.fft.dct(np.eye(3, dtype="f4"), norm="ortho", axis=0)
filters = jnp.kron(cosines, cosines)[jnp.array([[1, 2, 4, 5], [3, 6, 8, 7]])]
filters = train(error, filters, patches(2000, 32), steps=400, batch=8, rate=0.05)

truth = held_out()
fit = observe(truth, jax.random.key(2))
images = {
    "noisy": fit.center,
    "tuned TV": best_tv(fit, truth, np.geomspace(0.16, 0.04, 9)),
    "learned filters": restore(filters, fit),
}
images = {f"{name}: {psnr(image, truth)}": image for name, image in images.items()}
print("Held-out PSNR:", *images, sep="\n  ")
show_images(images, "learned_regulariser")
