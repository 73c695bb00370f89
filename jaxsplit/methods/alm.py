"""The augmented Lagrangian method."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core.numerics import epsilon, norm, real_scalar
from jaxsplit.methods.base import after
from jaxsplit.methods.splitting import Setup, Splitting, for_any_rho
from jaxsplit.problems import EqualityConstrained, Problem
from jaxsplit.state import State
from jaxsplit.subproblem import blocks


class Multiplier(Splitting):
    """What the methods for EqualityConstrained share."""

    check_every: ClassVar[int] = 1

    def default_rho(self, problem: Problem, start: State) -> Array:
        return 4 * super().default_rho(problem, start)

    def init(self, problem: Any, start: Any = None) -> State:
        if not isinstance(problem, EqualityConstrained):
            name = type(self).__name__
            raise TypeError(f"{name} needs an EqualityConstrained problem; leave out method")
        state = problem.starting_point(start)
        rho = self.initial_rho(problem, state)
        return state.replace(setup=Setup(rho, blocks.prepare(problem.f, problem.A, rho, state.x)))


class _Growth(NamedTuple):
    factor: Array  # multiplies the initial rho
    misfit: Array  # ‖Ax − b‖ after the last step


class ALM(Multiplier):
    """The method of multipliers (Hestenes, 1969; Powell, 1969), for EqualityConstrained.

        x⁺ = argmin f(x) + ⟨u, Ax − b⟩ + ρ/2‖Ax − b‖²
        u⁺ = u + ρ(Ax⁺ − b)

    Without `rho`, it is taken from the data and doubles, up to a limit, after each step that
    fails to halve ‖Ax − b‖.

    >>> pursuit = js.EqualityConstrained(js.L1(1.0), [[1, 0, 1], [0, 1, 1]], [3, 1])
    >>> [round(float(v), 3) for v in js.solve(pursuit, js.ALM()).x]
    [2.0, 0.0, 1.0]
    """

    def init(self, problem: Any, start: Any = None) -> State:
        state = super().init(problem, start)
        if self.rho is not None:
            return state
        growth = _Growth(real_scalar(1, state.x), real_scalar(jnp.inf, state.x))
        return for_any_rho(state).replace(memory=growth)

    def step(self, problem: Any, state: State) -> State:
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
