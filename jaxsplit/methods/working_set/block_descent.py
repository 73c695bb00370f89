"""The priority and the engine of a round whose penalty is `Blocks`: groups or tasks."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core.backend import TURNS_PER_WAIT
from jaxsplit.core.control import repeat, select
from jaxsplit.core.numerics import add_scaled, divide, epsilon, next_momentum, reduce_together
from jaxsplit.core.products import contract
from jaxsplit.methods.working_set import tuning
from jaxsplit.methods.working_set.model import QuadraticModel
from jaxsplit.operators.dense import Dense


def priority(model: QuadraticModel) -> Array:
    """Blocks in use first, then the others by how much they want to move, or how nearly."""
    g = model.g
    excess = (g.norms(g.shrunk(-model.gradient, 1.0)) - g.weights) * lax.rsqrt(model.diagonal)
    return jnp.where(g.norms(model.x) > 0, jnp.inf, excess).ravel()


class _Carry(NamedTuple):
    """x and the gradients count from the model's: momentum would amplify the whole's rounding."""

    x: Array
    gradient: Array
    ahead: tuple[Array, Array]  # the extrapolated x, and the gradient there
    alpha: Array
    stiffness: Array
    residual: Array
    first: Array
    steps: Array


def _hessian(model: QuadraticModel) -> Callable[[Array], Array]:
    A, tasks = model.A, model.x[0].size
    is_shared = model.weights.size in (1, A.out_shape[0]) and model.coupling is None
    if (
        not (isinstance(A, Dense) and is_shared)
        or len(model.x) > tuning.GRAM_WIDTH_PER_TASK * tasks
    ):
        return model.hessian
    rows = A.A.T.astype(model.x.dtype)
    return functools.partial(contract, contract(rows * model.weights.reshape(1, -1), rows, (1, 1)))


def solve(
    model: QuadraticModel, budget: Array, tol: Array, spare_steps: Array | int
) -> tuple[Array, Array]:
    """As `first_order.solve`: with restarts, at one product with the Hessian per step."""
    hessian, diagonal, per_length = _hessian(model), model.diagonal, lax.rsqrt(model.diagonal)

    def advance(c: _Carry) -> _Carry:
        (point, slope), step = c.ahead, 1 / (c.stiffness * diagonal)
        x = model.g.prox_from(model.x, point - step * (model.gradient + slope), step)
        move = x - point
        push = hessian(move)
        bend, length, uphill, residual = reduce_together(
            sums=[move * push, move**2 * diagonal, move * (c.x - x) * diagonal],
            maxima=[jnp.abs(move / step) * per_length],
        )
        alpha, theta = next_momentum(jnp.where(uphill > 0, 1, c.alpha))
        new = x, slope + push
        ahead = add_scaled(new, theta, add_scaled(new, -1, (c.x, c.gradient)))
        first = jnp.where(c.first == jnp.inf, residual, c.first)
        taken = _Carry(*new, ahead, alpha, c.stiffness, residual, first, c.steps + 1)
        retry = c._replace(stiffness=tuning.STIFFENING * divide(bend, length), steps=c.steps + 1)
        return select(bend <= c.stiffness * length, taken, retry)

    scale = jnp.max(jnp.abs(model.gradient) * per_length)

    def unfinished(c: _Carry) -> Array:
        wanted = jnp.maximum(tuning.SHARE_OF_TOL / 2 * tol, 8 * epsilon(tol)) * scale
        wanted = jnp.where(c.steps < tuning.FISTA_PER_CG_STEP * spare_steps, wanted, jnp.inf)
        aim = jnp.clip(wanted, model.deepest_cut * c.first, tuning.ENOUGH * c.first)
        return ((c.residual > aim) | (c.first == jnp.inf)) & (c.steps < budget)

    one, here = jnp.ones_like(tol), (jnp.zeros_like(model.x), jnp.zeros_like(model.x))
    start = _Carry(*here, here, one, one, jnp.inf * one, jnp.inf * one, jnp.int32(0))
    end = repeat(advance, start, while_=unfinished, at_least_once=True, block=TURNS_PER_WAIT)
    return model.g.project(model.x + end.x), end.steps
