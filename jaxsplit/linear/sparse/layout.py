"""Where the entries of operators go in the factor of [[Σ H, Kᵀ], [K, −W⁻¹]]."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsplit.core.backend import device_indices
from jaxsplit.core.inputs import Numeric
from jaxsplit.core.pytree import Node, static
from jaxsplit.linear import saddle
from jaxsplit.linear.sparse.factor import LDL
from jaxsplit.linear.sparse.mixing import Mixing, Pattern
from jaxsplit.linear.sparse.probing import Probes
from jaxsplit.linear.sparse.symbolic import Symbolic
from jaxsplit.operators import sparsity
from jaxsplit.operators.base import Operator, Product, output_shape, size_of
from jaxsplit.operators.dense import pick
from jaxsplit.operators.sparse import Sparse

_MAX_PRODUCTS = 3e7  # of mixed rows, at about 60 bytes each while planning
_PER_PRODUCT = 65  # operations of a dense factorization that take as long


class NewtonTerms(NamedTuple):
    """Operators on one vector."""

    hessians: Sequence[Operator]  # each self-adjoint
    rows: Sequence[Operator]  # which make K
    mixed: Sequence[tuple[int, Pattern]] = ()  # blocks of K's rows, each with its first


class Layout(Node):
    """The unknowns are the matrix's first nodes, and K's rows the others."""

    pattern: Symbolic
    probes: list[Probes | None]  # of each operator; None for one that lists its entries
    rows: Array  # of each entry
    columns: Array
    places: Array  # of each entry, or of each product if rows are mixed
    products: tuple[Array, Array] | None = None  # their sources and factors
    links: int = static(default=0)

    @classmethod
    def of(
        cls, blocks: NewtonTerms, size: int, most_work: float, platforms: Sequence[str]
    ) -> Self | None:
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
        mixing, links = None, 0
        if blocks.mixed:
            mixing = Mixing.of([(size + start, block) for start, block in blocks.mixed], side)
            if mixing.count(found[0]) > min(_MAX_PRODUCTS, most_work / _PER_PRODUCT):
                return None
            found, links = np.array(mixing.products(*found)[:2]), mixing.links
        found, nodes = found[:, found[0] != found[1]], np.arange(side + 2 * links)
        shape, is_positive = (len(nodes),) * 2, (nodes < size) | (nodes >= side + links)
        graph = scipy.sparse.csr_array((np.ones(found.shape[1], bool), tuple(found)), shape)
        pattern = Symbolic.of((graph + graph.T).astype(np.int32), is_positive, most_work, platforms)
        if pattern is None:
            return None

        each = list(zip(operators, patterns, strict=True))
        probes = [None if _listed(A) else Probes.of(own) for A, own in each]
        listed = (
            _positions(cast(Sparse, _listed(A))) if own is None else own.entries()
            for A, own in zip(operators, probes, strict=True)
        )
        rows, columns = joined(list(listed))
        listing = device_indices(rows), device_indices(columns)
        if mixing is None:
            return cls(pattern, probes, *listing, device_indices(pattern.places(rows, columns)))
        rows, columns, sources, factors = mixing.products(rows, columns)
        products = device_indices(sources), device_indices(factors)
        places = device_indices(pattern.places(rows, columns))
        return cls(pattern, probes, *listing, places, products, links)

    def values(self, blocks: NewtonTerms, units: Array, like: Array) -> Array:
        """Of the operators' entries, their rows and columns multiplied by `units`."""
        operators = zip([*blocks.hessians, *blocks.rows], self.probes, strict=True)
        values = [
            cast(Sparse, _listed(A)).A if own is None else own.values(A, like)
            for A, own in operators
        ]
        scaled = jnp.concatenate(values) * pick(units, self.rows) * pick(units, self.columns)
        comes_twice = (self.rows < len(like)) & (self.rows != self.columns)
        return jnp.where(comes_twice, scaled / 2, scaled)

    def entries(self, values: Array, mixing: Sequence[Array] = ()) -> Array:
        """Of the matrix without W. `mixing` has the entries of each block that mixes rows."""
        if self.products is not None:
            one, (sources, factors) = jnp.ones_like(values, shape=1), self.products
            values = pick(jnp.append(values, one), sources)
            values *= pick(jnp.concatenate([*mixing, one]), factors)
        count = len(self.pattern.order) + len(self.pattern.rows)
        return jnp.zeros_like(values, shape=count).at[self.places].add(values)

    def factorized(
        self,
        entries: Array,
        diagonal: Array,
        weights: Array,
        regularization: Numeric,
        shift: Numeric = 0.0,
    ) -> LDL:
        """With a further diagonal in H. Links have the last weights, and `shift` as their H."""
        parts = [diagonal, -_give(weights), jnp.full_like(diagonal, shift, shape=self.links)]
        return LDL.of(self.pattern, entries, jnp.concatenate(parts), regularization)

    def solver(self, factor: LDL, weights: Array) -> saddle.Solve:
        """A b that is too short counts as zero in the last rows."""

        def solve(a: Array, b: Array) -> saddle.Pair:
            rest = jnp.zeros_like(b, shape=len(weights) + self.links - len(b))
            found = factor.solve(self.pattern, jnp.concatenate([a, b, rest]))
            return found[: len(a)], found[len(a) :][: len(b)] * _give(weights)[: len(b)]

        return solve


def _give(weights: Array) -> Array:
    """1/W, but finite."""
    return 1 / jnp.maximum(weights, jnp.finfo(weights.dtype).tiny ** 0.5)


def _positions(A: Sparse) -> np.ndarray:
    return np.array([A.rows, A.cols])


def _listed(A: Operator) -> Sparse | None:
    """The matrix that lists A's entries, if there is one."""
    if isinstance(A, Product) and (A.left.only_reshapes or A.right.only_reshapes):
        return _listed(A.right if A.left.only_reshapes else A.left)
    return A if isinstance(A, Sparse) and not A.trailing else None
