"""What the ADMM family shares: a penalty parameter and a prepared solver for each block."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsplit.core.inputs import POSITIVE, Numeric
from jaxsplit.core.numerics import positive_or, real_scalar
from jaxsplit.core.pytree import parameter
from jaxsplit.methods.base import Method
from jaxsplit.problems import Problem, TwoBlock
from jaxsplit.state import State
from jaxsplit.subproblem import blocks


class Setup(NamedTuple):
    rho: Array
    x: Any  # the block solvers, or the constants that stand in for them
    y: Any = None
    bound: Any = None  # an operator norm, for a method that needs one


class Splitting(Method):
    rho: Numeric = parameter(POSITIVE, default=None, scalar=True)

    def penalty(self, state: State) -> Array:
        # Read from the method, not the set-up, so that `unroll` can change it at every step.
        return state.setup.rho if self.rho is None else self.rho

    def initial_rho(self, problem: Problem, start: State) -> Array:
        if self.rho is not None:
            return real_scalar(self.rho, start.x)
        return self.default_rho(problem, start)

    def default_rho(self, problem: Problem, start: State) -> Array:
        natural = problem.natural_rho(start.x, start.y, start.dual)
        parts = problem.blocks(start.x, start.y, start.dual)
        if all(block.h.convex for block in parts):
            return natural
        # Nonconvex ADMM settles only if rho dominates the curvature of the smooth terms.
        smooth = [block for block in parts if block.h.smooth]
        bounds = [b.h.lipschitz(b.point) / b.K.squared_norm_bound(b.point) for b in smooth]
        L = positive_or(jnp.max(jnp.stack(bounds)), natural) if bounds else natural
        if parts[0].h.smooth and parts[0].h.convex:  # then a mildly concave g needs less
            concavity = parts[-1].h.concavity()
            rho = jnp.clip(2 * concavity, jnp.clip(40 * concavity, L / 8, L / 2), 2 * L)
            if blocks.multiple_of_identity(parts[0].K) is not None:
                return rho
            return jnp.maximum(
                rho, positive_or(4 * concavity, 0)
            )  # f may not curve along K's range
        return 2 * L

    def two_block(self, problem: Problem) -> TwoBlock:
        split = problem.split()
        if split.coupling is not None:
            raise TypeError(f"{type(self).__name__} cannot handle a coupling; use RegularizedADMM")
        return split

    def init(self, problem: Any, start: Any = None) -> State:
        p, state = self.two_block(problem), problem.starting_point(start)
        rho = self.initial_rho(p, state)
        solvers = blocks.prepare(p.f, p.A, rho, state.x), blocks.prepare(p.g, p.B, rho, state.y)
        return state.replace(setup=Setup(rho, *solvers))


def for_any_rho(state: State) -> State:
    """The state with every solver in its set-up ready for a rho that changes."""
    if not isinstance(state.setup, Setup):
        return state
    parts = (s.for_any_rho() if isinstance(s, blocks.Solver) else s for s in state.setup)
    return state.replace(setup=Setup._make(parts))
