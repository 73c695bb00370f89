"""The accelerated augmented Lagrangian method with inexact inner solves."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core.inputs import NONNEGATIVE, POSITIVE, above, check_count
from jaxsplit.core.numerics import epsilon, norm, positive_or, real_scalar
from jaxsplit.core.pytree import Given, parameter, static
from jaxsplit.methods.shared.method import after
from jaxsplit.methods.shared.multiplier import Multiplier
from jaxsplit.methods.shared.splitting import OneSolver
from jaxsplit.problems.equality import EqualityConstrained
from jaxsplit.problems.state import Start, State
from jaxsplit.subproblem.descent import MAX_INNER_STEPS, Goal


class _Setup(OneSolver):
    sigma: Array
    A_norm: Array


class _Memory(NamedTuple):
    dual: Array  # û
    k: Array
    accuracy: Array  # ε₁, if taken from the data


_State: TypeAlias = State[_Memory, _Setup]


class InexactALM(Multiplier[_Memory, _Setup]):
    """I-AALM (Huang, 2025, doi:10.12677/aam.2025.144137), for a σ-strongly convex f.

        x_k ≈ argmin f(x) + ⟨û_k, Ax − b⟩ + ρ/2‖Ax − b‖²
        u_k = û_k + ρ(Ax_k − b)
        û_{k+1} = u_k + θ_k(1/θ_{k−1} − 1)(u_k − u_{k−1}),     θ_k = 2/(k + 2)

    The inner solve stops when dist(0, ∂f(x_k) + Aᵀu_k) ≤ σθ_{k−1}ε_k/‖A‖, with ε_k = accuracy /
    k^decay. For any other convex f use `ALM`.

    Args:
        rho: positive and fixed; by default from the data.
        accuracy: by default 1% of the first ‖Ax − b‖. With 0 it is the exact accelerated method.
        decay: the power of k by which the inner errors fall; above 1.
        sigma: σ; by default found from f.
        max_inner_steps: missing the inner test within so many ends the solve with
            `INNER_SOLVE_FAILED`.

    Examples:
        >>> problem = js.EqualityConstrained(js.ElasticNet(1, 1), [[1, 0, 1], [0, 1, 1]], [3, 1])
        >>> bool(js.solve(problem, js.InexactALM()).converged)
        True
    """

    accuracy: Given[Array | None] = parameter(NONNEGATIVE, default=None, scalar=True)
    decay: Given[Array] = parameter(above(1), default=4.0, scalar=True)
    sigma: Given[Array | None] = parameter(POSITIVE, default=None, scalar=True)
    max_inner_steps: int = static(default=MAX_INNER_STEPS)

    def check(self) -> None:
        check_count(self.max_inner_steps, "InexactALM: max_inner_steps", 1)

    def init(self, problem: EqualityConstrained, start: Start = None) -> _State:
        state = problem.starting_point(start)
        exact = self.exact_solver(problem, state)
        p, x = lax.stop_gradient((problem, state.x))
        sigma = real_scalar(p.f.strong_convexity(x) if self.sigma is None else self.sigma, x)
        A_norm = jnp.sqrt(positive_or(p.A.squared_norm_bound(x), 1))
        memory = _Memory(state.dual, real_scalar(1, x), 1e-2 * norm(p.A(x) - p.b))
        return state.carrying(memory, _Setup(exact.rho, exact.x, sigma, A_norm))

    def conditions(self, problem: EqualityConstrained, state: _State) -> dict[str, Array]:
        rounding = 16 * epsilon(state.x) * problem.f.lipschitz(state.x)
        met = state.setup.sigma > rounding
        return {"InexactALM: f must be strongly convex; add an l2 term, or use ALM": met}

    def step(self, problem: EqualityConstrained, state: _State) -> _State:
        p, rho, setup = problem, self.penalty(state), state.setup
        ahead, k, accuracy = state.memory
        error = (accuracy if self.accuracy is None else self.accuracy) / k**self.decay
        theta_before, theta = 2 / (k + 1), 2 / (k + 2)
        allowed = setup.sigma * theta_before * error / setup.A_norm
        goal = Goal(allowed, self.max_inner_steps, is_unrolled=state.tol is None)
        x = setup.x.solve(p.f, p.b - ahead / rho, rho, state.x, goal=goal)
        dual = ahead + rho * (p.A(x.x) - p.b)
        ahead = dual + theta * (1 / theta_before - 1) * (dual - state.dual)
        return after(state, x, x=x.x, dual=dual, memory=_Memory(ahead, k + 1, accuracy))
