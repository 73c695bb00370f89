"""Accelerated proximal gradient descent."""

from typing import TypeAlias

from jax import Array

from jaxsplit.core.inputs import POSITIVE
from jaxsplit.core.numerics import positive_or
from jaxsplit.core.pytree import Given, parameter
from jaxsplit.methods.shared.method import Method, smooth_composite
from jaxsplit.problems.composite import Composite
from jaxsplit.problems.state import Start, State
from jaxsplit.subproblem.descent import Momentum, at_rest, backtrack, extrapolate

_State: TypeAlias = State[Momentum, Array]


class ProxGradient(Method[Composite, Momentum, Array]):
    """FISTA (Beck and Teboulle, 2009) with gradient restart, for smooth f and no K.

        x⁺ = prox_{t·g}(p − t∇f(p))
        p⁺ = x⁺ + θ(x⁺ − x),     or p⁺ = x⁺ if ⟨p − x⁺, x⁺ − x⟩ > 0

    Without `step_size`, t is 1/L, found by backtracking if f has no known bound L on its
    curvature. It needs only products, and about √(condition number) steps per digit.

    Args:
        step_size: t, positive; by default 1/L.

    Examples:
        >>> lasso = js.LeastSquares([[1, 0, 1], [0, 1, 1]], [3, 1]) + js.L1(0.5)
        >>> bool(js.solve(lasso, js.ProxGradient()).converged)
        True
    """

    step_size: Given[Array | None] = parameter(POSITIVE, default=None, scalar=True)

    def init(self, problem: Composite, start: Start = None) -> _State:
        state = smooth_composite(self, problem).starting_point(start)
        L = positive_or(problem.f.lipschitz(state.y), 1)
        return state.replace(x=state.y).carrying(at_rest(state.y), L)

    def step(self, problem: Composite, state: _State) -> _State:
        f, g, momentum, t = problem.f, problem.g, state.memory, self.step_size
        gradient = f.gradient(momentum.point)
        if t is None:
            momentum = backtrack(f, g, momentum, gradient, state.setup)
            t = 1 / (momentum.backtracking * state.setup)
        v = momentum.point - t * gradient
        x = g.prox(v, t)
        return state.replace(
            x=x, y=x, dual=(v - x) / t, memory=extrapolate(f, x, state.x, momentum)
        )

    @property
    def given_step(self) -> Array | None:
        return self.step_size

    def prox_step(self, state: _State) -> Array:
        return (
            1 / (state.memory.backtracking * state.setup)
            if self.step_size is None
            else self.step_size
        )
