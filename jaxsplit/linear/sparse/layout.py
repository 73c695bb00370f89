"""Where the entries of operators go in the factor of [[Σ H, Kᵀ], [K, −W⁻¹]]."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsplit.core.backend import device_indices
from jaxsplit.core.inputs import Numeric
from jaxsplit.core.pytree import Node
from jaxsplit.linear import saddle
from jaxsplit.linear.sparse.factor import LDL
from jaxsplit.linear.sparse.probing import Probes
from jaxsplit.linear.sparse.symbolic import Symbolic
from jaxsplit.operators import sparsity
from jaxsplit.operators.base import Operator, output_shape, size_of
from jaxsplit.operators.dense import pick
from jaxsplit.operators.sparse import Sparse


class Blocks(NamedTuple):
    """Operators on one vector."""

    hessians: Sequence[Operator]  # each self-adjoint
    rows: Sequence[Operator]  # which make K


class Layout(Node):
    """The unknowns are the matrix's first nodes, and K's rows the others."""

    pattern: Symbolic
    probes: list[Probes | None]  # of each operator; None for one that lists its entries
    rows: Array  # of each entry
    columns: Array
    places: Array

    @classmethod
    def of(cls, blocks: Blocks, size: int, most_work: float) -> Self | None:
        """Runs on the host. None if a pattern is unknown, or the factor would cost too much."""
        import scipy.sparse

        operators, patterns = [*blocks.hessians, *blocks.rows], []
        for A in operators:
            patterns.append(sparsity.pattern(A, (size,)))
            if patterns[-1] is None:
                return None
        heights = (size_of(output_shape(K, (size,))) for K in blocks.rows)
        *offsets, side = [0] * len(blocks.hessians) + [*itertools.accumulate(heights, initial=size)]

        def joined(entries: list[np.ndarray]) -> np.ndarray:
            each = zip(entries, offsets, strict=True)
            return np.concatenate([own + np.c_[[offset, 0]] for own, offset in each], 1)

        found = joined([np.array(own.nonzero()) for own in patterns])
        found = found[:, found[0] != found[1]]
        graph = scipy.sparse.csr_array((np.ones(found.shape[1], bool), tuple(found)), (side, side))
        pattern = Symbolic.of((graph + graph.T).astype(np.int32), np.arange(side) < size, most_work)
        if pattern is None:
            return None

        each = list(zip(operators, patterns, strict=True))
        probes = [None if _lists_entries(A) else Probes.of(own) for A, own in each]
        listed = (
            np.array([vars(A)["rows"], vars(A)["cols"]]) if own is None else own.entries()
            for A, own in zip(operators, probes, strict=True)
        )
        rows, columns = joined(list(listed))
        return cls(
            pattern, probes, *map(device_indices, (rows, columns, pattern.places(rows, columns)))
        )

    def entries(self, blocks: Blocks, units: Array, like: Array) -> Array:
        """Of the matrix without W, its rows and columns multiplied by `units`."""
        operators = zip([*blocks.hessians, *blocks.rows], self.probes, strict=True)
        values = [vars(A)["A"] if own is None else own.values(A, like) for A, own in operators]
        scaled = jnp.concatenate(values) * pick(units, self.rows) * pick(units, self.columns)
        comes_twice = (self.rows < len(like)) & (self.rows != self.columns)
        entries = jnp.zeros_like(like, shape=len(units) + len(self.pattern.rows))
        return entries.at[self.places].add(jnp.where(comes_twice, scaled / 2, scaled))

    def factorized(self, entries: Array, diagonal: Array, weights: Array, lift: Numeric) -> LDL:
        """With a further diagonal in H."""
        return LDL.of(self.pattern, entries, jnp.append(diagonal, -_give(weights)), lift)

    def solver(self, factor: LDL, weights: Array) -> saddle.Solve:
        """A b that is too short counts as zero in the last rows."""

        def solve(a: Array, b: Array) -> saddle.Pair:
            rhs = jnp.concatenate([a, b, jnp.zeros_like(b, shape=len(weights) - len(b))])
            found = factor.solve(self.pattern, rhs)
            return found[: len(a)], (found[len(a) :] * _give(weights))[: len(b)]

        return solve


def _give(weights: Array) -> Array:
    """1/W, but finite."""
    return 1 / jnp.maximum(weights, jnp.finfo(weights.dtype).tiny ** 0.5)


def _lists_entries(A: Operator) -> bool:
    return isinstance(A, Sparse) and not A.trailing
