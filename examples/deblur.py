"""Deblur a photograph under two penalties at once: total variation, and pixels in [0, 1].

The photograph is scikit-image's `camera`, by Lav Varshney (CC0).
"""

import jax
import skimage.data
from common import psnr, show_images

import jaxsplit as js

photo = skimage.data.camera() / 255
blur = js.Convolution(jax.numpy.ones((9, 9)) / 81, photo.shape, centered=True)
blurred = blur @ photo + 0.005 * jax.random.normal(jax.random.key(0), photo.shape)

problem = js.Composite(
    js.LeastSquares(blur, blurred),
    js.SeparableSum([js.GroupL1(3e-4), js.Box(0, 1)]),
    K=js.Stack([js.FiniteDifference(photo.shape, periodic=True), js.Identity()]),
)
sol = js.solve(problem, tol=1e-3, start=blurred, progress=True)
print(sol)
titled = {f"blurred, {psnr(blurred, photo)}": blurred, f"restored, {psnr(sol.x, photo)}": sol.x}
show_images({"original": photo} | titled, "deblur")
