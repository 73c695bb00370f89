"""Linearized ADMM with the penalty measured in a matrix norm."""

from typing import TypeAlias

from jax import Array

from jaxsplit.core.inputs import POSITIVE
from jaxsplit.core.numerics import positive_or
from jaxsplit.core.pytree import Given, converted, parameter
from jaxsplit.linear.systems import Solved
from jaxsplit.methods.shared.definiteness import check_square, is_positive
from jaxsplit.methods.shared.method import after
from jaxsplit.methods.shared.splitting import Setup, Splittable, Splitting
from jaxsplit.operators.base import Operator
from jaxsplit.operators.build import as_operator
from jaxsplit.operators.diagonal import Identity
from jaxsplit.operators.eigenvalues import NORM_MARGIN
from jaxsplit.problems.state import Start, State
from jaxsplit.problems.two_block import TwoBlock
from jaxsplit.subproblem import solvers


class _Setup(Setup):
    x: solvers.Subsolver | None  # None if `delta` makes the step explicit
    y: solvers.Subsolver
    bound: Array  # on ‖BᵀMB‖


_State: TypeAlias = State[None, _Setup]


class MNormADMM(Splitting[Splittable, None, _Setup]):
    """ADMM with penalty ρ/2‖r‖²_M (Wang, 2024, doi:10.12677/aam.2024.134155).

        x⁺ = argmin f(x) + ⟨u, Ax⟩ + ρ/2‖Ax + By − c‖²_M
        y⁺ = prox_{g/s}(y − Bᵀ(u + ρM(Ax⁺ + By − c))/s)
        u⁺ = u + ρM(Ax⁺ + By⁺ − c)

    Args:
        rho: positive and fixed; by default from the data.
        M: a positive definite matrix, operator or number; by default the identity.
        s: at least ρ‖BᵀMB‖, which is the default.
        delta: instead of `M`, for a quadratic f with Hessian P and A = I: M = δI − P/ρ, with which
            the x-step needs no linear solve. A δ close to ‖P‖/ρ leaves the last digits slow.

    Examples:
        >>> lasso = js.LeastSquares([[1, 0, 1], [0, 1, 1]], [3, 1]) + js.L1(0.5)
        >>> bool(js.solve(lasso, js.MNormADMM(rho=1.0, delta=4.0)).converged)
        True
    """

    M: Given[Operator | None] = converted(as_operator, default=None)
    s: Given[Array | None] = parameter(POSITIVE, default=None, scalar=True)
    delta: Given[Array | None] = parameter(POSITIVE, default=None, scalar=True)

    def check(self) -> None:
        if self.M is not None and self.delta is not None:
            raise ValueError("MNormADMM: give M or delta, not both")

    def _metric(self, p: TwoBlock, rho: Array) -> Operator:
        if self.delta is None:
            return self.M or Identity()
        form = p.f.as_quadratic()
        if form is None or not isinstance(p.A, Identity):
            raise TypeError(
                "MNormADMM: delta needs a quadratic f and no K (A = Identity()); give M"
            )
        return self.delta * Identity() - (1 / rho) * form.P

    def init(self, problem: Splittable, start: Start = None) -> _State:
        p, state = self.two_block(problem), problem.starting_point(start)
        check_square(self.M, state.dual, "MNormADMM: M")
        rho = self.initial_rho(p, state)
        M = self._metric(p, rho)
        if self.delta is None:
            x = solvers.prepare(p.f, p.A, rho, state.x, M=M)
            bound = solvers.metric_norm(p.B, M, state.y)
        else:
            x, bound = None, p.B.squared_norm_bound(state.y)  # per unit of delta, as ‖M‖ ≤ δ
        s = self._s(rho, bound)
        return state.carrying(
            None, _Setup(rho, x, solvers.prepare(p.g, Identity(), s, state.y), bound)
        )

    def _s(self, rho: Array, bound: Array) -> Array:
        if self.s is not None:
            return self.s
        return positive_or(rho * bound * (1 if self.delta is None else self.delta), rho)

    def conditions(self, problem: Splittable, state: _State) -> dict[str, Array]:
        p, rho, met = problem.split(), self.penalty(state), {}
        M = self._metric(p, rho)
        if self.M is not None or self.delta is not None:
            advice = "" if self.delta is None else ": delta must exceed f's curvature over rho"
            message = f"MNormADMM: M must be symmetric and positive definite{advice}"
            met[message] = is_positive(M, state.dual, definite=True)
        if self.s is not None:
            least = rho * solvers.metric_norm(p.B, M, state.y) / NORM_MARGIN**1.1
            met["MNormADMM: s must be at least rho·‖BᵀMB‖, or left out"] = self.s >= least
        return met

    def step(self, problem: Splittable, state: _State) -> _State:
        p, rho, u, setup = problem.split(), self.penalty(state), state.dual, state.setup
        M, s, v = self._metric(p, rho), self._s(rho, setup.bound), p.c - p.B(state.y)
        if self.delta is None:
            assert setup.x is not None
            x = setup.x.with_dual(u).solve(p.f, v, rho, state.x)
        else:
            x = Solved(v - (p.f.gradient(v) + u) / (rho * self.delta))
        Ax = p.A(x.x)
        y = setup.y.solve(p.g, state.y - p.B.adjoint(u + rho * M(Ax - v)) / s, s, state.y)
        return after(state, x, y, x=x.x, y=y.x, dual=u + rho * M(Ax + p.B(y.x) - p.c))
