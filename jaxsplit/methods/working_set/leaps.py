"""Moves to and from zero that small steps cannot make under a steep penalty."""

import jax.numpy as jnp
from jax import Array

from jaxsplit.core.control import repeat, select
from jaxsplit.core.numerics import reduce_together
from jaxsplit.methods.working_set.model import Model


def leap(model: Model) -> Model:
    """The model at a point where entries have leapt, if that lowers the objective."""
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
    _, x, gradient = repeat(attempt, (share, x, model.gradient), while_=lambda c: c[0] <= 1)
    return model._replace(x=x, gradient=gradient)
