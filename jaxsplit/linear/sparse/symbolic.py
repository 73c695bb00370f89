"""All that the factor of a pattern needs but its numbers. Runs on the host."""

from typing import Self

import numpy as np
from jax import Array

from jaxsplit.core import backend
from jaxsplit.core.backend import device_indices
from jaxsplit.core.inputs import Input
from jaxsplit.core.pytree import Node, static
from jaxsplit.linear.sparse.ordering import fill_reducing
from jaxsplit.linear.sparse.tree import Tree

# What a factorization and its solves take, counted in the operations of a dense one.
_PER_UPDATE, _PER_ENTRY, _PER_NODE, _PER_ROOT_ENTRY = 65, 400, 1000, 400
_ROOT_OVERHEAD = 1e6  # a root that saves less does not repay its kernels
_MAX_ENTRIES = 3e7  # of L outside the root, at about 60 bytes each


class Symbolic(Node):
    """Nodes are numbered by their height in the tree. The last are a root, factorized as dense.

    L's entries below the diagonal are listed by columns, and the root's columns are full.
    """

    order: Array  # the matrix's node at each number
    numbers: Array  # the reverse
    signs: Array  # of the pivots
    starts: Array  # of each column's entries
    rows: Array
    columns: Array  # of the entries before the root's
    by_row: Array  # those entries in the order of their rows
    row_starts: Array
    levels: Array  # the first column of each height, and the root's
    root: int = static()  # its side
    work: float = static()

    @classmethod
    def of(cls, pattern: Input, is_positive: np.ndarray, most_work: float) -> Self | None:
        """For a symmetric SciPy pattern. None if the factor would take too much work or memory."""
        import scipy.sparse

        if (order := fill_reducing(pattern, is_positive)) is None:
            return None
        tree, size = Tree.of(pattern, order), len(order)
        is_sparse, work = _split(tree)
        if work > most_work:
            return None
        heights = np.where(is_sparse, tree.heights(), size)
        rising, root = np.argsort(heights, kind="stable"), size - int(is_sparse.sum())
        numbers = np.argsort(rising).astype(np.int32)

        rows, columns = (numbers[each] for each in tree.entries(is_sparse))
        L = scipy.sparse.csc_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
        L.sort_indices()
        L.data = np.arange(L.nnz, dtype=np.int32)
        by_row, lengths = L.tocsr(), np.diff(L.indptr)
        columns = np.arange(size).repeat(lengths)
        lengths[size - root :] = np.arange(root)[::-1]
        rows = np.concatenate(
            [L.indices, *(np.arange(j + 1, size) for j in range(size - root, size))]
        )
        levels = np.append(0, np.cumsum(np.bincount(heights[is_sparse])))
        order = tree.order[rising]
        return cls(
            order=device_indices(order),
            numbers=device_indices(np.argsort(order)),
            signs=device_indices(np.where(is_positive[order], 1, -1)),
            starts=device_indices(np.append(0, np.cumsum(lengths))),
            rows=device_indices(rows),
            columns=device_indices(columns),
            by_row=device_indices(by_row.data),
            row_starts=device_indices(by_row.indptr),
            levels=device_indices(levels),
            root=root,
            work=work,
        )

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Of the matrix's entries, in a list of the diagonal and then L's entries.

        Zeros outside the pattern may be given too, and get any place.
        """
        numbers, starts, below = map(np.asarray, (self.numbers, self.starts, self.rows))
        size, (low, high) = len(numbers), np.sort([numbers[rows], numbers[columns]], 0)
        keys = np.repeat(np.arange(size, dtype=np.int64) * size, np.diff(starts)) + below
        found = np.searchsorted(keys, low * np.int64(size) + high).clip(max=len(keys) - 1)
        return np.where(low == high, low, size + found)


def _split(tree: Tree) -> tuple[np.ndarray, float]:
    """Which columns to leave out of the root for the least work, and that work."""
    counts = tree.counts()
    falling = np.argsort(tree.largest_below(counts), kind="stable")[::-1]  # parents come first
    each = _PER_UPDATE * counts * (counts + 1.0) / 2 + _PER_ENTRY * counts
    sides = np.arange(min(len(counts) - 1, backend.MAX_FACTORED_SIDE) + 1.0)
    work, entries = (np.cumsum(v[falling][::-1])[::-1][: len(sides)] for v in (each, counts))
    work += sides**3 / 3 + _PER_ROOT_ENTRY * sides**2 + _ROOT_OVERHEAD * (sides > 0)
    work[entries > _MAX_ENTRIES] = np.inf
    is_sparse = np.ones(len(counts), bool)
    is_sparse[falling[: np.argmin(work)]] = False
    return is_sparse, float(work.min() + _PER_NODE * len(counts))
