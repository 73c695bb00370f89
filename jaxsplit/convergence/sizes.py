"""How large an ordinary variable and an ordinary slope are, in equilibrated units.

Each is the largest there is, up to a ceiling that the data sets: an outlier or a prohibitive cost
lends its size to no other entry. Iterates cannot set it, for most of their entries may be noise.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxsplit.convergence.residual import rounding_share
from jaxsplit.core import robust
from jaxsplit.core.inputs import Numeric
from jaxsplit.core.numerics import divide, is_single, positive_or
from jaxsplit.functions.base import Function, is_quadratic
from jaxsplit.functions.derived import summands
from jaxsplit.functions.smooth import Quadratic
from jaxsplit.operators.build import join_flat
from jaxsplit.problems.base import Block
from jaxsplit.problems.units import Scales

_CANCELLATION = 3  # terms up to this many times their sum are not taken for an offset
_SPREAD_IF_TIED = 30  # tied entries all take the longest move, so its excess is lost accuracy


def floor_share(like: Array) -> float:
    """Of an ordinary size, for an entry whose terms vanish: less would be lost in rounding."""
    return 1e-2 if is_single(like) else 1e-4


class Variable(NamedTuple):
    """A block's magnitudes, entry by entry."""

    block: Block
    is_slack: bool  # whether it only takes up what the others leave in each row
    is_tied: bool  # whether its entries share one unit
    is_fit: bool  # whether heavy rows may inflate its terms, and not the objective
    unit: Array
    point: Array
    curvature: Array
    cost: Array  # the constant in its own gradient
    other_gradient: Array
    summands: Array  # of that, before they cancel
    own_terms: Array  # of its own gradient

    @property
    def terms(self) -> Array:
        return self.summands + self.own_terms

    @classmethod
    def of(cls, block: Block, dual: Array, found: Scales, index: int) -> Self:
        (h, _, x, other_gradient), part, unit = block, found.parts[index], found.units.blocks[index]
        pull = part.curvature * x if is_quadratic(h) else h.hessian_product(x, x)
        forms = filter(None, (each.as_quadratic() for each in summands(h)))
        cost = sum((jnp.abs(form.q) for form in forms), jnp.zeros_like(x.real))
        of_others = part.magnitudes.adjoint(jnp.abs(dual))
        slopes = (
            unit * part.curvature,
            cost,
            jnp.abs(other_gradient),
            of_others,
            cost + jnp.abs(pull),
        )
        is_fit = not (found.is_slack[index] or h.has_diagonal_hessian() or is_form(h))
        kinds = found.is_slack[index], found.is_tied[index], is_fit
        return cls(block, *kinds, unit, abs(x) / unit, *(unit * v for v in slopes))


def with_bounded_summands(variables: list[Variable]) -> list[Variable]:
    """Multipliers that cancel may grow at will, and must not excuse an error as large as a cost."""

    def steepest(v: Variable) -> Array:
        h, point = v.block.h, v.block.point
        if h.smooth:
            return v.own_terms
        thresholds = positive_or(h.zero_thresholds(point), 0) * v.unit
        return (
            v.own_terms + thresholds + positive_or(divide(jnp.abs(h(point)), jnp.max(v.point)), 0)
        )

    most = positive_or(largest(map(steepest, variables)), jnp.inf)
    most /= rounding_share(most) ** 0.5
    return [
        v if v.is_slack else v._replace(summands=jnp.minimum(v.summands, most)) for v in variables
    ]


def is_form(h: Function) -> bool:
    """Whether its value is a difference of large terms."""
    return any(isinstance(each, Quadratic) for each in summands(h))


class Size(NamedTuple):
    with_offset: Array
    curved: Array  # without, for entries that have curvature
    flat: Array  # and for the others


def ordinary_sizes(
    variables: list[Variable], rows: Array, targets: Array, active: Array, per_row: Array
) -> tuple[Size, Size]:
    """Of a variable and of a slope.

    `rows` has each row's largest term, `targets` its right side, and `active` the data that it is
    held to, or 0.
    """
    leading, floor = [v for v in variables if not v.is_slack], floor_share(rows)
    gradient_sizes, terms = (
        join_flat([v.other_gradient for v in leading]),
        join_flat([v.terms for v in leading]),
    )
    spread = _SPREAD_IF_TIED if any(v.is_tied for v in leading) else 1 / floor
    steepest = robust.ceiling(
        gradient_sizes, gradient_sizes > rounding_share(gradient_sizes) * terms, spread, robust.MOST
    )

    active = robust.without_residues(active) * per_row
    centers = join_flat([divide(v.cost, v.curvature) for v in leading])
    # If the active rows all ask for zero, x may vanish, and only the centres give a size.
    least = jnp.where(jnp.any(active > 0), 0, robust.least_positive(centers))
    length = largest([rows * per_row, least, *(v.point for v in leading)])
    length = jnp.minimum(length, robust.ceiling(join_flat([active, centers]), 1, 1 / floor))
    # How far the multipliers have moved a variable does not grow with an offset, as its value does.
    move = largest(divide(jnp.minimum(v.other_gradient, steepest), v.curvature) for v in leading)
    target = positive_or(jnp.minimum(jnp.max(targets * per_row), length), length)

    def given(v: Variable) -> Array:
        thresholds = positive_or(v.block.h.zero_thresholds(v.block.point), 0) * v.unit
        return positive_or(v.cost + thresholds, v.curvature * length)

    costs = join_flat(list(map(given, variables)))
    slope = largest([terms, robust.least_positive(costs)])
    slope = jnp.minimum(slope, robust.ceiling(costs, 1, 1 / floor, robust.MOST))
    other_gradient = jnp.minimum(
        _CANCELLATION * jnp.minimum(jnp.max(gradient_sizes), steepest), slope
    )
    lowest = floor * slope * (not any(v.is_fit for v in leading))
    summed = jnp.clip(largest(v.summands for v in leading), lowest, slope)
    return Size(length, jnp.minimum(_CANCELLATION * move, length), target), Size(
        slope, other_gradient, summed
    )


def largest(arrays: Iterable[Numeric]) -> Array:
    return functools.reduce(jnp.maximum, (jnp.max(array) for array in arrays))
