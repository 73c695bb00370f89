"""Which engines a round may use, and on how many columns.

Shapes are static, so each width adds to the compile time, and has to repay it.
"""

from typing import NamedTuple

from jax import Array
from jax.typing import DTypeLike

from jaxsplit.core import backend
from jaxsplit.core.pytree import nodes
from jaxsplit.functions.blocks import Blocks
from jaxsplit.functions.penalties import Penalty
from jaxsplit.methods.working_set.model import QuadraticModel, is_entrywise
from jaxsplit.operators.dense import Dense, Matrix, worth_gathering

_ALWAYS_PIVOT_RANK = 128  # up to here a pivot costs no more than a first-order step
_MAX_PIVOT_WIDTH = 512  # beyond it the inverse leaves the cache, and a pivot costs many CG steps
_NARROW_PIVOT, _NARROW_TAKEOVER = 40, 96  # hold most supports on real data, alone and after CG
_NARROW_GAIN = 1.5  # how much wider the wide pivot must be for a narrow one to repay compiling
_PIVOT_NEWCOMERS = 16  # with fewer places to spare, rounds would only swap a few columns


class Tier(NamedTuple):
    """A width for an engine."""

    width: int
    dtype: DTypeLike
    spare: Array | int  # it suits a round if it holds the free entries and this many newcomers
    is_rare: bool = False  # whether most solves never reach it


def always_pivots(A: Matrix) -> bool:
    return isinstance(A, Dense) and not A.distributed and A.rank_bound <= _ALWAYS_PIVOT_RANK


def pivots_on_all(A: Matrix) -> bool:
    return always_pivots(A) and _widest_pivot(A) == A.in_shape[0]


def _widest_pivot(A: Matrix) -> int:
    # A unique solution has at most `rank` nonzeros. Taking over from conjugate gradients,
    # pivoting must hold their less sparse iterate.
    wanted = A.rank_bound * 5 // 4 + 32 if always_pivots(A) else 4 * A.rank_bound
    return 0 if A.distributed else min(A.in_shape[0], wanted, _MAX_PIVOT_WIDTH)


def for_pivoting(model: QuadraticModel, free: Array, lockstep: bool) -> list[Tier]:
    """From narrow to wide, given the number of free entries."""
    if not is_entrywise(model.A, model.g):
        return []
    A, dtype, widest = model.A, model.x.dtype, _widest_pivot(model.A)
    found = [Tier(widest, dtype, _PIVOT_NEWCOMERS)] if widest else []
    may_take_over = isinstance(A, Dense) and model.g.convex and A.rank_bound <= _MAX_PIVOT_WIDTH
    narrow = _NARROW_PIVOT if always_pivots(A) else _NARROW_TAKEOVER
    if not lockstep and (always_pivots(A) or may_take_over) and widest >= _NARROW_GAIN * narrow:
        found.insert(0, Tier(narrow, dtype, free // 2 + 1))
    return [tier._replace(is_rare=not always_pivots(A)) for tier in found]


def for_gradients(model: QuadraticModel, free: Array, lockstep: bool) -> list[Tier]:
    """From narrow to wide. A narrow tier is left when the support could soon grow by half."""
    A, size, dtype = model.A, len(model.x), model.x.dtype
    bulk, rank = backend.bulk_dtype(dtype, A.A.size), A.rank_bound
    if not is_entrywise(model.A, model.g):
        return [*([] if lockstep else _for_blocks(model, free)), Tier(size, bulk, 0)]
    if pivots_on_all(A):
        return []
    widths = [] if lockstep or always_pivots(A) else worth_gathering(A, model.x)
    # On few columns steps are cheap, and at full precision they also give Ax for free.
    found = [
        Tier(width, dtype, free // 2 + 1) if width < rank else Tier(width, bulk, free // 8 + 1)
        for width in widths
    ]
    if found and not isinstance(A, Dense) and rank > _MAX_PIVOT_WIDTH:
        found.insert(0, Tier(rank // 12, dtype, free // 2 + 1))  # few entries fit few columns
    elif found and isinstance(A, Dense):
        if model.g.convex and rank > _MAX_PIVOT_WIDTH:  # for last rounds, and along a path
            found[:1] = Tier(rank // 6, dtype, size), found[0]._replace(width=rank // 3)
        elif model.g.levels_off and rank in widths:  # saddles take hundreds of steps
            found.insert(-1, Tier(rank * 3 // 5, bulk, free // 2 + 1))
    is_sparse = any(isinstance(node, Penalty) for node in nodes(model.g))
    return [*found, Tier(size, bulk, 0, is_rare=is_sparse and rank in widths)]


def _for_blocks(model: QuadraticModel, free: Array) -> list[Tier]:
    """Rising fourfold, so that at least a sixth of the gathered columns is in use."""
    spare = free // 2 + (model.g.largest() if isinstance(model.g, Blocks) else 1)
    widths = (128, 512, 2048) if isinstance(model.A, Dense) else ()
    return [Tier(width, model.x.dtype, spare) for width in widths if 2 * width <= len(model.x)]
