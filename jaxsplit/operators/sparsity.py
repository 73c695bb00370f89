"""Where operators have entries, as SciPy matrices on the host."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from jaxsplit.core.inputs import Input, Shape, is_traced
from jaxsplit.operators import detection
from jaxsplit.operators.base import Adjoint, Operator, Product, Scaled, Sum, output_shape, size_of
from jaxsplit.operators.build import MatrixFree, Stack
from jaxsplit.operators.dense import Dense
from jaxsplit.operators.diagonal import Diagonal, Identity, Reshape, Slice
from jaxsplit.operators.imaging import Convolution, FiniteDifference
from jaxsplit.operators.named import BlockRow
from jaxsplit.operators.sparse import Sparse

_MAX_ENTRIES = 1 << 24  # of a pattern that is larger than what the operator stores
_MAX_DENSE_WORK = 1e9  # in eliminating a dense block: beyond it, LAPACK is the better choice


def pattern(A: Operator, shape: Shape) -> Input:
    """For arguments of `shape`, flattened. None if it is traced, unknown or far from sparse."""
    import scipy.sparse

    size = size_of(shape)
    match A:
        case Identity() | Diagonal() | Reshape():
            return _band(size, size, [0])
        case Slice():
            return _band(size_of(A.out_shape), size, [A.start])
        case Scaled():
            return pattern(A.operator, shape)
        case Sparse() if not is_traced(A.rows, A.cols, A.starts):
            used = int(np.asarray(A.starts)[-1])
            places = np.asarray(A.rows)[:used], np.asarray(A.cols)[:used]
            stored = scipy.sparse.csr_array((np.ones(used, bool), places), A.shape)
            return _on_axes([stored, *(_band(side, side, [0]) for side in A.trailing)])
        case Dense() if A.A.size * A.rank_bound <= _MAX_DENSE_WORK and not A.sharded:
            full = scipy.sparse.csr_array(np.ones(A.A.shape, bool))
            return _on_axes([full, *(_band(side, side, [0]) for side in A.trailing)])
        case FiniteDifference():
            return _stacked([_of_differences(A, axis) for axis in A.axes])
        case Convolution():
            return _of_convolution(A)
        case MatrixFree():
            return detection.pattern(A)
        case BlockRow():
            return pattern(A.expanded(), shape)
        case Stack():
            return _stacked([pattern(part, shape) for part in A.operators])
        case Adjoint():
            found = pattern(A.operator, output_shape(A, shape))
            return None if found is None else found.T.tocsr()
        case Product() | Sum() if (right := pattern(A.right, shape)) is not None:
            left = pattern(A.left, shape if isinstance(A, Sum) else output_shape(A.right, shape))
            if left is None or isinstance(A, Sum):
                return None if left is None else left + right
            terms = np.diff(right.indptr)[left.indices].sum(dtype=float)
            return left @ right if terms <= max(_MAX_ENTRIES, left.nnz, right.nnz) else None
    return None


def _of_differences(A: FiniteDifference, axis: int) -> Input:
    import scipy.sparse

    parts, side = [_band(side, side, [0]) for side in A.shape], A.shape[axis]
    kept = scipy.sparse.diags_array((np.arange(side) < side - A.order) | A.periodic, dtype=bool)
    parts[axis] = kept.tocsr() @ _band(side, side, range(A.order + 1), A.periodic)
    return _on_axes(parts)


def _of_convolution(A: Convolution) -> Input:
    if A.kernel.size * size_of(A.shape) > _MAX_ENTRIES:
        return None
    widths = (1,) * (len(A.shape) - A.kernel.ndim) + A.kernel.shape
    offsets = (A.centered * (width // 2) - np.arange(width) for width in widths)
    each = zip(A.shape, offsets, strict=True)
    return _on_axes([_band(side, side, own, A.boundary == "periodic") for side, own in each])


def _band(height: int, width: int, offsets: Input, wraps: bool = False) -> Input:
    import scipy.sparse

    rows = np.repeat(np.arange(height), len(offsets))
    columns = rows + np.tile(offsets, height)
    kept = wraps | (columns >= 0) & (columns < width)
    places = rows[kept], columns[kept] % width
    return scipy.sparse.csr_array((np.ones(kept.sum(), bool), places), (height, width))


def _on_axes(parts: Sequence[Input]) -> Input:
    """Of the map that applies each to an axis of its own."""
    import scipy.sparse

    if parts[1:] and math.prod(part.nnz for part in parts) > _MAX_ENTRIES:
        return None
    return functools.reduce(lambda a, b: scipy.sparse.kron(a, b, "csr").astype(bool), parts)


def _stacked(parts: Sequence[Input]) -> Input:
    import scipy.sparse

    return None if any(part is None for part in parts) else scipy.sparse.vstack(parts, "csr")
