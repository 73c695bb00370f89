"""Choose a round's columns and the engine that solves it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core.control import in_any_lane, run_if, unless_mapped
from jaxsplit.core.numerics import reduce_together
from jaxsplit.functions.penalties import Penalty
from jaxsplit.functions.separable import Separable
from jaxsplit.methods.working_set import first_order, pivoting, widths
from jaxsplit.methods.working_set.model import Model
from jaxsplit.methods.working_set.widths import always_pivots

_MAX_STEPS = 2000
_CHEAP_STEPS = 30  # these cost about as much as starting another round
_STEPS_ON_ALL = 150  # with no column left out, a new round only clears rounding errors


class Result(NamedTuple):
    x: Array
    z: Array  # Ax
    steps: Array


def patience(g: Separable) -> int:
    """First-order steps in a round before pivoting takes over.

    Under a concave penalty long rounds come from saddles too, which pivoting leaves no sooner.
    """
    return 200 if g.convex else 800


def _priority(model: Model) -> Array:
    """Free entries first, then the others by how much they want to move, or how nearly."""
    lengths = jnp.sqrt(model.diagonal)
    moves = jnp.abs(model.descend(model.x, model.gradient, model.diagonal) - model.x) * lengths
    left, right = model.g.slopes(model.x)
    slack = jnp.maximum(left + model.gradient, -(right + model.gradient)) / lengths
    # Capped, so that in float32 too nothing ties with a free entry.
    score = jnp.where(moves > 0, jnp.minimum(moves, 1e38), jnp.minimum(slack, 0))
    return jnp.where(model.g.is_free(model.x), jnp.inf, score)


def _on_columns(width: int, dtype: Any, engine: Any, model: Model, priority: Array) -> Result:
    A = model.A
    if width == len(model.x):
        x, steps = engine(model._replace(A=A.astype(dtype)))
        return Result(x, A(x), steps)
    indices = A.top_columns(priority, width)
    restricted = model.restricted(indices, dtype)
    picked, steps = engine(restricted)
    x = model.x.at[indices].set(picked, mode="promise_in_bounds", wrap_negative_indices=False)
    others_are_zero = isinstance(model.g, Penalty)
    return Result(x, restricted.A(picked) if others_are_zero and dtype == x.dtype else A(x), steps)


def _engines(
    model: Model, stalled: Array, tol: Array, lanes: bool
) -> list[tuple[Array, Callable[[], Result]]]:
    """The engines in order of preference, each with whether it suits this round."""
    A, size, priority = model.A, len(model.x), _priority(model)
    is_free = priority == jnp.inf
    counted = is_free, (priority > 0) & ~is_free
    free, waiting = reduce_together(sums=[each.astype(jnp.int32) for each in counted])

    def fits(width: int, spare: Any) -> Array:
        """Whether `width` columns hold the free entries and `spare` newcomers."""
        room = (free + jnp.minimum(waiting, spare) <= width) & A.has_room(is_free, width)
        return room | (width == size)

    engines: list[tuple[Array, Any]] = []
    can_pivot, wants_pivots = jnp.asarray(False), always_pivots(A) | stalled
    if not lanes and (width := widths.narrow_pivot(model)):
        narrow = functools.partial(_on_columns, width, model.x.dtype, pivoting.solve)
        engines.append((fits(width, free // 2 + 1) & wants_pivots, narrow))
    if width := widths.wide_pivot(A):
        can_pivot = fits(width, 16)
        pivot: Any = functools.partial(_on_columns, width, model.x.dtype, pivoting.solve)
        if lanes and not always_pivots(A):
            pivot = jax.custom_batching.sequential_vmap(pivot)  # one lane's memory, not all
        engines.append((can_pivot & wants_pivots, pivot))

    for tier in widths.tiers(model, free, lanes):
        # Aiming for tol is wasted while columns that want to move are left out.
        spare_steps = jnp.where(free + waiting <= tier.width, _CHEAP_STEPS, 0)
        descend = functools.partial(
            first_order.solve,
            budget=jnp.where(can_pivot, patience(model.g), _MAX_STEPS),
            tol=tol,
            spare_steps=spare_steps if tier.width < size else _STEPS_ON_ALL,
        )
        run = functools.partial(_on_columns, tier.width, tier.dtype, descend)
        engines.append((fits(tier.width, tier.spare), run))
    return [(suits, functools.partial(run, model, priority)) for suits, run in engines]


def _alone(model: Model, stalled: Array, tol: Array) -> Result:
    suits, engines = zip(*_engines(model, stalled, tol, lanes=False), strict=True)
    return lax.switch(jnp.argmax(jnp.stack(suits)), engines)


def _in_lane(model: Model, stalled: Array, tol: Array) -> Result:
    """Lanes share products with the whole matrix, which beats gathering columns for each."""
    result = Result(model.x, jnp.zeros(model.A.out_shape, model.x.dtype), jnp.int32(0))
    # A round lasts as long as its slowest lane, so none aims for tol while others are cooling.
    tol = jnp.where(in_any_lane(tol == jnp.inf), jnp.inf, tol)
    undecided = jnp.asarray(True)
    for suits, engine in _engines(model, stalled, tol, lanes=True):
        result = run_if(undecided & suits, engine, result)
        undecided &= ~suits
    return result


solve = unless_mapped(_alone, _in_lane)
