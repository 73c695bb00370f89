"""Fourier samples off the grid: an FFT on a finer grid, and interpolation from there.

The kernel is the exponential of a semicircle (Barnett, Magland and af Klinteberg, 2019).
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsplit.core import control
from jaxsplit.core.inputs import FINITE, Input, Numeric, Shape, as_shape
from jaxsplit.core.numerics import is_single, squared_abs
from jaxsplit.core.pytree import Changes, Given, data, parameter, static
from jaxsplit.operators.dense import pick
from jaxsplit.operators.imaging import OnGrid

T = TypeVar("T")

# Of the kernel in float32 and float64, for errors of 1e-6 and 1e-11: a point for each digit.
_WIDTHS = 7, 12
_SHARPNESS = 2.3  # for each point of that width, on a grid that is twice as fine


class NonuniformFourier(OnGrid):
    """Σₖ x[k]·exp(−2πi p·k)/√size at each point p, with k from 0. On the grid, the unitary DFT.

    Args:
        shape: of x.
        points: of shape (…, axes), in cycles per pixel. The result has their shape without the last
            axis.
        maps: of shape (coils, *shape). With them, it is the same of `maps[coil] * x` for each coil.

    References:
        Barnett, Magland and af Klinteberg (2019), A parallel nonuniform fast Fourier transform
        library based on an "exponential of semicircle" kernel.

    Examples:
        >>> abs(js.NonuniformFourier(4, [[0.0], [0.25]]) @ [1, 1, 1, 1]).round(4).tolist()
        [2.0, 0.0]
    """

    shape: Given[Shape] = static()
    points: Given[Array] = parameter(FINITE)
    maps: Given[Array | None] = data(default=None)

    in_shape = property(lambda self: self.shape)
    is_complex = is_global = property(lambda self: True)

    @property
    def out_shape(self) -> Shape:
        return (() if self.maps is None else self.maps.shape[:1]) + self.points.shape[:-1]

    def check(self) -> Changes:
        shape, points = as_shape(self.shape, "NonuniformFourier: shape"), jnp.shape(self.points)
        if len(points) < 2 or points[-1] != len(shape):
            raise ValueError(
                f"NonuniformFourier: points has shape {points}; it needs one or more axes of "
                f"points and then one of {len(shape)} coordinates"
            )
        if self.maps is not None and jnp.shape(self.maps)[1:] != shape:
            raise ValueError(
                f"NonuniformFourier: maps has shape {jnp.shape(self.maps)}; it needs an axis of "
                f"coils and then the shape {shape}"
            )
        return {"shape": shape}

    def _forward(self, x: Array) -> Array:
        images = x[None] if self.maps is None else self.maps * x
        stencil = _Stencil.of(self.shape, self.points, images)
        return stencil.interpolated(images).reshape(self.out_shape)

    def _backward(self, y: Array) -> Array:
        images = _Stencil.of(self.shape, self.points, y).spread(y)
        return images[0] if self.maps is None else jnp.sum(self.maps.conj() * images, axis=0)

    def gram_diagonal(self) -> Numeric:
        density = math.prod(self.points.shape[:-1]) / math.prod(self.shape)
        return density if self.maps is None else density * jnp.sum(squared_abs(self.maps), axis=0)


class _Stencil(NamedTuple):
    """How each point reads the fine grid. The compiler lifts all this out of a loop."""

    shape: Shape
    fine: Shape
    places: list[Array]  # along each axis: its share of a flat index, by tap and point
    weights: list[Array]
    phases: Array  # the grid's frequencies count from the middle, and k from 0
    correction: Array  # for the kernel's own transform

    @classmethod
    def of(cls, shape: Shape, points: Array, like: Array) -> Self:
        from scipy.fft import next_fast_len  # here, because importing it would slow every start

        dtype, width = like.real.dtype, _WIDTHS[not is_single(like)]
        fine = tuple(next_fast_len(2 * max(side, width), real=True) for side in shape)
        points = (points - jnp.round(points)).astype(dtype).reshape(-1, len(shape)).T
        places, weights = [], []
        for axis, (own, side) in enumerate(zip(points, fine, strict=True)):
            taps = jnp.ceil(own * side - width / 2) + jnp.arange(width, dtype=dtype)[:, None]
            places.append(taps.astype(jnp.int32) % side * math.prod(fine[axis + 1 :]))
            weights.append(_kernel((taps - own * side) * (2 / width), width, jnp))
        turns = sum(own * (side // 2) for own, side in zip(points, shape, strict=True))
        phases = jnp.exp(-2j * jnp.pi * (turns - jnp.round(turns))) / math.prod(shape) ** 0.5
        factors = (
            jnp.asarray(_correction(*sides, width), dtype)
            for sides in zip(shape, fine, strict=True)
        )
        correction = functools.reduce(lambda a, b: a[..., None] * b, factors)
        return cls(shape, fine, places, weights, phases, correction)

    def interpolated(self, images: Array) -> Array:
        """From [coil, *shape] to [coil, point]."""
        grid = images * self.correction + 0j
        for axis, fine in enumerate(self.fine, 1):
            grid = jnp.fft.fft(grid, fine, axis) * self._centring(axis, grid)
        table = grid.reshape(len(grid), -1).T

        def add(total: Array, places: Array, weights: Array) -> Array:
            rows = (pick(table, at) * by[:, None] for at, by in zip(places, weights, strict=True))
            return sum(rows, total)

        zeros = jnp.zeros_like(table, shape=(len(self.phases), len(grid)))
        return self._over_lines(add, zeros).T * self.phases

    def spread(self, samples: Array) -> Array:
        """The adjoint of that."""
        rows = (samples.reshape(-1, len(self.phases)) * self.phases.conj()).T

        def add(table: Array, places: Array, weights: Array) -> Array:
            terms = weights.T[..., None] * rows[:, None]
            return table.at[places.T].add(
                terms, mode="promise_in_bounds", wrap_negative_indices=False
            )

        zeros = jnp.zeros_like(rows, shape=(math.prod(self.fine), rows.shape[1]))
        grid = self._over_lines(add, zeros).T.reshape(-1, *self.fine)
        for axis, side in reversed(list(enumerate(self.shape, 1))):
            grid = jnp.fft.ifft(grid * self._centring(axis, grid).conj(), axis=axis, norm="forward")
            grid = lax.slice_in_dim(grid, 0, side, axis=axis)
        return grid * self.correction

    def _centring(self, axis: int, like: Array) -> Array:
        """What moving the image's middle to index 0 does to its spectrum along an axis."""
        side, fine = self.shape[axis - 1], self.fine[axis - 1]
        factors = np.exp(2j * np.pi * (np.arange(fine) * (side // 2) % fine) / fine)
        return jnp.asarray(factors.reshape(-1, *(1,) * (len(self.shape) - axis)), like.dtype)

    def _over_lines(self, add: Callable[[T, Array, Array], T], start: T) -> T:
        """One line of taps along the last axis at a time, so that memory grows with its width."""
        *leading, last = zip(self.places, self.weights, strict=True)

        def line(total: T, taps: Array) -> tuple[T, None]:
            places, weights = last
            for tap, (own_places, own_weights) in zip(taps, leading, strict=True):
                places, weights = places + own_places[tap], weights * own_weights[tap]
            return add(total, places, weights), None

        lines = itertools.product(range(len(last[0])), repeat=len(leading))
        return control.scan(line, start, np.array(list(lines), np.int32))[0]


def _kernel(z: Input, width: int, xp: Input) -> Input:
    """On −1 ≤ z ≤ 1. At the very ends the root would have no derivative."""
    return xp.exp(_SHARPNESS * width * (xp.sqrt(xp.maximum(1 - z**2, 1e-6)) - 1))


def _correction(side: int, fine: int, width: int) -> np.ndarray:
    nodes, shares = np.polynomial.legendre.leggauss(4 * width)
    waves = np.cos(np.pi * width / fine * np.outer(np.arange(side) - side // 2, nodes))
    return 2 / width / (waves @ (shares * _kernel(nodes, width, np)))
