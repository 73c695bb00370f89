"""ADMM for a constraint with an absolute value in it."""

from typing import ClassVar, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxsplit.functions.derived import Folded
from jaxsplit.functions.separable import Bounded, Separable
from jaxsplit.linear.systems import Solved
from jaxsplit.methods.shared.method import after
from jaxsplit.methods.shared.splitting import OneSolver, Splitting
from jaxsplit.problems.absolute import AbsConstrained
from jaxsplit.problems.base import Problem
from jaxsplit.problems.state import Start, State
from jaxsplit.problems.units import natural_rho
from jaxsplit.subproblem import solvers
from jaxsplit.subproblem.descent import Goal, minimize


class _Setup(OneSolver):
    stiffness: Array | None  # of the y-step, if that needs an inner solve


_State: TypeAlias = State[None, _Setup]


class AbsADMM(Splitting[AbsConstrained, None, _Setup]):
    """ADMM for AbsConstrained (Ye et al., 2025, doi:10.12677/aam.2025.143126).

        x⁺ = argmin f(x) + ρ/2‖Ax + |y| − b + u/ρ‖²
        y⁺ = argmin g(y) + ρ/2‖|y| + w‖²,     w = Ax⁺ − b + u/ρ
        u⁺ = u + ρ(Ax⁺ + |y⁺| − b)

    The y-step is exact for a separable g. The problem is not convex: the result is a critical
    point, which may depend on the start.

    Args:
        rho: positive and fixed; by default at least g's curvature. If signs keep flipping, raise
            it.

    Examples:
        >>> f, g = js.SquaredDistance([1.0], 2.0), js.Bounded(js.SquaredDistance(3.0, 2.0), -8, 1)
        >>> sol = js.solve(js.AbsConstrained(f, g, [[2.0]], [4.0]), js.AbsADMM(rho=1.0))
        >>> round(float(sol.x[0]), 3), round(float(sol.y[0]), 3)
        (1.5, 1.0)
    """

    check_every: ClassVar[int] = 1

    def default_rho(self, problem: Problem, start: State) -> Array:
        # A penalty weaker than g's curvature lets entries of y flip sign for ever.
        fold = problem.blocks(start.x, start.y, start.dual)[1].h
        curvature = fold.lipschitz(start.y)
        return jnp.maximum(natural_rho(problem, start.x, start.y, start.dual), curvature)

    def init(self, problem: AbsConstrained, start: Start = None) -> _State:
        if not isinstance(problem, AbsConstrained):
            raise TypeError("AbsADMM needs an AbsConstrained problem; leave out method")
        state = problem.starting_point(start)
        rho = self.initial_rho(problem, state)
        x = solvers.prepare(problem.f, problem.A, rho, state.x)
        L = None if isinstance(problem.g, Separable) else problem.g.lipschitz(state.y) + rho
        return state.carrying(None, _Setup(rho, x, L))

    def step(self, problem: AbsConstrained, state: _State) -> _State:
        p, rho = problem, self.penalty(state)
        x = state.setup.x.solve(p.f, p.b - jnp.abs(state.y) - state.dual / rho, rho, state.x)
        w = p.A(x.x) - p.b + state.dual / rho
        if isinstance(p.g, Separable):
            y = Solved(_better_half_line(p.g, w, rho))
        else:
            assert state.setup.stiffness is not None
            y = minimize(p.g, Folded(w, rho), state.setup.stiffness, state.y, Goal())
        return after(state, x, y, x=x.x, y=y.x, dual=rho * (jnp.abs(y.x) + w))


def _better_half_line(g: Separable, w: Array, rho: Array) -> Array:
    right = Bounded(g, 0.0, jnp.inf).prox(-w, 1 / rho)
    left = Bounded(g, -jnp.inf, 0.0).prox(w, 1 / rho)
    fold = Folded(w, rho)
    left_wins = g.entries(left) + fold.entries(left) < g.entries(right) + fold.entries(right)
    return jnp.where(left_wins, left, right)
