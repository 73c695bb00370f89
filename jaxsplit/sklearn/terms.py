"""An estimator's objective in jaxsplit's terms: sample weights, alpha and an intercept."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.typing import ArrayLike

from jaxsplit.core.inputs import Input, Numeric
from jaxsplit.core.pytree import Node, map_nodes
from jaxsplit.functions import traits
from jaxsplit.functions.base import Function
from jaxsplit.functions.penalties import L1, ElasticNet
from jaxsplit.functions.separable import Separable
from jaxsplit.operators.base import Operator, size_of
from jaxsplit.operators.build import as_operator
from jaxsplit.problems.starting import check_fit


class AlphaPenalty(Separable):
    """`base` with its weights multiplied by `weight`, on the entries where `applies`."""

    base: Separable
    weight: Numeric
    applies: Array

    convex = property(lambda self: self.base.convex)
    levels_off = property(lambda self: self.base.levels_off)

    @property
    def _h(self) -> Separable:
        def with_l2(node: Node) -> Node:
            return node.replace(l2=self.weight * node.l2) if isinstance(node, ElasticNet) else node

        return map_nodes(with_l2, self.base.heavier(self.weight))

    def entries(self, x: Array) -> Array:
        return jnp.where(self.applies, self._h.entries(x), 0)

    def prox(self, v: Input, step: Numeric) -> Array:
        return jnp.where(self.applies, self._h.prox(v, step), v)

    def project(self, x: Array) -> Array:
        return jnp.where(self.applies, traits.project(self._h, x), x)

    def slopes(self, x: Array) -> tuple[Array, Array]:
        left, right = self._h.slopes(x)
        return jnp.where(self.applies, left, 0), jnp.where(self.applies, right, 0)

    def curvature(self, x: Array) -> Array:
        return jnp.where(self.applies, self._h.curvature(x), 0)

    def bounds(self) -> tuple[Numeric, Numeric]:
        lower, upper = self._h.bounds()
        return jnp.where(self.applies, lower, -jnp.inf), jnp.where(self.applies, upper, jnp.inf)

    def concavity(self) -> Numeric:
        return traits.concavity(self._h)

    def heavier(self, factor: Numeric) -> Self:
        return self.replace(weight=factor * self.weight)


class Design(NamedTuple):
    """X with a last column for the intercept, and its penalty."""

    A: Operator
    g: AlphaPenalty
    means: np.ndarray  # what was taken off X's columns

    def padded(self, values: np.ndarray, fill: float = 0) -> np.ndarray:
        """Per-sample values, on the last axis, extended to A's rows."""
        missing = size_of(self.A.out_shape) - values.shape[-1]
        widths = [(0, 0)] * (values.ndim - 1) + [(0, missing)]
        return np.pad(values.astype(self.means.dtype), widths, constant_values=fill)

    def coefficients(self, solution: Array) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and intercept for the original X."""
        x = np.array(solution)
        return x[..., :-1], x[..., -1] - x[..., :-1] @ self.means


def design(X: Input, weights: np.ndarray, penalty: Function | None, fit_intercept: bool) -> Design:
    base = L1(1.0) if penalty is None else penalty
    if not isinstance(base, Separable):
        raise TypeError(f"penalty must be separable, such as jaxsplit.MCP(1.0, 3.0); got {base!r}")
    samples, features = X.shape
    check_fit(base, (features,), "penalty", "X")
    # Empty rows round the height up, so that folds of nearly equal size share a compilation.
    grain = max(64, 1 << max(samples.bit_length() - 4, 0))
    shape = (-(-samples // grain) * grain, features + 1)
    means, ones = np.zeros(features, X.dtype), np.full((samples, 1), fit_intercept, X.dtype)
    if scipy.sparse.issparse(X):
        A = scipy.sparse.hstack([X, ones], format="csc")
        A.resize(shape)
    else:
        if fit_intercept:  # makes the intercept's column orthogonal to the others
            means = (weights @ X).astype(X.dtype)
        A = np.zeros(shape, X.dtype)
        A[:samples, :-1], A[:samples, -1:] = X - means, ones

    def extended(leaf: Array) -> ArrayLike:
        if not np.ndim(leaf):
            return leaf
        return np.pad(np.broadcast_to(leaf, features), (0, 1), mode="edge")

    applies = np.arange(features + 1) < features
    return Design(
        as_operator(A, "X"), AlphaPenalty(jax.tree.map(extended, base), 1.0, applies), means
    )
