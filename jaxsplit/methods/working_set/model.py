"""The problem that one round solves."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import DTypeLike

from jaxsplit.core.inputs import PyTree
from jaxsplit.core.numerics import epsilon
from jaxsplit.functions.separable import Separable
from jaxsplit.methods.working_set import tuning
from jaxsplit.operators.dense import Matrix, pick


def is_entrywise(A: Matrix, g: PyTree) -> bool:
    """Whether each column of A has one unknown, with a penalty of its own."""
    return len(A.in_shape) == 1 and isinstance(g, Separable)


class QuadraticModel(NamedTuple):
    """min over z of ⟨gradient, z − x⟩ + ½‖A(z − x)‖²_weights + g(z).

    Only the change z − x meets A, so rounding errors shrink with it: float32 products
    reach float64 accuracy over a few rounds.
    """

    A: Matrix
    weights: Array  # the loss's curvature: one number, or one for each entry of Ax
    g: PyTree  # a `Separable`; or `Blocks`, for which only `restricted` and `hessian` apply
    x: Array
    gradient: Array
    diagonal: Array  # of the Hessian, roughly
    movable: Array | bool = True
    coupling: tuple[Array, Partial] | None = None  # a share of a Hessian that is not diagonal

    @property
    def deepest_cut(self) -> float:
        """The least share of its first residual that a round can reach."""
        return max(8 * epsilon(self.A.A), tuning.DEEPEST_CUT)

    def restricted(self, indices: Array, dtype: DTypeLike) -> "QuadraticModel":
        A, kept = self.A.columns(indices, dtype)
        x, gradient, diagonal = (pick(v, indices) for v in (self.x, self.gradient, self.diagonal))
        g, kept = self.g.take(indices, self.x.shape), jnp.expand_dims(kept, range(1, x.ndim))
        return QuadraticModel(A, self.weights, g, x, gradient, diagonal, kept, self.coupling)

    def hessian(self, v: Array) -> Array:
        return self.A.adjoint(self.loss_hessian(self.A(v.astype(self.A.A.dtype)))).astype(v.dtype)

    def loss_hessian(self, image: Array) -> Array:
        product = self.weights.astype(image.dtype) * image
        if self.coupling is None:
            return product
        share, hessian = self.coupling
        return product + (share * hessian(image.astype(self.x.dtype))).astype(image.dtype)

    def change(self, x: Array, move: Array, gradient: Array, push: Array) -> Array:
        """Each entry's share of the objective's change from x to x + move.

        `gradient` is the loss's at x, and `push` is the Hessian times `move`.
        """
        penalty = self.g.entries(self.g.project(x + move)) - self.g.entries(x)
        return move * (gradient + push / 2) + penalty

    def descend(self, z: Array, gradient: Array, stiffness: Array) -> Array:
        """A proximal gradient step from z, with a step size of its own for each entry."""
        step = 1 / stiffness
        return jnp.where(self.movable, self.g.prox(z - step * gradient, step), z)

    def next_breakpoint(self, z: Array, direction: Array) -> Array:
        """The kink or bound that each entry meets first in its direction."""
        lower, upper = self.g.bounds()
        bound = jnp.where(direction > 0, upper, lower)
        kink = jnp.zeros_like(z) + self.g.kink()
        ahead = jnp.where(direction > 0, (z < kink) & (upper >= kink), (z > kink) & (lower <= kink))
        return jnp.where(ahead & ~self.g.is_free(kink), kink, bound).astype(z.dtype)
