"""Rows that enter a factor as MK, for a sparse M whose values change. Runs on the host.

M may have links. A link is a further row of the product, and a further unknown, on which M's last
columns act. With one, a diagonal plus a dense term of rank one stays sparse.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np


class Pattern(NamedTuple):
    """The entries of a block on M's diagonal. From `side` on, indices stand for its links."""

    rows: np.ndarray
    columns: np.ndarray
    side: int
    links: int = 0


class Products(NamedTuple):
    """The terms that add up to the entries of MK."""

    rows: np.ndarray
    columns: np.ndarray
    sources: np.ndarray  # K's entry; after the last, a 1
    factors: np.ndarray  # M's entry; after the last, a 1


class Mixing(NamedTuple):
    """M's entries outside the identity, by the nodes of the factor: the links' rows come last."""

    rows: np.ndarray
    columns: np.ndarray
    side: int
    links: int

    @classmethod
    def of(cls, blocks: Sequence[tuple[int, Pattern]], side: int) -> Self:
        """Of blocks that start at these nodes, among `side` in all."""
        entries, links = [], 0
        for start, block in blocks:
            own = np.array([block.rows, block.columns])
            entries.append(own + np.where(own < block.side, start, side + links - block.side))
            links += block.links
        rows, columns = np.concatenate(entries, 1)
        return cls(rows, columns, side, links)

    def count(self, rows: np.ndarray) -> int:
        """About how many products there are, with entries of K in these rows."""
        return int(np.bincount(rows, minlength=self.side + self.links)[self.columns].sum())

    def products(self, rows: np.ndarray, columns: np.ndarray) -> Products:
        """The links' unknowns are the nodes after their rows."""
        import scipy.sparse

        count, links = len(rows), self.side + np.arange(self.links)
        rows, columns = np.r_[rows, links], np.r_[columns, links + self.links]
        shape, entries = (self.side + self.links, len(rows)), np.arange(len(rows))
        by_row = scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, entries)), shape)
        factors, sources = by_row[self.columns].nonzero()
        plain = np.flatnonzero(~np.isin(rows, self.columns))
        sources, ones = np.r_[sources, plain], np.full(len(plain), len(self.rows))
        rows = np.r_[self.rows[factors], rows[plain]]
        return Products(rows, columns[sources], np.minimum(sources, count), np.r_[factors, ones])
