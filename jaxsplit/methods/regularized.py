"""Regularized ADMM for nonconvex problems whose blocks are coupled."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsplit.core.inputs import POSITIVE, Numeric
from jaxsplit.core.numerics import positive_or
from jaxsplit.core.pytree import converted, parameter
from jaxsplit.methods.base import after
from jaxsplit.methods.definiteness import check_square, is_positive
from jaxsplit.methods.splitting import Setup, Splitting
from jaxsplit.operators.build import as_operator
from jaxsplit.operators.diagonal import Identity
from jaxsplit.operators.eigenvalues import NORM_MARGIN
from jaxsplit.state import State
from jaxsplit.subproblem import blocks


class RegularizedADMM(Splitting):
    """RADMM (Hu et al., 2020, doi:10.12677/pm.2020.107079), for a TwoBlock with a coupling H.

        x⁺ = argmin L_ρ(x, y, u) + ½‖x − x_k‖²_G
        y⁺ = argmin L_ρ(x⁺, y, u)
        u⁺ = u + ρ(Ax⁺ + By⁺ − c)

    Give a positive semidefinite `G`, or `alpha` ≥ ρ‖A‖² for G = αI − ρAᵀA, which is the default
    and makes the x-step one prox if there is no H. Without H, `ADMM` takes fewer steps.

    >>> bool(js.solve(lasso, js.RegularizedADMM(G=0.5)).converged)
    True
    """

    G: Numeric = converted(as_operator, default=None)
    alpha: Numeric = parameter(POSITIVE, default=None, scalar=True)

    def check(self) -> None:
        if self.G is not None and self.alpha is not None:
            raise ValueError("RegularizedADMM: give G or alpha, not both")

    def init(self, problem: Any, start: Any = None) -> State:
        p, state = problem.split(), problem.starting_point(start)
        check_square(self.G, state.x, "RegularizedADMM: G")
        rho, coupled = self.initial_rho(p, state), p.coupling is not None
        squared_norm = positive_or(p.A.squared_norm_bound(state.x), 1)
        if self.G is None:
            alpha = self._alpha(p, rho, squared_norm)
            x = blocks.prepare(p.f, Identity(), alpha, state.x, coupled=coupled)
        else:
            x = blocks.prepare(p.f, p.A, rho, state.x, G=self.G, coupled=coupled)
        y = blocks.prepare(p.g, p.B, rho, state.y, coupled=coupled)
        return state.replace(setup=Setup(rho, x, y, squared_norm))

    def _alpha(self, problem: Any, rho: Array, squared_norm: Array) -> Array:
        if self.alpha is not None:
            return self.alpha
        return rho * squared_norm + positive_or(problem.f.concavity(), 0)

    def conditions(self, problem: Any, state: State) -> dict[str, Array]:
        if self.G is not None:
            message = "RegularizedADMM: G must be symmetric and positive semidefinite"
            return {message: is_positive(self.G, state.x, definite=False)}
        if self.alpha is None:
            return {}
        message = "RegularizedADMM: alpha must be at least rho·‖A‖², or left out"
        least = self.penalty(state) * state.setup.bound / NORM_MARGIN**1.1
        return {message: jnp.asarray(self.alpha >= least)}

    def step(self, problem: Any, state: State) -> State:
        p, rho, u, setup = problem.split(), self.penalty(state), state.dual, state.setup
        v, H = p.c - p.B(state.y) - u / rho, p.coupled_in_x(state.y)
        if self.G is None:
            alpha = self._alpha(p, rho, setup.bound)
            center = state.x - rho / alpha * p.A.adjoint(p.A(state.x) - v)
            x = setup.x.solve(p.f, center, alpha, state.x, extra=H)
        else:
            x = setup.x.solve(p.f, v, rho, state.x, extra=H)
        v = p.c - p.A(x.x) - u / rho
        y = setup.y.solve(p.g, v, rho, state.y, extra=p.coupled_in_y(x.x))
        return after(state, x, y, x=x.x, y=y.x, dual=rho * (p.B(y.x) - v))
