"""FISTA on a round's model, with scaled columns and a step that follows the curvature it meets."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core.numerics import divide, epsilon, max_abs, next_momentum, select
from jaxsplit.methods.working_set.model import Effort, Model
import os

_MIN_STEPS = int(os.environ.get("MINS", 20))
_REDUCTION = float(os.environ.get("RED", 0.1))
_DEEP = float(os.environ.get("DEEP", 1e-4))
_SHR = float(os.environ.get("SHR", 0.93))


class _Carry(NamedTuple):
    x: Array
    gradient: Array
    point: Array
    point_gradient: Array
    alpha: Array
    L: Array
    residual: Array
    steps: Array


def solve(model: Model, effort: Effort, budget: Array, final: Array) -> tuple[Array, Effort]:
    lengths = jnp.sqrt(model.diagonal)
    first = max_abs((model.descend(model.x, model.gradient, model.diagonal) - model.x) * lengths)
    unit = divide(1, first, 1)
    rounding = 2 * epsilon(model.x) * max_abs(model.x * lengths) * unit

    def unfinished(c: _Carry) -> Array:
        enough = jnp.where(c.steps >= _MIN_STEPS, _REDUCTION, jnp.where(final, _DEEP, _REDUCTION))
        return (c.residual > jnp.maximum(enough, rounding)) & (c.steps < budget)

    def advance(c: _Carry) -> _Carry:
        x = model.descend(c.point, c.point_gradient, c.L * model.diagonal)
        gradient = model.gradient + model.hessian((x - model.x) * unit) / unit
        move = (x - c.point) * lengths * unit
        bend = divide(
            jnp.sum(move * (gradient - c.point_gradient) / lengths) * unit, jnp.sum(move * move)
        )
        uphill = jnp.sum(move * (x - c.x) * lengths) < 0
        alpha, theta = next_momentum(jnp.where(uphill, 1, c.alpha))
        accepted = _Carry(
            x,
            gradient,
            x + theta * (x - c.x),
            gradient + theta * (gradient - c.gradient),
            alpha,
            jnp.maximum(_SHR * c.L, 0.5),
            c.L * max_abs(move),
            c.steps + 1,
        )
        return select(bend <= c.L, accepted, c._replace(L=1.2 * bend, steps=c.steps + 1))

    one = jnp.ones_like(effort.L)
    start = _Carry(
        model.x, model.gradient, model.x, model.gradient, one, effort.L, one, jnp.int32(0)
    )
    end = lax.while_loop(unfinished, advance, start)
    return end.x, Effort(end.L, effort.stalled | (end.steps >= budget), end.steps)
