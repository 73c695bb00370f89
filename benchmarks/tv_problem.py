"""The deblurring problem, in NumPy alone so that scico's environment can import it."""

import numpy as np

WEIGHT = 2e-3


def differences(x):
    return np.stack([np.roll(x, -1, axis) - x for axis in (0, 1)])


def blur(kernel, x):
    return np.fft.irfft2(np.fft.rfft2(kernel, x.shape) * np.fft.rfft2(x), x.shape)


def objective(kernel, blurred, x):
    x = np.asarray(x, float)
    misfit = np.sum((blur(kernel.astype(float), x) - blurred) ** 2) / 2
    return misfit + WEIGHT * np.linalg.norm(differences(x), axis=0).sum()
