"""ADMM with Nesterov extrapolation under a guard."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core.inputs import Numeric, Requirement
from jaxsplit.core.numerics import next_momentum, real_scalar, squared_norm
from jaxsplit.core.pytree import parameter, static
from jaxsplit.methods.base import after
from jaxsplit.methods.splitting import Splitting
from jaxsplit.state import State

_DECAY = Requirement("strictly between 0 and 1", lambda v: (v > 0) & (v < 1))


class _Memory(NamedTuple):
    y_ahead: Array  # the point that the next step starts from
    dual_ahead: Array
    alpha: Array
    limit: Array  # γ₀ηᵏ; negative until the first step has set γ₀
    accepted: Array


class GuardedADMM(Splitting):
    """Guarded Nesterov ADMM (Zeng, Huang and Li, 2025, doi:10.12677/orf.2025.156260).

    An ADMM step from (y, u) gives (ȳ, ū), and then

        α⁺ = (1 + √(1 + 4α²))/2          θ = (α − 1)/α⁺
        ŷ  = ȳ + θ(ȳ − ȳ_prev)           û = ū + θ(ū − ū_prev)
        γ  = ‖û − u‖²/ρ + ρ‖B(ŷ − y)‖²
        (y, u, α) ← (ŷ, û, α⁺) if γ < γ₀ηᵏ, else (ȳ, ū, 1)

    `guard=False` always extrapolates, and may not converge. Neither form converges on a
    nonconvex problem if `rho` is too small.

    >>> sol = js.solve(lasso, js.GuardedADMM(rho=1.0), history=True)
    >>> bool(sol.converged), bool(sol.history["accepted"].any())
    (True, True)
    """

    eta: Numeric = parameter(_DECAY, default=0.95, scalar=True)
    guard: bool = static(default=True)

    def init(self, problem: Any, start: Any = None) -> State:
        state = super().init(problem, start)
        one = real_scalar(1, state.x)
        return state.replace(memory=_Memory(state.y, state.dual, one, -one, jnp.asarray(False)))

    def step(self, problem: Any, state: State) -> State:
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
        memory = lax.cond(
            accepted,
            lambda: _Memory(y_ahead, dual_ahead, alpha, limit, accepted),
            lambda: _Memory(y.x, dual, jnp.ones_like(alpha), limit, accepted),
        )
        return after(state, x, y, x=x.x, y=y.x, dual=dual, memory=memory)

    def record(self, state: State) -> dict[str, Array]:
        return {"accepted": state.memory.accepted}
