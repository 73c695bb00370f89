"""What a parameter's attributes ask of its value. CVXPY may have relied on any of them."""

from collections.abc import Iterator

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxsplit.core.inputs import NONNEGATIVE, NOT_NAN, Input, Requirement, is_traced
from jaxsplit.core.numerics import epsilon

_ROUNDINGS = 256  # by which a computed matrix may miss being semidefinite


def requirements(parameter: cp.Parameter) -> Iterator[Requirement]:
    """Each also takes a value with a batch axis."""
    attributes = parameter.attributes
    yield NONNEGATIVE if parameter.is_nonneg() else NOT_NAN
    if parameter.is_nonpos():
        yield Requirement("at most 0", lambda v: v <= 0)
    if attributes["PSD"]:
        yield Requirement("positive semidefinite", _is_semidefinite)
    if attributes["NSD"]:
        yield Requirement("negative semidefinite", lambda v: _is_semidefinite(-v))
    if attributes["bounds"] is not None:
        lower, upper = map(_as_bound, parameter.bounds or (), (-np.inf, np.inf))
        yield Requirement(
            "within its bounds",
            lambda v: (v >= lower.astype(v.dtype)) & (v <= upper.astype(v.dtype)),
        )
    if attributes["diag"]:
        yield Requirement("diagonal", lambda v: (v == 0) | np.eye(v.shape[-1], dtype=bool))
    if attributes["sparsity"]:
        pattern = _marked(parameter, parameter.sparse_idx)
        yield Requirement("zero outside its sparsity pattern", lambda v: (v == 0) | pattern)
    if attributes["integer"]:
        fractional = ~_marked(parameter, parameter.integer_idx)
        yield Requirement("integer", lambda v: (v == v.round()) | fractional)
    if attributes["boolean"]:
        others = ~_marked(parameter, parameter.boolean_idx)
        yield Requirement("0 or 1", lambda v: (v == 0) | (v == 1) | others)


def _is_semidefinite(matrix: Input) -> Input:
    values = (jnp if is_traced(matrix) else np).linalg.eigvalsh((matrix + matrix.mT) / 2)
    return values[..., 0] >= -_ROUNDINGS * epsilon(values) * values[..., -1]


def _as_bound(bound: Input, otherwise: float) -> np.ndarray:
    """CVXPY does not hold a parameter to a bound that is an expression."""
    if isinstance(bound, cp.Expression):
        return np.asarray(otherwise)
    return bound.toarray() if scipy.sparse.issparse(bound) else np.asarray(bound)


def _marked(parameter: cp.Parameter, index: Input) -> np.ndarray:
    """The index is a tuple with an array for each axis, or a list of places."""
    marks = np.zeros(parameter.shape or 1, bool)
    marks[index if isinstance(index, tuple) else tuple(np.transpose(index))] = True
    return marks.reshape(parameter.shape)
