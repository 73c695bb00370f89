"""Functions that problems and methods build out of the user's."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxsplit.core.inputs import Numeric, Shape
from jaxsplit.core.numerics import inner
from jaxsplit.functions.base import Function
from jaxsplit.functions.forms import QuadraticForm
from jaxsplit.functions.penalties import Penalty
from jaxsplit.functions.separable import Separable
from jaxsplit.functions.shapes import joint_shapes
from jaxsplit.operators.base import Operator


class Section(Function):
    """coupling(x, y) with one argument held fixed."""

    coupling: Callable[..., Array]
    x: Array | None = None
    y: Array | None = None

    convex = False

    def __call__(self, z: Array) -> Array:
        value = self.coupling(z, self.y) if self.x is None else self.coupling(self.x, z)
        return jnp.asarray(value, z.real.dtype)


class Plus(Function):
    """h + extra, for a smooth extra."""

    h: Function
    extra: Function

    smooth = property(lambda self: self.h.smooth)
    convex = property(lambda self: self.h.convex and self.extra.convex)
    shape = property(lambda self: self.h.shape or self.extra.shape)
    bounded_curvature = property(
        lambda self: self.h.bounded_curvature and self.extra.bounded_curvature
    )

    def parameter_shapes(self) -> dict[str, Shape]:
        return joint_shapes(self.h, self.extra)

    def as_quadratic(self) -> QuadraticForm | None:
        first, second = self.h.as_quadratic(), self.extra.as_quadratic()
        if first is None or second is None:
            return None
        return QuadraticForm(first.P + second.P, first.q + second.q)

    def in_units(self, unit: Array) -> Function:
        return Plus(self.h.in_units(unit), self.extra.in_units(unit))

    def __call__(self, x: Array) -> Array:
        return self.h(x) + self.extra(x)

    def gradient(self, x: Array) -> Array:
        return self.h.gradient(x) + self.extra.gradient(x)

    def hessian_product(self, x: Array, v: Array) -> Array:
        return self.h.hessian_product(x, v) + self.extra.hessian_product(x, v)

    def hessian_diagonal(self, x: Array) -> Array:
        return self.h.hessian_diagonal(x) + self.extra.hessian_diagonal(x)

    def has_diagonal_hessian(self) -> bool:
        return self.h.has_diagonal_hessian() and self.extra.has_diagonal_hessian()

    def pooled(self, values: Array) -> Array:
        return self.h.pooled(values)

    def project(self, x: Array) -> Array:
        return self.h.project(x)

    def stationarity(self, x: Array, other_gradient: Array, step: Numeric) -> Array:
        return self.h.stationarity(x, other_gradient + self.extra.gradient(x), step)

    def violation(self, x: Array, other_gradient: Array, scale: Array) -> Array:
        return self.h.violation(x, other_gradient + self.extra.gradient(x), scale)

    def complementarity(self, x: Array, other_gradient: Array) -> Array | None:
        return self.h.complementarity(x, other_gradient + self.extra.gradient(x))


def summands(h: Function) -> list[Function]:
    return [*summands(h.h), *summands(h.extra)] if type(h) is Plus else [h]


def plus(h: Function, extra: Function | None) -> Function:
    return h if extra is None else Plus(h, extra)


class QuadraticTerm(Function):
    """½⟨x, Px⟩ − ⟨q, x⟩."""

    P: Operator
    q: Array

    bounded_curvature = True

    def __call__(self, x: Array) -> Array:
        return inner(x, self.P(x) / 2 - self.q)

    def gradient(self, x: Array) -> Array:
        return self.P(x) - self.q


class Kinked(Separable):
    """h, with the slopes of sharpness·|x| added where x = 0."""

    h: Separable
    sharpness: Array

    smooth = False

    def entries(self, x: Array) -> Array:
        return self.h.entries(x)

    def slopes(self, x: Array) -> tuple[Array, Array]:
        left, right = self.h.slopes(x)
        return left - self.sharpness, right + self.sharpness

    def bounds(self) -> tuple[Numeric, Numeric]:
        return self.h.bounds()

    def project(self, x: Array) -> Array:
        return self.h.project(x)


class Folded(Penalty):
    """rho/2·‖|x| + w‖²."""

    w: Array
    rho: Array

    convex = False

    def cost(self, a: Array) -> Array:
        return self.rho / 2 * (a + self.w) ** 2

    def shrink(self, a: Array, step: Numeric) -> Array:
        return jnp.maximum(a - step * self.rho * self.w, 0) / (1 + step * self.rho)
