"""Dense matrices, multiplied without ever being transposed."""

import functools
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsplit.core import backend, control
from jaxsplit.core.inputs import Numeric, PyTree, Shape
from jaxsplit.core.numerics import short_sum, squared_abs
from jaxsplit.core.products import contract
from jaxsplit.core.pytree import Given, data, static
from jaxsplit.core.settings import with_library_settings
from jaxsplit.operators.base import Operator


def gram_of_columns(matrix: Array, weights: Numeric) -> Array:
    """matrixᵀ·diag(weights)·matrix, from slabs that fit the cache, and by symmetry where it can."""
    (height, width), half = matrix.shape, matrix.shape[1] // 2
    slabs = -(-height // backend.ROWS_IN_SLAB)
    size, weights = -(-height // slabs), jnp.broadcast_to(weights, height)

    def add_slab(index: Array, sums: PyTree) -> PyTree:
        start = jnp.minimum(index * size, height - size)  # the last slab may overlap
        slab, own = (lax.dynamic_slice_in_dim(a, start, size) for a in (matrix, weights))
        rows = slab.T * jnp.where(start + jnp.arange(size) < index * size, 0, own)
        top, corner = contract(rows[:half], slab), contract(rows[half:], slab[:, half:])
        return sums[0] + top, sums[1] + corner

    zeros = jnp.zeros((width, width), matrix.dtype)
    top, corner = control.times(slabs, add_slab, (zeros[:half], zeros[half:, half:]))
    return jnp.concatenate([top, jnp.concatenate([top[:, half:].T, corner], 1)])


def adjoint_product(matrix: Array, y: Array, plain: bool) -> Array:
    """matrixᴴ @ y, with a fast transpose too.

    Autodiff transposes y @ A into a contraction that XLA's CPU backend runs five times slower
    than A @ x. Writing the product as the solution x of [[I, 0], [−Aᵀ, I]] (y, x) = (y, 0) lets
    us name the transpose, and keeps vmap and derivatives of every order.
    """

    def whole(v: Array, matrix: Array) -> Array:
        return jnp.moveaxis(contract(v, matrix, (0, 0)), -1, 0)

    def product(v: Array) -> Array:
        if v.ndim > 1 or len(v) % 2:
            return whole(v, matrix)
        # The cores then share out the rows, as for A @ x, and each reads its own in memory order.
        return short_sum(jax.vmap(whole)(v.reshape(2, -1), matrix.reshape(2, len(v) // 2, -1)))

    if plain:
        return whole(y.conj(), matrix).conj()
    y = y.conj().astype(jnp.promote_types(matrix.dtype, y.dtype))
    # JAX can transpose this again only if both parts go in and come out: hence the zero factors.
    same, x = lax.custom_linear_solve(
        lambda v: (v[0], v[1] - product(v[0])),
        (y, jnp.broadcast_to(0 * y[0], matrix.shape[1:] + y.shape[1:])),
        solve=lambda _, v: (v[0], v[1] + product(v[0])),
        transpose_solve=lambda _, v: (v[0] + contract(matrix, v[1]), v[1]),
    )
    return (x + 0 * same[0]).conj()


def pick(vector: Array, indices: Array) -> Array:
    """vector[indices], without the bounds checks."""
    return vector.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Matrix(Operator):
    """What dense and sparse matrices share: they act on axis 0, and columns can be picked."""

    A: Given[Array] = data()

    @property
    def in_shape(self) -> Shape:
        raise NotImplementedError

    @property
    def out_shape(self) -> Shape:
        raise NotImplementedError

    @property
    def rank_bound(self) -> int:
        """The smaller side."""
        return min(self.out_shape[0], self.in_shape[0])

    def gram_diagonal(self) -> Array:
        raise NotImplementedError

    def _takes(self, given: Shape, shape: Shape) -> bool:
        return given[:1] == shape[:1]

    @property
    def distributed(self) -> bool:
        return False

    def adjoint_and_gram_diagonal(self, y: Array, weights: Array | None) -> tuple[Array, Array]:
        """Both, with weighted rows in the latter; in one pass where that is faster."""
        if weights is None:
            return self.adjoint(y), self.gram_diagonal()
        squared = self.replace(A=squared_abs(self.A))
        return self.adjoint(y), squared.adjoint(weights.reshape(-1, *(1,) * (y.ndim - 1)))

    def has_room(self, wanted: Array, width: int) -> Array | bool:
        """Whether `columns`, asked for `width`, can keep those marked and at least one more."""
        return True

    def top_columns(self, priority: Array, width: int) -> Array:
        """The indices of highest priority, in the order that `columns` likes."""
        return lax.top_k(priority.astype(jnp.float32), width)[1]

    def columns(self, indices: Array, dtype: DTypeLike) -> tuple["Matrix", Array]:
        """The columns at distinct `indices` in `dtype`, and which of them there was room for."""
        raise NotImplementedError

    def astype(self, dtype: DTypeLike) -> Self:
        return self.replace(A=self.A.astype(dtype))


def worth_gathering(A: Matrix, x: Array) -> list[int]:
    """Numbers of columns to copy out of A, for a small and for a large support of x.

    A unique sparse solution has no more nonzeros than the matrix has rows.
    """
    if x.ndim != 1 or jnp.iscomplexobj(x) or A.distributed:
        return []
    widths = A.rank_bound // 4, A.rank_bound
    return [width for width in widths if backend.FEWEST_GATHERED <= width <= len(x) // 2]


class Dense(Matrix):
    """A matrix that acts on axis 0 of arrays with `trailing` further axes."""

    trailing: Shape = static(default=())
    sharded: bool = static(default=False)

    in_shape = property(lambda self: self.A.shape[1:] + self.trailing)
    out_shape = property(lambda self: self.A.shape[:1] + self.trailing)
    distributed = property(lambda self: self.sharded)
    is_dense = property(lambda self: not self.sharded)

    def _forward(self, x: Array) -> Array:
        return contract(self.A, x)

    def _backward(self, y: Array) -> Array:
        return adjoint_product(self.A, y, self.sharded or self.A.size <= backend.SMALL_MATRIX)

    def to_matrix(self, like: Array) -> Array:
        return super().to_matrix(like) if self.trailing else self.A

    def diagonal(self) -> Array | None:
        return None if self.trailing or self.sharded else jnp.diagonal(self.A)

    def gram_matrix(self, like: Array) -> Array:
        matrix = self.to_matrix(like)
        return contract(matrix.conj(), matrix, (0, 0))

    @property
    def _sums_by_rows(self) -> bool:
        """On the CPU, XLA's sum down the columns is up to 12 times slower than a loop."""
        return self.A.size > backend.SMALL_MATRIX and not self.sharded

    def adjoint_and_gram_diagonal(self, y: Array, weights: Array | None) -> tuple[Array, Array]:
        apart = functools.partial(super().adjoint_and_gram_diagonal, y, weights)
        if self._sums_by_rows and y.ndim == 1:
            return control.by_device(lambda: _adjoint_and_squares(self.A, y, weights), apart)
        return apart()

    def gram_diagonal(self) -> Array:
        def down() -> Array:
            return jnp.sum(squared_abs(self.A), axis=0)

        by_rows = functools.partial(_sum_over_rows, squared_abs, self.A)
        squares = control.by_device(by_rows, down) if self._sums_by_rows else down()
        return squares.reshape(squares.shape + (1,) * len(self.trailing))

    def top_columns(self, priority: Array, width: int) -> Array:
        indices = super().top_columns(priority, width)
        return (
            indices if self.A.size <= backend.SMALL_MATRIX else lax.sort(indices, is_stable=False)
        )

    def columns(self, indices: Array, dtype: DTypeLike) -> tuple[Matrix, Array]:
        # Entry by entry, in memory order: gathering whole columns would transpose them twice.
        each_row = jnp.broadcast_to(indices, (len(self.A), len(indices)))
        picked = jax.vmap(pick)(self.A, each_row).astype(dtype)
        return self.replace(A=picked), jnp.ones(indices.shape, bool)


class DenseByColumns(Dense):
    """One that works on its transpose, from which columns are picked ten times faster.

    For use inside a program, where the compiler drops `A` unless it is read.
    """

    transpose: Given[Array] = data(default=None)

    @classmethod
    def of(cls, A: Dense) -> Self:
        return cls(A.A, A.trailing, A.sharded, A.A.T)

    def _holding(self, transpose: Array) -> Self:
        return self.replace(A=transpose.T, transpose=transpose)

    def _forward(self, x: Array) -> Array:
        return adjoint_product(self.transpose, x, plain=True)

    def _backward(self, y: Array) -> Array:
        return contract(self.transpose, y)

    def columns(self, indices: Array, dtype: DTypeLike) -> tuple[Matrix, Array]:
        picked = pick(self.transpose, indices).astype(dtype)
        return self._holding(picked), jnp.ones(indices.shape, bool)

    def astype(self, dtype: DTypeLike) -> Self:
        return self._holding(self.transpose.astype(dtype))


def _sum_over_rows(
    terms: Callable[..., PyTree], *arrays: Array, group: int = backend.ROWS_AT_ONCE
) -> PyTree:
    """Σ terms(*rows) over axis 0 of the arrays, reading each once and in memory order."""

    def add_group(index: Array, total: PyTree) -> PyTree:
        for offset in range(group):
            rows = [lax.dynamic_index_in_dim(a, group * index + offset, 0, False) for a in arrays]
            total = jax.tree.map(jnp.add, total, terms(*rows))
        return total

    groups = len(arrays[0]) // group
    rest = jax.vmap(terms)(*(a[group * groups :] for a in arrays))
    rest = jax.tree.map(lambda term: jnp.sum(term, axis=0), rest)
    return control.times(groups, add_group, rest) if groups else rest


@jax.custom_batching.custom_vmap
def _adjoint_and_squares(matrix: Array, y: Array, weights: Array | None) -> tuple[Array, Array]:
    def terms(row: Array, entry: Array, weight: Numeric = 1.0) -> tuple[Array, Array]:
        return entry * row.conj(), weight * squared_abs(row)

    arrays = matrix, y, *(() if weights is None else (weights,))
    if jnp.iscomplexobj(matrix) or jnp.iscomplexobj(y):
        return _sum_over_rows(terms, *arrays)
    # XLA gives each result a kernel and a pass of its own, unless they are one complex number.
    both = _sum_over_rows(lambda *rows: _as_one(*terms(*rows)), *arrays)
    return both.real, both.imag


def _as_one(real: Array, imaginary: Array) -> Array:
    dtype = jnp.result_type(real, imaginary)
    return lax.complex(real.astype(dtype), imaginary.astype(dtype))


@_adjoint_and_squares.def_vmap
@with_library_settings
def _(
    size: int, mapped: list[bool], *args: PyTree
) -> tuple[tuple[Array, Array], tuple[bool, bool]]:
    """Lanes share one matrix product, and the squares too unless they differ between lanes."""
    squares_differ = bool(mapped[0] or mapped[2])
    apart = jax.vmap(
        lambda A, *rest: Matrix.adjoint_and_gram_diagonal(Dense(A), *rest),
        [0 if is_mapped else None for is_mapped in mapped],
        (0, 0 if squares_differ else None),
        axis_size=size,
    )
    return apart(*args), (True, squares_differ)
