"""The derivative of the minimiser of f + g, for smooth f, from its optimality conditions."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core import implicit
from jaxsplit.core.control import unless_mapped
from jaxsplit.core.numerics import positive_or
from jaxsplit.functions.base import Function
from jaxsplit.functions.separable import Separable
from jaxsplit.functions.smooth import LinearModel
from jaxsplit.linear import krylov
from jaxsplit.operators.dense import Dense


def minimizer(f: Function, g: Function, x: Array, trusted: Any = True) -> Array:
    """`x`, which minimises f + g, made differentiable in the leaves of both."""
    return implicit.root(_equations, (f, g), x, trusted)


def _equations(params: tuple[Function, Function], x: Array) -> implicit.Equations:
    f, g = params
    if isinstance(g, Separable):
        return _on_support(f, g, x)
    step = 1 / positive_or(f.lipschitz(x), 1)
    return implicit.Equations(
        lambda p, z: p[1].stationarity(z, p[0].gradient(z), step),
        functools.partial(krylov.for_derivative, krylov.cg if g.smooth else krylov.cgls),
    )


def _on_support(f: Function, g: Separable, x: Array) -> implicit.Equations:
    """Entries at a kink or bound stay there; the others keep the gradient at zero."""
    free = g.is_free(x)
    diagonal = f.summarized().hessian_diagonal()  # as in the solve, so that one pass serves both
    diagonal = jnp.broadcast_to(positive_or(1.0 if diagonal is None else diagonal, 1), x.shape)

    def residual(params: Any, z: Array) -> Array:
        f, g = params
        point = jnp.where(free, z, g.pinned(z))
        return jnp.where(free, f.gradient(point) + g.slope_where_free(point), z - point)

    def invert(apply: implicit.Map, rhs: Array) -> tuple[Array, Array]:
        on_free = jnp.where(free, rhs, 0)
        if isinstance(f, LinearModel) and isinstance(f.A, Dense) and f.A.narrow_widths(x):
            vectors = g.curvature(x), free, diagonal, on_free
            dz, ok = _solve_on_columns(f.A, f.loss_curvature(f.A(x)), vectors)
        else:
            dz, ok = krylov.for_derivative(krylov.cg, apply, on_free, lambda r: r / diagonal)
        return jnp.where(free, dz, rhs), ok

    return implicit.Equations(residual, invert)


def _solve_masked(A: Any, loss_curvature: Array, vectors: Any) -> tuple[Array, Array]:
    curvature, free, diagonal, rhs = vectors

    def apply(v: Array) -> Array:
        return jnp.where(free, A.adjoint(loss_curvature * A(v)) + curvature * v, 0)

    return krylov.for_derivative(krylov.cg, apply, rhs, lambda r: r / diagonal)


def _solve_gathered(A: Dense, loss_curvature: Array, vectors: Any) -> tuple[Array, Array]:
    _, free, _, rhs = vectors
    widths = A.narrow_widths(rhs)

    def within(width: int) -> tuple[Array, Array]:
        indices = A.top_columns(free, width)
        columns, _ = A.columns(indices, rhs.dtype)
        dz, ok = _solve_masked(columns, loss_curvature, [vector[indices] for vector in vectors])
        return jnp.zeros_like(rhs).at[indices].set(dz), ok

    branches: list[Any] = [functools.partial(within, width) for width in widths]
    branches.append(lambda: _solve_masked(A, loss_curvature, vectors))
    return lax.switch(jnp.sum(jnp.sum(free) > jnp.array(widths)), branches)


# Lanes share one product with the whole matrix, which beats gathering columns for each.
_solve_on_columns = unless_mapped(_solve_gathered, _solve_masked)
