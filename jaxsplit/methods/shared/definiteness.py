"""Checks on the operators that methods take as parameters."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core.numerics import epsilon, norm
from jaxsplit.operators.base import Basis, Operator
from jaxsplit.operators.eigenvalues import largest_eigenvalue, probe, smallest_eigenvalue


def check_square(operator: Operator | None, like: Array, name: str) -> None:
    if operator is not None and not operator.in_shape == operator.out_shape in (None, like.shape):
        raise ValueError(
            f"{name} must map shape {like.shape} to itself, but maps {operator.in_shape} "
            f"to {operator.out_shape}"
        )


def is_positive(operator: Operator, like: Array, *, definite: bool) -> Array:
    """Whether it is self-adjoint and positive definite, or semidefinite up to rounding."""
    operator, like = lax.stop_gradient((operator, like))
    rounding, v = epsilon(like) ** 0.5, probe(like)
    symmetric = norm(operator(v) - operator.adjoint(v)) <= rounding * norm(operator(v))
    spectrum = operator.spectrum(Basis.ENTRIES)
    if spectrum is not None:
        lowest, highest = jnp.min(jnp.real(spectrum)), jnp.max(jnp.abs(spectrum))
    else:
        lowest, highest = smallest_eigenvalue(operator, like), largest_eigenvalue(operator, like)
    return symmetric & (lowest > 0 if definite else lowest >= -rounding * jnp.abs(highest))
