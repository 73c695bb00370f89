"""The problem that one round solves."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsplit.functions.separable import Separable
from jaxsplit.operators.dense import pick


class Model(NamedTuple):
    """min over z of ⟨gradient, z − x⟩ + ½‖A(z − x)‖²_weights + g(z).

    Only the change z − x meets A, so rounding errors shrink with it: float32 products
    reach float64 accuracy over a few rounds.
    """

    A: Any
    weights: Array  # the loss's curvature: one number, or one per row
    g: Separable
    x: Array
    gradient: Array
    diagonal: Array  # of the Hessian, roughly
    movable: Any = True

    def restricted(self, indices: Array, dtype: Any) -> "Model":
        A, kept = self.A.columns(indices, dtype)
        x, gradient, diagonal = (pick(v, indices) for v in (self.x, self.gradient, self.diagonal))
        return Model(
            A, self.weights, self.g.take(indices, len(self.x)), x, gradient, diagonal, kept
        )

    def hessian(self, v: Array) -> Array:
        dtype = self.A.A.dtype
        return self.A.adjoint(self.weights.astype(dtype) * self.A(v.astype(dtype))).astype(v.dtype)

    def descend(self, z: Array, gradient: Array, stiffness: Array) -> Array:
        """A proximal gradient step from z, with a step size of its own for each entry."""
        step = 1 / stiffness
        return jnp.where(self.movable, self.g.prox(z - step * gradient, step), z)

    def wall(self, z: Array, way: Array) -> Array:
        """The kink or bound that each entry meets first on its way."""
        lower, upper = self.g.bounds()
        bound = jnp.where(way > 0, upper, lower)
        towards_zero = jnp.where(way > 0, (z < 0) & (upper >= 0), (z > 0) & (lower <= 0))
        return jnp.where(towards_zero & ~self.g.is_free(jnp.zeros_like(z)), 0, bound).astype(
            z.dtype
        )
