"""What the ADMM family shares: a penalty parameter and a prepared solver for each block."""

from typing import Self, TypeAlias, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxsplit.core.inputs import POSITIVE
from jaxsplit.core.numerics import positive_or, real_scalar
from jaxsplit.core.pytree import Given, Node, parameter
from jaxsplit.methods.shared.method import Method
from jaxsplit.operators.base import multiple_of_identity
from jaxsplit.problems.base import Problem
from jaxsplit.problems.composite import Composite
from jaxsplit.problems.state import State
from jaxsplit.problems.two_block import TwoBlock
from jaxsplit.problems.units import natural_rho
from jaxsplit.subproblem import solvers
from jaxsplit.subproblem.factorized import Factorized

Splittable: TypeAlias = Composite | TwoBlock
P = TypeVar("P", bound=Problem)
M = TypeVar("M")
S = TypeVar("S", bound="Setup")


class Setup(Node):
    """What a splitting method prepares. Each adds its block solvers and constants."""

    rho: Array

    def for_any_rho(self) -> Self:
        """With every solver ready for a rho that changes."""
        own = {k: v for k, v in vars(self).items() if isinstance(v, solvers.Subsolver)}
        return self.replace(**{name: solver.for_any_rho() for name, solver in own.items()})


class OneSolver(Setup):
    x: solvers.Subsolver


class TwoSolvers(OneSolver):
    y: solvers.Subsolver


class Splitting(Method[P, M, S]):
    rho: Given[Array | None] = parameter(POSITIVE, default=None, scalar=True)

    def penalty(self, state: State[M, S]) -> Array:
        return state.setup.rho if self.rho is None else self.rho

    @property
    def given_step(self) -> Array | None:
        return None if self.rho is None else 1 / self.rho

    def prox_step(self, state: State[M, S]) -> Array:
        return 1 / self.penalty(state)

    def initial_rho(self, problem: Problem, start: State) -> Array:
        if self.rho is not None:
            return real_scalar(self.rho, start.x)
        return self.default_rho(problem, start)

    def default_rho(self, problem: Problem, start: State) -> Array:
        natural = natural_rho(problem, start.x, start.y, start.dual)
        parts = problem.blocks(start.x, start.y, start.dual)
        if all(block.h.convex for block in parts):
            return natural
        # Nonconvex ADMM settles only if rho dominates the curvature of the smooth terms.
        smooth = [block for block in parts if block.h.smooth]
        bounds = [b.h.lipschitz(b.point) / b.K.squared_norm_bound(b.point) for b in smooth]
        L = positive_or(jnp.max(jnp.stack(bounds)), natural) if bounds else natural
        if parts[0].h.smooth and parts[0].h.convex:  # then a mildly concave g needs less
            concavity = real_scalar(jnp.max(parts[-1].h.weak_convexity()), L)
            rho = jnp.clip(2 * concavity, jnp.clip(40 * concavity, L / 8, L / 2), 2 * L)
            if multiple_of_identity(parts[0].K) is not None:
                return rho
            return jnp.maximum(
                rho, positive_or(4 * concavity, 0)
            )  # f may not curve along K's range
        return 2 * L

    def two_block(self, problem: Splittable) -> TwoBlock:
        split = problem.split()
        if split.coupling is not None:
            raise TypeError(f"{type(self).__name__} cannot handle a coupling; use RegularizedADMM")
        return split

    def exact_solvers(self, problem: Splittable, start: State) -> TwoSolvers:
        p = self.two_block(problem)
        rho = self.initial_rho(p, start)
        x = solvers.prepare(p.f, p.A, rho, start.x, sparse=Factorized.of(problem, rho, start))
        return TwoSolvers(rho, x, solvers.prepare(p.g, p.B, rho, start.y))
