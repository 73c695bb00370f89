"""The numbers of a sparse factor, and solves with it."""

import functools
import types
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core import control
from jaxsplit.core.inputs import Numeric
from jaxsplit.core.lanes import in_turn
from jaxsplit.core.numerics import real_scalar
from jaxsplit.linear.sparse import columns, levels
from jaxsplit.linear.sparse.symbolic import Schedule, Symbolic
from jaxsplit.operators.dense import pick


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


class _Factor(NamedTuple):
    pivots: Array  # of the columns before the root
    lower: Array
    root: _Root | None


class LDL(NamedTuple):
    """A factor for each kind of device. Only that for the one which runs the program is real."""

    by_columns: _Factor
    by_levels: _Factor | None

    @classmethod
    def of(
        cls, pattern: Symbolic, entries: Array, diagonal: Array, regularization: Numeric
    ) -> "LDL":
        """For the matrix with `entries` at `pattern.places`, plus a diagonal.

        Each pivot keeps its sign, and grows by the share `regularization` of its terms.
        So rounding never breaks the factorization, but a solution needs refining.
        """
        share, schedule = real_scalar(regularization, diagonal), pattern.schedule

        # In lockstep, loops over single entries would no longer be one kernel.
        def on_cpu() -> _Factor:
            return in_turn(_factorized)(pattern.replace(schedule=None), entries, diagonal, share)

        if schedule is None:
            return cls(on_cpu(), None)
        moved = pick(jnp.append(entries, jnp.zeros_like(share)), schedule.sources)
        first = control.traced_once(on_cpu)
        second = control.traced_once(lambda: _factorized(schedule, moved, diagonal, share))
        return control.by_device(
            lambda: cls(first(), control.blank(second, entries)),
            lambda: cls(control.blank(first, entries), second()),
        )

    def solve(self, pattern: Symbolic, rhs: Array) -> Array:
        def on_cpu() -> Array:
            return in_turn(_solved)(pattern.replace(schedule=None), self.by_columns, rhs)

        if (schedule := pattern.schedule) is None or (factor := self.by_levels) is None:
            return on_cpu()
        return control.by_device(on_cpu, lambda: _solved(schedule, factor, rhs))


def _engine(plan: Symbolic | Schedule) -> tuple[types.ModuleType, Symbolic]:
    return (levels, plan.pattern) if isinstance(plan, Schedule) else (columns, plan)


def _factorized(
    plan: Symbolic | Schedule, entries: Array, diagonal: Array, share: Array
) -> _Factor:
    def guarded(pivot: Array, magnitude: Array, sign: Array) -> Array:
        return sign * (jnp.abs(pivot) + share * magnitude)

    (engine, pattern), size = _engine(plan), len(diagonal)
    diagonal, lower = entries[:size] + pick(diagonal, pattern.order), entries[size:]
    nodes, count = size - pattern.root, len(pattern.columns)
    if count:
        diagonal, lower = engine.eliminated(plan, diagonal, lower, guarded)
    root = _Root.of(diagonal[nodes:], lower[count:]) if pattern.root else None
    return _Factor(diagonal[:nodes], lower[:count] / pick(diagonal, pattern.columns), root)


def _solved(plan: Symbolic | Schedule, factor: _Factor, rhs: Array) -> Array:
    def substituted(x: Array, transposed: bool) -> Array:
        return engine.substituted(plan, lower, x, transposed) if len(lower) else x

    (engine, pattern), (pivots, lower, root), nodes = _engine(plan), factor, len(factor.pivots)
    x = substituted(pick(rhs, pattern.order), False)
    x = x / pivots if root is None else jnp.append(x[:nodes] / pivots, root.solve(x[nodes:]))
    return pick(substituted(x, True), pattern.numbers)
