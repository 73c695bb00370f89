"""The sparse part of a factor for many columns at once: those of one height are independent."""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxsplit.core import control
from jaxsplit.core.inputs import PyTree
from jaxsplit.linear.sparse.symbolic import Chunks, Schedule

T = TypeVar("T")
_Carry: TypeAlias = tuple[Array, Array, Array]


def eliminated(
    schedule: Schedule,
    diagonal: Array,
    lower: Array,
    guarded: Callable[[Array, Array, Array], Array],
) -> tuple[Array, Array]:
    """D and LD. Each pair of entries in a column makes one update, found from its number."""
    pattern = schedule.pattern
    rows, columns, starts = pattern.rows, pattern.columns, pattern.starts
    pairs = starts[columns + 1] - jnp.arange(len(columns), dtype=jnp.int32)
    firsts = jnp.cumsum(pairs, dtype=jnp.int32) - pairs  # only their differences are read

    def update(carry: _Carry, numbers: Array, is_real: Array, uppers: Array) -> _Carry:
        diagonal, magnitude, lower = carry
        span = min(schedule.updates.size, len(columns))
        upper = _last(lambda k: firsts[k] - numbers <= 0, uppers[0], uppers[1] + 1, span)
        other, left, j = upper + (numbers - firsts[upper]), columns[upper], rows[upper]
        place = _last(lambda k: rows[k] <= rows[other], starts[j], starts[j + 1], schedule.longest)
        change = lower[upper] / guarded(diagonal[left], magnitude[left], pattern.signs[left])
        change, is_own = change * lower[other], other == upper
        lower = _subtracted(lower, place, is_real & ~is_own, change)
        diagonal = _subtracted(diagonal, j, is_real & is_own, change)
        return diagonal, _subtracted(magnitude, j, is_real & is_own, -jnp.abs(change)), lower

    start = diagonal, jnp.abs(diagonal), lower
    diagonal, magnitude, lower = _in_chunks(schedule.updates, update, start, schedule.uppers.T)
    return guarded(diagonal, magnitude, pattern.signs), lower


def substituted(schedule: Schedule, lower: Array, x: Array, transposed: bool) -> Array:
    """L⁻¹x or L⁻ᵀx, with the identity in place of the root."""
    sources, targets = (schedule.pattern.columns, schedule.pattern.rows)[:: -1 if transposed else 1]

    def subtract(x: Array, places: Array, is_real: Array, _: None) -> Array:
        return _subtracted(x, targets[places], is_real, lower[places] * x[sources[places]])

    return _in_chunks(schedule.entries, subtract, x, None, reverse=transposed)


def _in_chunks(
    chunks: Chunks, body: Callable[..., T], carry: T, more: PyTree, reverse: bool = False
) -> T:
    """`body(carry, numbers, is_real, more)` for each, in a loop of known length."""
    offsets = jnp.arange(chunks.size, dtype=jnp.int32)

    def turn(carry: T, chunk: PyTree) -> tuple[T, None]:
        start, length, own = chunk
        return body(carry, start + jnp.minimum(offsets, length - 1), offsets < length, own), None

    return control.scan(turn, carry, (chunks.starts, chunks.lengths, more), reverse=reverse)[0]


def _subtracted(vector: Array, places: Array, is_real: Array, terms: Array) -> Array:
    """The others are dropped, for zeros added to one place would wait for each other."""
    return vector.at[jnp.where(is_real, places, len(vector))].add(-terms, mode="drop")


def _last(holds: Callable[[Array], Array], low: Array, high: Array, span: int) -> Array:
    """The last index below `high` at which it holds, by a bisection that is written out."""

    @control.traced_once
    def halved(low: Array, high: Array) -> tuple[Array, Array]:
        middle = low + ((high - low) >> 1)
        return control.select(holds(middle), (middle, high), (low, middle))

    for _ in range(max(span - 1, 1).bit_length()):
        low, high = halved(low, high)
    return low
