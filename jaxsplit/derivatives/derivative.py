"""The derivative of a solution, from the conditions that make it optimal."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.conic import newton
from jaxsplit.conic.piecewise import Piecewise
from jaxsplit.core import control, implicit
from jaxsplit.core.implicit import Trust
from jaxsplit.core.inputs import Numeric, PyTree
from jaxsplit.core.lanes import unless_mapped
from jaxsplit.core.numerics import geometric_mean, positive_or
from jaxsplit.derivatives import active_set
from jaxsplit.functions.base import Function
from jaxsplit.functions.separable import Separable
from jaxsplit.functions.smooth import LinearModel
from jaxsplit.linear import krylov
from jaxsplit.linear.equilibration import power_of_two
from jaxsplit.operators.base import Operator
from jaxsplit.operators.dense import Dense, worth_gathering
from jaxsplit.problems.base import Problem
from jaxsplit.problems.composite import Composite
from jaxsplit.problems.state import Point, State
from jaxsplit.problems.units import gain, natural_rho, units_to_solve_in

ByEquations: TypeAlias = tuple[Callable[[PyTree, Point], implicit.Equations], PyTree]  # and inputs


def differentiable(
    problem: Problem, state: State, trusted: Trust, by_steps: ByEquations | None
) -> State:
    """The state, its x, y and dual given the derivatives of an exact solution.

    `by_steps` serves where a factorization would cost too much.
    """
    if not (isinstance(problem, Composite) and problem.has_gradient):
        x, y, dual = _saddle_point(problem, (state.x, state.y, state.dual), trusted, by_steps)
        return state.replace(x=x, y=y, dual=dual)
    y = minimizer(problem.f, problem.g, state.y, trusted)
    dual = implicit.same_as(lambda p: -p[0].gradient(p[1]), (problem.f, y), state.dual)
    return state.replace(y=y, dual=dual)


def _saddle_point(
    problem: Problem, solution: Point, trusted: Trust, by_steps: ByEquations | None
) -> Point:
    form = Piecewise.of(problem, solution[0].shape)
    if form is None or not newton.is_affordable(form):
        equations, inputs = by_steps or (_kkt_equations, problem)
        return implicit.root(equations, inputs, solution, trusted)
    return implicit.undefined_unless(trusted, problem, active_set.differentiable(form, solution))


def _kkt_equations(problem: Problem, solution: Point) -> implicit.Equations:
    """In equilibrated units, and scaled so that the Jacobian's norm is about 1."""
    units = units_to_solve_in(problem, State(*solution))
    counted = units.forward
    scaled = problem.in_units(units)
    rho = natural_rho(scaled, *counted(solution))
    gains = [gain(block.K, block.point) for block in scaled.blocks(*counted(solution))]

    def residual(problem: Problem, point: Point) -> PyTree:
        problem, point = problem.in_units(units), counted(point)
        rows = [
            k * block.h.stationarity(block.point, block.other_gradient, 1 / (rho * k**2))
            for block, k in zip(problem.blocks(*point), gains, strict=True)
        ]
        first, *others = problem.terms(*point[:2])
        return rows[0], rows[1] if rows[1:] else None, sum(others, first)

    sizes: PyTree = 1 / gains[0], 1 / gains[1] if gains[1:] else None, rho
    invert = functools.partial(krylov.for_derivative, krylov.least_squares)
    return implicit.Equations(residual, invert, units.backward(sizes))


def minimizer(f: Function, g: Function, x: Array, trusted: Trust | None = None) -> Array:
    """`x`, which minimises f + g, made differentiable in the leaves of both."""
    return implicit.root(_equations, (f, g), x, trusted)


def _equations(params: tuple[Function, Function], x: Array) -> implicit.Equations:
    f, g = params
    if isinstance(g, Separable):
        return _on_support(f, g, x)
    curvature = g.pooled(f.hessian_diagonal(x))
    unit = power_of_two(lax.rsqrt(positive_or(curvature, geometric_mean(curvature))))
    step = 1 / positive_or(f.in_units(unit).lipschitz(x / unit), 1)

    def residual(params: tuple[Function, Function], z: Array) -> Array:
        f, g = params
        return g.in_units(unit).stationarity(z / unit, unit * f.gradient(z), step)

    solve = krylov.cg if g.smooth else krylov.least_squares
    return implicit.Equations(residual, functools.partial(krylov.for_derivative, solve), unit)


def _on_support(f: Function, g: Separable, x: Array) -> implicit.Equations:
    """Entries at a kink or bound stay there; the others keep the gradient at zero."""
    free = g.is_free(x)
    diagonal = f.hessian_diagonal(x)
    diagonal = jnp.broadcast_to(positive_or(diagonal, positive_or(jnp.max(diagonal), 1)), x.shape)

    def residual(params: tuple[Function, Separable], z: Array) -> Array:
        f, g = params
        point = jnp.where(free, z, g.pinned(z))
        return jnp.where(free, f.gradient(point) + g.slope_where_free(point), z - point)

    def invert(apply: implicit.Map, rhs: Array) -> tuple[Array, Array]:
        on_free = jnp.where(free, rhs, 0)
        if isinstance(f, LinearModel) and isinstance(f.A, Dense) and worth_gathering(f.A, x):
            vectors = g.curvature(x), free, diagonal, on_free
            dz, ok = _solve_on_columns(f.A, f.loss_curvature(f.A(x)), vectors)
        else:
            dz, ok = krylov.for_derivative(
                krylov.cg, apply, on_free, precondition=lambda r: r / diagonal
            )
        return jnp.where(free, dz, rhs), ok

    return implicit.Equations(residual, invert)


def _solve_masked(
    A: Operator, loss_curvature: Numeric, vectors: Sequence[Array]
) -> tuple[Array, Array]:
    curvature, free, diagonal, rhs = vectors

    def apply(v: Array) -> Array:
        return jnp.where(free, A.adjoint(loss_curvature * A(v)) + curvature * v, 0)

    return krylov.for_derivative(krylov.cg, apply, rhs, precondition=lambda r: r / diagonal)


def _solve_gathered(
    A: Dense, loss_curvature: Numeric, vectors: Sequence[Array]
) -> tuple[Array, Array]:
    _, free, _, rhs = vectors
    widths = worth_gathering(A, rhs)

    def within(width: int) -> tuple[Array, Array]:
        indices = A.top_columns(free, width)
        columns, _ = A.columns(indices, rhs.dtype)
        dz, ok = _solve_masked(columns, loss_curvature, [vector[indices] for vector in vectors])
        return jnp.zeros_like(rhs).at[indices].set(dz), ok

    branches: list[Callable[[], tuple[Array, Array]]] = [
        functools.partial(within, width) for width in widths
    ]
    branches.append(lambda: _solve_masked(A, loss_curvature, vectors))
    return control.switch(jnp.sum(jnp.sum(free) > jnp.array(widths)), branches)


# Lanes share one product with the whole matrix, which beats gathering columns for each.
_solve_on_columns = unless_mapped(_solve_gathered, _solve_masked)
