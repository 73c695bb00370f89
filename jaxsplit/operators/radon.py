"""Parallel-beam projections by Joseph's (1982) method, as gathers in both directions.

A ray is sampled where it crosses each row, or each column if it is flatter, between the two
nearest pixels. Seen from a pixel, that is a triangle over the two nearest detectors.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core import control
from jaxsplit.core.inputs import FINITE, Shape, as_shape, check_count
from jaxsplit.core.pytree import Changes, Given, parameter, static
from jaxsplit.operators.dense import pick
from jaxsplit.operators.imaging import OnGrid

_SQUARED_WEIGHTS = 0.75  # of a pixel in one projection, on average over the angles


class Radon(OnGrid):
    """Parallel-beam line integrals through an image, of shape (angles, detectors).

    Pixels and detectors have pitch 1. With (i, j) counted from the image's middle, a pixel falls on
    detector `center` + j·cos θ − i·sin θ.

    scikit-image's `radon` turns about pixel n // 2, which is the middle only if n is odd. To match
    it on an even n, append a row and a column of zeros to the image, and pass `detectors=n` and
    `center=n // 2`. It takes degrees, and returns the transpose.

    Args:
        shape: of the image, with two axes.
        angles: a vector, in radians.
        detectors: their number; by default they cover the diagonal.
        center: the detector on the axis of rotation; by default their middle.

    References:
        Joseph (1982), An improved algorithm for reprojecting rays through pixel images.

    Examples:
        >>> (js.Radon((2, 3), [0.0], detectors=3) @ [[1, 2, 3], [4, 5, 6]]).tolist()
        [[5.0, 7.0, 9.0]]
    """

    shape: Given[Shape] = static()
    angles: Given[Array] = parameter(FINITE)
    detectors: int = static(default=None)
    center: Given[Array] = parameter(FINITE, default=None, scalar=True)

    in_shape = property(lambda self: self.shape)
    out_shape = property(lambda self: (len(self.angles), self.detectors))
    is_global = property(lambda self: True)

    def check(self) -> Changes:
        shape = as_shape(self.shape, "Radon: shape")
        if len(shape) != 2:
            raise ValueError(f"Radon: shape must have two sides, got {shape}; vmap over slices")
        if jnp.ndim(self.angles) != 1:
            raise ValueError(f"Radon: angles must be a vector, got shape {jnp.shape(self.angles)}")
        detectors = math.ceil(math.hypot(*shape)) if self.detectors is None else self.detectors
        check_count(detectors, "Radon: detectors", 1)
        center = (int(detectors) - 1) / 2 if self.center is None else self.center
        return {"shape": shape, "detectors": int(detectors), "center": center}

    def _directions(self, like: Array) -> tuple[Array, Array]:
        """How far along the detectors a step down and a step across lead, at each angle."""
        dtype = like.real.dtype
        return -jnp.sin(self.angles).astype(dtype), jnp.cos(self.angles).astype(dtype)

    def _forward(self, x: Array) -> Array:
        side, dtype = max(self.shape), x.real.dtype
        square = jnp.pad(x, [(0, side - n) for n in self.shape])
        # Each row beside the column of its number. An angle reads one or the other.
        lines = jnp.pad(jnp.stack([square, square.T], 1), [(0, 0), (0, 0), (1, 2)]).reshape(
            side, -1
        )
        down, across = (each[:, None] for each in self._directions(x))
        is_flat, middle = jnp.abs(down) > jnp.abs(across), tuple((n - 1) / 2 for n in self.shape)
        (between, along), (first, second) = (
            control.select(is_flat, pair[::-1], pair) for pair in ((down, across), middle)
        )
        offsets = jnp.arange(self.detectors, dtype=dtype) - jnp.asarray(self.center, dtype)
        starts, per_step = is_flat * jnp.int32(side + 3), 1 / along

        def add(views: Array, line: tuple[Array, Array]) -> tuple[Array, None]:
            number, values = line
            position = second + (offsets - (number - first) * between) * per_step
            return views + _interpolated(
                lambda k: pick(values, starts + k), position, side, 1
            ), None

        zeros = jnp.zeros_like(x, shape=self.out_shape)
        return control.scan(add, zeros, (jnp.arange(side, dtype=dtype), lines))[0] * jnp.abs(
            per_step
        )

    def _backward(self, y: Array) -> Array:
        dtype = y.real.dtype
        i, j = (jnp.arange(n, dtype=dtype) - (n - 1) / 2 for n in self.shape)

        def add(image: Array, view: tuple[Array, ...]) -> tuple[Array, None]:
            down, across, values = view
            width = jnp.maximum(jnp.abs(down), jnp.abs(across))
            position = jnp.asarray(self.center, dtype) + down * i[:, None] + across * j
            samples = _interpolated(lambda k: pick(values, k), position, self.detectors, width)
            return image + samples * (1 / width), None

        views = *self._directions(y), jnp.pad(y, [(0, 0), (1, 2)])
        return control.scan(add, jnp.zeros_like(y, shape=self.shape), views)[0]

    def gram_diagonal(self) -> float:
        return _SQUARED_WEIGHTS * len(self.angles)

    def squared_norm_ceiling(self, like: Array) -> Array:
        """No entry of AᵀA is negative, so its largest row sum bounds it."""
        return jnp.max(self.adjoint(self(jnp.ones_like(like.real))))


def _interpolated(
    read: Callable[[Array], Array], position: Array, length: int, width: Array | int
) -> Array:
    """By triangles of half-width `width` ≤ 1. The values have one zero before, and two after."""
    position = jnp.clip(position + 1, 0, length + 1)
    index = lax.stop_gradient(position).astype(jnp.int32)
    beyond = position - index.astype(position.dtype)
    near, far = (jnp.maximum(1 - gap * (1 / width), 0) for gap in (beyond, 1 - beyond))
    return near * read(index) + far * read(index + 1)
