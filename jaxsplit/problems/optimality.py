"""The verdict on a point: each row against its own terms, whatever the units.

Sizes are compared across rows and columns only in equilibrated units.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxsplit.core.inputs import Numeric
from jaxsplit.core.numerics import (
    divide,
    epsilon,
    is_single,
    positive_or,
    real_scalar,
)
from jaxsplit.functions import traits
from jaxsplit.functions.base import Function
from jaxsplit.problems.state import State
from jaxsplit.problems.units import Block, Scales, Units, scales


class Verdict(NamedTuple):
    residual: Array
    beyond_rounding: Array  # with all forgiven that could be rounding, however large


Judge: TypeAlias = Callable[[State], Verdict]


_CANCELLATION = 12  # terms up to this many times their sum are not taken for an offset


class _Leeway(NamedTuple):
    doubt: float  # the share of an error that counts even so: rounding cannot excuse everything
    floor: float  # a row whose terms vanish is measured by this share of a typical row


def leeway(like: Array) -> _Leeway:
    """At the default tol, rounding excuses at most 1% of a row in float32 and 0.1% in float64."""
    return _Leeway(1e-3, 1e-2) if is_single(like) else _Leeway(1e-4, 1e-4)


def _relative(
    error: Array, size: Numeric, gross: Numeric, crowd: float = 1, net: Array | None = None
) -> Verdict:
    """The worst error relative to its size, forgiving rounding in the gross terms.

    It may exceed the root mean square by the factor `crowd`.
    """
    doubt, _ = leeway(error)
    offset_free = jnp.minimum(gross, _CANCELLATION * (size if net is None else net))
    beyond = share(error - rounding(gross, offset_free), size)
    if crowd > 1:
        beyond = jnp.maximum(jnp.max(beyond) / crowd, jnp.sqrt(jnp.mean(beyond**2)))
    unexplained = share(error - rounding(gross, gross * jnp.ones_like(error)), size)
    return Verdict(jnp.max(jnp.maximum(beyond, doubt * share(error, size))), jnp.max(unexplained))


def rounding(gross: Numeric, offset_free: Array) -> Array:
    """An offset can only be stored to one rounding, but other terms are computed with many."""
    return epsilon(offset_free) * (gross + 64 * offset_free)


def share(error: Array, size: Numeric) -> Array:
    return jnp.where(error <= 0, 0, error / jnp.abs(size))  # a product may give a size of −0


def _largest(arrays: Iterable[Numeric]) -> Array:
    return functools.reduce(jnp.maximum, (jnp.max(array) for array in arrays))


class Balance(NamedTuple):
    """A problem's optimality conditions at a point."""

    blocks: list[Block]
    terms: list[Array]  # of the constraint: one for each block, then the constant
    dual: Array
    objective: Array


def kkt_judge(balance: Callable[[State], Balance], start: State) -> Judge:
    """For a problem with a constraint."""
    blocks = balance(start).blocks
    found = scales(blocks)
    # Among an image's pixels, which share their unit, some always lag far behind the rest.
    is_image = found.is_tied[0] and start.x.ndim > 1
    crowd = min(math.sqrt(start.x.size) / 16, 32) if is_image else 1
    relative = functools.partial(_relative, crowd=crowd)
    constants = [None if (form := traits.quadratic(b.h)) is None else form.q for b in blocks]

    def judge(state: State) -> Verdict:
        now = balance(state)
        sizes = _sizes(now, found, constants)
        misfit = jnp.abs(sum(now.terms[1:], now.terms[0]))
        errors = [
            traits.violation(b.h, b.point, b.pull, gross)
            for b, gross in zip(now.blocks, sizes.gradient_terms, strict=True)
        ]
        verdicts = [
            relative(misfit, sizes.rows, sizes.row_gross, net=sizes.row_spans),
            _gap(now, sizes, misfit, errors),
        ]
        verdicts += map(relative, errors, sizes.gradients, sizes.gradient_gross)
        idle = _without_multiplier(now, sizes, misfit, found.units, constants)
        return Verdict(*(jnp.minimum(_largest(each), idle) for each in zip(*verdicts, strict=True)))

    return judge


class _Sizes(NamedTuple):
    """What errors are relative to, and the gross terms that set their rounding."""

    rows: Array
    row_spans: Array  # the part of those that no offset inflates
    row_gross: Array
    spans: list[Array]  # of each variable: how far from its solution it could matter to be
    flat: list[Array]  # where a leading block has no curvature
    gradients: list[Array]
    gradient_terms: list[Array]  # the entry's own
    gradient_gross: list[Array]


def _sizes(now: Balance, found: Scales, constants: Sequence[Numeric | None]) -> _Sizes:
    (units, rows), floor = found.units, leeway(now.dual).floor
    leading = [index for index, slack in enumerate(found.is_slack) if not slack]
    points, pulls = [jnp.abs(b.point) for b in now.blocks], [jnp.abs(b.pull) for b in now.blocks]
    curvatures, dual = [part.curvature for part in found.parts], jnp.abs(now.dual)
    per_row = jnp.where(found.is_reached, 1 / rows, 0)
    own = functools.reduce(jnp.maximum, map(jnp.abs, now.terms))
    targets = [term for index, term in enumerate(now.terms) if index not in leading]
    target = functools.reduce(jnp.maximum, map(jnp.abs, targets))

    # How far the pull has moved a variable does not grow with an offset, as its value does.
    moves = [divide(pull, curvature) for pull, curvature in zip(pulls, curvatures, strict=True)]
    farthest = _largest(moves[i] / units[i] for i in leading)
    extent = _largest([own * per_row, *(points[i] / units[i] for i in leading)])
    # If the rows that pull all ask for zero, x may vanish, and only its move gives a scale.
    pulling = dual * rows > floor * jnp.max(dual * rows)
    extent = jnp.where(jnp.any(pulling & (target > 0)), extent, jnp.maximum(extent, farthest))
    curved_span, flat_span = (
        jnp.minimum(farthest, extent),
        positive_or(jnp.max(target * per_row), extent),
    )

    any_flat = _largest(curvatures[i] == 0 for i in leading)
    curved_span = jnp.maximum(curved_span, jnp.where(any_flat, floor * flat_span, 0))

    def within(local: Array, typical: Array, h: Function) -> Array:
        return traits.pooled(h, jnp.clip(local, floor * typical, typical))

    spans = [
        within(jnp.maximum(point, move), jnp.where(H > 0, curved_span, flat_span) * unit, b.h)
        for b, point, move, H, unit in zip(
            now.blocks, points, moves, curvatures, units, strict=True
        )
    ]
    spans = [
        jnp.broadcast_to(jnp.max(s) if tied else s, p.shape)
        for s, p, tied in zip(spans, points, found.is_tied, strict=True)
    ]
    row_spans = functools.reduce(jnp.add, (found.parts[i].magnitudes(spans[i]) for i in leading))
    # A row's own terms may be an offset as well.
    row_sizes = row_spans + jnp.clip(_CANCELLATION * row_spans, floor**0.5 * own, own)
    for index, block in enumerate(now.blocks):
        if found.is_slack[index]:
            row_sizes = traits.pooled(block.h, row_sizes)

    # The same for the gradients: the net pull does not grow with an offset, as their terms do.
    summands = [part.magnitudes.adjoint(dual) for part in found.parts]
    terms = [
        summand
        + (jnp.abs(traits.hessian(b.h, b.point, b.point)) if q is None else H * x + jnp.abs(q))
        for b, summand, q, H, x in zip(
            now.blocks, summands, constants, curvatures, points, strict=True
        )
    ]
    net = _largest(pulls[i] * units[i] for i in leading)
    summed = _largest(summands[i] * units[i] for i in leading)
    # A flat entry, such as an intercept, can take all of the load and leave no net pull at all.
    net = jnp.maximum(net, jnp.where(any_flat, epsilon(net) ** 0.5 * summed, 0))
    gross = _largest(terms[i] * units[i] for i in leading)
    gradients = [
        pull + within(term, jnp.where((H > 0) & (not slack), net, summed) / unit, b.h)
        for b, pull, term, H, unit, slack in zip(
            now.blocks, pulls, terms, curvatures, units, found.is_slack, strict=True
        )
    ]
    return _Sizes(
        row_sizes,
        row_spans,
        own + jnp.where(found.is_reached, extent * rows, 0),
        spans,
        [(H == 0) & (not slack) for H, slack in zip(curvatures, found.is_slack, strict=True)],
        gradients,
        terms,
        [jnp.maximum(term, gross / unit) for term, unit in zip(terms, units, strict=True)],
    )


def _gap(now: Balance, sizes: _Sizes, misfit: Array, errors: Sequence[Array]) -> Verdict:
    """What all the errors together cost the objective, to first order."""
    dual = jnp.abs(now.dual)
    cost, gross = jnp.sum(dual * misfit), jnp.sum(dual * sizes.row_gross)
    on_rows, on_blocks = jnp.sum(dual * sizes.rows), real_scalar(0, cost)
    each = zip(now.blocks, errors, sizes.spans, sizes.flat, sizes.gradient_gross, strict=True)
    for block, error, span, flat, gradient in each:
        lever = jnp.where(flat, jnp.minimum(jnp.abs(block.point), span), 0)
        cost, gross = cost + jnp.sum(lever * error), gross + jnp.sum(lever * gradient)
        on_blocks += jnp.sum(span * jnp.abs(block.pull))
    # An objective may hold a large constant, and may vanish. Multipliers may be huge and cancel.
    size = jnp.fmin(jnp.abs(now.objective), on_rows + on_blocks)
    size += epsilon(cost) ** 0.4 * on_blocks + epsilon(cost) ** 0.7 * on_rows
    # Iterates that run away overflow here first, and an infinite size would excuse anything.
    overflows = jnp.isinf(size) | jnp.isinf(gross)
    return Verdict(*(jnp.where(overflows, jnp.inf, v) for v in _relative(cost, size, gross)))


def _without_multiplier(
    now: Balance, sizes: _Sizes, misfit: Array, units: Units, constants: Sequence[Numeric | None]
) -> Array:
    """The residual with dual = 0, which certifies a point at which every term vanishes.

    Only gross terms are left to compare with, so next to nothing is allowed.
    """
    errors = [
        traits.violation(b.h, b.point, jnp.zeros_like(b.pull), gross)
        for b, gross in zip(now.blocks, sizes.gradient_terms, strict=True)
    ]
    pairs = zip([misfit, *errors], [sizes.row_gross, *sizes.gradient_gross], strict=True)
    worst = _largest(share(error, gross) for error, gross in pairs)
    # Iterates that run away have huge terms too, so the objective's own slope is a limit.
    slope = _largest(
        jnp.abs(0 if q is None else q) * unit
        for q, unit in zip(constants, units.blocks, strict=True)
    )
    steep = divide(_largest(e * unit for e, unit in zip(errors, units.blocks, strict=True)), slope)
    return _largest([1e6 * (worst - epsilon(worst)), worst, leeway(worst).doubt * steep])
