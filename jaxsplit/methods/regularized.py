"""Regularized ADMM for nonconvex problems whose blocks are coupled."""

from typing import TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxsplit.core.inputs import POSITIVE
from jaxsplit.core.numerics import positive_or, real_scalar
from jaxsplit.core.pytree import Given, converted, parameter
from jaxsplit.methods.shared.definiteness import check_square, is_positive
from jaxsplit.methods.shared.method import after
from jaxsplit.methods.shared.splitting import Splittable, Splitting, TwoSolvers
from jaxsplit.operators.base import Operator
from jaxsplit.operators.build import as_operator
from jaxsplit.operators.diagonal import Identity
from jaxsplit.operators.eigenvalues import NORM_MARGIN
from jaxsplit.problems.state import Start, State
from jaxsplit.subproblem import solvers


class _Setup(TwoSolvers):
    squared_norm: Array  # of A


_State: TypeAlias = State[None, _Setup]


class RegularizedADMM(Splitting[Splittable, None, _Setup]):
    """RADMM (Hu et al., 2020, doi:10.12677/pm.2020.107079), for a TwoBlock with a coupling H.

        x⁺ = argmin L_ρ(x, y, u) + ½‖x − x_k‖²_G
        y⁺ = argmin L_ρ(x⁺, y, u)
        u⁺ = u + ρ(Ax⁺ + By⁺ − c)

    Without H, `ADMM` takes fewer steps.

    Args:
        rho: positive and fixed; by default from the data.
        G: a positive semidefinite matrix, operator or number.
        alpha: instead of `G`: G = αI − ρAᵀA with α ≥ ρ‖A‖², which makes the x-step one prox if
            there is no H. The default is that bound plus f's concavity.

    Examples:
        >>> lasso = js.LeastSquares([[1, 0, 1], [0, 1, 1]], [3, 1]) + js.L1(0.5)
        >>> bool(js.solve(lasso, js.RegularizedADMM(G=0.5)).converged)
        True
    """

    G: Given[Operator | None] = converted(as_operator, default=None)
    alpha: Given[Array | None] = parameter(POSITIVE, default=None, scalar=True)

    def check(self) -> None:
        if self.G is not None and self.alpha is not None:
            raise ValueError("RegularizedADMM: give G or alpha, not both")

    def init(self, problem: Splittable, start: Start = None) -> _State:
        p, state = problem.split(), problem.starting_point(start)
        check_square(self.G, state.x, "RegularizedADMM: G")
        rho, coupled = self.initial_rho(p, state), p.coupling is not None
        squared_norm = positive_or(p.A.squared_norm_bound(state.x), 1)
        if self.G is None:
            alpha = self._alpha(p, rho, squared_norm)
            x = solvers.prepare(p.f, Identity(), alpha, state.x, coupled=coupled)
        else:
            x = solvers.prepare(p.f, p.A, rho, state.x, G=self.G, coupled=coupled)
        y = solvers.prepare(p.g, p.B, rho, state.y, coupled=coupled)
        return state.carrying(None, _Setup(rho, x, y, squared_norm))

    def _alpha(self, problem: Splittable, rho: Array, squared_norm: Array) -> Array:
        if self.alpha is not None:
            return self.alpha
        return rho * squared_norm + positive_or(
            real_scalar(jnp.max(problem.f.weak_convexity()), rho), 0
        )

    def conditions(self, problem: Splittable, state: _State) -> dict[str, Array]:
        if self.G is not None:
            message = "RegularizedADMM: G must be symmetric and positive semidefinite"
            return {message: is_positive(self.G, state.x, definite=False)}
        if self.alpha is None:
            return {}
        message = "RegularizedADMM: alpha must be at least rho·‖A‖², or left out"
        least = self.penalty(state) * state.setup.squared_norm / NORM_MARGIN**1.1
        return {message: jnp.asarray(self.alpha >= least)}

    def step(self, problem: Splittable, state: _State) -> _State:
        p, rho, u, setup = problem.split(), self.penalty(state), state.dual, state.setup
        v, H = p.c - p.B(state.y) - u / rho, p.coupled_in_x(state.y)
        if self.G is None:
            alpha = self._alpha(p, rho, setup.squared_norm)
            center = state.x - rho / alpha * p.A.adjoint(p.A(state.x) - v)
            x = setup.x.solve(p.f, center, alpha, state.x, extra=H)
        else:
            x = setup.x.solve(p.f, v, rho, state.x, extra=H)
        v = p.c - p.A(x.x) - u / rho
        y = setup.y.solve(p.g, v, rho, state.y, extra=p.coupled_in_y(x.x))
        return after(state, x, y, x=x.x, y=y.x, dual=rho * (p.B(y.x) - v))
