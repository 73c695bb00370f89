"""Find the pattern of a user's linear function from a few dozen products, if it is sparse.

Columns are dealt into groups at random. Where a row has only one entry in a group, the products
with three differently weighted sums of the group's columns give its value and its place.
"""

import jax
import numpy as np

from jaxsplit.core.closures import LinearMap
from jaxsplit.core.inputs import Input, is_traced
from jaxsplit.core.jaxprs import outside_traces
from jaxsplit.operators.base import Operator, size_of
from jaxsplit.operators.build import MatrixFree

_GROUPS = 16  # more would find longer rows, and take more products for short ones
_MAX_ROUNDS = 12
_MAX_SIDE = 1 << 21  # a round holds 48 vectors so long
_NOISE = 32  # roundings of a row's largest terms, below which nothing is told from zero


def pattern(A: MatrixFree) -> Input:
    """As a SciPy matrix. None unless its rows, or its columns, have about ten entries or fewer."""
    sides = size_of(A.out_shape), size_of(A.in_shape)
    if is_traced(A) or A.is_complex or max(sides) > _MAX_SIDE:
        return None
    assert isinstance(A.fn, LinearMap)
    with outside_traces():
        if sides[0] >= sides[1]:
            return _by_rows(A, A.fn.dtype)
        found = _by_rows(A.H, A.fn.dtype)
        return None if found is None else found.T.tocsr()


def _by_rows(A: Operator, dtype: np.dtype) -> Input:
    import scipy.sparse

    rng, height, width = np.random.default_rng(0), size_of(A.out_shape), size_of(A.in_shape)
    found, slots = scipy.sparse.csr_array((height, width)), -(-width // _GROUPS)
    kinds = np.stack([np.ones(slots), np.arange(slots) / slots, rng.uniform(-1, 1, slots)])
    products = jax.jit(lambda A, probes: jax.lax.map(A, probes))  # a callback may not take vmap
    for _ in range(_MAX_ROUNDS):
        dealt = rng.permutation(slots * _GROUPS)
        slot, group = np.divmod(np.argsort(dealt)[:width], _GROUPS)
        probes = (kinds[:, None, slot] * (group == np.c_[:_GROUPS])).reshape(-1, width)
        mapped = products(A, probes.astype(dtype).reshape(-1, *A.in_shape or ()))
        images = np.asarray(mapped).reshape(-1, height)
        noise = _NOISE * np.finfo(images.dtype).eps * np.abs(images).max(0)
        sums, places, checks = (images - (found @ probes.T).T).reshape(3, _GROUPS, height)
        groups, rows = np.nonzero(np.maximum(np.abs(sums), np.abs(checks)) > noise)
        sums, places, checks = (each[groups, rows] for each in (sums, places, checks))
        slot = np.rint(slots * places / np.where(sums == 0, np.inf, sums))
        slot = slot.clip(0, slots - 1).astype(int)
        columns = dealt[slot * _GROUPS + groups]
        misfit = np.abs([places, checks] - sums * kinds[1:, slot]).max(0)
        is_alone = (misfit <= noise[rows]) & (columns < width)
        entries = sums[is_alone], (rows[is_alone], columns[is_alone])
        found += scipy.sparse.csr_array(entries, found.shape)
        if is_alone.all():
            return found.astype(bool) if np.isfinite(noise).all() else None
        if is_alone.mean() < 0.1:
            break
    return None
