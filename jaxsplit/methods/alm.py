"""The augmented Lagrangian method."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core.numerics import epsilon, norm, real_scalar
from jaxsplit.methods.shared.method import after
from jaxsplit.methods.shared.multiplier import Multiplier
from jaxsplit.methods.shared.splitting import OneSolver
from jaxsplit.problems.equality import EqualityConstrained
from jaxsplit.problems.state import Start, State


class _Growth(NamedTuple):
    factor: Array  # multiplies the initial rho
    misfit: Array  # ‖Ax − b‖ after the last step


_State: TypeAlias = State[_Growth | None, OneSolver]


class ALM(Multiplier[_Growth | None, OneSolver]):
    """The method of multipliers (Hestenes, 1969; Powell, 1969), for EqualityConstrained.

        x⁺ = argmin f(x) + ⟨u, Ax − b⟩ + ρ/2‖Ax − b‖²
        u⁺ = u + ρ(Ax⁺ − b)

    Without `rho`, it is taken from the data and doubles, up to a limit, after each step that
    fails to halve ‖Ax − b‖.

    >>> pursuit = js.EqualityConstrained(js.L1(1.0), [[1, 0, 1], [0, 1, 1]], [3, 1])
    >>> [round(float(v), 3) for v in js.solve(pursuit, js.ALM()).x]
    [2.0, 0.0, 1.0]
    """

    def init(self, problem: EqualityConstrained, start: Start = None) -> _State:
        state = problem.starting_point(start)
        setup = self.exact_solver(problem, state)
        if self.rho is not None:
            return state.carrying(None, setup)
        growth = _Growth(real_scalar(1, state.x), real_scalar(jnp.inf, state.x))
        return state.carrying(growth, setup.for_any_rho())

    def step(self, problem: EqualityConstrained, state: _State) -> _State:
        p, growth = problem, state.memory
        rho = self.penalty(state) * (1 if growth is None else growth.factor)
        x = state.setup.x.solve(p.f, p.b - state.dual / rho, rho, state.x)
        residual = p.A(x.x) - p.b
        if growth is not None:
            misfit = lax.stop_gradient(norm(residual))
            # A larger rho would drown the multiplier's update in rounding.
            limit = 1e-3 * epsilon(misfit) ** -0.5
            grow = (misfit > growth.misfit / 2) & (growth.factor < limit)
            growth = _Growth(jnp.where(grow, 2 * growth.factor, growth.factor), misfit)
        return after(state, x, x=x.x, dual=state.dual + rho * residual, memory=growth)
