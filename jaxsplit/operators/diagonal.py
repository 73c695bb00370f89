"""Operators that act on each entry alone."""

import jax.numpy as jnp
from jax import Array

from jaxsplit.core.inputs import Numeric, Shape, as_shape
from jaxsplit.core.pytree import Changes, Given, data, static
from jaxsplit.operators.base import Basis, Operator


class Identity(Operator):
    """x ↦ x. Without a shape it fits any array."""

    shape: Given[Shape | None] = static(default=None)

    def check(self) -> Changes | None:
        return None if self.shape is None else {"shape": as_shape(self.shape, "Identity: shape")}

    in_shape = out_shape = property(lambda self: self.shape)

    def __call__(self, x: Array) -> Array:
        return x

    def adjoint(self, y: Array) -> Array:
        return y

    def spectrum(self, basis: Basis) -> Numeric:
        return 1.0


class Diagonal(Operator):
    """x ↦ entries · x, entrywise. A single number fits any array."""

    entries: Given[Array] = data()

    in_shape = out_shape = property(lambda self: jnp.shape(self.entries) or None)

    def __call__(self, x: Array) -> Array:
        return self.entries * x

    def adjoint(self, y: Array) -> Array:
        return self.entries.conjugate() * y

    def spectrum(self, basis: Basis) -> Numeric | None:
        return self.entries if basis is Basis.ENTRIES or self.in_shape is None else None
