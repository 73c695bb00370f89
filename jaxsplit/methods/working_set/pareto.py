"""Reach a constraint on the residual through lassos of falling weight."""

from typing import ClassVar, NamedTuple, Self, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxsplit.core import robust
from jaxsplit.core.inputs import Numeric
from jaxsplit.core.numerics import divide, epsilon, max_abs, norm, positive_or, real_scalar
from jaxsplit.functions.affine import Equal
from jaxsplit.functions.base import Function
from jaxsplit.functions.penalties import L1
from jaxsplit.functions.separable import Zero
from jaxsplit.functions.structured import L2Ball
from jaxsplit.functions.transformed import Transformed
from jaxsplit.methods.shared.method import Method
from jaxsplit.methods.working_set import lanes, rounds, tuning
from jaxsplit.methods.working_set.model import QuadraticModel
from jaxsplit.operators.build import join_flat
from jaxsplit.operators.dense import Matrix
from jaxsplit.operators.diagonal import Itself
from jaxsplit.problems.base import Problem
from jaxsplit.problems.composite import Composite
from jaxsplit.problems.state import Start, State


class _Parts(NamedTuple):
    """min g(x) subject to ‖Ax − b‖ ≤ radius, which `ball` says of Ax."""

    g: L1
    A: Matrix
    b: Numeric
    radius: Numeric
    ball: Function

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        if not (isinstance(problem, Composite) and isinstance(problem.f, Zero)):
            return None
        match problem.pairs():
            case [(ball, Matrix() as A), (L1() as g, Itself())] if len(A.in_shape) == 1:
                if isinstance(ball, Equal):
                    return cls(g, A, ball.value, 0.0, ball)
                if isinstance(ball, Transformed) and isinstance(ball.h, L2Ball):
                    return cls(g, A, ball.shift, ball.h.radius, ball)
        return None


class _Memory(NamedTuple):
    x: Array
    residual: Array  # Ax − b, kept up by the moves: over a tiny weight, its rounding would show
    gradient: Array
    weight: Array  # of the next lasso
    top: Array  # the weight at which the start would stay
    last: tuple[Array, Array]  # the logarithms of the last one's weight and of its residual
    move: Array  # the last, on columns of unit length
    stalled: Array


_State: TypeAlias = State[_Memory, Array]  # the set-up is the columns' squared lengths


class Pareto(Method[Composite, _Memory, Array]):
    """Basis pursuit, by a root of ‖Ax − b‖ = radius in the weight of a lasso.

    A step is one round of the working set, and a secant step on logarithms. That curve is the
    Pareto frontier of van den Berg and Friedlander (2008).
    """

    check_every: ClassVar[int] = 3
    long_from: ClassVar[int] = 1 << 26

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Only with far more unknowns than rows is x likely to be sparse."""
        if (parts := _Parts.of(problem)) is None or problem.is_complex or parts.A.distributed:
            return False
        return parts.A.in_shape[0] >= 2 * parts.A.out_shape[0]

    def init(self, problem: Composite, start: Start = None) -> _State:
        state, (g, A, b, _, _) = problem.starting_point(start), _parts(problem)
        residual = jnp.zeros_like(state.x, shape=A.out_shape) - b
        residual += 0 if start is None else A(state.x)
        gradient, squares = A.adjoint_and_gram_diagonal(residual, None)
        top = positive_or(max_abs(divide(gradient, g.weight)), 1)
        last, endless = (jnp.log(top), jnp.log(norm(residual))), real_scalar(jnp.inf, top)
        weight = top / tuning.CONVEX.cooling
        memory = _Memory(
            state.x, residual, gradient, weight, top, last, endless, jnp.asarray(False)
        )
        return state.carrying(memory, positive_or(squares, positive_or(jnp.max(squares), 1)))

    def resume(self, fresh: _State, earlier: _State) -> _State:
        return fresh.replace(count=earlier.count)  # the data may be new

    def step(self, problem: Composite, state: _State) -> _State:
        (g, A, b, radius, ball), old, lengths = _parts(problem), state.memory, state.setup**0.5
        lasso = g.heavier(old.weight)
        small = tuning.CUTOFF_IN_WEIGHTS * lasso.weight / lengths
        # Away from 0 only an entry's sign matters, and cut short it can make finer moves.
        cutoff = jnp.maximum(robust.least_positive(small), tuning.CUTOFF_IN_MOVES * old.move)
        near = jnp.clip(old.x, -cutoff / lengths, cutoff / lengths)
        model = QuadraticModel(A, real_scalar(1, near), lasso, near, old.gradient, state.setup)
        tol = real_scalar(0 if state.tol is None else state.tol, near)
        round_ = rounds.Round(model, old.stalled, real_scalar(jnp.inf, near), tol != jnp.inf)
        found, _, steps = lanes.solve(round_)

        x, residual = (old.x - near) + found, old.residual + A(found - near)
        now, gradient = (jnp.log(old.weight), jnp.log(norm(residual))), A.adjoint(residual)
        # With no radius the weight falls until x's rounding is all that it still changes.
        target = jnp.maximum(radius, epsilon(x) * norm(jnp.zeros_like(residual) + b))
        weight = old.weight * _secant_factor(old.last, now, jnp.log(target))
        # A constraint that cannot be met, or that does not bind, would drive it out of range.
        weight = jnp.clip(weight, epsilon(x) ** 1.5 * old.top, old.top / epsilon(x) ** 1.5)
        move = max_abs((found - near) * lengths)
        stalled = old.stalled | (steps >= rounds.patience(g))
        memory = _Memory(x, residual, gradient, weight, old.top, now, move, stalled)

        # On the way to no radius, these entries fall with the weight.
        x = jnp.where((radius == 0) & (jnp.abs(x) * lengths < small), 0, x)
        y = join_flat([ball.project(residual + b), x])
        dual = join_flat([residual, -gradient]) / old.weight
        steps += state.inner_steps
        return state.replace(x=x, y=y, dual=dual, memory=memory, inner_steps=steps)


def _secant_factor(last: tuple[Array, Array], now: tuple[Array, Array], target: Array) -> Array:
    slope = jnp.clip(divide(now[1] - last[1], now[0] - last[0], 1), tuning.LEAST_PARETO_SLOPE, 1)
    cooling = tuning.CONVEX.cooling
    return jnp.clip(positive_or(jnp.exp((target - now[1]) / slope), 1), 1 / cooling, cooling)


def _parts(problem: Composite) -> _Parts:
    parts = _Parts.of(problem)
    assert parts is not None
    return parts
