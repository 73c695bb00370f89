"""Functions of the 2-norms of groups."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsplit.core.backend import device_copy
from jaxsplit.core.inputs import (
    NONNEGATIVE,
    THRESHOLD,
    Input,
    Numeric,
    Shape,
    as_array,
    is_traced,
    unmasked,
)
from jaxsplit.core.numerics import divide, short_max, short_sum, soft, sqrt, squared_abs
from jaxsplit.core.pytree import Changes, Given, converted, parameter, static
from jaxsplit.functions.base import Function, Wrapper
from jaxsplit.functions.blocks import Blocks, first_column
from jaxsplit.functions.penalties import L1, Penalty
from jaxsplit.functions.separable import Separable
from jaxsplit.functions.shapes import argument_shape


def _as_labels(value: Input, name: str) -> Array:
    labels = jnp.asarray(value) if is_traced(value) else np.asarray(unmasked(value, name))
    if labels.dtype.kind not in "iub" or not labels.ndim or not labels.size:
        raise TypeError(f"{name} must give each entry an integer label, such as [0, 0, 1]")
    return labels  # type: ignore[return-value]


def _inverse_lengths(squares: Array) -> Array:
    return lax.rsqrt(jnp.where(squares > 0, squares, 1))


class Grouped(Function):
    """Σ weight·‖x in a group‖₂. A subclass says what the groups are."""

    weight: Given[Array] = parameter(THRESHOLD)

    def reduced(self, values: Array, largest: bool = False) -> Array:
        """The sum, or the maximum, over each group."""
        raise NotImplementedError

    def spread(self, per_group: Array, like: Array) -> Array:
        """Each group's value for its entries, in a shape that broadcasts to theirs."""
        raise NotImplementedError

    def _squares(self, x: Array) -> Array:
        return self.reduced(squared_abs(x))

    def lengths(self, x: Array) -> Array:
        return sqrt(self._squares(x))

    def __call__(self, x: Input) -> Array:
        lengths = self.lengths(as_array(x, "x"))
        return jnp.sum(jnp.where(lengths == 0, 0, self.weight) * lengths)  # it may be infinite

    def prox(self, v: Input, step: Numeric) -> Array:
        v = as_array(v, "v")
        squares, threshold = self._squares(v), step * self.weight
        shrunk = 1 - threshold * _inverse_lengths(squares)
        return self.spread(jnp.where((squares < threshold**2) | (shrunk < 0), 0, shrunk), v) * v

    def slope_at_prox(self, v: Array, step: Numeric) -> Array:
        squares = self._squares(v)
        on_edge = self.weight * _inverse_lengths(squares)
        return self.spread(jnp.where(squares < (step * self.weight) ** 2, 1 / step, on_edge), v) * v

    def pooled(self, values: Array) -> Array:
        if not values.ndim:
            return values
        return jnp.broadcast_to(self.spread(self.reduced(values, True), values), values.shape)

    def in_units(self, unit: Array) -> Self:
        return self.replace(weight=self.weight * (self.reduced(unit, True) if unit.ndim else unit))

    def zero_thresholds(self, like: Array) -> Array:
        weights = jnp.zeros_like(self._squares(like)) + self.weight
        return jnp.broadcast_to(self.spread(weights, like), like.shape)

    def may_ignore_entries(self) -> bool:
        return bool(np.ndim(self.weight))

    def is_ignored(self, like: Array) -> Array:
        return self.zero_thresholds(like) == 0

    def violation(self, x: Array, other_gradient: Array, scale: Array) -> Array:
        return self.violation_beside(lambda total: jnp.abs(total), x, other_gradient)

    def violation_beside(
        self, other: Callable[[Array], Array], x: Array, other_gradient: Array
    ) -> Array:
        """With a further, separable term, whose own violation at a gradient is `other`."""
        lengths = self.lengths(x)
        left = other(other_gradient + self.spread(divide(self.weight, lengths), x) * x)
        at_zero = self.spread(soft(self.lengths(left), self.weight), x)
        return jnp.where(self.spread(lengths, x) == 0, at_zero, left)


class GroupL1(Grouped):
    """Σ weight·‖x in a group‖₂. On stacked differences it is isotropic total variation.

    Args:
        weight: at least 0. One number, or one for each group: of x's shape without `axis`, or one
            for each label in rising order.
        axis: the norms are taken along it, unless there are `groups`.
        groups: an integer label for each entry, or for each row of a matrix.

    References:
        Yuan and Lin (2006), Model selection and estimation in regression with grouped variables.

    Examples:
        >>> float(js.GroupL1(1.0, groups=[0, 0, 1])([3, 4, -2]))
        7.0
    """

    axis: int = static(default=0)
    groups: Given[Array | None] = converted(_as_labels, default=None)
    count: int = dataclasses.field(default=0, kw_only=True, repr=False, metadata={"static": True})

    def check(self) -> Changes:
        if self.groups is None or self.count:
            return {}
        if is_traced(self.groups):
            return self._ranked_under_trace(self.groups)
        labels, ranks = np.unique(self.groups, return_inverse=True)
        if jnp.shape(self.weight) not in ((), labels.shape):
            raise ValueError(f"GroupL1: give one weight, or one for each of {len(labels)} groups")
        ranks = ranks.reshape(self.groups.shape).astype(np.int32)
        return {"groups": device_copy(ranks), "count": len(labels)}

    def _ranked_under_trace(self, labels: Array) -> Changes:
        """With fewer labels than weights, each label is the position of its weight."""
        ranks = jnp.unique(labels, return_inverse=True, size=labels.size)[1].reshape(labels.shape)
        if not jnp.ndim(self.weight):
            return {"groups": ranks.astype(jnp.int32), "count": labels.size}
        count = jnp.size(self.weight)
        ranks = jnp.where(jnp.max(ranks) == count - 1, ranks, labels)
        return {"groups": ranks.astype(jnp.int32), "count": count}

    def holds(self) -> Array | bool:
        return self.groups is None or (self.groups >= 0) & (self.groups < self.count)

    def parameter_shapes(self) -> dict[str, Shape]:
        return {}

    def has_blocks(self, ndim: int) -> bool:
        if self.groups is None:
            return ndim == 2 and self.axis in (1, -1)
        return self.groups.ndim == 1

    def as_blocks(self, like: Array) -> Blocks:
        return Blocks(self.groups, None, first_column(self.zero_thresholds(like)))

    def reduced(self, values: Array, largest: bool = False) -> Array:
        if self.groups is not None:
            return self._by_label(self.groups, values, largest)
        if not -values.ndim <= self.axis < values.ndim:
            raise ValueError(f"GroupL1: axis {self.axis} does not exist in shape {values.shape}")
        total = (short_max if largest else short_sum)(jnp.moveaxis(values, self.axis, 0))
        if jnp.shape(self.weight) not in ((), total.shape):
            raise ValueError(f"GroupL1: weight must be one number or have shape {total.shape}")
        return total

    def _by_label(self, labels: Array, values: Array, largest: bool) -> Array:
        if values.shape[: labels.ndim] != labels.shape:
            raise ValueError(
                f"GroupL1: groups has shape {labels.shape} but x has shape {values.shape}; "
                "give one label for each entry"
            )
        rows = values.reshape(labels.size, -1)
        if largest:
            return jnp.zeros(self.count, values.dtype).at[labels.ravel()].max(jnp.max(rows, 1))
        return jnp.zeros(self.count, values.dtype).at[labels.ravel()].add(jnp.sum(rows, 1))

    def spread(self, per_group: Array, like: Array) -> Array:
        if self.groups is None:
            return jnp.expand_dims(per_group, self.axis)
        return jnp.expand_dims(per_group[self.groups], range(self.groups.ndim, like.ndim))


class L2Norm(Grouped):
    """weight·‖x‖₂, over all entries.

    Args:
        weight: one number, at least 0.

    Examples:
        >>> float(js.L2Norm(2.0)([3, 4]))
        10.0
    """

    weight: Given[Array] = parameter(NONNEGATIVE, default=1.0, scalar=True)

    def reduced(self, values: Array, largest: bool = False) -> Array:
        return jnp.max(values) if largest else jnp.sum(values)

    def spread(self, per_group: Array, like: Array) -> Array:
        return per_group


class SparseGroups(Function):
    """An L1 term and a sum of norms, whose proxes compose."""

    entries: L1
    groups: Grouped

    def __call__(self, x: Array) -> Array:
        return self.entries(x) + self.groups(x)

    def prox(self, v: Input, step: Numeric) -> Array:
        return self.groups.prox(self.entries.prox(v, step), step)

    def pooled(self, values: Array) -> Array:
        return self.groups.pooled(values)

    def in_units(self, unit: Array) -> Self:
        return type(self)(self.entries.in_units(unit), self.groups.in_units(unit))

    def has_blocks(self, ndim: int) -> bool:
        return self.groups.has_blocks(ndim)

    def as_blocks(self, like: Array) -> Blocks:
        return self.groups.as_blocks(like)._replace(entries=self.entries.zero_thresholds(like))

    def zero_thresholds(self, like: Array) -> Array:
        return self.entries.zero_thresholds(like) + self.groups.zero_thresholds(like)

    def may_ignore_entries(self) -> bool:
        return self.groups.may_ignore_entries()

    def is_ignored(self, like: Array) -> Array:
        return self.zero_thresholds(like) == 0

    def violation(self, x: Array, other_gradient: Array, scale: Array) -> Array:
        return self.groups.violation_beside(
            lambda p: self.entries.violation(x, p, scale), x, other_gradient
        )


class GroupPenalty(Wrapper):
    """Σ h(‖x in a group‖₂) for a penalty h, such as `LogSum`, `MCP` or `SCAD`.

    Args:
        h: a `Penalty`. Each parameter is one number, or has one for each group as in `GroupL1`.
        axis: the norms are taken along it, unless there are `groups`.
        groups: an integer label for each entry, or for each row of a matrix.

    Raises:
        TypeError: if h is not a `Penalty`.

    Examples:
        >>> js.GroupPenalty(js.MCP(1.0, 2.0), groups=[0, 0, 1]).prox([3, 4, 0.5], 1.0).tolist()
        [3.0, 4.0, 0.0]
    """

    h: Separable
    axis: int = static(default=0)
    groups: Given[Array | None] = converted(_as_labels, default=None)
    count: int = dataclasses.field(default=0, kw_only=True, repr=False, metadata={"static": True})

    def __post_init__(self) -> None:
        if not isinstance(self.h, Penalty):
            kind = type(self.h).__name__
            raise TypeError(f"GroupPenalty: h must be a penalty like LogSum; {kind} is not")
        norms = GroupL1(np.ones(argument_shape(self.h) or ()), self.axis, self.groups)
        vars(self).update(groups=norms.groups, count=norms.count)

    def _norms(self, weight: Input = 1.0) -> GroupL1:
        grouping = {"axis": self.axis, "groups": self.groups, "count": self.count}
        return GroupL1(1.0).replace(weight=weight, **grouping)

    def _lengths(self, x: Array) -> Array:
        return self._norms(np.ones(argument_shape(self.h) or ())).lengths(x)

    def _tangent(self, x: Array) -> GroupL1:
        """The sum of norms that has the same slopes at x. It lies above a concave h."""
        return self._norms(self.h.slopes(self._lengths(x))[1])

    def holds(self) -> Array | bool:
        return self._norms().holds()

    def parameter_shapes(self) -> dict[str, Shape]:
        return {}

    def __call__(self, x: Input) -> Array:
        return self.h(self._lengths(as_array(x, "x")))

    def entries(self, x: Array) -> Array:
        """Each entry's share of its group's term."""
        lengths = self._lengths(x)
        return self._norms().spread(divide(self.h.entries(lengths), lengths**2), x) * squared_abs(x)

    def prox(self, v: Input, step: Numeric) -> Array:
        v, norms = as_array(v, "v"), self._norms()
        step = norms.reduced(jnp.broadcast_to(step, v.shape), True) if jnp.ndim(step) else step
        lengths = self._lengths(v)
        return norms.spread(divide(self.h.prox(lengths, step), lengths), v) * v

    def weak_convexity(self) -> Numeric:
        return jnp.max(self.h.weak_convexity())

    def pooled(self, values: Array) -> Array:
        return self._norms().pooled(values)

    def in_units(self, unit: Array) -> Self:
        unit = self._norms().reduced(unit, True) if unit.ndim else unit
        return self.replace(h=self.h.in_units(unit))

    def has_blocks(self, ndim: int) -> bool:
        return not self.convex and self._norms().has_blocks(ndim)

    def as_blocks(self, like: Array) -> Blocks:
        return self._tangent(like).as_blocks(like)

    def zero_thresholds(self, like: Array) -> Array:
        return self._tangent(jnp.zeros_like(like)).zero_thresholds(like)

    def may_ignore_entries(self) -> bool:
        return self.h.may_ignore_entries()

    def is_ignored(self, like: Array) -> Array:
        ignored = self.h.is_ignored(self._lengths(like))
        return jnp.broadcast_to(self._norms().spread(ignored, like), like.shape)

    def violation(self, x: Array, other_gradient: Array, scale: Array) -> Array:
        return self._tangent(x).violation(x, other_gradient, scale)
