"""Orthogonal wavelet transforms."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsplit.core.inputs import Numeric, Shape, as_shape, check_count
from jaxsplit.core.pytree import Changes, Given, static
from jaxsplit.operators.base import Basis
from jaxsplit.operators.imaging import OnGrid


class Wavelet(OnGrid):
    """An orthogonal, periodic wavelet transform along all axes. It needs the `wavelets` extra.

    Args:
        shape: of x and of the result, which is laid out as by `pywt.coeffs_to_array`.
        name: of an orthogonal wavelet in PyWavelets.
        levels: by default as many as the sides and the filter's length allow.

    Examples:
        >>> round(float((js.Wavelet(4) @ [1, 1, 1, 1])[0]), 4)
        2.0
    """

    shape: Given[Shape] = static()
    name: str = static(default="haar")
    levels: int = static(default=None)

    in_shape = out_shape = property(lambda self: self.shape)
    is_unitary = property(lambda self: True)

    def check(self) -> Changes:
        shape, (low, _) = as_shape(self.shape, "Wavelet: shape"), _filters(self.name)
        halvings, levels = min((side & -side).bit_length() - 1 for side in shape), self.levels
        if levels is None:
            levels = max(min(halvings, int(math.log2(max(min(shape) / (len(low) - 1), 1)))), 1)
        check_count(levels, "Wavelet: levels", 1)
        if levels > halvings:
            raise ValueError(f"Wavelet: every side of {shape} must be divisible by {2**levels}")
        return {"shape": shape, "levels": levels}

    def _forward(self, x: Array) -> Array:
        return _transform(x, _filters(self.name), self.levels)

    def gram_spectrum(self, basis: Basis) -> Numeric:
        return 1.0


@functools.cache
def _filters(name: str) -> tuple[tuple[float, ...], tuple[float, ...]]:
    try:
        import pywt
    except ImportError:
        raise ImportError("Wavelet needs PyWavelets; install the wavelets extra") from None
    wavelet = pywt.Wavelet(name)
    if not wavelet.orthogonal or abs(np.sum(np.square(wavelet.dec_lo)) - 1) > 1e-8:
        raise ValueError(f"Wavelet: {name!r} is not orthogonal; use haar, dbN, symN or coifN")
    return tuple(wavelet.dec_lo), tuple(wavelet.dec_hi)


def _transform(x: Array, filters: tuple[tuple[float, ...], ...], levels: int) -> Array:
    if not levels:
        return x
    for axis, side in enumerate(x.shape):
        taps = len(filters[0])
        padding = [(taps // 2 - 1,) * 2 if each == axis else (0, 0) for each in range(x.ndim)]
        wrapped = jnp.pad(x, padding, mode="wrap")
        shifts = [lax.slice_in_dim(wrapped, k, k + side - 1, 2, axis) for k in range(taps)]
        halves = [
            sum(w * part for w, part in zip(each[::-1], shifts, strict=True)) for each in filters
        ]
        x = jnp.concatenate([jnp.asarray(half) for half in halves], axis)
    coarse = tuple(slice(side // 2) for side in x.shape)
    return x.at[coarse].set(_transform(x[coarse], filters, levels - 1))
