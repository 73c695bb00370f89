"""An active-set Newton method on a round's model, whose work does not depend on conditioning.

Each iteration makes the best single-coordinate move, updates the inverse Hessian of the free
entries by rank one, and takes a Newton step as far as the first kink or bound. A concave
penalty counts by its tangent, so every move lowers the objective.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core import backend, control
from jaxsplit.core.control import repeat
from jaxsplit.core.numerics import divide, epsilon, positive_or, reduce_together
from jaxsplit.core.products import contract
from jaxsplit.linear.factor import inverse_root
from jaxsplit.methods.working_set import tuning
from jaxsplit.methods.working_set.model import QuadraticModel
from jaxsplit.operators.dense import Dense


class _Carry(NamedTuple):
    x: Array
    gradient: Array
    members: Array  # the entries that `inverse` covers
    inverse: Array
    busy: Array
    steps: Array


def _hessian(model: QuadraticModel) -> Array:
    if not isinstance(model.A, Dense):  # a column at a time, so that sparse stays sparse
        return lax.map(model.hessian, jnp.eye(len(model.x), dtype=model.x.dtype))
    columns = model.A.A
    return contract(jax.vmap(model.loss_hessian, 1, 1)(columns), columns, (0, 0))


def _inverse_on(members: Array, matrix: Array, ridge: float) -> Array:
    both, identity = members[:, None] & members[None], jnp.eye(len(matrix), dtype=matrix.dtype)
    matrix = jnp.where(both, matrix, identity)
    if len(matrix) > backend.SWEPT_UP_TO:
        root = inverse_root(matrix)
        inverse = jnp.where(jnp.isnan(root[-1, -1]), identity, contract(root, root, (0, 0)))
        return jnp.where(both, inverse, 0)

    def sweep(j: Array, M: Array) -> Array:
        chosen = jnp.arange(len(M)) == j
        w = jnp.where(chosen, -1, M[j])
        return jnp.where(chosen[:, None] | chosen[None], 0, M) - w[:, None] * w[None] * (
            1 / jnp.maximum(M[j, j], ridge)
        )

    end = jnp.max(jnp.where(members, jnp.arange(1, len(matrix) + 1), 0))
    swept = control.by_device(
        *(functools.partial(control.times, n, sweep, matrix) for n in (end, len(matrix)))
    )
    return jnp.where(both, -swept, 0)


def solve(model: QuadraticModel) -> tuple[Array, Array]:
    """The model's minimiser, and the number of iterations."""
    g, size, eps = model.g, len(model.x), epsilon(model.x)
    H = _hessian(model)
    diagonal = positive_or(jnp.diagonal(H), model.diagonal)
    convexity = jnp.maximum(g.curvature(model.x), 0)
    lengths = jnp.sqrt(diagonal + convexity)
    # The ridge keeps dependent columns invertible: the step then runs along their null space.
    ridge = eps**tuning.RIDGE_EXPONENT
    scaled = H / (lengths[:, None] * lengths[None]) + jnp.diag(convexity / lengths**2 + ridge)
    (steepest,) = reduce_together(maxima=[jnp.abs(model.gradient / lengths)])
    unit = divide(1, steepest, 1)  # keeps float32 squares in range
    positions, max_steps = jnp.arange(size), tuning.PIVOTS_PER_COLUMN * size + tuning.EXTRA_PIVOTS

    def pivot(c: _Carry) -> _Carry:
        target = model.descend(c.x, c.gradient, diagonal)
        moves = jnp.abs(target - c.x) * lengths
        blocked = c.members & ~g.is_free(c.x)
        j = jnp.argmax(jnp.where(blocked, jnp.inf, moves))
        chosen = positions == j
        x = jnp.where(chosen & ~blocked, target, c.x)
        gradient = c.gradient + H[j] * (x[j] - c.x[j])

        is_member = (g.is_free(x) & model.movable)[j]
        joins, leaves = is_member & ~c.members[j], c.members[j] & ~is_member
        w = contract(c.inverse, jnp.where(joins, scaled[j], chosen))
        schur = jnp.maximum(scaled[j, j] - contract(scaled[j], w, (0, 0)), ridge)
        factor = jnp.where(joins, 1 / schur, jnp.where(leaves, -divide(1, w[j]), 0))
        members = jnp.where(chosen, is_member, c.members)
        w = jnp.where(chosen & joins, -1, w)
        updated = c.inverse + factor * w[:, None] * w[None]
        inverse = jnp.where(members[:, None] & members[None], updated, 0)

        moving = members & g.is_free(x)
        residual = jnp.where(moving, gradient + g.slope_where_free(x), 0) / lengths
        direction = jnp.where(moving, -contract(inverse, residual), 0)
        direction = unit * direction / lengths
        bend, ahead = contract(H, direction), model.next_breakpoint(x, direction)
        room = divide(ahead - x, direction, jnp.inf)
        slope, curvature, squared, limit, largest = reduce_together(
            sums=[
                residual * lengths * direction,
                direction * (bend + convexity * direction),
                (direction * lengths) ** 2,
            ],
            maxima=[-room, jnp.abs(x * lengths)],
        )
        best = divide(jnp.maximum(-slope, 0), jnp.maximum(curvature, eps * squared))
        length = jnp.minimum(best, -limit)
        # With many dependent columns the updates wear the inverse out. The next round renews it.
        sound = (slope <= 0) & jnp.isfinite(curvature + squared + length)
        x = jnp.where(sound, jnp.where(room <= length, ahead, x + length * direction), x)
        moved = moves[j] > tuning.LEAST_MOVE * eps * jnp.maximum(largest, steepest)
        busy = sound & (blocked[j] | (length < best) | moved) & (c.steps < max_steps)
        return _Carry(x, gradient + length * bend, members, inverse, busy, c.steps + 1)

    members = g.is_free(model.x) & model.movable
    start = _Carry(
        model.x,
        model.gradient,
        members,
        _inverse_on(members, scaled, ridge),
        jnp.asarray(True),
        jnp.int32(0),
    )
    end = repeat(pivot, start, while_=lambda c: c.busy, block=backend.TURNS_PER_WAIT)
    return g.project(end.x), end.steps
