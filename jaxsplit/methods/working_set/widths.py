"""The numbers of columns for which each engine is compiled.

Shapes are static, so each width adds to the compile time, and has to repay it.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxsplit.core import backend
from jaxsplit.core.inputs import Numeric
from jaxsplit.methods.working_set.model import Model
from jaxsplit.operators.dense import Dense

_ALWAYS_PIVOT_RANK = 128  # up to here a pivot costs no more than a first-order step
_MAX_PIVOT_WIDTH = 512


class Tier(NamedTuple):
    """A width for conjugate gradients."""

    width: int
    dtype: Any
    spare: Numeric  # it suits a round if it holds the free entries and this many newcomers


def _rank(A: Any) -> int:
    return min(A.out_shape + A.in_shape)


def always_pivots(A: Any) -> bool:
    return isinstance(A, Dense) and not A.distributed and _rank(A) <= _ALWAYS_PIVOT_RANK


def wide_pivot(A: Any) -> int:
    """The most columns that pivoting takes; 0 if it takes none."""
    # Taking over from conjugate gradients, it must hold their less sparse iterate.
    wanted = _rank(A) * 5 // 4 + 32 if always_pivots(A) else 4 * _rank(A)
    return 0 if A.distributed else min(A.in_shape[0], wanted, _MAX_PIVOT_WIDTH)


def narrow_pivot(model: Model) -> int:
    """A width for small supports, where the wide one would dwarf the rest of the solve; or 0."""
    A = model.A
    if always_pivots(A):
        width = 40
    elif isinstance(A, Dense) and model.g.convex and _rank(A) <= _MAX_PIVOT_WIDTH:
        width = 96
    else:
        return 0
    return width if wide_pivot(A) >= 1.5 * width else 0


def tiers(model: Model, free: Array, lanes: bool) -> list[Tier]:
    """From narrow to wide, given the number of free entries."""
    A, size, dtype = model.A, len(model.x), model.x.dtype
    bulk, rank = backend.bulk_dtype(dtype, A.A.size), _rank(A)
    if always_pivots(A) and wide_pivot(A) == size:
        return []
    widths = [] if lanes or always_pivots(A) else A.narrow_widths(model.x)
    # On few columns steps are cheap, and at full precision they also give Ax for free.
    found = [
        Tier(width, dtype, free // 2 + 1) if width < rank else Tier(width, bulk, free // 8 + 1)
        for width in widths
    ]
    if found and isinstance(A, Dense):
        if model.g.convex and rank > _MAX_PIVOT_WIDTH:  # for last rounds, and along a path
            found.insert(0, Tier(rank // 6, dtype, size))
        elif model.g.levels_off and rank in widths:  # saddles take hundreds of steps
            found.insert(-1, Tier(rank * 3 // 5, bulk, free // 2 + 1))
    return [*found, Tier(size, bulk, 0)]
