"""The sparse part of a factor for many columns at once: those of one height are independent."""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxsplit.core import backend, control
from jaxsplit.linear.sparse.symbolic import Symbolic

T = TypeVar("T")
_Carry: TypeAlias = tuple[Array, Array, Array]


def eliminated(
    pattern: Symbolic,
    diagonal: Array,
    lower: Array,
    guarded: Callable[[Array, Array, Array], Array],
) -> tuple[Array, Array]:
    """D and LD. Each pair of entries in a column makes one update, found from its number."""
    rows, columns, starts = pattern.rows, pattern.columns, pattern.starts
    pairs = starts[columns + 1] - jnp.arange(len(columns), dtype=jnp.int32)
    firsts = jnp.append(jnp.int32(0), jnp.cumsum(pairs, dtype=jnp.int32))

    def update(numbers: Array, is_real: Array, carry: _Carry) -> _Carry:
        diagonal, magnitude, lower = carry
        upper = jnp.searchsorted(firsts, numbers, side="right") - 1
        other, left, j = upper + numbers - firsts[upper], columns[upper], rows[upper]
        pivots = guarded(diagonal[left], magnitude[left], pattern.signs[left])
        change = jnp.where(is_real, lower[upper] / pivots * lower[other], 0)
        own = jnp.where(other == upper, change, 0)
        lower = lower.at[_place(pattern, rows[other], j)].add(own - change)
        return diagonal.at[j].add(-own), magnitude.at[j].add(jnp.abs(own)), lower

    bounds, start = firsts[starts[pattern.levels]], (diagonal, jnp.abs(diagonal), lower)
    diagonal, magnitude, lower = _by_levels(bounds[:-1], bounds[1:], update, start)
    return guarded(diagonal, magnitude, pattern.signs), lower


def substituted(pattern: Symbolic, lower: Array, x: Array, transposed: bool) -> Array:
    """L⁻¹x or L⁻ᵀx, with the identity in place of the root."""
    way, bounds = -1 if transposed else 1, pattern.starts[pattern.levels]
    sources, targets = (pattern.columns, pattern.rows)[::way]

    def subtract(places: Array, is_real: Array, x: Array) -> Array:
        return x.at[targets[places]].add(jnp.where(is_real, -lower[places] * x[sources[places]], 0))

    return _by_levels(bounds[:-1][::way], bounds[1:][::way], subtract, x)


def _by_levels(starts: Array, ends: Array, body: Callable[[Array, Array, T], T], carry: T) -> T:
    """`body(numbers, is_real, carry)` on each range in turn, in chunks of one size."""
    chunk = jnp.arange(backend.SPARSE_CHUNK, dtype=jnp.int32)

    def level(index: Array, carry: T) -> T:
        def part(turn: Array, carry: T) -> T:
            numbers = starts[index] + jnp.int32(turn) * len(chunk) + chunk
            return body(jnp.minimum(numbers, ends[index] - 1), numbers < ends[index], carry)

        return control.times(-((starts[index] - ends[index]) // len(chunk)), part, carry)

    return control.times(len(starts), level, carry)


def _place(pattern: Symbolic, rows: Array, columns: Array) -> Array:
    """Of L's entries, by bisection in their columns."""

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) // 2
        is_above = pattern.rows[middle] > rows
        return jnp.where(is_above, low, middle), jnp.where(is_above, middle, high)

    bounds = pattern.starts[columns], pattern.starts[columns + 1]
    return control.times(len(pattern.order).bit_length(), halve, bounds)[0]
