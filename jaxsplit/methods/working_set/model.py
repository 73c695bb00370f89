"""The problem that one round solves."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsplit.functions import traits
from jaxsplit.functions.separable import Separable
from jaxsplit.operators.dense import Matrix, pick


class Model(NamedTuple):
    """min over z of ⟨gradient, z − x⟩ + ½‖A(z − x)‖²_weights + g(z).

    Only the change z − x meets A, so rounding errors shrink with it: float32 products
    reach float64 accuracy over a few rounds.
    """

    A: Matrix
    weights: Array  # the loss's curvature: one number, or one per row
    g: Separable
    x: Array
    gradient: Array
    diagonal: Array  # of the Hessian, roughly
    movable: Array | bool = True

    def restricted(self, indices: Array, dtype: DTypeLike) -> "Model":
        A, kept = self.A.columns(indices, dtype)
        x, gradient, diagonal = (pick(v, indices) for v in (self.x, self.gradient, self.diagonal))
        return Model(
            A, self.weights, self.g.take(indices, len(self.x)), x, gradient, diagonal, kept
        )

    def hessian(self, v: Array) -> Array:
        dtype = self.A.A.dtype
        return self.A.adjoint(self.weights.astype(dtype) * self.A(v.astype(dtype))).astype(v.dtype)

    def change(self, x: Array, move: Array, gradient: Array, push: Array) -> Array:
        """Each entry's share of the objective's change from x to x + move.

        `gradient` is the loss's at x, and `push` is the Hessian times `move`.
        """
        penalty = self.g.entries(traits.project(self.g, x + move)) - self.g.entries(x)
        return move * (gradient + push / 2) + penalty

    def descend(self, z: Array, gradient: Array, stiffness: Array) -> Array:
        """A proximal gradient step from z, with a step size of its own for each entry."""
        step = 1 / stiffness
        return jnp.where(self.movable, self.g.prox(z - step * gradient, step), z)

    def wall(self, z: Array, way: Array) -> Array:
        """The kink or bound that each entry meets first on its way."""
        lower, upper = self.g.bounds()
        bound = jnp.where(way > 0, upper, lower)
        kink = jnp.zeros_like(z) + self.g.kink()
        ahead = jnp.where(way > 0, (z < kink) & (upper >= kink), (z > kink) & (lower <= kink))
        return jnp.where(ahead & ~self.g.is_free(kink), kink, bound).astype(z.dtype)
