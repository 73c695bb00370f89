"""Choose a round's columns and the engine that solves it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core import backend
from jaxsplit.core.numerics import divide, max_abs, run_if, unless_mapped
from jaxsplit.methods.working_set import first_order, pivoting
from jaxsplit.methods.working_set.model import Effort, Model
from jaxsplit.operators.dense import Dense

Result = tuple[Array, Effort]

_ALWAYS_PIVOT_RANK = 128  # up to here a pivot costs no more than a first-order step
_MAX_PIVOT_WIDTH = 512
_PATIENCE = 200  # first-order steps in a round before pivoting takes over
_MAX_STEPS = 2000


def _rank(A: Any) -> int:
    return min(A.out_shape + A.in_shape)


def always_pivots(A: Any) -> bool:
    return isinstance(A, Dense) and not A.distributed and _rank(A) <= _ALWAYS_PIVOT_RANK


def _pivot_width(A: Any) -> int:
    return 0 if A.distributed else min(A.in_shape[0], _rank(A) * 5 // 4 + 32, _MAX_PIVOT_WIDTH)


def _priority(model: Model) -> Array:
    """Free entries first, then the others by how much they want to move, or how nearly."""
    lengths = jnp.sqrt(model.diagonal)
    moves = jnp.abs(model.descend(model.x, model.gradient, model.diagonal) - model.x) * lengths
    left, right = model.g.slopes(model.x)
    slack = jnp.maximum(left + model.gradient, -(right + model.gradient)) / lengths
    score = divide(jnp.where(moves > 0, moves, jnp.minimum(slack, 0)), max_abs(moves))
    return jnp.where(model.g.is_free(model.x), jnp.inf, score.astype(jnp.float32))


def _on_columns(model: Model, priority: Array, width: int, dtype: Any, engine: Any) -> Result:
    if width == len(model.x):
        return engine(model._replace(A=model.A.astype(dtype)))
    indices = lax.top_k(priority, width)[1]
    x, effort = engine(model.restricted(indices, dtype))
    return model.x.at[indices].set(x), effort


def _pivot(model: Model, priority: Array, effort: Effort) -> Result:
    x, steps = _on_columns(model, priority, _pivot_width(model.A), model.x.dtype, pivoting.solve)
    return x, effort._replace(steps=steps)


def _fits(model: Model, priority: Array, width: int, spare: Array) -> Array:
    """Whether `width` columns hold the free entries and `spare` newcomers."""
    if width == len(model.x):
        return jnp.asarray(True)
    free = priority == jnp.inf
    return (jnp.sum(free) + spare <= width) & model.A.has_room(free, width)


def _engines(model: Model, effort: Effort, final: Array, lanes: bool) -> list[tuple[Array, Any]]:
    """The engines in order of preference, each with whether it suits this round."""
    A, priority = model.A, _priority(model)
    free, waiting = jnp.sum(priority == jnp.inf), jnp.sum((priority > 0) & (priority < jnp.inf))
    size, width = len(model.x), _pivot_width(A)
    engines: list[tuple[Array, Callable[[], Result]]] = []
    can_pivot = jnp.asarray(False)
    if width:
        can_pivot = _fits(model, priority, width, jnp.minimum(waiting, 16))
        pivot = _pivot
        if lanes and width > _ALWAYS_PIVOT_RANK and not always_pivots(A):
            pivot = jax.custom_batching.sequential_vmap(_pivot)  # one lane's memory, not all
        suits = can_pivot & (always_pivots(A) | effort.stalled)
        engines.append((suits, functools.partial(pivot, model, priority, effort)))
    if always_pivots(A) and width == size:
        return engines

    budget = jnp.where(can_pivot, _PATIENCE, _MAX_STEPS)
    descend = functools.partial(first_order.solve, effort=effort, budget=budget, final=final)
    dtype = backend.bulk_dtype(model.x.dtype, A.A.size)
    narrow = [] if lanes or always_pivots(A) else A.narrow_widths(model.x)
    for width in [*narrow, size]:
        spare = jnp.minimum(waiting, free // (8 if width == _rank(A) else 2) + 1)
        run = functools.partial(_on_columns, model, priority, width, dtype, descend)
        engines.append((_fits(model, priority, width, spare), run))
    return engines


def _alone(model: Model, effort: Effort, final: Array) -> Result:
    suits, engines = zip(*_engines(model, effort, final, lanes=False), strict=True)
    return lax.switch(jnp.argmax(jnp.stack(suits)), engines)


def _in_lane(model: Model, effort: Effort, final: Array) -> Result:
    """Lanes share products with the whole matrix, which beats gathering columns for each."""
    result, open_ = (model.x, effort), jnp.asarray(True)
    for suits, engine in _engines(model, effort, final, lanes=True):
        result = run_if(open_ & suits, lambda _, engine=engine: engine(), result)  # type: ignore[misc]
        open_ &= ~suits
    return result


solve = unless_mapped(_alone, _in_lane)
