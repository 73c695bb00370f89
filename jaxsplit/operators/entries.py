"""What the sizes of an operator's entries tell, and the operator in other units."""

from collections.abc import Callable
from typing import TypeGuard

import jax
import jax.numpy as jnp
from jax import Array

from jaxsplit.core.inputs import Numeric, PyTree, Shape
from jaxsplit.core.numerics import divide, geometric_mean, sqrt
from jaxsplit.core.pytree import nodes, static
from jaxsplit.operators.base import (
    Adjoint,
    Operator,
    Product,
    Scaled,
    Sum,
    multiple_of_identity,
    output_shape,
)
from jaxsplit.operators.build import Stack, split_flat
from jaxsplit.operators.dense import Dense
from jaxsplit.operators.diagonal import Diagonal, Identity, Reshape, Slice
from jaxsplit.operators.eigenvalues import probe
from jaxsplit.operators.imaging import FiniteDifference
from jaxsplit.operators.named import BlockRow
from jaxsplit.operators.sparse import Sparse

_WRITTEN_OUT_UP_TO = 1 << 16  # entries of an operator that is known only by its products
_PROBES = 8  # a row's length is then underestimated tenfold about once in ten million
_ALIKE = 4  # lengths within this factor of the typical one may differ by chance alone


def magnitudes(A: Operator, like: Array) -> Operator:
    """The operator whose entries are |Aᵢⱼ|, or an estimate of it."""
    return _entrywise(A, like, counting=False)


def pattern(A: Operator, like: Array) -> Operator:
    """The operator with a one for each nonzero entry; of an estimate, one for each row."""
    return _entrywise(A, like, counting=True)


def _entrywise(A: Operator, like: Array, counting: bool) -> Operator:
    def of(entries: Numeric) -> Array:
        return jnp.asarray(entries != 0 if counting else jnp.abs(entries), like.real.dtype)

    def of_part(part: Operator, x: Array = like) -> Operator:
        return _entrywise(part, x, counting)

    image = jnp.zeros(output_shape(A, like.shape), like.dtype)
    match A:
        case Identity() | Reshape() | Slice():
            return A
        case Diagonal():
            return A.replace(entries=of(A.entries))
        case Dense() | Sparse():
            return A.replace(A=of(A.A))
        case Scaled():
            return A.replace(factor=of(A.factor), operator=of_part(A.operator))
        case BlockRow():
            return A.mapped(lambda part: of_part(part, jnp.zeros(part.in_shape or (), like.dtype)))
        case Stack():
            return A.replace(operators=tuple(map(of_part, A.operators)))
        case Sum():
            return A.replace(left=of_part(A.left), right=of_part(A.right))
        case Product():
            between = jnp.zeros(output_shape(A.right, like.shape), like.dtype)
            return A.replace(left=of_part(A.left, between), right=of_part(A.right))
        case Adjoint():
            return A.replace(operator=of_part(A.operator, image))
        case FiniteDifference():
            return _Uniform(of(2.0**A.order), like.shape, image.shape, jnp.max)
    if is_uniform(A):
        return _Uniform(
            of(jnp.sqrt(A.squared_norm_ceiling(like))), like.shape, image.shape, jnp.max
        )
    if like.size * image.size <= _WRITTEN_OUT_UP_TO:
        flat = Dense(of(A.to_matrix(like)))
        return Reshape(image.size, image.shape) @ flat @ Reshape(like.shape, like.size)
    rows, columns = _sampled_lengths(A, like, image)
    # By the maximum, equilibration would chase the columns that chance made longest.
    alike = _Uniform(of(1.0), like.shape, image.shape, jnp.mean)
    return Diagonal(of(rows)) @ alike @ Diagonal(of(columns))


def is_uniform(A: Operator) -> bool:
    """Whether all rows are alike and all columns too, as on a grid. Other units would hide that."""
    if isinstance(A, Scaled | Sum | Product | Adjoint | Stack):
        return all(map(is_uniform, filter(_is_operator, jax.tree.leaves(vars(A), _is_operator))))
    return A.on_grid or multiple_of_identity(A) is not None


def is_uniform_in_blocks(A: Operator) -> bool:
    """Whether one unit for each named block would do, as far as its stored entries tell."""
    if not any(isinstance(node, BlockRow) for node in nodes(A)):
        return is_uniform(A)
    stored = (node for node in nodes(A) if isinstance(node, Dense | Sparse | Diagonal))
    return all(map(is_uniform, stored))


def has_grid(tree: PyTree) -> bool:
    """Whether it holds an operator on the grid of an image or a volume."""
    operators = (A for A in nodes(tree) if isinstance(A, Operator))
    return any(A.on_grid and len(A.in_shape or ()) > 1 for A in operators)


def holds_stack(A: Operator) -> bool:
    return any(isinstance(node, Stack) for node in nodes(A))


def ties_columns(A: Operator) -> bool:
    """Whether it mixes entries on a grid, which must therefore share their unit."""
    match A:
        case Stack():
            return any(map(ties_columns, A.operators))
        case Product():
            return ties_columns(A.left if multiple_of_identity(A.right) is not None else A.right)
    return is_uniform(A) and multiple_of_identity(A) is None


def _is_operator(item: object) -> TypeGuard[Operator]:
    return isinstance(item, Operator)


def in_units(A: Operator, rows: Array, columns: Array) -> Operator:
    """A for x counted in `columns` and Ax in `rows`.

    A uniform part keeps its structure, so its rows must share one unit.
    """
    if isinstance(A, Scaled) and holds_stack(A):
        return A.replace(operator=in_units(A.operator, rows, columns))
    if isinstance(A, Product) and holds_stack(A.left):
        one = jnp.ones((), rows.dtype)
        return in_units(A.left, rows, one) @ in_units(A.right, one, columns)
    if isinstance(A, Stack):
        pieces = split_flat(jnp.broadcast_to(rows, A.out_shape), A.shapes)
        parts = (
            in_units(part, own, columns) for part, own in zip(A.operators, pieces, strict=True)
        )
        return A.replace(operators=tuple(parts))
    if is_uniform(A) and not (columns.ndim or rows.ndim and holds_stack(A)):
        return (columns / jnp.max(rows)) * A
    if isinstance(A, Dense | Sparse) and not A.trailing:
        rows, columns = jnp.broadcast_to(rows, A.out_shape), jnp.broadcast_to(columns, A.in_shape)
        if isinstance(A, Sparse):
            return A.replace(A=A.A * columns[A.cols] / rows[A.rows])
        return A.replace(A=A.A * columns[None] / rows[:, None])
    rows = jnp.broadcast_to(rows, A.out_shape or rows.shape)
    return Diagonal(1 / rows) @ A @ Diagonal(jnp.broadcast_to(columns, A.in_shape or columns.shape))


def root_mean_square(apply: Callable[[Array], Array], sizes: Array, like: Array) -> Array:
    """The length of each row of a map whose columns are multiplied by `sizes`, roughly."""
    # Signs alone would cancel in a difference of two entries, every other time.
    probes = (
        probe(jnp.zeros((_PROBES, *like.shape), like.real.dtype)) * (_PROBES * like.size) ** 0.5
    )
    # Fused into the map, the product would leave its rounding in a row that is zero.
    images = jnp.abs(
        jax.vmap(apply)(jax.lax.optimization_barrier(jnp.zeros_like(like) + probes * sizes))
    )
    largest = jnp.max(images, axis=0)
    return largest * sqrt(jnp.mean(divide(images, largest[None]) ** 2, axis=0))


class _Uniform(Operator):
    gain: Array
    source: Shape = static()
    target: Shape = static()
    summary: Callable[[Array], Array] = static()

    in_shape = property(lambda self: self.source)
    out_shape = property(lambda self: self.target)

    def _forward(self, x: Array) -> Array:
        return jnp.broadcast_to(self.gain * self.summary(x), self.target)

    def _backward(self, y: Array) -> Array:
        return jnp.broadcast_to(self.gain * self.summary(y), self.source)


def _sampled_lengths(A: Operator, x: Array, y: Array) -> tuple[Array, Array]:
    """Scales of the rows and the columns, without which all entries would be about alike."""

    def lengths(apply: Callable[[Array], Array], others: Numeric, like: Array) -> Array:
        found = root_mean_square(apply, divide(1, others), like)
        typical = geometric_mean(found)
        # Among many rows some are far underestimated; with this, in one operator of a hundred.
        shortfall = max(_ALIKE, 10 * (1e-5 * found.size) ** (1 / _PROBES))
        return jnp.where((found < _ALIKE * typical) & (typical < shortfall * found), typical, found)

    columns = lengths(A.adjoint, lengths(A, 1.0, x), y)
    return lengths(A, columns, x), columns
