"""An order of elimination that keeps the factor sparse. Runs on the host."""

import numpy as np

from jaxsplit.core.inputs import Input

_DENSE = 10  # times √size: minimum degree is quadratic in such a node's neighbours
_WIDEST = 6000  # nodes in a separator: its ordering would take seconds, and its factor not fit
_PEELINGS = 30  # of leaves, which hide how narrow a tree is


def fill_reducing(pattern: Input, is_positive: np.ndarray) -> np.ndarray | None:
    """The nodes of a symmetric SciPy pattern by minimum degree; None if it is hopeless."""
    dense, rest = _dense_and_others(pattern)
    if not len(rest):
        return dense
    pattern = pattern[rest][:, rest]
    if _separator(pattern, is_positive[rest]) > _WIDEST:
        return None
    return np.r_[rest[_by_approximate_degree(pattern)], dense]


def dissection(pattern: Input) -> np.ndarray:
    """The nodes by nested dissection (George, 1973): a chain's tree is then of logarithmic height.

    Each part is cut at the middle level of a sweep from one of its ends, all parts at once.
    """
    from scipy.sparse.csgraph import connected_components, dijkstra

    dense, left = _dense_and_others(pattern)
    cuts = [dense]
    while len(left) and len(cuts) < 2 * pattern.shape[0].bit_length():  # a clique never halves
        graph = pattern[left][:, left]
        parts = connected_components(graph)[1]
        _, ends, sizes = np.unique(parts, return_index=True, return_counts=True)
        for _ in range(2):
            levels = dijkstra(graph, indices=ends, unweighted=True, min_only=True)
            rising, lasts = np.lexsort((levels, parts)), np.cumsum(sizes) - 1
            ends = rising[lasts]
        middle = np.minimum(levels[rising[lasts - sizes // 2]], levels[ends] - 1)[parts]
        is_cut = (levels == middle) & (graph @ (levels > middle) > 0) | (sizes == 1)[parts]
        cuts.append(left[is_cut])
        left = left[~is_cut]
    return np.concatenate([left, *cuts[::-1]])


def _dense_and_others(pattern: Input) -> tuple[np.ndarray, np.ndarray]:
    degrees = np.diff(pattern.indptr)
    is_dense = degrees > _DENSE * len(degrees) ** 0.5
    return np.flatnonzero(is_dense), np.flatnonzero(~is_dense)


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
