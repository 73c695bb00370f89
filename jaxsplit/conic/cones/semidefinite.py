"""Semidefinite matrices with the scaling of Nesterov and Todd (Vandenberghe, 2010).

The rows hold whole matrices, on the last two axes. Their skew parts are equations.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.conic.cones.base import ConeScaling, ConeTerm, Metric, Pair, odds
from jaxsplit.core import backend
from jaxsplit.core.inputs import Numeric
from jaxsplit.core.numerics import epsilon, sqrt
from jaxsplit.operators.base import Operator, size_of

_HALF = 0.5**0.5
_ROUNDINGS = 16  # by which the two halves of a symmetric product may differ


def _times(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=backend.PRECISION)


def _symmetric(x: Array) -> Array:
    return (x + x.mT) / 2


def _congruent(R: Array, x: Array) -> Array:
    return _symmetric(_times(_times(R, x), R.mT))


def _by_triangle(upper: Array, diagonal: Array, lower: Numeric) -> Array:
    i, j = (lax.broadcasted_iota(jnp.int32, upper.shape, upper.ndim - k) for k in (2, 1))
    return jnp.where(i < j, upper, jnp.where(i == j, diagonal, lower))


def _each_pair(values: Array) -> tuple[Array, Array]:
    return values[..., :, None], values[..., None, :]


class _Frame(Operator):
    """The symmetric part in a basis as the upper triangle, and the skew part as the lower."""

    basis: Array

    in_shape = out_shape = property(lambda self: self.basis.shape)

    def _forward(self, x: Array) -> Array:
        rotated = _congruent(self.basis.mT, _symmetric(x))
        return _by_triangle(rotated / _HALF, rotated, _HALF * (x - x.mT))

    def symmetric_part(self, y: Array) -> Array:
        """Of the adjoint."""
        return _congruent(self.basis, _by_triangle(_HALF * y, y, _HALF * y.mT))

    def _backward(self, y: Array) -> Array:
        return self.symmetric_part(y) + _HALF * _by_triangle(-y.mT, 0 * y, y)


class _NesterovTodd(ConeScaling):
    """G maps x to RRᵀxRRᵀ, and RᵀsR = R⁻¹zR⁻ᵀ is diagonal."""

    R: Array
    inverse: Array
    values: Array  # that diagonal

    def _scaled(self, move: Pair) -> Pair:
        return Pair(_congruent(self.R.mT, move.s), _congruent(self.inverse, move.z))

    def target(self, mu: Array, predictor: Pair) -> Array:
        product = _symmetric(_times(*self._scaled(predictor)))
        wanted = _by_triangle(-product, mu - product, -product)
        return _congruent(self.R, 2 * wanted / jnp.add(*_each_pair(self.values)))

    def move(self, du: Array, target: Array) -> Pair:
        frame, give = self.metric
        assert isinstance(frame, _Frame)
        yielded = frame.symmetric_part(_by_triangle(give, give, 0.0) * du)
        return Pair(-frame.symmetric_part(du), target - self.pair.z + yielded)

    def rate(self, move: Pair) -> Array:
        units = jnp.multiply(*_each_pair(lax.rsqrt(self.values)))
        return -jnp.min(jnp.linalg.eigvalsh(jnp.stack([units * x for x in self._scaled(move)])))


class Semidefinite(ConeTerm):
    skew_give: Numeric = 0.0

    def given(self, image: Array, center: Array) -> Self:
        """An equation that holds for every x is left out, or rounding would feed its multiplier."""

        def is_symmetric(x: Array) -> Array:
            return jnp.abs(x - x.mT) <= _ROUNDINGS * epsilon(x) * self.pooled(jnp.abs(x))

        holds = is_symmetric(image) & is_symmetric(center)
        return self.replace(skew_give=jnp.where(holds, jnp.inf, jnp.zeros_like(image)))

    @property
    def axes(self) -> tuple[int, ...]:
        return len(self.shape) - 2, len(self.shape) - 1

    @property
    def degree(self) -> int:
        return size_of(self.shape[:-1])

    def centred(self, t: Array, primal_scale: Array, mu: Array) -> Pair:
        depth = primal_scale + sqrt(jnp.sum(t**2, self.axes, keepdims=True))
        identity = _by_triangle(0 * t, jnp.ones_like(t), 0 * t)
        return Pair(mu / depth * identity, depth * identity)

    def scaling(self, pair: Pair, floor: Array) -> ConeScaling:
        of_s, of_z = jnp.linalg.cholesky(jnp.stack(pair))
        # Near the central path this is well conditioned, so squaring it loses nothing.
        product = _times(of_s.mT, of_z)
        squares, right = jnp.linalg.eigh(_times(product.mT, product))
        values = jnp.sqrt(squares)
        roots = lax.rsqrt(values)[..., None, :]
        R, inverse = _times(of_z, right) * roots, _times(of_s, _times(product, right)) * roots**3
        basis = jnp.linalg.eigh(_times(R, R.mT))[1]
        give = jnp.multiply(*_each_pair(jnp.sum(_times(basis.mT, R) ** 2, -1)))
        metric = Metric(_Frame(basis), _by_triangle(give, give, self.skew_give))
        return _NesterovTodd(pair, metric, R, inverse.mT, values)

    def tangent(self, v: Array, step: Array) -> Metric:
        values, basis = jnp.linalg.eigh(_symmetric(v))
        give = odds(*(jnp.add(*_each_pair(jnp.maximum(x, 0))) for x in (values, -values)))
        return Metric(_Frame(basis), _by_triangle(give, give, self.skew_give))
