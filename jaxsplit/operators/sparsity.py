"""Where operators have entries, as SciPy matrices on the host."""

from collections.abc import Sequence

import numpy as np

from jaxsplit.core.inputs import Input, Shape, is_traced
from jaxsplit.operators.base import Adjoint, Operator, Product, Scaled, Sum, output_shape, size_of
from jaxsplit.operators.build import Stack
from jaxsplit.operators.diagonal import Diagonal, Identity, Reshape, Slice
from jaxsplit.operators.imaging import FiniteDifference
from jaxsplit.operators.sparse import Sparse

_MAX_ENTRIES = 1 << 25  # of a product's pattern


def of_normal_matrix(factors: Sequence[Operator], squares: Sequence[Operator], size: int) -> Input:
    """The pattern of Σ AᵀA + Σ (Q + Qᵀ); None if it is traced, unknown or far from sparse."""
    import scipy.sparse

    total = scipy.sparse.eye_array(size, format="csr")
    for index, A in enumerate([*factors, *squares]):
        if (found := _pattern(A, (size,))) is None:
            return None
        if index >= len(factors):
            total = total + found + found.T
        elif np.sum(np.diff(found.indptr).astype(float) ** 2) > _MAX_ENTRIES:
            return None
        else:
            total = total + found.T @ found
    return total


def _pattern(A: Operator, shape: Shape) -> Input:
    import scipy.sparse

    size = size_of(shape)
    match A:
        case Identity() | Diagonal() | Reshape():
            return scipy.sparse.eye_array(size, format="csr")
        case Slice():
            return scipy.sparse.eye_array(size_of(A.out_shape), size, k=A.start, format="csr")
        case Scaled():
            return _pattern(A.operator, shape)
        case Sparse() if not (A.trailing or is_traced(A.rows, A.cols, A.starts)):
            used = int(np.asarray(A.starts)[-1])
            where = np.asarray(A.rows)[:used], np.asarray(A.cols)[:used]
            return scipy.sparse.csr_array((np.ones(used), where), A.shape)
        case FiniteDifference() if len(A.shape) == 1 and size > A.order:
            rows = np.repeat(np.arange(size if A.periodic else size - A.order), A.order + 1)
            cols = (rows + np.arange(len(rows)) % (A.order + 1)) % size
            return scipy.sparse.csr_array((np.ones(len(rows)), (rows, cols)), (size, size))
        case Adjoint():
            found = _pattern(A.operator, output_shape(A, shape))
            return None if found is None else found.T.tocsr()
        case Product() | Sum():
            right = _pattern(A.right, shape)
            left = _pattern(A.left, shape if isinstance(A, Sum) else output_shape(A.right, shape))
            if left is None or right is None:
                return None
            return left + right if isinstance(A, Sum) else left @ right
        case Stack():
            parts = [_pattern(part, shape) for part in A.operators]
            return None if any(p is None for p in parts) else scipy.sparse.vstack(parts, "csr")
    return None
