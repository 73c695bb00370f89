"""Positive definite systems whose entries lie near the diagonal, in some order of the unknowns."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsplit.core import backend, control
from jaxsplit.core.inputs import Input, Numeric, PyTree
from jaxsplit.core.pytree import Node, static
from jaxsplit.linear.factor import inverse_root
from jaxsplit.operators.dense import contract


class Ordering(Node):
    """An order in which no entry is further than `bandwidth` from the diagonal."""

    order: Array | None  # None for the given one
    bandwidth: int = static()

    @classmethod
    def of(cls, pattern: Input) -> Self:
        """For a SciPy matrix with a symmetric pattern: by reverse Cuthill–McKee, if that helps."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        order, entries = reverse_cuthill_mckee(pattern.tocsr(), True), pattern.tocoo()
        position = np.argsort(order)
        given = np.abs(entries.row - entries.col).max(initial=1)
        found = np.abs(position[entries.row] - position[entries.col]).max(initial=1)
        if given <= found:
            return cls(None, int(given))
        return cls(order.astype(np.int32), int(found))


class Banded(NamedTuple):
    """The Cholesky factor, in square blocks: those on its diagonal inverted, and those below."""

    inverses: Array
    below: Array
    order: Array | None

    @classmethod
    def of(
        cls, apply: Callable[[Array], Array], ordering: Ordering, like: Array, lift: Numeric
    ) -> Self:
        """For the matrix that `apply` multiplies by, its diagonal raised by the share `lift`."""

        def eliminate(above: Array, blocks: tuple[Array, Array]) -> tuple[Array, PyTree]:
            diagonal, left = blocks
            below = _product(left, above.T)
            inverse = _inverse_root(diagonal - _product(below, below.T))
            return inverse, (inverse, below)

        blocks = _blocks(apply, ordering, like, lift)
        _, (inverses, below) = control.scan(eliminate, jnp.zeros_like(blocks[0][0]), blocks)
        return cls(inverses, below, ordering.order)

    def solve(self, rhs: Array) -> Array:
        count, side, _ = self.inverses.shape
        ordered = rhs if self.order is None else rhs[self.order]
        parts = jnp.pad(ordered, (0, count * side - len(rhs))).reshape(count, side, 1)

        def down(above: Array, row: PyTree) -> tuple[Array, Array]:
            inverse, below, part = row
            found = _product(inverse, part - _product(below, above))
            return found, found

        def up(carried: Array, row: PyTree) -> tuple[Array, Array]:
            inverse, below, part = row
            found = _product(part.T - carried, inverse)
            return _product(found, below), found

        zero = jnp.zeros_like(parts[0])
        _, parts = control.scan(down, zero, (self.inverses, self.below, parts))
        _, parts = control.scan(up, zero.T, (self.inverses, self.below, parts), reverse=True)
        x = parts.ravel()[: len(rhs)]
        return x if self.order is None else jnp.zeros_like(x).at[self.order].set(x)


def _blocks(
    apply: Callable[[Array], Array], ordering: Ordering, like: Array, lift: Numeric
) -> tuple[Array, Array]:
    """The blocks on the diagonal and left of it. Columns that share no row share one product."""
    size, side = len(like), ordering.bandwidth
    count, colours = -(-size // side), 2 * side + 1
    position = jnp.arange(size) if ordering.order is None else jnp.argsort(ordering.order)
    probes = (position[:, None] % colours == jnp.arange(colours)) + jnp.zeros_like(like)[:, None]
    images = jax.vmap(apply, 1, 1)(probes)
    images = images if ordering.order is None else images[ordering.order]
    images = jnp.pad(images, ((0, count * side - size), (0, 0))).reshape(count, side, colours)

    first, within = side * jnp.arange(count)[:, None, None], jnp.arange(side)
    rows = first + within[:, None]

    def block(columns: Array) -> Array:
        inside = (jnp.abs(rows - columns) <= side) & (columns >= 0) & (columns < size)
        colour = jnp.broadcast_to(columns % colours, inside.shape)
        return jnp.where(
            inside, jnp.take_along_axis(images, colour, 2, mode="promise_in_bounds"), 0
        )

    diagonal, on_diagonal = block(first + within), rows == first + within
    diagonal = jnp.where(on_diagonal, jnp.where(rows < size, (1 + lift) * diagonal, 1), diagonal)
    return diagonal, block(first + within - side)


def _product(left: Array, right: Array) -> Array:
    if len(right) > backend.UNROLLED_UP_TO:
        return contract(left, right)
    return functools.reduce(jnp.add, (left[:, k, None] * right[None, k] for k in range(len(right))))


def _inverse_root(matrix: Array) -> Array:
    if len(matrix) > backend.UNROLLED_UP_TO:
        return inverse_root(matrix)
    inverse, index = jnp.eye(len(matrix), dtype=matrix.dtype), np.arange(len(matrix))
    for k in index:
        root = 1 / jnp.sqrt(matrix[k, k])
        column, row = jnp.where(index > k, root * matrix[:, k], 0), root * inverse[k]
        matrix = matrix - column[:, None] * column[None]
        inverse = jnp.where((index == k)[:, None], row, inverse - column[:, None] * row[None])
    return inverse
