"""A linear cost, and the constraint that a value is met."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsplit.core.inputs import Input, Numeric, as_array
from jaxsplit.core.numerics import real_scalar
from jaxsplit.core.pytree import Given, data
from jaxsplit.functions.forms import Piece, QuadraticForm
from jaxsplit.functions.separable import Separable
from jaxsplit.operators.diagonal import Diagonal


class Linear(Separable):
    """⟨c, x⟩, and its real part for complex data.

    Args:
        c: one number, or an array that broadcasts to x's shape.

    Examples:
        >>> float(js.Linear([1, -2])(jnp.array([3.0, 1.0])))
        1.0
    """

    c: Given[Array] = data()

    smooth = bounded_curvature = True

    def entries(self, x: Array) -> Array:
        return (jnp.conj(self.c) * x).real

    def gradient(self, x: Array) -> Array:
        return jnp.zeros_like(x) + self.c

    def prox(self, v: Input, step: Numeric) -> Array:
        return as_array(v, "v") - step * self.c

    def as_quadratic(self) -> QuadraticForm:
        return QuadraticForm(Diagonal(0.0), -self.c)

    def lipschitz(self, x: Array) -> Array:
        return real_scalar(0, x)

    def strong_convexity(self, x: Array) -> Numeric:
        return 0.0

    def in_units(self, unit: Array) -> Self:
        return self.replace(c=self.c * unit)

    def pieces(self) -> list[Piece]:
        return [Piece(self.c, self.c)]


class Equal(Separable):
    """The indicator of x = value, so `Equal().of(A, b)` is the constraint Ax = b.

    Args:
        value: one number, or an array that broadcasts to x's shape.

    Examples:
        >>> float(js.Equal().of([[1, 1]], [3])(jnp.array([1.0, 2.0])))
        0.0
    """

    value: Given[Array] = data(default=0.0)

    may_be_empty = True

    def entries(self, x: Array) -> Array:
        return jnp.where(x == self.value, jnp.zeros_like(x.real), jnp.inf)

    def project(self, x: Array) -> Array:
        return jnp.zeros_like(x) + self.value

    def prox(self, v: Input, step: Numeric) -> Array:
        return self.project(as_array(v, "v"))

    def kink(self) -> Numeric:
        return self.value

    def bounds(self) -> tuple[Numeric, Numeric]:
        return self.value, self.value

    def slopes(self, x: Array) -> tuple[Array, Array]:
        return jnp.full_like(x.real, -jnp.inf), jnp.full_like(x.real, jnp.inf)

    def curvature(self, x: Array) -> Array:
        return jnp.zeros_like(x.real)

    def violation(self, x: Array, other_gradient: Array, scale: Array) -> Array:
        return self.entries(x)

    def in_units(self, unit: Array) -> Self:
        return self.replace(value=self.value / unit)

    def pieces(self) -> list[Piece]:
        return [Piece(-np.inf, np.inf, self.value)]
