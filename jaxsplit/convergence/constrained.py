"""The test of a problem with a constraint: primal residual, dual residual and duality gap."""

import functools
import itertools
import math

import jax.numpy as jnp
from jax import Array

from jaxsplit.convergence.residual import (
    Residual,
    Test,
    allowed_gap,
    product_share,
    rounding_share,
    share,
)
from jaxsplit.convergence.sizes import (
    Variable,
    floor_share,
    is_form,
    largest,
    ordinary_sizes,
    with_bounded_summands,
)
from jaxsplit.convergence.unconstrained import at_zero
from jaxsplit.core.inputs import Numeric
from jaxsplit.core.numerics import divide, inner
from jaxsplit.functions.derived import summands
from jaxsplit.functions.smooth import LinearModel
from jaxsplit.operators import entries
from jaxsplit.operators.build import has_filters
from jaxsplit.problems.base import Problem
from jaxsplit.problems.state import State
from jaxsplit.problems.units import scales

_SHARPER = 10  # how much less is forgiven where no operator rounds the fit
_CANCELLED_COSTS = 4  # the most by which the rows' costs may exceed their sum


def constrained_test(problem: Problem, start: State, tol: Numeric, least: float) -> Test:
    first_blocks = problem.blocks(start.x, start.y, start.dual)
    found = scales(first_blocks)
    row_unit, floor, rounding = found.units.rows, floor_share(start.x), rounding_share(start.x)
    per_row = jnp.where(found.is_reached, 1 / row_unit, 0)
    # Among an image's pixels, which share their unit, some always lag far behind the rest.
    is_image = entries.has_grid(first_blocks[0].K) or has_filters(problem)
    peak_ratio = min(math.sqrt(start.x.size) / 16, 32) if is_image else 1
    at_start = (at_zero(h, start.x) for h in summands(problem.f) if isinstance(h, LinearModel))
    fits = [rows * target**2 for _, rows, target in at_start]

    def worst(error: Array, terms: Array, size: Array) -> Array:
        shares = share(error - rounding * terms, size)
        if peak_ratio <= 1:
            return jnp.max(shares)
        return jnp.maximum(jnp.max(shares) / peak_ratio, jnp.sqrt(jnp.mean(shares**2)))

    def within(own: Array, ordinary: Array, offset: Numeric) -> Array:
        """Own terms may vanish, and may hold an offset."""
        return jnp.maximum(jnp.clip(own, floor * ordinary, ordinary), floor * offset)

    def right_sides(terms: list[Array]) -> Array:
        is_given = [*found.is_slack, True]
        return functools.reduce(jnp.maximum, map(jnp.abs, itertools.compress(terms, is_given)))

    def test(state: State) -> Residual:
        x, y, dual = state.x, state.y, state.dual
        terms, blocks = problem.terms(x, y), problem.blocks(x, y, dual)
        variables = [Variable.of(block, dual, found, index) for index, block in enumerate(blocks)]
        variables = with_bounded_summands(variables)

        def pooled_in_rows(values: Array) -> Array:
            for v in variables:
                values = v.block.h.pooled(values) if v.is_slack else values
            return values

        misfit, rows = sum(terms[1:], terms[0]), functools.reduce(jnp.maximum, map(jnp.abs, terms))
        is_active = jnp.abs(dual) > floor * pooled_in_rows(jnp.abs(dual))
        held = [block.h.held_to(block.point) for block in blocks]
        active = jnp.where(is_active, right_sides(problem.terms(held[0], held[-1])), 0)
        length, slope = ordinary_sizes(variables, rows, right_sides(terms), active, per_row)

        row_sizes = floor * (rows + jnp.where(found.is_reached, 0, length.flat * row_unit))
        gap = jnp.maximum(abs(inner(dual, misfit)), jnp.sum(abs(dual * misfit)) / _CANCELLED_COSTS)
        # Rounded rows may contradict each other by this much, and then their multipliers drift.
        gap -= jnp.sum(abs(dual) * jnp.minimum(abs(misfit), least * rows))
        gap_terms, residuals = jnp.sum(abs(dual) * rows), []
        product = length.with_offset * jnp.maximum(slope.flat, floor * slope.with_offset)
        for v, part in zip(variables, found.parts, strict=True):
            (h, _, point, other_gradient), is_curved = v.block, (v.curvature > 0) & (not v.is_slack)
            ordinary = jnp.where(is_curved, slope.curved, slope.flat)
            size = within(v.terms, ordinary, 0 if v.is_fit else v.terms)
            size = v.other_gradient + h.pooled(size / v.unit) * v.unit
            spreads_rounding = not (v.is_slack or h.has_diagonal_hessian())
            rounded = v.terms + slope.with_offset * (spreads_rounding or floor)
            if not v.is_slack:
                # An entry with a centre of its own moves by its error over its curvature. So it
                # borrows little, which outliers or cancelling multipliers may have raised.
                own = v.other_gradient + v.own_terms + v.curvature * length.with_offset
                own = jnp.where(is_curved & (v.cost > 0), own, jnp.inf)
                size, rounded = jnp.minimum(size, own), jnp.minimum(rounded, own / rounding**0.5)
            error = v.unit * h.violation(point, other_gradient, v.terms / v.unit)
            if (products := h.complementarity(point, other_gradient)) is not None:
                # Where a cone's row and multiplier both vanish, the error falls only like the root
                # of their product. So a pair inside the cones may be tested by that.
                instead = size * share(products, product_share(error) * product)
                gap += jnp.sum(jnp.where(instead < error, products, 0))
                error = jnp.fmin(error, instead)
            residuals.append(worst(error, rounded, size))
            if not v.is_slack:
                span = jnp.maximum(v.point, divide(v.other_gradient, v.curvature))
                span = within(span, jnp.where(is_curved, length.curved, length.flat), v.point)
                row_sizes += part.magnitudes(h.pooled(span * v.unit) * jnp.ones_like(span))
                gap += _cost(v, error, span, allowed_gap(error, tol) * size)
                gap_terms += jnp.sum(jnp.where(is_curved, 0, v.point * v.terms))
        residuals.append(
            worst(abs(misfit), rows + length.with_offset * row_unit, pooled_in_rows(row_sizes))
        )

        objective = abs(problem.split_objective(x, y))
        # An objective may vanish: by cancelling, with costs that go unused, or as an exact fit.
        is_flat = largest(v.curvature == 0 for v in variables if not v.is_slack)
        cancels = any(is_form(v.block.h) for v in variables)
        size = objective + floor * (
            product if cancels else is_flat * length.with_offset * slope.flat
        )
        penalty = sum(abs(v.block.h(v.block.point)) for v in variables if v.is_slack)
        fit = sum(fits) if fits else x.size * length.with_offset * slope.with_offset / _SHARPER**2
        is_exact = (penalty == 0) & (objective <= rounding**2 * fit)
        gap = jnp.where(is_exact, 0, share(gap - rounding * gap_terms, size))
        # Iterates that run away overflow here first, and an infinite size would excuse anything.
        return Residual.of(largest(residuals), jnp.where(jnp.isinf(gap_terms), jnp.inf, gap), tol)

    return test


def _cost(v: Variable, error: Array, span: Array, harmless: Array) -> Array:
    """What a block's errors in stationarity may add to the objective."""
    if v.block.h.has_diagonal_hessian():
        curved = divide(error**2, 2 * v.curvature)
    else:
        curved = jnp.where(error > harmless, v.point * error, 0)
    return jnp.sum(jnp.where(v.curvature > 0, curved, jnp.minimum(v.point, span) * error))
