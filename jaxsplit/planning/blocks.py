"""Terms that touch one block alone: as functions of that block, and again of all of x."""

from typing import cast

import jax.numpy as jnp
from jax import Array

from jaxsplit.core.inputs import Shape
from jaxsplit.functions import named
from jaxsplit.functions.affine import Linear
from jaxsplit.functions.base import Function
from jaxsplit.functions.separable import Separable, SquaredDistance
from jaxsplit.functions.smooth import LinearModel
from jaxsplit.functions.sums import Term
from jaxsplit.operators import sparse
from jaxsplit.operators.base import Basis, Operator, size_of
from jaxsplit.operators.dense import Dense, Matrix
from jaxsplit.operators.diagonal import Identity
from jaxsplit.operators.named import BlockRow

_MOST_FILLED = 2  # times the entries given, for a dense matrix that takes in identities and zeros


def _holder(term: Term) -> Term | LinearModel:
    """The function whose operator meets x."""
    return term.h if term.A is None and term.b is None and isinstance(term.h, LinearModel) else term


def row_of(term: Term) -> BlockRow | None:
    return A if isinstance(A := _holder(term).A, BlockRow) else None


def _with_operator(term: Term, A: Operator | None) -> Term:
    return term.replace(A=A) if _holder(term) is term else term.replace(h=term.h.replace(A=A))


def name_of(term: Term) -> str | None:
    """Of its block, if it has only one."""
    return row.names[0] if (row := row_of(term)) is not None and len(row.names) == 1 else None


def of_block(term: Term) -> Term:
    (A,) = cast(BlockRow, row_of(term)).operators
    return _with_operator(term, None if isinstance(A, Identity) and _holder(term) is term else A)


def operator_on_x(A: Operator | None, like: Term) -> Operator:
    """For the block that `like` touches."""
    row = cast(BlockRow, row_of(like))
    assert row.blocks is not None
    return as_matrix(row.replace(operators=(A or Identity(),)).laid_out(row.blocks))


def all_names(like: Term) -> list[str]:
    return [name for name, _ in cast(BlockRow, row_of(like)).blocks or ()]


def _place(term: Term) -> tuple[tuple[Shape, ...], int]:
    row = cast(BlockRow, row_of(term))
    return row.shapes, all_names(term).index(row.names[0])


def zero_thresholds(term: Function, like: Array) -> Array:
    """As the function's own; for a term on one block, 0 in the others."""
    if not (isinstance(term, Term) and name_of(term)):
        return term.zero_thresholds(like)
    (shapes, index), own = _place(term), of_block(term)
    h = own.h if own.A is None and own.b is None else own
    return named.padded(h.zero_thresholds(jnp.zeros_like(like, shape=shapes[index])), shapes, index)


def smooth_on_x(h: Function, like: Term) -> Function:
    """A quadratic stays diagonal, and a fit a fit."""
    place = _place(like)
    if isinstance(h, Linear):
        return h.replace(c=named.padded(h.c, *place))
    if isinstance(h, SquaredDistance):
        return h.replace(
            center=named.padded(h.center, *place), weight=named.padded(h.weight, *place)
        )
    h = h if isinstance(h, Term | LinearModel) else Term(h)
    return h.replace(A=operator_on_x(h.A, like))


def block_sum(like: Term, *functions: Function) -> Function:
    return named.BlockSum(functions, cast(BlockRow, row_of(like)).shapes)


def entrywise_sum(like: Term, *functions: Separable) -> Function:
    return named.entrywise(functions, cast(BlockRow, row_of(like)).shapes)


def with_matrix(term: Term) -> Term:
    return term if (row := row_of(term)) is None else _with_operator(term, as_matrix(row))


def as_matrix(row: BlockRow) -> Operator:
    """Matrices side by side are one, which has a working set and sparse factors."""
    matrices = [A for A in row.operators if isinstance(A, Matrix) and not A.distributed]
    others = [A for A in row.operators if not isinstance(A, Matrix) or A.distributed]
    shape = row.out_shape or ()
    if not matrices or len(shape) > 1 or any(A.spectrum(Basis.ENTRIES) is None for A in others):
        return row
    like = jnp.zeros((), jnp.result_type(*(A.A for A in matrices)))
    if any(isinstance(A, sparse.Sparse) for A in matrices):
        each = zip(row.in_order(), map(size_of, row.shapes), strict=True)
        return sparse.side_by_side(list(each), shape[0]) or row
    is_filled = row.in_shape[0] <= _MOST_FILLED * sum(A.in_shape[0] for A in matrices)
    return Dense(row.to_matrix(like)) if is_filled else row
