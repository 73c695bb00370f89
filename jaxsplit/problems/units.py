"""Units for a problem's rows and variables that do not depend on those that the user chose."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsplit.core.numerics import geometric_mean, norm, positive_or, real_scalar
from jaxsplit.functions.base import Function
from jaxsplit.functions.separable import SquaredDistance
from jaxsplit.functions.smooth import LinearModel
from jaxsplit.linear import equilibration
from jaxsplit.linear.equilibration import ColumnBlock, power_of_two
from jaxsplit.operators import entries
from jaxsplit.operators.base import Gram, Operator, multiple_of_identity
from jaxsplit.operators.eigenvalues import mean_eigenvalue, probe
from jaxsplit.problems.base import Block, Problem, Units
from jaxsplit.problems.state import State


class Scales(NamedTuple):
    """The units, and what they were found from, block by block."""

    units: Units
    parts: list[ColumnBlock]
    is_slack: list[bool]  # whether the block only takes up what the others leave in each row
    is_tied: list[bool]  # whether its entries share one unit
    is_reached: Array  # whether any of the others enters a row


def scales(blocks: Sequence[Block], tied: Sequence[bool] = (False, False)) -> Scales:
    """`tied` asks that a block's entries share one unit."""
    is_slack = [multiple_of_identity(block.K) is not None for block in blocks]
    if all(is_slack):
        is_slack[[block.h.smooth for block in blocks].index(any(b.h.smooth for b in blocks))] = (
            False
        )
    tied = [tie or entries.ties_columns(b.K) for b, tie in zip(blocks, tied, strict=False)]
    parts = [_part(block, tie) for block, tie in zip(blocks, tied, strict=True)]
    leading = [index for index, slack in enumerate(is_slack) if not slack]
    leaders = [parts[index] for index in leading]

    if all(tied[index] or entries.is_uniform(blocks[index].K) for index in leading):
        found = equilibration.column_units(leaders, passes=len(leading) - 1)
    else:
        found = equilibration.column_units(leaders)
    units = {
        i: power_of_two(jnp.max(u) if tied[i] else u) for i, u in zip(leading, found, strict=True)
    }
    lengths = equilibration.row_lengths(leaders, list(units.values()))
    rows = positive_or(lengths, geometric_mean(lengths))

    # A block that enters by a multiple of the identity is counted in the rows' unit.
    factors = {i: f for i, b in enumerate(blocks) if (f := multiple_of_identity(b.K)) is not None}
    for index in factors:
        rows = blocks[index].h.pooled(rows)
        rows = jnp.max(rows) if tied[index] else rows
    rows = power_of_two(rows)
    for index, factor in factors.items():
        units[index] = rows / power_of_two(positive_or(real_scalar(jnp.abs(factor), rows), 1))
    return Scales(
        Units([units[i] for i in range(len(blocks))], rows), parts, is_slack, tied, lengths > 0
    )


def units_to_solve_in(problem: Problem, point: State) -> Units:
    blocks = problem.blocks(point.x, point.y, point.dual)
    return scales(blocks, [prefers_one_unit(block.h) for block in blocks]).units


def _part(block: Block, tied: bool) -> ColumnBlock:
    def pooled(units: Array) -> Array:
        shared = geometric_mean(units) if tied else 1 / block.h.pooled(1 / units)
        return jnp.broadcast_to(shared, units.shape)

    curvature = block.h.hessian_diagonal(block.point)
    return ColumnBlock.of(block.K, curvature, block.point)._replace(pooled=pooled)


def prefers_one_unit(h: Function) -> bool:
    """Whether h is isotropic or acts on a grid: it has solvers that other units would lose."""
    if isinstance(h, LinearModel):
        return entries.is_uniform(h.A) and not jnp.ndim(h.loss_curvature_bound())
    return isinstance(h, SquaredDistance) and not jnp.ndim(h.weight)


def gain(K: Operator, like: Array) -> Array:
    """‖Kx‖ / ‖x‖ for a typical x."""
    return jnp.sqrt(positive_or(mean_eigenvalue(Gram(K), like), 1))


def natural_rho(problem: Problem, x: Array, y: Array, dual: Array) -> Array:
    """The ratio of multiplier to constraint units at which the two sides of a splitting balance."""
    blocks = problem.blocks(x, y, dual)
    constraint_size = jnp.max(jnp.stack([norm(term) for term in problem.terms(x, y)]))
    curvatures, slopes = [], []
    for h, K, point, _ in blocks:
        k, unit = gain(K, point), probe(point)
        curvatures.append(
            mean_eigenvalue(functools.partial(h.hessian_product, point), point) / k**2
        )
        if not h.smooth:
            reach = positive_or(constraint_size, 1) / k
            rise = h(h.project(reach * unit)) - h(h.project(0 * unit))
            slopes.append(positive_or(rise, 0) / (k * reach) ** 2)
    known = jnp.stack([positive_or(curvature, 0) for curvature in curvatures])
    if slopes:
        # Slopes count only where no smooth term sets the scale.
        has_smooth = any(block.h.smooth for block in blocks) & jnp.any(known > 0)
        known = jnp.where(
            has_smooth, known, jnp.maximum(jnp.max(known), jnp.max(jnp.stack(slopes)))
        )
    return geometric_mean(known)
