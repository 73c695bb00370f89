"""ADMM with each block step replaced by one gradient or prox step."""

from typing import NamedTuple, TypeAlias

from jax import Array

from jaxsplit.core.inputs import POSITIVE
from jaxsplit.core.numerics import positive_or
from jaxsplit.core.pytree import Given, parameter
from jaxsplit.functions.base import Function
from jaxsplit.functions.separable import Separable
from jaxsplit.methods.shared.splitting import Setup, Splittable, Splitting
from jaxsplit.operators.base import Operator
from jaxsplit.operators.eigenvalues import NORM_MARGIN
from jaxsplit.problems.state import Start, State


class _Bounds(NamedTuple):
    squared_norm: Array
    curvature: Array | None  # None for a block that takes a prox step


class _Setup(Setup):
    x: _Bounds
    y: _Bounds


def _bounds(h: Function, K: Operator, x: Array) -> _Bounds:
    squared_norm = positive_or(K.squared_norm_bound(x), 1)
    if not h.smooth or isinstance(h, Separable):
        return _Bounds(squared_norm, None)
    return _Bounds(squared_norm, h.lipschitz(x) * (1 if h.bounded_curvature else 2))


def _move(h: Function, x: Array, other_gradient: Array, rho: Array, bounds: _Bounds) -> Array:
    stiffness = rho * bounds.squared_norm
    if bounds.curvature is None:
        return h.prox(x - other_gradient / stiffness, 1 / stiffness)
    return x - (h.gradient(x) + other_gradient) / (bounds.curvature + stiffness)


_State: TypeAlias = State[None, _Setup]


class LinearizedADMM(Splitting[Splittable, None, _Setup]):
    """ADMM without linear solves: it needs only products with the operators.

    With r the current Ax + By − c, and s = ρ‖A‖²:

        x⁺ = x − (∇f(x) + Aᵀ(u + ρr))/(δ + s)     for smooth f, δ ≥ its curvature
        x⁺ = prox_{f/s}(x − Aᵀ(u + ρr)/s)         otherwise
        y⁺ likewise, and u⁺ = u + ρ(Ax⁺ + By⁺ − c)

    It is as slow as unaccelerated gradient descent on ill-conditioned data.

    Args:
        rho: positive and fixed; by default from the data.
        delta: a bound on the curvature of a smooth f; by default from the data.

    Examples:
        >>> lasso = js.LeastSquares([[1, 0, 1], [0, 1, 1]], [3, 1]) + js.L1(0.5)
        >>> bool(js.solve(lasso, js.LinearizedADMM()).converged)
        True
    """

    delta: Given[Array | None] = parameter(POSITIVE, default=None, scalar=True)

    def init(self, problem: Splittable, start: Start = None) -> _State:
        p, state = self.two_block(problem), problem.starting_point(start)
        bounds = _bounds(p.f, p.A, state.x), _bounds(p.g, p.B, state.y)
        if self.delta is not None and not p.f.smooth:
            raise TypeError(
                "LinearizedADMM: delta bounds the curvature of a smooth f; leave it out"
            )
        return state.carrying(None, _Setup(self.initial_rho(p, state), *bounds))

    def conditions(self, problem: Splittable, state: _State) -> dict[str, Array]:
        curvature = state.setup.x.curvature
        if self.delta is None or curvature is None or not problem.f.bounded_curvature:
            return {}
        message = "LinearizedADMM: delta must be at least f's curvature, ‖AᵀA‖ for least squares"
        return {message: self.delta >= curvature / NORM_MARGIN**1.1}

    def step(self, problem: Splittable, state: _State) -> _State:
        p, rho, u = problem.split(), self.penalty(state), state.dual
        x_bounds = state.setup.x
        if self.delta is not None:
            x_bounds = x_bounds._replace(curvature=self.delta)
        rest = p.B(state.y) - p.c
        x = _move(p.f, state.x, p.A.adjoint(u + rho * (p.A(state.x) + rest)), rho, x_bounds)
        Ax = p.A(x)
        y = _move(p.g, state.y, p.B.adjoint(u + rho * (Ax + rest)), rho, state.setup.y)
        return state.replace(x=x, y=y, dual=u + rho * (Ax + p.B(y) - p.c))
