"""Projected conjugate gradients on a round's model, at one product with the Hessian per step.

A step follows the conjugate direction, with entries that would cross a kink or bound held at
it, and then takes the best point on that segment. While no entry changes status this is plain
CG with scaled columns, and every step lowers the objective.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core.numerics import divide, epsilon, reduce_together, select
from jaxsplit.methods.working_set.model import Model

_ENOUGH = 0.03  # the cut in residual after which fresh columns are worth more than further steps


class _Carry(NamedTuple):
    x: Array
    gradient: Array
    way: Array  # the next direction
    descent: Array  # the least subgradient at x
    reach: Array  # the last good step length
    residual: Array
    steps: Array


def solve(model: Model, budget: Array, spare_steps: Array) -> tuple[Array, Array]:
    """A better x, and the number of steps. Within `spare_steps` it aims for full accuracy."""
    g, lengths = model.g, jnp.sqrt(model.diagonal)
    x, gradient = model.x, model.gradient

    def least_subgradient(x: Array, gradient: Array) -> Array:
        left, right = g.slopes(x)
        least = jnp.maximum(gradient + left, 0) + jnp.minimum(gradient + right, 0)
        return jnp.where(model.movable, least, 0) / lengths

    # Steps are measured in columns of unit length and relative to the first residual.
    first = least_subgradient(x, gradient)
    size, largest = reduce_together(maxima=[jnp.abs(first), jnp.abs(x * lengths)])
    unit = divide(1, size, 1)
    rounding = epsilon(x) * largest * unit

    deepest = max(8 * epsilon(model.A.A), 1e-8)

    def unfinished(c: _Carry) -> Array:
        aim = jnp.where(c.steps < spare_steps, deepest, _ENOUGH)
        return (c.residual > jnp.maximum(aim, rounding)) & (c.steps < budget)

    def advance(c: _Carry) -> _Carry:
        wall = model.wall(c.x, c.way)
        room = jnp.where(c.way == 0, jnp.inf, (wall - c.x) * lengths * unit / c.way)
        step = jnp.minimum(room, c.reach) * c.way
        room = jnp.maximum(room / c.reach, 1)  # now in multiples of the step
        push = model.hessian(step / lengths)
        bend, curved = push / lengths, g.curvature(c.x) / model.diagonal * step
        curving = step * curved
        slope, stiffness, softness, limit = reduce_together(
            sums=[step * c.descent, step * bend + jnp.maximum(curving, 0), jnp.minimum(curving, 0)],
            maxima=[-room],
        )
        # A concave penalty may at most double the step that its tangent alone would allow.
        curvature = jnp.maximum(stiffness + softness, stiffness / 2)
        best = jnp.maximum(divide(-slope, jnp.maximum(curvature, 0), 1), 0)
        all_the_way = (-limit == 1) & (slope + stiffness / 2 < 0)
        length = jnp.where(all_the_way, 1, jnp.minimum(best, -limit))
        x = jnp.where(room <= length, wall, c.x + length * size * step / lengths)
        gradient = c.gradient + length * size * push

        descent, free = least_subgradient(x, gradient) * unit, g.is_free(x)
        overlap, residual, stride = reduce_together(
            sums=[jnp.where(free, descent * (bend + curved), 0)],
            maxima=[jnp.abs(descent), jnp.abs(step)],
        )
        # Along dependent columns there is no curvature, and beta would grow without bound.
        beta = divide(overlap, curvature)
        beta = jnp.where((length > 0) & (beta > 0) & (beta * stride < 1e3 * residual), beta, 0)
        way = jnp.where(free, beta * step, 0) - descent
        reach = jnp.clip(c.reach * jnp.sqrt(jnp.clip(best, 0.3, 3)), 1e-6, 1e6)
        return _Carry(x, gradient, way, descent, reach, residual, c.steps + 1)

    one = jnp.ones_like(size)
    start = _Carry(x, gradient, -first * unit, first * unit, one / 2, size * unit, jnp.int32(0))
    end = lax.while_loop(unfinished, advance, start)
    return g.project(end.x), end.steps


def leap(model: Model) -> Model:
    """Let entries leap to or from zero where a steep penalty bars the way by small steps."""
    g, x, diagonal = model.g, model.x, model.diagonal
    move = model.descend(x, model.gradient, diagonal) - x
    rise = g.entries(x + move) - g.entries(x)
    leaps = ((x + move == 0) != (x == 0)) & (g.concavity() >= diagonal)
    gain = jnp.where(leaps, -move * (model.gradient + diagonal / 2 * move) - rise, 0)
    (largest,) = reduce_together(maxima=[gain])

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        share = carry[0]
        chosen = gain >= share * largest
        step = jnp.where(chosen, move, 0)
        push = model.hessian(step)
        (change,) = reduce_together(sums=[step * (model.gradient + push / 2) + chosen * rise])
        leapt = jnp.full_like(share, jnp.inf), g.project(x + step), model.gradient + push
        return select(change < 0, leapt, (4 * share, x, model.gradient))

    # Leaps that each gain may lose together: fall back to ever fewer, down to the best one.
    share = jnp.where(largest > 0, 1 / 16, jnp.inf).astype(x.dtype)
    _, x, gradient = lax.while_loop(lambda c: c[0] <= 1, attempt, (share, x, model.gradient))
    return model._replace(x=x, gradient=gradient)
