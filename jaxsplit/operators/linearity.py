"""Whether the operators that a user has written are linear."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core.inputs import PyTree
from jaxsplit.core.numerics import reduce_together, short_sum
from jaxsplit.core.pytree import nodes
from jaxsplit.operators.base import Operator
from jaxsplit.operators.build import MatrixFree
from jaxsplit.operators.eigenvalues import probe

_TERMS = 4  # each costs a product; with fewer, a median of few entries often adds up by chance
_FAR = 2.0**20  # shows clipping and weak curvature; a larger factor could overflow
_SLACK = 1e-2  # leaves room for a map that holds an iterative solve or 16-bit products


def conditions(problem: PyTree, like: Array) -> dict[str, Array]:
    """Whether each holds, by the message for when it does not."""
    found: dict[str, Array] = {}
    for A in nodes(lax.stop_gradient(problem)):
        if isinstance(A, Operator) and _is_users(A):
            message = (
                f"{type(A).__name__} must be linear, and this map is not. Give a constant term as "
                "b, as in h.of(A, b), and write a nonlinear model as Smooth(fn)"
            )
            found[message] = found.get(message, True) & _is_linear(A, like)
    return found


def _is_users(A: Operator) -> bool:
    return isinstance(A, MatrixFree) or type(A).__call__ is not Operator.__call__


def _is_linear(A: Operator, like: Array) -> Array:
    """By A(0) = 0, and Σ A(uᵢ) = −A(−c Σ uᵢ)/c. NaN is left for the solve to report."""
    us = probe(jnp.zeros_like(like, shape=(_TERMS, *(A.in_shape or like.shape))))
    images = jax.vmap(A)(jnp.stack([0 * us[0], -_FAR * short_sum(us), *us]))
    at_zero, far, terms = images[0], images[1], images[2:]
    sizes = jnp.abs(at_zero), jnp.abs(short_sum(terms) + far / _FAR), short_sum(jnp.abs(terms))
    offset, error, size = reduce_together(maxima=[jnp.where(s < jnp.inf, s, 0) for s in sizes])
    return (offset == 0) & (error <= _SLACK * size)
