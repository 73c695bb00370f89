"""Pairs of terms whose joint prox is known."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxsplit.core.inputs import Input, Numeric, as_array
from jaxsplit.core.numerics import epsilon, norm
from jaxsplit.functions.affine import Linear
from jaxsplit.functions.base import Function, Wrapper
from jaxsplit.functions.blocks import Blocks
from jaxsplit.functions.derived import Plus
from jaxsplit.functions.forms import Piece
from jaxsplit.functions.separable import Box, Separable
from jaxsplit.functions.transformed import value_within
from jaxsplit.operators.base import Basis, Operator

_ORTHOGONALITY = 2 / 3  # a power of one rounding: some wavelets are tabulated to only 11 digits


def tilted(h: Function, quadratic: Function) -> Function:
    """h + quadratic, whose Hessian is diagonal: a multiple of I, unless h is separable."""
    if isinstance(h, Separable) and isinstance(quadratic, Separable):
        return _TiltedEntries(h, quadratic)
    return _Tilted(h, quadratic)


class _Tilted(Plus):
    def _completed_square(self, v: Input, step: Numeric) -> tuple[Array, Array]:
        form = self.extra.as_quadratic()
        assert form is not None
        curvature = form.P.spectrum(Basis.ENTRIES)
        assert curvature is not None
        damping = 1 / jnp.asarray(1 + step * curvature)
        return damping * (as_array(v, "v") + step * form.q), damping * step

    def prox(self, v: Input, step: Numeric) -> Array:
        v, step = self._completed_square(v, step)
        return self.h.prox(v, step if isinstance(self.h, Separable) else jnp.max(step))

    def as_quadratic(self) -> None:
        return None

    def pooled(self, values: Array) -> Array:
        """Unequal units would take the isotropy that a coupled prox needs."""
        is_free = isinstance(self.h, Separable) or isinstance(self.extra, Linear)
        return self.h.pooled(values) if is_free else jnp.max(values)

    def in_units(self, unit: Array) -> Function:
        return tilted(self.h.in_units(unit), self.extra.in_units(unit))

    def weak_convexity(self) -> Numeric:
        return self.h.weak_convexity()


class _TiltedEntries(_Tilted, Separable):
    h: Separable
    extra: Separable

    levels_off = property(lambda self: self.h.levels_off)

    def entries(self, x: Array) -> Array:
        return self.h.entries(x) + self.extra.entries(x)

    def slopes(self, x: Array) -> tuple[Array, Array]:
        (left, right), gradient = self.h.slopes(x), self.extra.gradient(x)
        return left + gradient, right + gradient

    def curvature(self, x: Array) -> Array:
        return self.h.curvature(x) + self.extra.curvature(x)

    def bounds(self) -> tuple[Numeric, Numeric]:
        return self.h.bounds()

    def kink(self) -> Numeric:
        return self.h.kink()

    def local_minima(self, v: Array, step: Numeric) -> list[Array]:
        return self.h.local_minima(*self._completed_square(v, step))

    def heavier(self, factor: Numeric) -> Self:
        return self.replace(h=self.h.heavier(factor))

    def strong_convexity(self, x: Array) -> Numeric:
        return self.h.strong_convexity(x) + self.extra.strong_convexity(x)

    def pieces(self) -> list[Piece] | None:
        own = self.h.pieces()
        return None if own is None else own + (self.extra.pieces() or [])


class Signed(Wrapper):
    """An h that depends on |x| alone, in a box whose bounds are each 0 or infinite."""

    box: Box

    def __call__(self, x: Array) -> Array:
        return self.h(x) + self.box(x)

    def prox(self, v: Input, step: Numeric) -> Array:
        return self.h.prox(self.box.prox(v, step), step)

    def project(self, x: Array) -> Array:
        return self.h.project(self.box.project(x))

    def pooled(self, values: Array) -> Array:
        return self.h.pooled(values)

    def in_units(self, unit: Array) -> Self:
        return self.replace(h=self.h.in_units(unit))

    def zero_thresholds(self, like: Array) -> Array:
        return self.h.zero_thresholds(like)

    def violation(self, x: Array, other_gradient: Array, scale: Array) -> Array:
        unblocked = jnp.where(x == 0, -self.box.project(-other_gradient), other_gradient)
        return self.h.violation(x, unblocked, scale) + self.box.entries(x)

    def has_blocks(self, ndim: int) -> bool:
        return self.h.has_blocks(ndim)

    def as_blocks(self, like: Array) -> Blocks:
        lower, upper = (jnp.full_like(like, bound) for bound in self.box.bounds())
        return self.h.as_blocks(like)._replace(signs=(lower, upper))


class InBasis(Function):
    """h(Wx) for a unitary W."""

    h: Function
    W: Operator

    convex = property(lambda self: self.h.convex)
    shape = property(lambda self: self.W.in_shape)

    def __call__(self, x: Array) -> Array:
        t = self.W(x)
        return value_within(self.h, t, epsilon(t) ** _ORTHOGONALITY * norm(t))

    def project(self, x: Array) -> Array:
        nearest = self.h.project(t := self.W(x))
        return x if nearest is t else self.W.adjoint(nearest)

    def prox(self, v: Input, step: Numeric) -> Array:
        return self.W.adjoint(self.h.prox(self.W(v), step))

    def weak_convexity(self) -> Numeric:
        return jnp.max(self.h.weak_convexity())
