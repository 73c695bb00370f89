"""Sparse matrices as lists of entries, multiplied by gather and scatter-add."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsplit.core import backend, control, scalars
from jaxsplit.core.inputs import Input, Shape, as_array, is_traced
from jaxsplit.core.lanes import in_turn
from jaxsplit.core.numerics import squared_abs
from jaxsplit.core.pytree import static
from jaxsplit.operators.base import Operator
from jaxsplit.operators.dense import Matrix, pick


class Sparse(Matrix):
    """Entry A[k] stands at (rows[k], cols[k]), in column order.

    No position is repeated, but for zeros at the end, which lie beyond `starts`.
    """

    rows: Array
    cols: Array
    starts: Array  # where each column's entries begin, and where the last one's end
    shape: Shape = static()
    trailing: Shape = static(default=())

    in_shape = property(lambda self: self.shape[1:] + self.trailing)
    out_shape = property(lambda self: self.shape[:1] + self.trailing)

    def _forward(self, x: Array) -> Array:
        return _product(self.A, x, self.cols, self.rows, self.shape[0])

    def _backward(self, y: Array) -> Array:
        return _product(self.A.conj(), y, self.rows, self.cols, self.shape[1])

    def gram_diagonal(self) -> Array:
        squares = _added(squared_abs(self.A), self.cols, self.shape[1])
        return squares.reshape(squares.shape + (1,) * len(self.trailing))

    def diagonal(self) -> Array | None:
        on_diagonal = jnp.where(self.rows == self.cols, self.A, 0)
        total = jnp.zeros(self.shape[0], self.A.dtype).at[self.rows].add(on_diagonal)
        return None if self.trailing else total

    def to_matrix(self, like: Array) -> Array:
        if self.trailing:
            return super().to_matrix(like)
        return jnp.zeros(self.shape, self.A.dtype).at[self.rows, self.cols].add(self.A)

    def transposed(self) -> Matrix:
        """In column order again, so that what were rows can be picked."""
        height, places = self.shape[0], jnp.arange(len(self.A), dtype=jnp.int32)
        keys = jnp.where(places < self.starts[-1], self.rows, height)  # the zeros stay at the end
        counts = _added(jnp.ones_like(keys), keys, height + 1)[:height]
        starts = jnp.append(jnp.int32(0), jnp.cumsum(counts, dtype=jnp.int32))
        order = control.by_device(
            lambda: in_turn(_counting_sort)(keys, starts),
            lambda: lax.sort((keys, places), is_stable=False, num_keys=1)[1],
        )
        A, rows, cols = (pick(each, order) for each in (self.A, self.cols, self.rows))
        return self.replace(A=A, rows=rows, cols=cols, starts=starts, shape=self.shape[::-1])

    @property
    def _lengths(self) -> Array:
        return jnp.diff(self.starts)

    def _room(self, width: int) -> int:
        """Entries for 1.5 times as many average columns, and for a full one unless they are few."""
        average = 3 * width * len(self.A) // (2 * self.shape[1])
        return min(average + min(4 * width, self.shape[0]), len(self.A))

    def has_room(self, wanted: Array, width: int) -> Array:
        held = jnp.sum(jnp.where(wanted, self._lengths, 0), dtype=jnp.int32)
        longest = jnp.max(jnp.where(wanted, 0, self._lengths))
        # A small room would let long columns in only one at a time.
        return held + longest * (3 if width < self.rank_bound // 4 else 1) <= self._room(width)

    def columns(self, indices: Array, dtype: DTypeLike) -> tuple[Matrix, Array]:
        width, room, lengths = len(indices), self._room(len(indices)), pick(self._lengths, indices)
        ends = jnp.cumsum(lengths, dtype=jnp.int32)
        kept = ends <= room
        starts = jnp.append(jnp.int32(0), jnp.minimum(ends, jnp.max(jnp.where(kept, ends, 0))))
        # `jnp.repeat` does the same, with a further gather.
        marks = _added(jnp.ones_like(ends), starts[1:], room + 1)[:room]
        cols = jnp.minimum(jnp.cumsum(marks, dtype=jnp.int32), width - 1)
        places = jnp.arange(room, dtype=jnp.int32)
        used = places < starts[-1]
        entries = jnp.where(used, places + pick(pick(self.starts, indices) - starts[:-1], cols), 0)
        values = jnp.where(used, pick(self.A, entries), 0).astype(dtype)
        # The zeros are spread out, because additions to one place would wait for each other.
        rows = jnp.where(used, pick(self.rows, entries), lax.rem(places, jnp.int32(self.shape[0])))
        cols = jnp.where(used, cols, lax.rem(places, jnp.int32(width)))
        return Sparse(values, rows, cols, starts, (self.shape[0], width)), kept


def _counting_sort(keys: Array, starts: Array) -> Array:
    """The order of rising keys, given where each begins. It needs one pass, and no comparisons."""

    def place(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        key = scalars.read(keys, index)
        ends = scalars.add(carry[0], key, jnp.int32(1))
        return ends, scalars.write(carry[1], scalars.read(ends, key) - 1, index)

    return scalars.loop(0, len(keys), place, (starts, jnp.zeros_like(keys)))[1]


def _product(values: Array, x: Array, source: Array, target: Array, length: int) -> Array:
    values = values.reshape(values.shape + (1,) * (x.ndim - 1))
    return _added(values * pick(x, source), target, length)


def _added(terms: Array, target: Array, length: int) -> Array:
    total = jnp.zeros((length, *terms.shape[1:]), terms.dtype)
    return total.at[target].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


def from_scipy(matrix: Input, room: int = 0) -> Sparse:
    """Zeros are added until there are `room` entries."""
    by_column = matrix.tocsc(copy=True)
    by_column.sum_duplicates()
    entries, padding = by_column.tocoo(), (0, max(room, by_column.nnz, 1) - by_column.nnz)
    values, rows, cols = (
        np.pad(part, padding) for part in (entries.data, entries.row, entries.col)
    )
    return _assembled(values, rows, cols, by_column.indptr, matrix.shape)


def by_label(labels: np.ndarray) -> Sparse:
    """The matrix that adds up the entries with each label from 0."""
    size = len(labels)
    shape = labels.max() + 1, size
    # In float32, so that it never raises the precision of the data that it meets.
    return _assembled(
        np.ones(size, np.float32), labels, np.arange(size), np.arange(size + 1), shape
    )


def side_by_side(parts: Sequence[tuple[Operator | None, int]], height: int) -> Sparse | None:
    """Of matrices, diagonals and gaps, each with its width. None if a pattern is traced."""
    found: list[Input] = []
    for A, width in parts:
        if isinstance(A, Sparse):
            if is_traced(A.rows, A.starts):
                return None
            starts = np.asarray(A.starts)
            own = A.A[: starts[-1]], np.asarray(A.rows)[: starts[-1]], np.diff(starts)
        elif isinstance(A, Matrix):
            own = A.A.T.ravel(), np.tile(np.arange(height), width), np.full(width, height)
        elif A is not None:
            own = A(jnp.ones(width, jnp.float32)), np.arange(width), np.ones(width, int)
        else:
            own = jnp.zeros(0, jnp.float32), np.zeros(0), np.zeros(width, int)
        found.append(own)
    values, rows, lengths = zip(*found, strict=True)
    counts = np.concatenate(lengths)
    cols, starts = np.repeat(np.arange(len(counts)), counts), np.append(0, np.cumsum(counts))
    shape = height, len(counts)
    return _assembled(jnp.concatenate(values), np.concatenate(rows), cols, starts, shape)


def from_jax(matrix: Input) -> Sparse:
    """JAX's formats may repeat a position, and pad with positions out of bounds."""
    height, width = matrix.shape
    values, rows, cols = _entries(matrix)
    xp = jnp if is_traced(rows, cols) else np  # a concrete pattern stays concrete
    rows, cols = xp.asarray(rows).astype(np.int32), xp.asarray(cols).astype(np.int32)
    rows, cols = xp.where(rows < 0, rows + height, rows), xp.where(cols < 0, cols + width, cols)
    if len(values) == 0:
        return _assembled(np.zeros(1), np.zeros(1), np.zeros(1), np.zeros(width + 1), matrix.shape)
    cols = xp.where((rows < height) & (cols < width), cols, width)
    order = xp.lexsort((rows, cols))
    rows, cols, real = rows[order], cols[order], cols[order] < width
    first = real & ((xp.diff(rows, prepend=-1) != 0) | (xp.diff(cols, prepend=-1) != 0))
    values = jnp.where(real, as_array(values, "A")[order], 0)
    values = jnp.zeros_like(values).at[xp.cumsum(first) - 1].add(values)
    kept = xp.argsort(~first, stable=True)
    rows, cols, first = rows[kept], cols[kept], first[kept]
    starts = xp.searchsorted(xp.where(first, cols, width), xp.arange(width + 1))
    rows, cols = xp.where(first, rows, 0), xp.where(first, cols, 0)
    return _assembled(values, rows, cols, starts, matrix.shape)


def _entries(matrix: Input) -> tuple[Input, Input, Input]:
    matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    if hasattr(matrix, "indptr"):
        lines = jnp.searchsorted(matrix.indptr, jnp.arange(matrix.nse), side="right") - 1
        by_rows = type(matrix).__name__ == "CSR"
        return (
            (matrix.data, lines, matrix.indices)
            if by_rows
            else (matrix.data, matrix.indices, lines)
        )
    if hasattr(matrix, "row"):
        return matrix.data, matrix.row, matrix.col
    if matrix.n_batch or matrix.n_dense:
        matrix = matrix.update_layout(n_batch=0, n_dense=0)
    indices = matrix.indices if is_traced(matrix.indices) else np.asarray(matrix.indices)
    return matrix.data, indices[:, 0], indices[:, 1]


def _assembled(values: Input, rows: Input, cols: Input, starts: Input, shape: Shape) -> Sparse:
    rows, cols, starts = map(backend.device_indices, (rows, cols, starts))
    return Sparse(values, rows, cols, starts, tuple(map(int, shape)))
