"""Choose a round's columns and the engine that solves it."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsplit.core import control
from jaxsplit.core.control import in_any_lane, run_if, unless_mapped
from jaxsplit.core.numerics import reduce_together
from jaxsplit.functions.base import Function
from jaxsplit.functions.blocks import Blocks
from jaxsplit.functions.penalties import Penalty
from jaxsplit.methods.working_set import blocks, first_order, pivoting, tuning, widths
from jaxsplit.methods.working_set.model import Model
from jaxsplit.methods.working_set.widths import Tier, always_pivots

Engine: TypeAlias = Callable[[Model], tuple[Array, Array]]  # gives a better x, and its steps


class Result(NamedTuple):
    x: Array
    z: Array  # Ax
    steps: Array
    lacked_engine: Array | bool = False


def _alone(is_lean: bool, model: Model, stalled: Array, tol: Array) -> Result:
    tiers, suits, engines = zip(*_engines(model, stalled, tol, lanes=False), strict=True)
    kept = [index for index, tier in enumerate(tiers) if not (is_lean and tier.is_rare)]
    is_chosen = jnp.array(kept) == jnp.argmax(jnp.stack(suits))
    branches = [engines[index] for index in kept] + [lambda: _unmoved(model)] * is_lean
    result = control.switch(jnp.argmax(jnp.append(is_chosen, True)), branches)
    return result._replace(lacked_engine=~jnp.any(is_chosen))


def _unmoved(model: Model) -> Result:
    return Result(model.x, jnp.zeros(model.A.out_shape, model.x.dtype), jnp.int32(0))


def _in_lane(model: Model, stalled: Array, tol: Array) -> Result:
    """Lanes share products with the whole matrix, which beats gathering columns for each."""
    result = _unmoved(model)
    # A round lasts as long as its slowest lane, so none aims for tol while others are cooling.
    tol = jnp.where(in_any_lane(tol == jnp.inf), jnp.inf, tol)
    undecided = jnp.asarray(True)
    for _, suits, engine in _engines(model, stalled, tol, lanes=True):
        result = run_if(undecided & suits, engine, result)
        undecided &= ~suits
    return result


solve = unless_mapped(functools.partial(_alone, False), _in_lane)
solve_without_rare_engines = functools.partial(_alone, True)


def patience(g: Function | Blocks) -> int:
    """First-order steps in a round before pivoting takes over."""
    is_convex = isinstance(g, Blocks) or g.convex
    return tuning.CONVEX_PATIENCE if is_convex else tuning.NONCONVEX_PATIENCE


def _engines(
    model: Model, stalled: Array, tol: Array, lanes: bool
) -> list[tuple[Tier, Array, Callable[[], Result]]]:
    """The engines in order of preference, each with its tier and whether it suits this round."""
    A, size, by_blocks = model.A, len(model.x), isinstance(model.g, Blocks)
    priority = blocks.priority(model) if by_blocks else _priority(model)
    is_free = priority == jnp.inf
    counted = is_free, (priority > 0) & ~is_free
    free, waiting = reduce_together(sums=[each.astype(jnp.int32) for each in counted])

    def fits(tier: Tier) -> Array:
        held = free + jnp.minimum(waiting, tier.spare) <= tier.width
        return held & A.has_room(is_free, tier.width) | (tier.width == size)

    engines: list[tuple[Tier, Array, Callable[[Model, Array], Result]]] = []
    can_pivot = jnp.asarray(False)
    for tier in widths.for_pivoting(model, free, lanes):
        can_pivot = fits(tier)
        run: Callable[[Model, Array], Result] = functools.partial(_on_columns, tier, pivoting.solve)
        if lanes and not always_pivots(A):
            run = jax.custom_batching.sequential_vmap(run)  # one lane's memory, not all
        engines.append((tier, can_pivot & (always_pivots(A) | stalled), run))

    for tier in widths.for_gradients(model, free, lanes):
        # Aiming for tol is wasted while columns that want to move are left out.
        spare_steps = jnp.where(free + waiting <= tier.width, tuning.CHEAP_STEPS, 0)
        descend = functools.partial(
            blocks.solve if by_blocks else first_order.solve,
            budget=jnp.where(can_pivot, patience(model.g), tuning.MAX_STEPS),
            tol=tol,
            spare_steps=spare_steps if tier.width < size else tuning.STEPS_ON_ALL,
        )
        engines.append((tier, fits(tier), functools.partial(_on_columns, tier, descend)))
    return [(tier, suits, functools.partial(run, model, priority)) for tier, suits, run in engines]


def _priority(model: Model) -> Array:
    """Free entries first, then the others by how much they want to move, or how nearly."""
    lengths = jnp.sqrt(model.diagonal)
    moves = jnp.abs(model.descend(model.x, model.gradient, model.diagonal) - model.x) * lengths
    left, right = model.g.slopes(model.x)
    slack = jnp.maximum(left + model.gradient, -(right + model.gradient)) / lengths
    # Capped, so that in float32 too nothing ties with a free entry.
    capped = jnp.minimum(moves, float(np.finfo(np.float32).max))
    score = jnp.where(moves > 0, capped, jnp.minimum(slack, 0))
    return jnp.max(jnp.where(model.g.is_free(model.x), jnp.inf, score), range(1, score.ndim))


def _on_columns(tier: Tier, engine: Engine, model: Model, priority: Array) -> Result:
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
