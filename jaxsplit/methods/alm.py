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
    limit: Array
    misfit: Array  # ‖Ax − b‖ after the last step


_State: TypeAlias = State[_Growth | None, OneSolver]


class ALM(Multiplier[_Growth | None, OneSolver]):
    """The method of multipliers (Hestenes, 1969; Powell, 1969), for EqualityConstrained.

        x⁺ = argmin f(x) + ⟨u, Ax − b⟩ + ρ/2‖Ax − b‖²
        u⁺ = u + ρ(Ax⁺ − b)

    Args:
        rho: positive. By default it is taken from the data and doubles, up to a limit, after each
            step that fails to halve ‖Ax − b‖. If that stalls the inner solve, it falls again.

    Examples:
        >>> pursuit = js.EqualityConstrained(js.L1(1.0), [[1, 0, 1], [0, 1, 1]], [3, 1])
        >>> [round(float(v), 3) for v in js.solve(pursuit, js.ALM()).x]
        [2.0, 0.0, 1.0]
    """

    def init(self, problem: EqualityConstrained, start: Start = None) -> _State:
        state = problem.starting_point(start)
        setup = self.exact_solver(problem, state)
        if self.rho is not None:
            return state.carrying(None, setup)
        # A larger rho would drown the multiplier's update in rounding.
        limit = 1e-3 * epsilon(state.x) ** -0.5
        growth = _Growth(*(real_scalar(value, state.x) for value in (1, limit, jnp.inf)))
        return state.carrying(growth, setup.for_any_rho())

    def step(self, problem: EqualityConstrained, state: _State) -> _State:
        p, growth = problem, state.memory
        rho = self.penalty(state) * (1 if growth is None else growth.factor)
        x = state.setup.x.solve(p.f, p.b - state.dual / rho, rho, state.x)
        residual = p.A(x.x) - p.b
        if growth is not None:
            misfit = lax.stop_gradient(norm(residual))
            grow = (misfit > growth.misfit / 2) & (growth.factor < growth.limit)
            retreat = x.failed & (growth.factor > 1)
            factor = growth.factor * jnp.where(retreat, 0.25, jnp.where(grow, 2, 1))
            growth = _Growth(factor, jnp.where(retreat, factor, growth.limit), misfit)
            x = x._replace(failed=x.failed & ~retreat)
        return after(state, x, x=x.x, dual=state.dual + rho * residual, memory=growth)
