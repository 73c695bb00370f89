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
from jaxsplit.functions.separable import Bounded, Box, Separable, Zero
from jaxsplit.functions.shapes import check_fit
from jaxsplit.functions.transformed import transformed
from jaxsplit.operators.base import Operator, size_of
from jaxsplit.operators.build import as_operator
from jaxsplit.operators.sparse import from_scipy

_CHEAP_PADDING = 1 << 20  # entries: on a tall X, empty columns would cost more than compiling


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

        heavier = map_nodes(with_l2, self.base.heavier(self.weight))
        inner = self.base.h if isinstance(self.base, Bounded) else self.base
        if inner.heavier(self.weight) is not inner or isinstance(inner, Box | Zero):
            return heavier
        scaled = transformed(self.base, 1.0, factor=self.weight)  # it has no threshold to raise
        assert isinstance(scaled, Separable)
        return scaled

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
    """X with a further column for the intercept, and its penalty."""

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
        x, features = np.array(solution), len(self.means)
        return x[..., :features], x[..., features] - x[..., :features] @ self.means


def design(X: Input, weights: np.ndarray, penalty: Function | None, fit_intercept: bool) -> Design:
    base = L1(1.0) if penalty is None else penalty
    if not isinstance(base, Separable):
        raise TypeError(f"penalty must be separable, such as jaxsplit.MCP(1.0, 3.0); got {base!r}")
    samples, features = X.shape
    check_fit(base, (features,), "penalty", "X")
    # Empty rows and columns round the shape up, so that similar fits share a compilation.
    height = _rounded_up(samples, 64)
    width = _rounded_up(features + 1, min(32, max(_CHEAP_PADDING // height, 1)))
    ones = np.full((samples, 1), fit_intercept, X.dtype)
    X, means = _centred(X, weights) if fit_intercept else (X, np.zeros(features, X.dtype))
    if scipy.sparse.issparse(X):
        entries = scipy.sparse.hstack([X, ones], format="csc")
        entries.resize((height, width))
        A: Operator = from_scipy(entries, room=_rounded_up(entries.nnz, 32 * 64))
    else:
        padded = np.zeros((height, width), X.dtype)
        padded[:samples, :features], padded[:samples, features : features + 1] = X, ones
        A = as_operator(padded, "X")

    def extended(leaf: Array) -> ArrayLike:
        if not np.ndim(leaf):
            return leaf
        return np.pad(np.broadcast_to(leaf, features), (0, width - features), mode="edge")

    applies = np.arange(width) != features
    return Design(A, AlphaPenalty(jax.tree.map(extended, base), 1.0, applies), means)


def _rounded_up(count: int, least_grain: int) -> int:
    grain = max(least_grain, 1 << max(count.bit_length() - 4, 0))
    return -(-count // grain) * grain


def _centred(X: Input, weights: np.ndarray) -> tuple[Input, np.ndarray]:
    """X less its weighted means, which makes the intercept's column orthogonal to the others."""
    if not scipy.sparse.issparse(X):
        # Less one of its own entries first, a constant column is exactly zero.
        pivot = X[np.argmax(weights)]
        X = X - pivot
        rest = (weights @ X).astype(X.dtype)
        X -= rest
        return X, pivot + rest
    # Only a column that is mostly filled can have a mean larger than its spread.
    X, means = scipy.sparse.csc_array(X), np.zeros(X.shape[1], X.dtype)
    filled = weights @ (X != 0) > 0.5
    centred, means[filled] = _centred(X[:, filled].toarray(), weights)
    order = np.argsort(np.r_[np.flatnonzero(filled), np.flatnonzero(~filled)])
    return scipy.sparse.hstack([centred, X[:, ~filled]], format="csc")[:, order], means
