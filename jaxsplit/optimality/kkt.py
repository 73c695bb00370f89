"""The verdict on a point of a problem with a constraint: each row against its own terms."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsplit.core import backend
from jaxsplit.core.control import run_if
from jaxsplit.core.inputs import Numeric
from jaxsplit.core.numerics import divide, epsilon, inner, real_scalar
from jaxsplit.functions import traits
from jaxsplit.functions.base import Function
from jaxsplit.functions.derived import Plus
from jaxsplit.optimality.residual import Judge, Verdict, rounding, share, tolerances
from jaxsplit.optimality.scales import scales
from jaxsplit.optimality.sizes import CANCELLATION, BlockSizes, Sizes, largest, sizes_at
from jaxsplit.problems.base import Block, Problem, Units
from jaxsplit.problems.state import State

_CANCELLED_COSTS = 4  # the most by which the rows' costs may exceed their sum, the duality gap


def _relative(
    error: Array, size: Numeric, gross: Numeric, peak_ratio: float = 1, net: Array | None = None
) -> Verdict:
    """The worst error relative to its size, forgiving rounding in the gross terms.

    It may exceed the root mean square by the factor `peak_ratio`.
    """
    unforgiven = tolerances(error).unforgiven
    offset_free = jnp.minimum(gross, CANCELLATION * (size if net is None else net))
    beyond = share(error - rounding(gross, offset_free), size)
    if peak_ratio > 1:
        beyond = jnp.maximum(jnp.max(beyond) / peak_ratio, jnp.sqrt(jnp.mean(beyond**2)))
    unexplained = share(error - rounding(gross, gross * jnp.ones_like(error)), size)
    return Verdict(
        jnp.max(jnp.maximum(beyond, unforgiven * share(error, size))), jnp.max(unexplained)
    )


class _Conditions(NamedTuple):
    """A problem's optimality conditions at a point."""

    blocks: list[Block]
    terms: list[Array]  # of the constraint: one for each block, then the constant
    dual: Array
    objective: Array

    @classmethod
    def at(cls, problem: Problem, state: State) -> Self:
        x, y, dual = state.x, state.y, state.dual
        blocks, terms = problem.blocks(x, y, dual), problem.terms(x, y)
        return cls(blocks, terms, dual, problem.split_objective(x, y))


def kkt_judge(problem: Problem, start: State) -> Judge:
    blocks = _Conditions.at(problem, start).blocks
    found = scales(blocks)
    # Among an image's pixels, which share their unit, some always lag far behind the rest.
    is_image = found.is_tied[0] and start.x.ndim > 1
    peak_ratio = min(math.sqrt(start.x.size) / 16, 32) if is_image else 1
    relative = functools.partial(_relative, peak_ratio=peak_ratio)
    constants = [_constant_slopes(block.h) for block in blocks]

    def judge(state: State) -> Verdict:
        now = _Conditions.at(problem, state)
        sizes = sizes_at(now.blocks, now.terms, now.dual, found, constants)
        misfit, rows = jnp.abs(sum(now.terms[1:], now.terms[0])), sizes.rows
        pairs = list(zip(now.blocks, sizes.blocks, strict=True))
        errors, inside = zip(*(_error(block, own, sizes) for block, own in pairs), strict=True)
        verdicts = [
            relative(misfit, rows.sizes, rows.gross, net=rows.spans),
            _gap(now, sizes, found.units, misfit, errors, sum(inside)),
        ]
        for error, own in zip(errors, sizes.blocks, strict=True):
            verdicts.append(relative(error, own.gradient, own.gross, net=own.net))
        worst = Verdict(*map(largest, zip(*verdicts, strict=True)))
        idle = functools.partial(_without_multiplier, now, sizes, misfit, found.units, constants)
        if misfit.size >= backend.SMALL_MATRIX:  # the rows alone mostly rule that out
            may_be_idle = _strictly(jnp.max(share(misfit, rows.gross))) < worst.residual
            idle = functools.partial(run_if, may_be_idle, idle, real_scalar(jnp.inf, misfit))
        return jax.tree.map(functools.partial(jnp.minimum, idle()), worst)

    return judge


def _error(block: Block, own: BlockSizes, sizes: Sizes) -> tuple[Array, Numeric]:
    """Each entry's distance from stationarity, and the complementarity that stands in for some.

    Where a cone's rows and multipliers both vanish, that distance falls only like the root of the
    complementarity, and no dtype has the digits. So a pair inside the cones may be judged by that.
    """
    error = traits.violation(block.h, block.point, block.tilt, own.terms)
    if (products := traits.complementarity(block.h, block.point, block.tilt)) is None:
        return error, 0.0
    instead = own.gradient * share(products, tolerances(error).inside * sizes.product)
    return jnp.fmin(error, instead), jnp.sum(jnp.where(instead < error, products, 0))


def _constant_slopes(h: Function) -> Numeric:
    """The sizes of the constants in the gradient, also of terms that are merged into h."""
    if isinstance(h, Plus):
        return _constant_slopes(h.h) + _constant_slopes(h.extra)
    return 0.0 if (form := traits.quadratic(h)) is None else jnp.abs(form.q)


def _gap(
    now: _Conditions,
    sizes: Sizes,
    units: Units,
    misfit: Array,
    errors: Sequence[Array],
    inside: Numeric,
) -> Verdict:
    """What all the errors together cost the objective, to first order."""

    def weighted(slopes: Array, unit: Array, lengths: Array, own: Array) -> Array:
        """Σ slopes·lengths. What is above the ceiling multiplies no floor, but only `own`."""
        ordinary = jnp.minimum(slopes, sizes.steepest / unit)
        return jnp.sum(ordinary * lengths + (slopes - ordinary) * own)

    dual, own = jnp.abs(now.dual), jnp.abs(now.terms[1]) + jnp.abs(now.terms[-1])
    # Rows that contradict each other within tol leave misfits whose costs cancel.
    signed = inner(now.dual, sum(now.terms[1:], now.terms[0]))
    cost = jnp.maximum(jnp.abs(signed), jnp.sum(dual * misfit) / _CANCELLED_COSTS) + inside
    gross = weighted(dual, units.rows, sizes.rows.gross, own)
    on_rows, on_blocks = weighted(dual, units.rows, sizes.rows.sizes, own), real_scalar(0, cost)
    for block, error, of, unit in zip(now.blocks, errors, sizes.blocks, units.blocks, strict=True):
        point = jnp.abs(block.point)
        lever = jnp.where(of.is_flat, jnp.minimum(point, of.span), 0)
        cost, gross = cost + jnp.sum(lever * error), gross + jnp.sum(lever * of.gross)
        on_blocks += weighted(jnp.abs(block.tilt), unit, of.span, point)
    # An objective may hold a large constant, and may vanish. Multipliers may be huge and cancel.
    size = jnp.fmin(jnp.abs(now.objective), on_rows + on_blocks)
    size += epsilon(cost) ** 0.4 * on_blocks + epsilon(cost) ** 0.7 * on_rows
    # Iterates that run away overflow here first, and an infinite size would excuse anything.
    overflows = jnp.isinf(size) | jnp.isinf(gross)
    return Verdict(*(jnp.where(overflows, jnp.inf, v) for v in _relative(cost, size, gross)))


def _without_multiplier(
    now: _Conditions, sizes: Sizes, misfit: Array, units: Units, constants: Sequence[Numeric]
) -> Array:
    """The residual with dual = 0, which certifies a point at which every term vanishes.

    Only gross terms are left to compare with, so next to nothing is allowed.
    """
    errors = [
        traits.violation(b.h, b.point, jnp.zeros_like(b.tilt), own.terms)
        for b, own in zip(now.blocks, sizes.blocks, strict=True)
    ]
    on_blocks = (jnp.maximum(own.gross, own.bend) for own in sizes.blocks)
    pairs = zip([misfit, *errors], [sizes.rows.gross, *on_blocks], strict=True)
    worst = largest(share(error, gross) for error, gross in pairs)
    # Iterates that run away have huge terms too, so the objective's own slope is a limit.
    slope = largest(map(jnp.multiply, constants, units.blocks))
    slope = jnp.minimum(slope, sizes.steepest)
    steep = divide(largest(e * unit for e, unit in zip(errors, units.blocks, strict=True)), slope)
    return jnp.maximum(_strictly(worst), tolerances(worst).unforgiven * steep)


def _strictly(error: Array) -> Array:
    """A residual that meets a usual tol only at about one rounding."""
    return jnp.maximum(1e6 * (error - epsilon(error)), error)
