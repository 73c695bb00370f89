"""A function of a variable that is counted in other units, or from another origin."""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core.inputs import Input, Numeric, Shape
from jaxsplit.core.numerics import divide, epsilon, norm
from jaxsplit.core.pytree import Given, data
from jaxsplit.functions.base import Function, Wrapper, rescaled
from jaxsplit.functions.forms import Piece
from jaxsplit.functions.separable import Separable


def transformed(
    h: Function, unit: Numeric, shift: Numeric = 0.0, factor: Numeric = 1.0
) -> Function:
    """x ↦ factor·h(unit·x − shift). Entries that h's prox couples must share their unit."""
    if isinstance(h, Separable):
        return _Entrywise(h, unit, shift, factor)
    return (_Smooth if h.smooth else _Coupled)(h, unit, shift, factor)


@rescaled.register
def _(h: Function, unit: Array) -> Function:
    return transformed(h, unit)


def value_within(h: Function, t: Array, rounding: Array) -> Array:
    """h(t), taken on the edge of its domain if t is no farther outside than that."""
    move = h.project(t) - t
    return h(t + lax.stop_gradient(jnp.where(norm(move) <= rounding, move, 0)))


class Transformed(Wrapper):
    unit: Numeric
    shift: Given[Array] = data()
    factor: Numeric = 1.0

    def holds(self) -> Array:
        return jnp.asarray(self.factor) >= 0

    def inside(self, x: Array) -> Array:
        return self.unit * x - self.shift

    def outside(self, t: Numeric) -> Array:
        return jnp.asarray((t + self.shift) / self.unit)

    def __call__(self, x: Array) -> Array:
        return self.factor * self.h(self.inside(x))

    def gradient(self, x: Array) -> Array:
        return self.factor * self.unit * self.h.gradient(self.inside(x))

    def parameter_shapes(self) -> dict[str, Shape]:
        return self.h.parameter_shapes() | {"b": jnp.shape(self.shift)}

    def weak_convexity(self) -> Numeric:
        return self.factor * self.unit**2 * self.h.weak_convexity()

    def pooled(self, values: Array) -> Array:
        return self.h.pooled(values)


class _Smooth(Transformed):
    def hessian_diagonal(self, x: Array) -> Array:
        return self.factor * self.unit**2 * self.h.hessian_diagonal(self.inside(x))


class _Coupled(Transformed):
    def prox(self, v: Input, step: Numeric) -> Array:
        unit = jnp.max(self.unit)
        return self.outside(self.h.prox(self.inside(v), step * self.factor * unit**2))

    def project(self, x: Array) -> Array:
        return self.outside(self.h.project(self.inside(x)))

    def __call__(self, x: Array) -> Array:
        """Taking off the shift may leave a point of the domain a rounding outside it."""
        t = self.inside(x)
        rounding = 8 * epsilon(t) * norm(jnp.abs(t) + jnp.abs(self.shift))
        return self.factor * value_within(self.h, t, rounding)

    def in_units(self, unit: Array) -> Self:
        return self.replace(h=self.h.in_units(unit), shift=self.shift / unit)

    def stationarity(self, x: Array, other_gradient: Array, step: Numeric) -> Array:
        unit = jnp.max(self.unit)
        gain = self.factor * unit
        return self.h.stationarity(self.inside(x), other_gradient / gain, step * gain * unit) / unit

    def violation(self, x: Array, other_gradient: Array, scale: Array) -> Array:
        gain = self.factor * self.unit
        t = self.inside(x)
        t = jnp.where(x == self.outside(0.0), 0, t)
        return gain * self.h.violation(t, other_gradient / gain, scale / gain)

    def held_to(self, x: Array) -> Array:
        return self.outside(self.h.held_to(self.inside(x)))

    def complementarity(self, x: Array, other_gradient: Array) -> Array | None:
        return self.h.complementarity(self.inside(x), other_gradient / self.unit)


class _Entrywise(Transformed, Separable):
    h: Separable

    levels_off = property(lambda self: self.h.levels_off)
    has_prox = property(lambda self: self.h.has_prox)

    def inside(self, x: Array) -> Array:
        """Rounding must not move an entry off its kink or bound."""
        t = super().inside(x)
        if jnp.iscomplexobj(t):
            return t
        for corner in (self.h.kink(), *self.h.bounds()):
            on_it = lax.stop_gradient(x == self.outside(corner))
            t = t + lax.stop_gradient(jnp.where(on_it, corner - t, 0))
        return t

    def entries(self, x: Array) -> Array:
        return self.factor * self.h.entries(self.inside(x))

    def prox(self, v: Input, step: Numeric) -> Array:
        t = self.h.prox(self.unit * v - self.shift, self._step(step))
        x = self.outside(t)
        if not jnp.ndim(self.shift) or jnp.iscomplexobj(t):
            return x
        # An outlier in the shift rounds v away. Where h is straight, its slope tells the move.
        h, t = lax.stop_gradient((self.h, t))
        moved = lax.stop_gradient(v - step * self.factor * self.unit * h.slope_where_free(t))
        is_remote = (jnp.abs(t) > jnp.abs(self.unit * v)) & h.is_free(t) & (h.curvature(t) == 0)
        return jnp.where(is_remote, moved + (x - lax.stop_gradient(x)), x)

    def local_minima(self, v: Array, step: Numeric) -> list[Array]:
        return [self.outside(t) for t in self.h.local_minima(self.inside(v), self._step(step))]

    def _step(self, step: Numeric) -> Numeric:
        return step * self.factor * self.unit**2

    def project(self, x: Array) -> Array:
        t = self.inside(x)
        projected = self.h.project(t)
        return jnp.where(projected == t, x, self.outside(projected))

    def slopes(self, x: Array) -> tuple[Array, Array]:
        left, right = self.h.slopes(self.inside(x))
        gain = self.factor * self.unit
        return _times(gain, left), _times(gain, right)

    def curvature(self, x: Array) -> Array:
        return self._step(1.0) * self.h.curvature(self.inside(x))

    def pieces(self) -> list[Piece] | None:
        if (found := self.h.pieces()) is None:
            return None
        gain = self.factor * self.unit
        return [
            Piece(
                _times(gain, lower),
                _times(gain, upper),
                self.outside(center),
                divide(softness, self._step(1.0)),
            )
            for lower, upper, center, softness in found
        ]

    def kink(self) -> Numeric:
        return self.outside(self.h.kink())

    def bounds(self) -> tuple[Numeric, Numeric]:
        lower, upper = self.h.bounds()
        return _if_finite(self.outside, lower), _if_finite(self.outside, upper)

    def strong_convexity(self, x: Array) -> Numeric:
        return jnp.min(self._step(1.0)) * self.h.strong_convexity(self.inside(x))

    def heavier(self, factor: Numeric) -> Self:
        return self.replace(h=self.h.heavier(factor))


def _if_finite(fn: Callable[[Array], Array], values: Numeric) -> Array:
    """Infinite values stay as they are, and out of derivatives."""
    infinite = jnp.isinf(values)
    return jnp.where(infinite, values, fn(jnp.where(infinite, 0, values)))


def _times(factor: Numeric, values: Numeric) -> Array:
    return _if_finite(lambda finite: factor * finite, jnp.where(factor == 0, 0, values))
