"""The exponential and the power cone, with the scaling and corrector of Dahl and Andersen (2022).

The barrier is that of the dual cone, as in Clarabel (Goulart and Chen, 2024). Points have their
three entries on axis 0, and a matrix is a list of columns, or of the columns of a square root.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.conic.cones.base import ConeScaling, ConeTerm, Metric, Pair, odds
from jaxsplit.core import control
from jaxsplit.core.numerics import divide, epsilon, short_max, short_sum, sqrt
from jaxsplit.core.pytree import static
from jaxsplit.functions.cones import PowerCone
from jaxsplit.operators.base import Operator, size_of

_NEWTON_STEPS = 4  # for a shadow point, from a guess that is within a factor of 2
_LOGITS, _BISECTIONS = (-12.0, 6.0), 8  # of a step's length: each halves its error, and costs logs
_NOISE = 1e3  # roundings, below which the distance from the central path says nothing


def _dot(a: Array, b: Array) -> Array:
    return short_sum(a * b)


def _cross(a: Array, b: Array) -> Array:
    return jnp.stack([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)])


def _unit(x: Array) -> Array:
    return divide(x, sqrt(_dot(x, x))[None])


def _vector(*entries: Array | float) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*entries))


def _combined(columns: Array, weights: Array) -> Array:
    return short_sum(columns * weights[:, None])


def _along(rows: Array, x: Array) -> Array:
    return jnp.stack([_dot(row, x) for row in rows])


class _Factor(NamedTuple):
    """L·diag(pivots)·Lᵀ, with no entry of L above 1."""

    columns: Array  # of L
    rows: Array  # of its inverse
    pivots: Array

    @classmethod
    def of(cls, root: Sequence[Array]) -> Self:
        """Of BBᵀ, by Gram–Schmidt on B's rows, the longest first. BBᵀ would lose the digits."""

        def eliminate(B: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            squares = sum((column**2 for column in B[1:]), B[0] ** 2)
            pivot = short_max(squares)
            longest = jnp.where(squares[0] == pivot, 0, jnp.where(squares[1] == pivot, 1, 2))
            row = jnp.where(longest == 0, B[:, 0], jnp.where(longest == 1, B[:, 1], B[:, 2]))
            column = sum(own * entry[None] for own, entry in zip(B, row, strict=True)) / pivot[None]
            is_done = jnp.stack([longest == index for index in range(3)])[None]
            return jnp.where(is_done, 0, B - row[:, None] * column[None]), (column, pivot)

        L, pivots = control.scan(eliminate, jnp.stack(root), None, 3)[1]
        adjugate = jnp.stack([_cross(L[i - 2], L[i - 1]) for i in range(3)])
        return cls(L, adjugate / _dot(adjugate[0], L[0])[None, None], pivots)

    def solve(self, x: Array) -> Array:
        return _combined(self.rows, _along(self.rows, x) / self.pivots)


class _Frame(Operator):
    rows: Array
    axis: int = static()

    @property
    def in_shape(self) -> tuple[int, ...]:
        others = self.rows.shape[2:]
        return *others[: self.axis], 3, *others[self.axis :]

    out_shape = in_shape

    def _forward(self, x: Array) -> Array:
        return jnp.moveaxis(_along(self.rows, jnp.moveaxis(x, self.axis, 0)), 0, self.axis)

    def _backward(self, y: Array) -> Array:
        return jnp.moveaxis(_combined(self.rows, jnp.moveaxis(y, self.axis, 0)), 0, self.axis)


class _DahlAndersen(ConeScaling):
    cone: "_Nonsymmetric"
    size: Array  # of s, by which the barrier's derivatives are kept in range
    hessian: _Factor  # of the barrier at s / size
    factor: _Factor  # of G + floor·I
    floor: Array

    def target(self, mu: Array, predictor: Pair) -> Array:
        s, ds = self.pair.s / self.size, predictor.s / self.size
        other = self.hessian.solve(predictor.z)
        third = jax.jvp(lambda s: jax.jvp(self.cone.shadow, (s,), (ds,))[1], (s,), (other,))[1]
        third = jnp.where(jnp.isfinite(short_sum(third))[None], third, 0)
        return mu / self.size * self.cone.shadow(s) - third / 2

    def push(self, target: Array) -> Array:
        return self.cone.rows(target)

    def move(self, du: Array, target: Array) -> Pair:
        rotated = self.cone.element(du)
        du = _combined(self.factor.rows, rotated)
        yielded = _combined(self.factor.columns, self.factor.pivots * rotated) - self.floor * du
        return Pair(-du, target - self.pair.z + yielded)

    def rate(self, move: Pair) -> Array:
        (s, z), (ds, dz), (low, high) = self.pair, move, _LOGITS

        def bisect(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            logits, width = carry[0], carry[1] / 2
            length = jax.nn.sigmoid(logits + width)[None]
            margins = self.cone.dual_margin(s + length * ds), self.cone.margin(z + length * dz)
            return jnp.where((margins[0] > 0) & (margins[1] > 0), logits + width, logits), width

        first = jnp.full_like(s[0], low), jnp.full_like(s, high - low, shape=())
        return 1 + jnp.exp(-jnp.min(control.times(_BISECTIONS, bisect, first)[0]))


class _Nonsymmetric(ConeTerm):
    def margin(self, z: Array) -> Array:
        """Positive inside the cone; else negative or NaN."""
        raise NotImplementedError

    def dual_margin(self, s: Array) -> Array:
        raise NotImplementedError

    def shadow(self, s: Array) -> Array:
        """Minus the barrier's gradient: the z that makes a central pair with s, at mu = 1."""
        raise NotImplementedError

    def dual_shadow(self, z: Array) -> Array:
        """The inverse of `shadow`."""
        raise NotImplementedError

    def hessian_root(self, s: Array) -> list[Array]:
        raise NotImplementedError

    def middle(self, ones: Array) -> Array:
        """The point that is its own shadow."""
        raise NotImplementedError

    def element(self, rows: Array) -> Array:
        return jnp.moveaxis(rows, self.axes[0], 0)

    def rows(self, element: Array) -> Array:
        return jnp.moveaxis(element, 0, self.axes[0])

    @property
    def degree(self) -> int:
        return size_of(self.shape)

    def centred(self, t: Array, primal_scale: Array, mu: Array) -> Pair:
        depth = (primal_scale + sqrt(jnp.sum(t**2, self.axes)))[None]
        middle = self.middle(jnp.ones_like(depth[0]))
        return Pair(mu / depth * middle, depth * middle)

    def scaling(self, pair: Pair, floor: Array) -> ConeScaling:
        """G takes s to z, and one shadow to the other. Across both it is mu times the Hessian."""
        of_s, of_z = (short_max(jnp.abs(x))[None] for x in pair)
        s, z = pair.s / of_s, pair.z / of_z
        mu, root = _dot(s, z)[None] / 3, self.hessian_root(s)
        hessian = _Factor.of(root)
        ds, dz = s - mu * self.dual_shadow(z), z - mu * self.shadow(s)
        across, gap = _unit(_cross(s, ds)), _dot(ds, dz)[None]
        secant = [
            z * lax.rsqrt(3 * mu),
            dz * lax.rsqrt(gap),
            across * jnp.sqrt(mu / _dot(across, hessian.solve(across))[None]),
        ]
        is_clear = gap > jnp.maximum(_NOISE * epsilon(s), epsilon(s) ** 0.5 * mu)
        is_clear &= jnp.isfinite(short_sum(short_sum(jnp.stack(secant))))[None]
        secant += [0 * z] * (len(root) - 3)
        units, identity = jnp.sqrt(of_z / of_s), _identity(z)
        root = [jnp.where(is_clear, a, jnp.sqrt(mu) * b) for a, b in zip(secant, root, strict=True)]
        factor = _Factor.of([*(units * column for column in root), *(jnp.sqrt(floor) * identity)])
        give = self.rows(jnp.maximum(factor.pivots - floor, 0))
        metric = Metric(_Frame(factor.rows, self.axes[0]), give)
        return _DahlAndersen(pair, metric, self, of_s, hessian, factor, floor)

    def tangent(self, v: Array, step: Array) -> Metric:
        """On the curved part: the ray, the normal, and the direction in which it curves."""
        projected, jacobian = jax.linearize(lambda v: self.h.prox(v, step), v)
        inside, outside = self.element(projected), self.element(v - projected)
        is_flat = (short_max(jnp.abs(jnp.sign(inside) * jnp.sign(outside))) == 0)[None]
        ray = _unit(divide(inside, short_max(jnp.abs(inside))[None]))
        across = _unit(_cross(ray, divide(outside, short_max(jnp.abs(outside))[None])))
        is_flat |= (_dot(across, across) == 0)[None]
        share = jnp.clip(_dot(across, self.element(jacobian(self.rows(across)))), 0, 1)
        curved = _vector(jnp.inf, 0.0, odds(share, 1 - share))
        rows = jnp.where(
            is_flat[None], _identity(ray), jnp.stack([ray, _cross(across, ray), across])
        )
        is_held = (outside != 0) & (jnp.abs(outside) > jnp.abs(inside))
        give = jnp.where(is_flat, jnp.where(is_held, 0, jnp.inf), curved)
        return Metric(_Frame(rows, self.axes[0]), self.rows(give.astype(v.dtype)))


def _identity(like: Array) -> Array:
    ones = jnp.ones_like(like[0])
    return jnp.stack([_vector(*(ones * (i == j) for j in range(3))) for i in range(3)])


class Exponential(_Nonsymmetric):
    """The barrier is −log(v − u − u·log(−w/u)) − log(−u) − log w, at s = (u, v, w)."""

    def margin(self, z: Array) -> Array:
        x, y, t = z
        return jnp.where(y > 0, jnp.log(t / y) - x / y, -1)

    def dual_margin(self, s: Array) -> Array:
        u, v, w = s
        return jnp.where(u < 0, v - u - u * jnp.log(-w / u), -1)

    def _slope(self, s: Array) -> Array:
        """Of the margin's logarithm."""
        u, _, w = s
        return _vector(-jnp.log(-w / u), 1.0, -u / w) / self.dual_margin(s)[None]

    def shadow(self, s: Array) -> Array:
        return self._slope(s) + _vector(1 / s[0], 0.0, 1 / s[2])

    def dual_shadow(self, z: Array) -> Array:
        (_, y, t), margin = z, self.margin(z)

        def newton(_: Array, q: Array) -> Array:
            return q - (q + jnp.log1p(q) - margin) * (1 + q) / (2 + q)

        q = control.times(_NEWTON_STEPS, newton, margin / 2)
        u = -1 / (q * y)
        return _vector(u, 1 / y + u * (1 + jnp.log((1 + q) * y / t)), (1 + 1 / q) / t)

    def hessian_root(self, s: Array) -> list[Array]:
        u, _, w = s
        bend = _vector(1 / u, 0.0, -1 / w) * jnp.sqrt(-u / self.dual_margin(s))[None]
        return [self._slope(s), bend, _vector(1 / u, 0.0, 0.0), _vector(0.0, 0.0, 1 / w)]

    def middle(self, ones: Array) -> Array:
        return _vector(-1.051383945322714 * ones, 0.556409619469370, 1.258967884768947)


class Power(_Nonsymmetric):
    """The barrier is −log(p² − w²) − (1 − α)·log u − α·log v, where p is `_mean` of (u, v, w)."""

    h: PowerCone

    @property
    def _powers(self) -> tuple[Array, Array]:
        return self.h.alpha, 1 - self.h.alpha

    def _mean(self, s: Array) -> Array:
        a, b = self._powers
        return jnp.exp(a * jnp.log(s[0] / a) + b * jnp.log(s[1] / b))

    def margin(self, z: Array) -> Array:
        a, b = self._powers
        return jnp.exp(a * jnp.log(z[0]) + b * jnp.log(z[1])) - jnp.abs(z[2])

    def dual_margin(self, s: Array) -> Array:
        return self._mean(s) - jnp.abs(s[2])

    def _slopes(self, s: Array) -> list[Array]:
        """Of log(p − w) and log(p + w)."""
        (a, b), (u, v, w), p = self._powers, s, self._mean(s)
        return [_vector(a * p / u, b * p / v, sign) / (p + sign * w)[None] for sign in (-1.0, 1.0)]

    def shadow(self, s: Array) -> Array:
        a, b = self._powers
        return jnp.add(*self._slopes(s)) + _vector(b / s[0], a / s[1], 0.0)

    def dual_shadow(self, z: Array) -> Array:
        """The unknown is j = (p² − w²)/(2w²), which Newton's method finds by its logarithm."""
        (a, b), (x, y, t) = self._powers, z
        room = self.margin(z) / jnp.maximum(jnp.abs(t), epsilon(z) * self.margin(z))
        wanted, terms = 2 * jnp.log1p(room), ((2 * a, 1 + 1 / a), (2 * b, 1 + 1 / b), (-1, 2))

        def newton(_: Array, j: Array) -> Array:
            value = sum(weight * jnp.log1p(factor * j) for weight, factor in terms)
            slope = sum(weight * factor * j / (1 + factor * j) for weight, factor in terms)
            return j * jnp.exp((wanted - value) / slope)

        k = 1 / control.times(_NEWTON_STEPS, newton, room * (2 + room) / 4)
        sides = _vector((1 + a + a * k) / x, (1 + b + b * k) / y)
        p = self._mean(sides)
        return jnp.append(sides, (-t * p * p / (2 + k))[None], 0)

    def hessian_root(self, s: Array) -> list[Array]:
        (a, b), (u, v, w), p = self._powers, s, self._mean(s)
        bend = _vector(1 / u, -1 / v, 0.0) * jnp.sqrt(a * b * (p / (p - w) + p / (p + w)))[None]
        sides = _vector(b**0.5 / u, 0.0, 0.0), _vector(0.0, a**0.5 / v, 0.0)
        return [*self._slopes(s), bend, *sides]

    def middle(self, ones: Array) -> Array:
        a, b = self._powers
        return _vector(jnp.sqrt(ones + a), jnp.sqrt(ones + b), 0.0)
