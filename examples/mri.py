"""Recover a complex image from a tenth of its Fourier coefficients: log-sum against L1."""

import numpy as np
import skimage.data
import skimage.transform
from common import psnr, show_images

import jaxsplit as js

rng = np.random.default_rng(0)
phantom = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (128, 128), order=0)
image = phantom * np.exp(1j * np.pi * (0.3 + phantom / 2))  # each tissue has its own phase

radius = np.hypot(*np.meshgrid(np.fft.fftfreq(128), np.fft.fftfreq(128)))
mask = rng.random(image.shape) < 0.02 / (0.001 + radius) ** 1.15
fourier = js.SubsampledFourier(mask)
noise = 0.003 * (rng.standard_normal(image.shape) + 1j * rng.standard_normal(image.shape))
fit = js.LeastSquares(fourier, fourier @ image + mask * noise)
edges = js.FiniteDifference(image.shape, periodic=True)

l1 = js.solve(js.Composite(fit, js.L1(5e-4), edges), tol=1e-3)
# With a K and a nonconvex penalty, ADMM may need a larger rho than its default to settle.
problem = js.Composite(fit, js.LogSum(1e-4, 0.1), edges)
logsum = js.solve(problem, js.ADMM(rho=0.1), tol=1e-3, start=l1.x)
print(f"{mask.mean():.1%} of the coefficients", l1, logsum, sep="\n")

results = {"zero-filled": fourier.adjoint(fit.b), "L1": l1.x, "log-sum": logsum.x}
titled = {f"{name}, {psnr(x, image)}": abs(x) for name, x in results.items()}
show_images({"magnitude": phantom} | titled, "mri")
