"""Accelerated proximal gradient descent."""

from typing import Any

from jax import Array

from jaxsplit.core.inputs import POSITIVE, Numeric
from jaxsplit.core.numerics import positive_or
from jaxsplit.core.pytree import parameter
from jaxsplit.methods.base import Method, smooth_composite
from jaxsplit.state import State
from jaxsplit.subproblem.descent import at_rest, backtrack, extrapolate


class ProxGradient(Method):
    """FISTA (Beck and Teboulle, 2009) with gradient restart, for smooth f and no K.

        x⁺ = prox_{t·g}(p − t∇f(p))
        p⁺ = x⁺ + θ(x⁺ − x),     or p⁺ = x⁺ if ⟨p − x⁺, x⁺ − x⟩ > 0

    Without `step_size`, t is 1/L, found by backtracking if f has no known bound L on its
    curvature. It needs only products, and about √(condition number) steps per digit.

    >>> bool(js.solve(lasso, js.ProxGradient()).converged)
    True
    """

    step_size: Numeric = parameter(POSITIVE, default=None, scalar=True)

    def init(self, problem: Any, start: Any = None) -> State:
        state = smooth_composite(self, problem).starting_point(start)
        L = positive_or(problem.f.lipschitz(state.y), 1) if self.step_size is None else None
        return state.replace(x=state.y, memory=at_rest(state.y), setup=L)

    def step(self, problem: Any, state: State) -> State:
        f, g, momentum = problem.f, problem.g, state.memory
        gradient = f.gradient(momentum.point)
        t: Array = self.step_size
        if t is None:
            momentum = backtrack(f, g, momentum, gradient, state.setup)
            t = 1 / (momentum.caution * state.setup)
        v = momentum.point - t * gradient
        x = g.prox(v, t)
        return state.replace(x=x, y=x, dual=(v - x) / t, memory=extrapolate(x, state.x, momentum))
