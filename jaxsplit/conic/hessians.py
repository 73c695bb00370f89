"""The Hessian of smooth terms in parts: constant operators, a diagonal, and weighted rows."""

from collections.abc import Sequence
from typing import TypeGuard

import jax.numpy as jnp
from jax import Array

from jaxsplit.conic.piecewise import Smoothly, after
from jaxsplit.functions.base import Function
from jaxsplit.functions.separable import Separable
from jaxsplit.functions.smooth import LinearModel, Quadratic
from jaxsplit.linear.sparse.layout import NewtonTerms
from jaxsplit.operators.base import Basis, Operator


def is_rows(h: Function) -> TypeGuard[LinearModel]:
    return isinstance(h, LinearModel) and h.has_separable_loss and not is_diagonal(h)


def is_diagonal(h: Function) -> bool:
    inside = h.Q if isinstance(h, Quadratic) else h.A if isinstance(h, LinearModel) else None
    if isinstance(h, LinearModel) and not h.has_separable_loss:
        return False
    return (
        isinstance(h, Separable)
        or inside is not None
        and inside.spectrum(Basis.ENTRIES) is not None
    )


def has_parts(smooth: Sequence[Smoothly]) -> bool:
    return all(isinstance(h, Quadratic) or is_rows(h) or is_diagonal(h) for h, _ in smooth)


def blocks_of(smooth: Sequence[Smoothly], rows: Sequence[Operator]) -> NewtonTerms:
    """With the rows of linear models after the given ones."""
    hessians = [
        S.H @ h.as_quadratic().P @ S
        for h, S in smooth
        if isinstance(h, Quadratic) and not is_diagonal(h)
    ]
    return NewtonTerms(hessians, [*rows, *(after(h.A, S) for h, S in smooth if is_rows(h))])


def varying_parts(smooth: Sequence[Smoothly], z: Array) -> tuple[Array, list[Array]]:
    """The diagonal, and the weights of each linear model's rows."""
    diagonal, weights = jnp.zeros_like(z), []
    for h, S in smooth:
        if is_rows(h):
            image = h.A(S(z))
            weights.append(jnp.broadcast_to(h.loss_curvature(image), image.shape).ravel())
        elif is_diagonal(h):
            diagonal += S.adjoint(h.hessian_product(S(z), jnp.ones_like(S(z))))
    return diagonal, weights
