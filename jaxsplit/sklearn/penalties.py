"""An estimator's penalty: times alpha, and on the coefficients but not the intercept."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsplit.core.inputs import Input, Numeric, Shape
from jaxsplit.core.numerics import positive_or
from jaxsplit.core.pytree import Node, map_nodes, static
from jaxsplit.functions import traits
from jaxsplit.functions.base import Function
from jaxsplit.functions.blocks import Blocks
from jaxsplit.functions.penalties import ElasticNet
from jaxsplit.functions.separable import Bounded, Box, Separable, Zero
from jaxsplit.functions.shapes import check_fit
from jaxsplit.functions.sums import Model, Term, brief
from jaxsplit.functions.traits import Piece
from jaxsplit.functions.transformed import transformed
from jaxsplit.problems import splitting


def alpha_penalty(penalty: Input, features: int, shape: Shape) -> Function:
    """For an x of `shape`: its rows are the features, the intercept, and any padding."""
    if not isinstance(penalty, Function):
        raise TypeError(
            f"penalty must be a jaxsplit function, such as jaxsplit.L1(1.0); got {penalty!r}"
        )
    base, like = _with_one_prox(penalty), np.zeros((features, *shape[1:]))
    if isinstance(base, Separable):
        if len(shape) > 1:  # a vector has an entry for each feature
            base = jax.tree.map(lambda v: v[:, None] if np.shape(v) == (features,) else v, base)
        check_fit(base, like.shape, "penalty", "X")
        applies = (np.arange(shape[0]) != features).reshape(-1, *(1,) * (len(shape) - 1))
        extended = jax.tree.map(lambda leaf: _extended(leaf, like.shape, shape[0]), base)
        return AlphaPenalty(extended, 1.0, applies, is_sum=isinstance(penalty, Model))
    try:
        jax.eval_shape(_value, base, like)  # traced once for each shape
    except ValueError as error:
        raise ValueError(
            f"penalty does not fit coefficients of shape {like.shape}: {error}"
        ) from None
    return _AlphaCoupled(base, 1.0, features)


def _value(g: Function, x: Array) -> Array:
    return g(x)


def is_entrywise(penalty: Input) -> bool:
    return isinstance(penalty, Function) and isinstance(_with_one_prox(penalty), Separable)


def _with_one_prox(penalty: Function) -> Function:
    joint = splitting.with_joint_prox(penalty) if isinstance(penalty, Model | Term) else penalty
    if joint is None or not joint.has_prox:
        raise TypeError(f"penalty needs a prox, and {brief(penalty)} has none; use jaxsplit.solve")
    return joint


def _extended(leaf: Array, shape: Shape, rows: int) -> ArrayLike:
    if not np.ndim(leaf):
        return leaf
    widths = [(0, rows - shape[0])] + [(0, 0)] * (len(shape) - 1)
    return np.pad(np.broadcast_to(leaf, shape), widths, mode="edge")


class _AlphaCoupled(Function):
    """weight·base of the first rows of x."""

    base: Function
    weight: Numeric
    features: int = static()

    convex = property(lambda self: self.base.convex)

    def _on_features(self, own: Array, rest: Array) -> Array:
        return rest.at[: self.features].set(own)

    def __call__(self, x: Array) -> Array:
        return self.weight * self.base(x[: self.features])

    def prox(self, v: Input, step: Numeric) -> Array:
        return self._on_features(self.base.prox(v[: self.features], step * self.weight), v)

    def project(self, x: Array) -> Array:
        return self._on_features(traits.project(self.base, x[: self.features]), x)

    def pooled(self, values: Array) -> Array:
        if not values.ndim:
            return values
        rest = jnp.max(values.reshape(len(values), -1), 1).reshape(-1, *(1,) * (values.ndim - 1))
        return self._on_features(
            traits.pooled(self.base, values[: self.features]), rest + 0 * values
        )

    def in_units(self, unit: Array) -> Self:
        return self.replace(
            base=traits.in_units(self.base, unit[: self.features] if unit.ndim else unit)
        )

    def thresholds(self, like: Array) -> Array:
        own = traits.thresholds(self.base, like[: self.features])
        return self._on_features(
            jnp.where(self.weight > 0, self.weight * own, 0), jnp.zeros_like(like)
        )

    def violation(self, x: Array, pull: Array, scale: Array) -> Array:
        weight = positive_or(self.weight, 1)
        own = traits.violation(
            self.base, *(v[: self.features] for v in (x, pull / weight, scale / weight))
        )
        return jnp.where(
            self.weight > 0, self._on_features(weight * own, jnp.abs(pull)), jnp.abs(pull)
        )

    def has_blocks(self, ndim: int) -> bool:
        return traits.has_blocks(self.base, ndim)

    def blocks(self, like: Array) -> Blocks:
        labels, *weights = traits.blocks(self.base, like[: self.features])
        if labels is not None:
            labels = self._on_features(labels, jnp.arange(len(like), dtype=labels.dtype))
        widths = [(0, len(like) - self.features)] + [(0, 0)] * (like.ndim - 1)
        return Blocks(labels, *jax.tree.map(lambda w: jnp.pad(self.weight * w, widths), weights))


class AlphaPenalty(Separable):
    """`base` with its weights multiplied by `weight`, on the entries where `applies`."""

    base: Separable
    weight: Numeric
    applies: ArrayLike
    is_sum: bool = static(default=False)

    convex = property(lambda self: self.base.convex)
    levels_off = property(lambda self: self.base.levels_off)

    @property
    def _h(self) -> Separable:
        def with_l2(node: Node) -> Node:
            return node.replace(l2=self.weight * node.l2) if isinstance(node, ElasticNet) else node

        heavier = map_nodes(with_l2, self.base.heavier(self.weight))
        inner = self.base.h if isinstance(self.base, Bounded) else self.base
        has_threshold = inner.heavier(self.weight) is not inner
        if isinstance(inner, Box | Zero) or has_threshold and not (self.is_sum and inner.convex):
            return heavier
        scaled = transformed(self.base, 1.0, factor=self.weight)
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

    def kink(self) -> Numeric:
        return self._h.kink()

    def pieces(self) -> list[Piece] | None:
        found = traits.pieces(self._h)
        return found and jax.tree.map(lambda part: jnp.where(self.applies, part, 0), found)

    def concavity(self) -> Numeric:
        return traits.concavity(self._h)

    def heavier(self, factor: Numeric) -> Self:
        return self.replace(weight=factor * self.weight)
