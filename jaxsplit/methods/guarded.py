"""ADMM with Nesterov extrapolation under a guard."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core import control
from jaxsplit.core.inputs import Requirement
from jaxsplit.core.numerics import next_momentum, real_scalar, squared_norm
from jaxsplit.core.pytree import Given, parameter, static
from jaxsplit.methods.shared.method import after
from jaxsplit.methods.shared.splitting import Splittable, Splitting, TwoSolvers
from jaxsplit.problems.state import Start, State

_DECAY = Requirement("strictly between 0 and 1", lambda v: (v > 0) & (v < 1))


class _Memory(NamedTuple):
    y_ahead: Array  # the point that the next step starts from
    dual_ahead: Array
    alpha: Array
    limit: Array  # γ₀ηᵏ; negative until the first step has set γ₀
    accepted: Array


_State: TypeAlias = State[_Memory, TwoSolvers]


class GuardedADMM(Splitting[Splittable, _Memory, TwoSolvers]):
    """Guarded Nesterov ADMM (Zeng, Huang and Li, 2025, doi:10.12677/orf.2025.156260).

    An ADMM step from (y, u) gives (ȳ, ū), and then

        α⁺ = (1 + √(1 + 4α²))/2          θ = (α − 1)/α⁺
        ŷ  = ȳ + θ(ȳ − ȳ_prev)           û = ū + θ(ū − ū_prev)
        γ  = ‖û − u‖²/ρ + ρ‖B(ŷ − y)‖²
        (y, u, α) ← (ŷ, û, α⁺) if γ < γ₀ηᵏ, else (ȳ, ū, 1)

    `guard=False` always extrapolates, and may not converge. Neither form converges on a
    nonconvex problem if `rho` is too small.

    Args:
        rho: positive and fixed; by default from the data.
        eta: the rate at which γ must fall, between 0 and 1.
        guard: if false, it always extrapolates.

    Examples:
        >>> lasso = js.LeastSquares([[1, 0, 1], [0, 1, 1]], [3, 1]) + js.L1(0.5)
        >>> sol = js.solve(lasso, js.GuardedADMM(rho=1.0), history=True)
        >>> bool(sol.converged), bool(sol.history["accepted"].any())
        (True, True)
    """

    eta: Given[Array] = parameter(_DECAY, default=0.95, scalar=True)
    guard: bool = static(default=True)

    def init(self, problem: Splittable, start: Start = None) -> _State:
        state = problem.starting_point(start)
        one = real_scalar(1, state.x)
        memory = _Memory(state.y, state.dual, one, -one, jnp.asarray(False))
        return state.carrying(memory, self.exact_solvers(problem, state))

    def step(self, problem: Splittable, state: _State) -> _State:
        p, rho, old = problem.split(), self.penalty(state), state.memory
        x = state.setup.x.solve(p.f, p.c - p.B(old.y_ahead) - old.dual_ahead / rho, rho, state.x)
        v = p.c - p.A(x.x) - old.dual_ahead / rho
        y = state.setup.y.solve(p.g, v, rho, state.y)
        dual = rho * (p.B(y.x) - v)

        alpha, theta = next_momentum(old.alpha)
        y_ahead, dual_ahead = y.x + theta * (y.x - state.y), dual + theta * (dual - state.dual)
        gamma = squared_norm(dual_ahead - old.dual_ahead) / rho + rho * squared_norm(
            p.B(y_ahead - old.y_ahead)
        )
        limit = lax.stop_gradient(jnp.where(old.limit < 0, gamma, self.eta * old.limit))
        accepted = (old.limit >= 0) & (gamma < limit) if self.guard else jnp.asarray(True)
        memory = control.cond(
            accepted,
            lambda: _Memory(y_ahead, dual_ahead, alpha, limit, accepted),
            lambda: _Memory(y.x, dual, jnp.ones_like(alpha), limit, accepted),
        )
        return after(state, x, y, x=x.x, y=y.x, dual=dual, memory=memory)

    def record(self, state: _State) -> dict[str, Array]:
        return {"accepted": state.memory.accepted}
