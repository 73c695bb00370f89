"""Pairs of terms whose joint prox is known."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxsplit.core.inputs import Input, Numeric, as_array
from jaxsplit.functions import traits
from jaxsplit.functions.base import Function
from jaxsplit.functions.derived import Plus
from jaxsplit.functions.separable import Separable
from jaxsplit.functions.traits import Piece
from jaxsplit.operators.base import Basis, Operator


def tilted(h: Function, bowl: Function) -> Function:
    """h + bowl, for a quadratic bowl whose Hessian is diagonal: round, unless h is separable."""
    if isinstance(h, Separable) and isinstance(bowl, Separable):
        return _TiltedEntries(h, bowl)
    return _Tilted(h, bowl)


class _Tilted(Plus):
    def _towards_bowl(self, v: Input, step: Numeric) -> tuple[Array, Array]:
        form = traits.quadratic(self.extra)
        assert form is not None
        curvature = form.P.spectrum(Basis.ENTRIES)
        assert curvature is not None
        damping = 1 / jnp.asarray(1 + step * curvature)
        return damping * (as_array(v, "v") + step * form.q), damping * step

    def prox(self, v: Input, step: Numeric) -> Array:
        v, step = self._towards_bowl(v, step)
        return self.h.prox(v, step if isinstance(self.h, Separable) else jnp.max(step))

    def quadratic(self) -> None:
        return None

    def in_units(self, unit: Array) -> Function:
        return tilted(traits.in_units(self.h, unit), traits.in_units(self.extra, unit))

    def concavity(self) -> Numeric:
        return traits.concavity(self.h)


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
        return self.h.local_minima(*self._towards_bowl(v, step))

    def heavier(self, factor: Numeric) -> Self:
        return self.replace(h=self.h.heavier(factor))

    def strong_convexity(self, x: Array) -> Numeric:
        return traits.strong_convexity(self.h, x) + traits.strong_convexity(self.extra, x)

    def pieces(self) -> list[Piece] | None:
        own = traits.pieces(self.h)
        return None if own is None else own + (traits.pieces(self.extra) or [])


class InBasis(Function):
    """h(Wx) for a unitary W."""

    h: Function
    W: Operator

    convex = property(lambda self: self.h.convex)
    shape = property(lambda self: self.W.in_shape)

    def __call__(self, x: Array) -> Array:
        return self.h(self.W(x))

    def prox(self, v: Input, step: Numeric) -> Array:
        return self.W.adjoint(self.h.prox(self.W(v), step))

    def concavity(self) -> Numeric:
        return jnp.max(traits.concavity(self.h))
