"""Sparse matrices as lists of entries, multiplied by gather and scatter-add."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxsplit.core.inputs import Input, Shape
from jaxsplit.core.numerics import squared_abs
from jaxsplit.core.pytree import static
from jaxsplit.operators.dense import Matrix, pick


class Sparse(Matrix):
    """Entry A[k] stands at (rows[k], cols[k]), in column order; repeated positions add up."""

    rows: Array
    cols: Array
    lengths: Array  # the number of entries in each column
    shape: Shape = static()
    trailing: Shape = static(default=())

    in_shape = property(lambda self: self.shape[1:] + self.trailing)
    out_shape = property(lambda self: self.shape[:1] + self.trailing)

    def __call__(self, x: Array) -> Array:
        return _product(self.A, x, self.cols, self.rows, self.shape[0])

    def adjoint(self, y: Array) -> Array:
        return _product(self.A.conj(), y, self.rows, self.cols, self.shape[1])

    def gram_diagonal(self) -> Array:
        ones = jnp.ones(self.shape[:1] + (1,) * len(self.trailing), self.A.real.dtype)
        return self.replace(A=squared_abs(self.A)).adjoint(ones)

    def _room(self, width: int) -> int:
        """Entries for 1.5 times as many average columns, and for one full column."""
        return 3 * width * len(self.A) // (2 * self.shape[1]) + self.shape[0]

    def has_room(self, wanted: Array, width: int) -> Array:
        return jnp.sum(jnp.where(wanted, self.lengths, 0)) + self.shape[0] <= self._room(width)

    def columns(self, indices: Array, dtype: DTypeLike) -> tuple[Matrix, Array]:
        width, room = len(indices), min(self._room(len(indices)), len(self.A))
        kept = jnp.cumsum(self.lengths[indices]) <= room
        lengths = jnp.where(kept, self.lengths[indices], 0)
        cols = jnp.repeat(jnp.arange(width, dtype=jnp.int32), lengths, total_repeat_length=room)
        shift = _starts(self.lengths)[indices] - _starts(lengths)
        used = jnp.arange(room) < jnp.sum(lengths)
        entries = jnp.where(used, jnp.arange(room) + shift[cols], 0)
        values = jnp.where(used, self.A[entries], 0).astype(dtype)
        return Sparse(values, self.rows[entries], cols, lengths, (self.shape[0], width)), kept


def _product(values: Array, x: Array, source: Array, target: Array, length: int) -> Array:
    values = values.reshape(values.shape + (1,) * (x.ndim - 1))
    terms = values * pick(x, source)
    total = jnp.zeros((length, *x.shape[1:]), terms.dtype)
    return total.at[target].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


def _starts(lengths: Array) -> Array:
    return jnp.cumsum(lengths) - lengths


def from_scipy(matrix: Input) -> Sparse:
    by_column = matrix.tocsc(copy=True)
    by_column.sum_duplicates()
    entries = by_column.tocoo()
    return _from_entries(entries.data, entries.row, entries.col, matrix.shape)


def from_jax(matrix: Input) -> Sparse:
    matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    if matrix.n_batch or matrix.n_dense:
        matrix = matrix.update_layout(n_batch=0, n_dense=0)
    rows, cols = matrix.indices[:, 0], matrix.indices[:, 1]
    real = (rows < matrix.shape[0]) & (cols < matrix.shape[1])  # BCOO pads out of bounds
    values, rows, cols = (jnp.where(real, part, 0) for part in (matrix.data, rows, cols))
    order = jnp.argsort(cols)
    return _from_entries(values[order], rows[order], cols[order], matrix.shape)


def _from_entries(values: Input, rows: Input, cols: Input, shape: Shape) -> Sparse:
    if len(values) == 0:
        values, rows, cols = np.zeros(1, values.dtype), [0], [0]
    rows, cols = jnp.asarray(rows, jnp.int32), jnp.asarray(cols, jnp.int32)
    lengths = jnp.zeros(shape[1], jnp.int32).at[cols].add(1)
    return Sparse(values, rows, cols, lengths, tuple(shape))
