"""The elimination tree of a symmetric pattern (Liu, 1990). Runs on the host.

A row of L is a union of paths up the tree, one from each of the matrix's entries in that row.
"""

from typing import NamedTuple, Self

import numpy as np

from jaxsplit.core.inputs import Input


class Tree(NamedTuple):
    """Nodes are numbered so that each subtree is a range, which ends in its root."""

    order: np.ndarray  # the pattern's node at each number
    parents: np.ndarray  # of a root, the number of nodes
    firsts: np.ndarray  # of each subtree
    rows: np.ndarray  # of each path
    bottoms: np.ndarray
    tops: np.ndarray  # the first node above it that another path, or the diagonal, has

    @classmethod
    def of(cls, pattern: Input, order: np.ndarray) -> Self:
        """For the nodes of a SciPy pattern eliminated in `order`."""
        import scipy.sparse

        parents, sizes = _parents_and_sizes(scipy.sparse.tril(pattern[order][:, order], -1, "coo"))
        numbers = _postorder(parents, sizes)
        back, size = np.argsort(numbers), len(order)
        order, parents = order[back], np.append(numbers, size)[parents[back]]

        lower = scipy.sparse.tril(pattern[order][:, order], -1, "csr")
        lower.sort_indices()
        rows, bottoms = np.repeat(np.arange(size), np.diff(lower.indptr)), lower.indices
        following = np.where(np.diff(rows, append=size) > 0, rows, np.roll(bottoms, -1))
        # The shallowest node from one up to the next is a child of their common ancestor.
        keys = _totals_above(parents, np.ones(size, int)) * size + np.arange(size)
        tops = parents[-_range_maxima(-keys, bottoms, following) % size]
        return cls(order, parents, np.arange(size) + 1 - sizes[back], rows, bottoms, tops)

    def counts(self) -> np.ndarray:
        """Of the entries below the diagonal in each column of L."""
        size = len(self.order)
        ends = np.bincount(self.bottoms, minlength=size) - np.bincount(self.tops, minlength=size)
        sums = np.append(0, np.cumsum(ends))
        return sums[1:] - sums[self.firsts]

    def largest_below(self, values: np.ndarray) -> np.ndarray:
        """In each subtree."""
        return _range_maxima(values, self.firsts, np.arange(len(values)) + 1)

    def heights(self) -> np.ndarray:
        depths = _totals_above(self.parents, np.ones(len(self.order), int))
        return self.largest_below(depths) - depths

    def entries(self, is_wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of L's entries, in the columns of some subtrees."""
        depths = _totals_above(self.parents, is_wanted.astype(int))
        lengths = depths[self.bottoms] - depths[self.tops]
        starts, columns = np.cumsum(lengths) - lengths, np.empty(lengths.sum(), np.int32)
        columns[starts[lengths > 0]] = self.bottoms[lengths > 0]
        # Each pass doubles the part of every path that is known.
        ancestors, known, rows = np.append(self.parents, len(depths)), 1, self.rows.repeat(lengths)
        while (is_longer := lengths > known).any():
            starts, lengths = starts[is_longer], lengths[is_longer]
            counts = np.minimum(lengths - known, known)
            places = np.repeat(starts - np.cumsum(counts) + counts, counts)
            places += np.arange(len(places))
            columns[places + known] = ancestors[columns[places]]
            ancestors, known = ancestors[ancestors], 2 * known
        return rows, columns


def _parents_and_sizes(lower: Input) -> tuple[np.ndarray, np.ndarray]:
    """Only the edges that join two subtrees count, and those are a minimum spanning tree."""
    from scipy.sparse.csgraph import minimum_spanning_tree

    size, lower.data = lower.shape[0], lower.row.astype(float)
    edges = minimum_spanning_tree(lower.tocsr()).tocoo()
    highs, lows = np.maximum(edges.row, edges.col), np.minimum(edges.row, edges.col)
    rising = np.argsort(highs)
    parents, sizes, shortcuts = [size] * size, [1] * size, list(range(size))
    for high, node in zip(highs[rising].tolist(), lows[rising].tolist(), strict=True):
        while (above := shortcuts[node]) != node:
            shortcuts[node], node = high, above
        parents[node] = shortcuts[node] = high
        sizes[high] += sizes[node]
    return np.array(parents), np.array(sizes)


def _postorder(parents: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    by_parent = np.argsort(parents, kind="stable")
    before = np.cumsum(sizes[by_parent]) - sizes[by_parent]
    offsets = np.empty_like(sizes)  # the nodes under earlier siblings
    offsets[by_parent] = before - before[np.searchsorted(parents[by_parent], parents[by_parent])]
    return _totals_above(parents, offsets) + sizes - 1


def _totals_above(parents: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Over each node and its ancestors."""
    ancestors, totals = np.append(parents, len(parents)), np.append(values, 0)
    while ancestors.min() < len(parents):
        ancestors, totals = ancestors[ancestors], totals + totals[ancestors]
    return totals[:-1]


def _range_maxima(values: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Each range is covered by two whose length is a power of 2."""
    found, powers = np.empty(len(starts), values.dtype), np.log2(ends - starts).astype(np.int8)
    for power in range(powers.max(initial=0) + 1):
        which, length = np.flatnonzero(powers == power), 1 << power
        found[which] = np.maximum(values[starts[which]], values[ends[which] - length])
        values = np.maximum(values[:-length], values[length:])
    return found
