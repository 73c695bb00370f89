"""Choose a round's columns and the engine that solves it."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsplit.core import control
from jaxsplit.core.numerics import reduce_together
from jaxsplit.functions.base import Function
from jaxsplit.functions.blocks import Blocks
from jaxsplit.functions.penalties import Penalty
from jaxsplit.methods.working_set import (
    block_descent,
    coordinates,
    first_order,
    pivoting,
    tuning,
    widths,
)
from jaxsplit.methods.working_set.model import QuadraticModel
from jaxsplit.methods.working_set.widths import Tier, always_pivots

Engine: TypeAlias = Callable[
    [QuadraticModel], tuple[Array, Array]
]  # gives a better x, and its steps


class Result(NamedTuple):
    x: Array
    z: Array  # Ax
    steps: Array


class Round(NamedTuple):
    model: QuadraticModel
    stalled: Array  # whether conjugate gradients have proved too slow
    tol: Array  # inf if a rough answer will do
    is_wanted: Array  # not in a lane that has finished

    def unmoved(self) -> Result:
        """z only stands in: least squares keeps no old one, and the result is not used."""
        x = self.model.x
        return Result(x, jnp.zeros(self.model.A.out_shape, x.dtype), jnp.int32(0))


class Candidate(NamedTuple):
    tier: Tier
    suits: Array
    run: Callable[[], Result]


def solve(round_: Round) -> Result:
    """By the first engine that suits."""
    choices = engines(round_, lockstep=False)
    return control.switch(first_that_suits(choices), [choice.run for choice in choices])


def solve_if_common(round_: Round) -> tuple[Result, Array]:
    """And whether the engine that suits is one that most solves reach. If not, nothing moves."""
    choices = engines(round_, lockstep=False)
    chosen, is_common = first_that_suits(choices), jnp.array([not c.tier.is_rare for c in choices])
    runs = [round_.unmoved if choice.tier.is_rare else choice.run for choice in choices]
    return control.switch(chosen, runs), is_common[chosen]


def first_that_suits(choices: list[Candidate]) -> Array:
    return jnp.argmax(jnp.stack([choice.suits for choice in choices]))


def patience(g: Function | Blocks) -> int:
    """First-order steps in a round before pivoting takes over."""
    is_convex = isinstance(g, Blocks) or g.convex
    return tuning.CONVEX_PATIENCE if is_convex else tuning.NONCONVEX_PATIENCE


def engines(round_: Round, lockstep: bool) -> list[Candidate]:
    """In order of preference. Lanes in lockstep share products with all of A, and gather less."""
    model, stalled, tol, _ = round_
    A, size, by_blocks = model.A, len(model.x), isinstance(model.g, Blocks)
    priority = block_descent.priority(model) if by_blocks else _priority(model)
    is_free = priority == jnp.inf
    counted = is_free, (priority > 0) & ~is_free
    free, waiting = reduce_together(sums=[each.astype(jnp.int32) for each in counted])

    def fits(tier: Tier) -> Array:
        held = free + jnp.minimum(waiting, tier.spare) <= tier.width
        return held & A.has_room(is_free, tier.width) | (tier.width == size)

    choices = []
    can_pivot = jnp.asarray(False)
    for tier in widths.for_pivoting(model, free, lockstep):
        can_pivot = fits(tier)
        run: Callable[[QuadraticModel, Array], Result] = functools.partial(
            _on_columns, tier, pivoting.solve
        )
        if lockstep and not always_pivots(A):
            run = jax.custom_batching.sequential_vmap(run)  # one lane's memory, not all
        suits = can_pivot & (always_pivots(A) | stalled)
        choices.append(Candidate(tier, suits, functools.partial(run, model, priority)))

    by_coordinates = coordinates.suits(model) and not lockstep
    if by_coordinates:
        sweeps = functools.partial(coordinates.solve, priority=priority, tol=tol)
        tier = Tier(size, model.x.dtype, 0)
        by_sweeps = functools.partial(_on_columns, tier, sweeps, model, priority)
        is_cpu = control.by_device(lambda: jnp.asarray(True), lambda: jnp.asarray(False))
        on_cpu = functools.partial(control.by_device, by_sweeps, round_.unmoved)
        choices.append(Candidate(tier, is_cpu & ~stalled, on_cpu))

    for tier in widths.for_gradients(model, free, lockstep):
        tier = tier._replace(is_rare=tier.is_rare or by_coordinates)
        descend = functools.partial(
            block_descent.solve if by_blocks else first_order.solve,
            budget=jnp.where(can_pivot, patience(model.g), tuning.MAX_STEPS),
            tol=tol,
            spare_steps=_spare_steps(tier.width, size, free, waiting),
        )
        run = functools.partial(_on_columns, tier, descend)
        choices.append(Candidate(tier, fits(tier), functools.partial(run, model, priority)))
    return choices


def _spare_steps(width: int, size: int, free: Array, waiting: Array) -> Array | int:
    """For so many steps a round aims for tol, which is wasted if another round must follow."""
    if width == size:
        return tuning.STEPS_IF_LAST
    is_settled = waiting <= tuning.SETTLED_SHARE * free
    cheap = min(tuning.PASSES_PER_ROUND * size // width, tuning.CHEAP_STEPS)
    return jnp.where(is_settled, tuning.STEPS_IF_LAST, cheap) * (free + waiting <= width)


def _priority(model: QuadraticModel) -> Array:
    """Free entries first, then the others by how much they want to move, or how nearly."""
    lengths = jnp.sqrt(model.diagonal)
    moves = jnp.abs(model.descend(model.x, model.gradient, model.diagonal) - model.x) * lengths
    left, right = model.g.slopes(model.x)
    slack = jnp.maximum(left + model.gradient, -(right + model.gradient)) / lengths
    # Capped, so that in float32 too nothing ties with a free entry.
    capped = jnp.minimum(moves, float(np.finfo(np.float32).max))
    score = jnp.where(moves > 0, capped, jnp.minimum(slack, 0))
    return jnp.max(jnp.where(model.g.is_free(model.x), jnp.inf, score), range(1, score.ndim))


def _on_columns(tier: Tier, engine: Engine, model: QuadraticModel, priority: Array) -> Result:
    A = model.A
    if tier.width == len(model.x):
        x, steps = engine(model._replace(A=A.astype(tier.dtype)))
        return Result(x, A(x), steps)
    indices = A.top_columns(priority, tier.width)
    restricted = model.restricted(indices, tier.dtype)
    picked, steps = engine(restricted)
    x = model.x.at[indices].set(picked, mode="promise_in_bounds", wrap_negative_indices=False)
    # Under these the other entries are zero.
    is_enough = isinstance(model.g, Penalty | Blocks) and tier.dtype == x.dtype
    return Result(x, restricted.A(picked) if is_enough else A(x), steps)
