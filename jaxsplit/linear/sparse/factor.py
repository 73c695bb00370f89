"""The numbers of a sparse factor, and solves with it."""

import functools
import types
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core import backend
from jaxsplit.core.inputs import Numeric
from jaxsplit.core.lanes import in_turn
from jaxsplit.core.numerics import real_scalar
from jaxsplit.linear.sparse import columns, levels
from jaxsplit.linear.sparse.symbolic import Symbolic
from jaxsplit.operators.dense import pick

T = TypeVar("T")


class _Root(NamedTuple):
    """By LU with pivoting, which is stable however its positive and negative pivots are mixed."""

    lu: Array
    permutation: Array
    scales: Array

    @classmethod
    def of(cls, diagonal: Array, lower: Array) -> Self:
        side = len(diagonal)
        i, j = (lax.broadcasted_iota(jnp.int32, (side, side), axis) for axis in (0, 1))
        low, high = jnp.minimum(i, j), jnp.maximum(i, j)
        places = jnp.maximum((low * (2 * side - low - 3) >> 1) + high - 1, 0)
        matrix = jnp.where(i == j, diagonal[None], pick(lower, places))
        scales = lax.rsqrt(jnp.max(jnp.abs(matrix), 1))
        # LAPACK stores by columns, so these transposes cancel the copies that it would need.
        lu, _, permutation = lax.linalg.lu((scales[:, None] * matrix * scales[None]).T)
        return cls(lu.T, permutation, scales)

    def solve(self, rhs: Array) -> Array:
        solve = functools.partial(lax.linalg.triangular_solve, self.lu.T, left_side=True)
        x = pick(self.scales * rhs, self.permutation)[:, None]
        return self.scales * solve(solve(x, lower=True, unit_diagonal=True))[:, 0]


class LDL(NamedTuple):
    pivots: Array  # of the columns before the root
    lower: Array
    root: _Root | None

    @classmethod
    def of(
        cls, pattern: Symbolic, entries: Array, diagonal: Array, regularization: Numeric
    ) -> "LDL":
        """For the matrix with `entries` at `pattern.places`, plus a diagonal.

        Each pivot keeps its sign, and grows by the share `regularization` of its terms.
        So rounding never breaks the factorization, but a solution needs refining.
        """
        size = len(diagonal)
        diagonal = entries[:size] + pick(diagonal, pattern.order)
        return _mapped(_factorized)(
            pattern, diagonal, entries[size:], real_scalar(regularization, diagonal)
        )

    def solve(self, pattern: Symbolic, rhs: Array) -> Array:
        return _mapped(_solved)(pattern, self, rhs)


def _engine() -> types.ModuleType:
    return columns if backend.runs_scalar_loops() else levels


def _mapped(fn: Callable[..., T]) -> Callable[..., T]:
    """In lockstep, loops over single entries would no longer be one kernel."""
    return in_turn(fn) if backend.runs_scalar_loops() else fn


def _factorized(pattern: Symbolic, diagonal: Array, lower: Array, regularization: Array) -> LDL:
    def guarded(pivot: Array, magnitude: Array, sign: Array) -> Array:
        return sign * (jnp.abs(pivot) + regularization * magnitude)

    nodes, entries = len(diagonal) - pattern.root, len(pattern.columns)
    if entries:
        diagonal, lower = _engine().eliminated(pattern, diagonal, lower, guarded)
    root = _Root.of(diagonal[nodes:], lower[entries:]) if pattern.root else None
    return LDL(diagonal[:nodes], lower[:entries] / pick(diagonal, pattern.columns), root)


def _solved(pattern: Symbolic, factor: LDL, rhs: Array) -> Array:
    def substituted(x: Array, transposed: bool) -> Array:
        return _engine().substituted(pattern, lower, x, transposed) if len(lower) else x

    (pivots, lower, root), nodes = factor, len(factor.pivots)
    x = substituted(pick(rhs, pattern.order), False)
    x = x / pivots if root is None else jnp.append(x[:nodes] / pivots, root.solve(x[nodes:]))
    return pick(substituted(x, True), pattern.numbers)
