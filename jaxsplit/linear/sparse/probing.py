"""The entries of an operator whose pattern is known, from a few products.

Columns that share no row can share a product (Curtis, Powell and Reid, 1974). Long rows would
spoil that, so they are found through the adjoint.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsplit.core import control
from jaxsplit.core.backend import device_indices
from jaxsplit.core.inputs import Input, Shape
from jaxsplit.operators.base import Operator, output_shape
from jaxsplit.operators.dense import pick


class Colouring(NamedTuple):
    colours: Array  # of each column; −1 for an empty one, which no product holds
    rows: Array  # of each entry
    columns: Array

    @classmethod
    def of(cls, pattern: Input) -> Self | None:
        """Greedy, for a SciPy matrix in rows. None if it has no entry."""
        if not pattern.nnz:
            return None
        shared = pattern[np.diff(pattern.indptr) > 1].tocsc()
        rows, starts = shared.indices.tolist(), shared.indptr.tolist()
        taken = [0] * shared.shape[0]  # each row's colours, as bits
        colours = np.full(shared.shape[1], -1)
        colours[pattern.indices] = 0
        for column in np.flatnonzero(np.diff(shared.indptr)).tolist():
            own, used = rows[starts[column] : starts[column + 1]], 0
            for row in own:
                used |= taken[row]
            free = ~used & (used + 1)
            for row in own:
                taken[row] |= free
            colours[column] = free.bit_length() - 1
        entries = pattern.tocoo()
        return cls(*map(device_indices, (colours, entries.row, entries.col)))

    def values(self, apply: Callable[[Array], Array], like: Array) -> Array:
        wanted = pick(self.colours, self.columns)

        def add(colour: Array, values: Array) -> Array:
            image = apply(jnp.zeros_like(like) + (self.colours == colour).reshape(like.shape))
            return jnp.where(wanted == colour, pick(image.ravel(), self.rows), values)

        return control.times(jnp.max(wanted) + 1, add, jnp.zeros_like(like, shape=wanted.shape))


class Probes(NamedTuple):
    short: Colouring | None
    long: Colouring | None  # of the transpose

    @classmethod
    def of(cls, pattern: Input) -> Self:
        import scipy.sparse

        lengths = np.diff(pattern.indptr)

        def products(limit: int) -> int:
            """At least."""
            heights = np.bincount(pattern.indices[np.repeat(lengths > limit, lengths)])
            return lengths[lengths <= limit].max(initial=0) + heights.max(initial=0)

        limits = [4**power for power in range(int(lengths.max()).bit_length() // 2 + 1, -1, -1)]
        is_long = lengths > min([*limits, 0], key=products)
        short, long = (
            scipy.sparse.diags_array(kept, dtype=bool).tocsr() @ pattern
            for kept in (~is_long, is_long)
        )
        return cls(Colouring.of(short), Colouring.of(long.T.tocsr()))

    def entries(self) -> np.ndarray:
        """Their rows and columns, on the host."""
        parts: list[Input] = [np.zeros((2, 0), int)]
        parts += [] if self.short is None else [(self.short.rows, self.short.columns)]
        parts += [] if self.long is None else [(self.long.columns, self.long.rows)]
        return np.concatenate([np.asarray(part) for part in parts], 1)

    def values(self, A: Operator, like: Array) -> Array:
        shape: Shape = output_shape(A, like.shape)
        parts = [jnp.zeros_like(like, shape=0)]
        if self.short is not None:
            parts.append(self.short.values(A, like))
        if self.long is not None:
            parts.append(self.long.values(A.adjoint, jnp.zeros_like(like, shape=shape)))
        return jnp.concatenate(parts)
