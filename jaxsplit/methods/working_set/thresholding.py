"""Moves to and from zero that small steps cannot make under a steep penalty."""

import jax.numpy as jnp
from jax import Array

from jaxsplit.core.control import repeat, select
from jaxsplit.core.inputs import Numeric
from jaxsplit.core.numerics import reduce_together
from jaxsplit.methods.working_set import tuning
from jaxsplit.methods.working_set.model import QuadraticModel


def jumps(model: QuadraticModel, old: Array, new: Array, concavity: Numeric) -> Array:
    return ((old == 0) != (new == 0)) & (concavity >= model.diagonal)


def hard_thresholded(model: QuadraticModel, concavity: Numeric) -> QuadraticModel:
    """The model at a point where entries have jumped, if that lowers the objective.

    `concavity` is the penalty's at its target weight. Where that is mild, a jump costs two passes
    over A and finds nothing that later rounds would not.
    """
    g, x, diagonal = model.g, model.x, model.diagonal
    move = model.descend(x, model.gradient, diagonal) - x
    gain = -model.change(x, move, model.gradient, diagonal * move)
    gain = jnp.where(jumps(model, x, x + move, concavity), gain, 0)
    gain = g.pooled(gain)  # a group jumps as one
    (largest,) = reduce_together(maxima=[gain])

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        share = carry[0]
        step = jnp.where(gain >= share * largest, move, 0)
        push = model.hessian(step)
        (change,) = reduce_together(sums=[model.change(x, step, model.gradient, push)])
        jumped = jnp.full_like(share, jnp.inf), g.project(x + step), model.gradient + push
        return select(change < 0, jumped, (tuning.JUMP_SHARE_GROWTH * share, x, model.gradient))

    # Jumps that each gain may lose together: fall back to ever fewer, down to the best one.
    share = jnp.where(largest > 0, tuning.FIRST_JUMP_SHARE, jnp.inf).astype(x.dtype)
    _, x, gradient = repeat(attempt, (share, x, model.gradient), while_=lambda c: c[0] <= 1)
    return model._replace(x=x, gradient=gradient)
