"""Any smooth loss of a matrix's image, as the linear model that a working set takes."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxsplit.core import control
from jaxsplit.core.numerics import divide, inner, max_abs, real_scalar
from jaxsplit.core.program import Program
from jaxsplit.functions.base import Function
from jaxsplit.functions.smooth import LinearModel, Summary, on_matrix
from jaxsplit.functions.sums import Term
from jaxsplit.operators.dense import Matrix
from jaxsplit.operators.eigenvalues import probe

_OCTAVES, _BISECTIONS = 64, 6  # a length either way from 1, to a factor of 2: enough to damp with


def as_fit(f: Function) -> LinearModel | None:
    """None unless f is a smooth loss of a matrix's image."""
    if isinstance(f, Term) and f.is_fit:
        return _AnyLoss(f.A, loss_of=f.replace(A=None))
    return f if on_matrix(f) else None


class _AnyLoss(LinearModel):
    """The loss need be neither convex nor a sum over rows, and is not evaluated at zero."""

    loss_of: Function

    convex = property(lambda self: self.loss_of.convex)

    def loss(self, z: Array) -> Array:
        return self.loss_of(z)

    def loss_gradient(self, z: Array) -> Array:
        return self.loss_of.gradient(z)

    def loss_hessian(self, z: Array) -> Partial:
        return Partial(Program.__call__, Program.of(jax.linearize(self.loss_gradient, z)[1], z))

    def loss_curvature(self, z: Array) -> Array:
        """Its magnitude, which is exact for a sum over rows."""
        return jnp.abs(self.loss_hessian(z)(jnp.where(probe(z) < 0, -1, jnp.ones_like(z))))

    def safe_curvature(self, z: Array) -> Array:
        """At least the mean curvature along the gradient, up to where half of its slope is left."""
        gradient = self.loss_gradient(z)
        way = divide(gradient, steepest := max_abs(gradient))

        def bisect(turn: Array, octave: Array) -> Array:
            slope = inner(way, self.loss_gradient(z - 2**octave * way))
            is_short = slope > inner(way, gradient) / 2  # and not NaN, beyond the loss's domain
            return octave + jnp.where(is_short, 1, -1) * real_scalar(_OCTAVES >> (turn + 1), z)

        octave = control.times(_BISECTIONS, bisect, real_scalar(0, z))
        return jnp.maximum(self.loss_curvature(z), steepest / 2 ** (octave + 1))

    def summary(self) -> Summary:
        assert isinstance(self.A, Matrix)
        return Summary(jnp.zeros(()), self.A.gram_diagonal())
