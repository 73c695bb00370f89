"""Projected conjugate gradients on a round's model, at one product with the Hessian per step.

A step follows the conjugate direction, with entries that would cross a kink or bound held at
it, and then takes the best point on that segment. While no entry changes status this is plain
CG with scaled columns, and every step lowers the objective.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core import backend
from jaxsplit.core.control import repeat, run_if
from jaxsplit.core.numerics import divide, epsilon, reduce_together
from jaxsplit.methods.working_set import tuning
from jaxsplit.methods.working_set.model import QuadraticModel


class _Carry(NamedTuple):
    x: Array
    gradient: Array
    direction: Array  # of the next step
    descent: Array  # the least subgradient at x
    step_length: Array  # the last good step length
    busy: Array
    steps: Array


class _Line(NamedTuple):
    """The objective along a step, to second order."""

    slope: Array
    stiffness: Array  # the curvature of the loss and of g's convex terms
    softness: Array  # that of g's concave terms
    limit: Array  # the first breakpoint, in steps: 1 if the step itself was held at one

    def curvature(self, least_share: float) -> Array:
        return jnp.maximum(self.stiffness + self.softness, least_share * self.stiffness)

    def best(self, least_share: float) -> Array:
        return jnp.maximum(divide(-self.slope, jnp.maximum(self.curvature(least_share), 0), 1), 0)

    def safe_length(self) -> Array:
        """Up to twice what a concave penalty's tangent allows, which cannot raise the objective."""
        to_breakpoint = (self.limit == 1) & (self.slope + self.stiffness / 2 < 0)
        return jnp.where(to_breakpoint, 1, jnp.minimum(self.best(tuning.SAFE_SHARE), self.limit))

    def bold_length(self) -> Array:
        """One that trusts the concavity. It leaves a saddle sooner, but has to be checked."""
        best = self.best(tuning.BOLD_SHARE)
        return jnp.where(
            (self.limit == 1) & (best > tuning.NEAR_BREAKPOINT), 1, jnp.minimum(best, self.limit)
        )


def solve(
    model: QuadraticModel, budget: Array, tol: Array, spare_steps: Array | int
) -> tuple[Array, Array]:
    """A better x, and the number of steps. Within `spare_steps` it aims for `tol`."""
    g, lengths, per_length = model.g, jnp.sqrt(model.diagonal), lax.rsqrt(model.diagonal)
    share = tuning.BOLD_SHARE if g.levels_off else tuning.SAFE_SHARE

    def least_subgradient(x: Array, gradient: Array) -> Array:
        left, right = g.slopes(x)
        least = jnp.maximum(gradient + left, 0) + jnp.minimum(gradient + right, 0)
        # XLA stores a quotient, but would redo a product inside the unvectorised sums below.
        return jnp.where(model.movable, least, 0) / lengths

    # Steps are measured in columns of unit length and relative to the first residual.
    first = least_subgradient(model.x, model.gradient)
    balanced = model.gradient - first * lengths  # by g: what the driver's residual is relative to
    size, largest, balanced = reduce_together(
        maxima=[jnp.abs(each) for each in (first, model.x * lengths, balanced)]
    )
    unit = divide(1, size, 1)
    rounding = epsilon(model.x) * largest * unit
    wanted = tuning.SHARE_OF_TOL * tol * balanced * unit * per_length
    within_tol = jnp.fmin(jnp.maximum(wanted, model.deepest_cut), tuning.ENOUGH)

    def advance(c: _Carry) -> _Carry:
        ahead = model.next_breakpoint(c.x, c.direction)
        room = jnp.where(c.direction == 0, jnp.inf, (ahead - c.x) * lengths * unit / c.direction)
        step = jnp.minimum(room, c.step_length) * c.direction
        room = jnp.maximum(room / c.step_length, 1)  # now in multiples of the step
        move = step * per_length
        push = model.hessian(move)
        bend, curved = push / lengths, g.curvature(c.x) * per_length * move
        curving = step * curved
        slope, stiffness, softness, limit = reduce_together(
            sums=[step * c.descent, step * bend + jnp.maximum(curving, 0), jnp.minimum(curving, 0)],
            maxima=[-room],
        )
        line = _Line(slope, stiffness, softness, -limit)
        length = line.safe_length()
        if g.levels_off:
            bold = line.bold_length()

            def lowers() -> Array:
                return _lowers(model, c.x, bold * size * move, c.gradient, bold * size * push)

            length = jnp.where(
                run_if(bold > length, lowers, jnp.bool(False), move.size), bold, length
            )
        x = jnp.where(room <= length, ahead, c.x + length * size * move)
        gradient = c.gradient + length * size * push

        descent, free = least_subgradient(x, gradient) * unit, g.is_free(x)
        aim = jnp.maximum(jnp.where(c.steps + 1 < spare_steps, within_tol, tuning.ENOUGH), rounding)
        unmet = (jnp.abs(descent) > aim).astype(x.dtype)
        overlap, residual, stride, unmet = reduce_together(
            sums=[jnp.where(free, descent, 0) * (bend + curved), descent**2, step**2, unmet]
        )
        beta = divide(overlap, line.curvature(share))
        bounded = beta**2 * stride < tuning.MAX_MOMENTUM * residual
        beta = jnp.where((length > 0) & (beta > 0) & bounded, beta, 0)
        direction = jnp.where(free, beta * step, 0) - descent
        growth = jnp.sqrt(jnp.clip(line.best(share), *tuning.LENGTH_CHANGE))
        step_length = jnp.clip(c.step_length * growth, *tuning.LENGTH_RANGE)
        busy = (unmet > 0) & (c.steps + 1 < budget)
        return _Carry(x, gradient, direction, descent, step_length, busy, c.steps + 1)

    descent, step_length, busy = (
        first * unit,
        jnp.full_like(size, tuning.FIRST_LENGTH),
        size * unit > rounding,
    )
    start = _Carry(model.x, model.gradient, -descent, descent, step_length, busy, jnp.int32(0))
    end = repeat(advance, start, while_=lambda c: c.busy, block=backend.TURNS_PER_WAIT)
    return g.project(end.x), end.steps


def _lowers(model: QuadraticModel, x: Array, move: Array, gradient: Array, push: Array) -> Array:
    """Whether the move lowers the objective, or raises it by no more than rounding."""
    rounding = jnp.where(move == 0, 0, epsilon(x) * jnp.abs(model.g.entries(x)))
    total, allowed = reduce_together(sums=[model.change(x, move, gradient, push), rounding])
    return total < allowed
