"""Iteratively reweighted ℓ1 with extrapolation."""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsplit.core.numerics import positive_or
from jaxsplit.core.pytree import static
from jaxsplit.functions.penalties import L0, L1, Penalty
from jaxsplit.methods.shared.method import Method, smooth_composite
from jaxsplit.problems.composite import Composite
from jaxsplit.problems.state import Start, State
from jaxsplit.subproblem.descent import Momentum, at_rest, extrapolate


def _tau() -> np.ndarray:
    tau = [1.0]
    for _ in range(56):
        tau.append(2 / (1 + np.sqrt(1 + 4 / tau[-1] ** 2)))
    return np.array(tau)


_State: TypeAlias = State[Momentum, Array]


class ReweightedL1(Method[Composite, Momentum, Array]):
    """Reweighted ℓ1 for LogSum, MCP and SCAD, after Yu and Pong (2019).

    doi:10.1007/s10589-019-00081-1. With s the penalty's slope at |x|, and L f's curvature:

        1. p = x + β(x − x_prev);   x⁺ = soft(p − ∇f(p)/L, s/L);   restart every 200 steps
        2. p = (1 − θ)x + θz;   z⁺ = soft(z − ∇f(p)/(Lθ), s/(Lθ));   x⁺ = (1 − θ)x + θz⁺
        3. p and z⁺ as in 2;   x⁺ = soft(p − ∇f(p)/L, s/L)

    Variant 2 answers with z, whose zeros are exact. None leaves a stationary point, so with a
    steep penalty they may stay at zero where a prox-based method moves on.

    Args:
        variant: 1, 2 or 3.

    Examples:
        >>> f = js.LeastSquares([[1, 0, 1], [0, 1, 1]], [3, 1])
        >>> problem = js.Composite(f, js.LogSum(0.1, eps=1.0))
        >>> bool(js.solve(problem, js.ReweightedL1(variant=3)).converged)
        True
    """

    variant: int = static(default=1)

    def check(self) -> None:
        if self.variant not in (1, 2, 3):
            raise ValueError(f"ReweightedL1: variant must be 1, 2 or 3, got {self.variant!r}")

    def init(self, problem: Composite, start: Start = None) -> _State:
        p = smooth_composite(self, problem)
        if not isinstance(p.g, Penalty) or isinstance(p.g, L0) or p.g.convex != isinstance(p.g, L1):
            raise TypeError("ReweightedL1 needs g to be LogSum, MCP, SCAD or L1; use ProxGradient")
        state = p.starting_point(start)
        L = positive_or(p.f.lipschitz(state.y), 1) * (1 if p.f.bounded_curvature else 2)
        return state.replace(x=state.y).carrying(at_rest(state.y), L)

    def step(self, problem: Composite, state: _State) -> _State:
        f, L, x, k = problem.f, state.setup, state.x, state.count
        assert isinstance(problem.g, Penalty)
        tangent = L1(problem.g.slope(jnp.abs(x)))

        def descend(point: Array, gradient: Array, stiffness: Array) -> Array:
            return tangent.prox(point - gradient / stiffness, 1 / stiffness)

        if self.variant == 1:
            gradient = f.gradient(state.memory.point)
            new = descend(state.memory.point, gradient, L)
            memory = extrapolate(f, new, x, state.memory, restart=k % 200 == 199)
            return state.replace(x=new, y=new, dual=-gradient, memory=memory)

        j = jnp.minimum(k % 100, 99 - k % 100) if self.variant == 2 else jnp.minimum(k, 50) + 6
        theta = jnp.asarray(_tau().astype(L.dtype))[j]
        z = state.memory.point
        point = (1 - theta) * x + theta * z
        gradient = f.gradient(point)
        z = descend(z, gradient, L * theta)
        new = (1 - theta) * x + theta * z if self.variant == 2 else descend(point, gradient, L)
        memory = state.memory._replace(point=z)
        return state.replace(
            x=new, y=z if self.variant == 2 else new, dual=-gradient, memory=memory
        )
