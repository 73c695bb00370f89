"""An order of elimination that keeps the factor sparse. Runs on the host."""

import numpy as np

from jaxsplit.core.inputs import Input

_DENSE = 10  # times √size: minimum degree is quadratic in such a node's neighbours
_WIDEST = 6000  # nodes in a separator: its ordering would take seconds, and its factor not fit
_PEELINGS = 30  # of leaves, which hide how narrow a tree is


def fill_reducing(pattern: Input, is_positive: np.ndarray) -> np.ndarray | None:
    """The nodes of a symmetric SciPy pattern by minimum degree; None if it is hopeless."""
    degrees = np.diff(pattern.indptr)
    is_dense = degrees > _DENSE * len(degrees) ** 0.5
    dense, rest = np.flatnonzero(is_dense), np.flatnonzero(~is_dense)
    if not len(rest):
        return dense
    pattern = pattern[rest][:, rest]
    if _separator(pattern, is_positive[rest]) > _WIDEST:
        return None
    return np.r_[rest[_by_approximate_degree(pattern)], dense]


def _by_approximate_degree(pattern: Input) -> np.ndarray:
    """By COLAMD on a matrix with a row for each edge (Davis et al., 2004).

    SuperLU's own minimum degree takes a hundred times as long where there is much fill.
    """
    import scipy.sparse
    from scipy.sparse.linalg import spilu

    edges, size = scipy.sparse.triu(pattern, 1, "coo"), pattern.shape[0]
    own = size + np.arange(edges.nnz, dtype=np.int32)
    places, side = (np.tile(own, 2), np.r_[edges.row, edges.col]), size + edges.nnz
    # It orders only for a factorization, so it gets a square matrix, and drops all entries.
    incidence = scipy.sparse.csc_array((np.full(2 * edges.nnz, 1e-6), places), (side, side))
    square = incidence + scipy.sparse.eye_array(side, format="csc")
    options = {"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"}
    return np.argsort(spilu(square, 1, 1, None, "COLAMD", 0, 1, 1, options).perm_c[:size])


def _separator(pattern: Input, is_positive: np.ndarray) -> int:
    """About the most nodes that a sweep through the graph holds at once.

    Rows are not joined to each other, so the unknowns alone would do; and the other way round.
    """
    from scipy.sparse.csgraph import connected_components, dijkstra

    is_kept = np.ones(len(is_positive), bool)
    for _ in range(_PEELINGS):
        if min(is_positive[is_kept].sum(), is_kept.sum() // 2) <= _WIDEST:
            return 0
        if not (is_leaf := is_kept & (pattern @ is_kept.astype(pattern.dtype) < 2)).any():
            break
        is_kept &= ~is_leaf
    pattern, is_positive = pattern[is_kept][:, is_kept], is_positive[is_kept]
    parts = connected_components(pattern)[1]
    distances = dijkstra(pattern, indices=np.argmax(np.bincount(parts)[parts]), unweighted=True)
    is_reached = distances < np.inf
    levels = (distances[is_reached] // 2).astype(int)
    unknowns, total = np.bincount(levels, is_positive[is_reached]), np.bincount(levels)
    are_joined = pattern[is_positive][:, is_positive].nnz > 0
    return int((unknowns if are_joined else np.minimum(unknowns, total - unknowns)).max())
