"""The sparse part of a factor by loops over single entries, which are fast on the CPU alone."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxsplit.core import control, scalars
from jaxsplit.core.scalars import read, write
from jaxsplit.linear.sparse.symbolic import Symbolic


def eliminated(
    pattern: Symbolic,
    diagonal: Array,
    lower: Array,
    guarded: Callable[[Array, Array, Array], Array],
) -> tuple[Array, Array]:
    """D and LD. Each column gathers the updates of those to its left."""
    row_of, column_of, start_of, by_row, row_start_of, sign_of = scalars.readers(
        pattern.rows,
        pattern.columns,
        pattern.starts,
        pattern.by_row,
        pattern.row_starts,
        pattern.signs,
    )

    def column(j: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        """Its loops resume where the last column's ended, which spares reading their starts."""
        pivots, lower, dense, loaded, updated, stored = carry

        def load(k: Array, dense: Array) -> Array:
            return write(dense, row_of(k), read(lower, k))

        def update(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (dense, sums), place = carry, by_row(turn)
            left, entry = column_of(place), read(lower, place)
            factor = -entry / read(pivots, left)

            def subtract(k: Array, dense: Array) -> Array:
                return scalars.add(dense, row_of(k), factor * read(lower, k))

            dense = scalars.loop(place + 1, start_of(left + 1), subtract, dense)
            return dense, sums + _with_magnitude(factor * entry)

        def store(k: Array, lower: Array) -> Array:
            return write(lower, k, read(dense, row_of(k)))

        end, own = start_of(j + 1), _with_magnitude(read(pivots, j))
        loaded, dense = control.count(loaded, end, load, dense)
        updated, (dense, sums) = control.count(updated, row_start_of(j + 1), update, (dense, own))
        stored, lower = control.count(stored, end, store, lower)
        pivots = write(pivots, j, guarded(sums[0], sums[1], sign_of(j)))
        return pivots, lower, dense, loaded, updated, stored

    start = diagonal, lower, diagonal, *[jnp.int32(0)] * 3
    pivots, lower, *_ = scalars.loop(0, len(diagonal), column, start)
    return pivots, lower


def _with_magnitude(term: Array) -> Array:
    """As one array, which is one operation to make and to add."""
    return jnp.where(jnp.arange(2) == 0, term, jnp.abs(term))


def substituted(pattern: Symbolic, lower: Array, x: Array, transposed: bool) -> Array:
    """L⁻¹x or L⁻ᵀx, with the identity in place of the root."""
    sources, targets = (pattern.rows, pattern.columns)[:: 1 if transposed else -1]

    def subtract(turn: Array, x: Array) -> Array:
        k = len(lower) - 1 - turn if transposed else turn
        return scalars.add(x, read(targets, k), -read(lower, k) * read(x, read(sources, k)))

    return scalars.loop(0, len(lower), subtract, x)
