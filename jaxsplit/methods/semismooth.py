"""The method of multipliers with semismooth Newton steps (Li, Sun and Toh, 2018).

Minimising over y leaves f(x) plus the Moreau envelope of g at Kx + u/ρ, which is smooth. Its
Hessian comes from the derivative of g's prox, so any convex g will do, however ill-conditioned.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxsplit.core.control import repeat, select
from jaxsplit.core.inputs import PyTree
from jaxsplit.core.numerics import (
    all_finite,
    divide,
    epsilon,
    inner,
    max_abs,
    norm,
    positive_or,
    real_scalar,
    squared_norm,
)
from jaxsplit.core.pytree import nodes
from jaxsplit.functions.derived import summands
from jaxsplit.functions.sums import Term
from jaxsplit.linear import saddle
from jaxsplit.methods.shared.method import Method
from jaxsplit.operators.dense import Dense, Matrix
from jaxsplit.operators.diagonal import Identity
from jaxsplit.problems.base import Problem
from jaxsplit.problems.composite import Composite
from jaxsplit.problems.state import Point, Start, State
from jaxsplit.problems.units import natural_rho

_MAX_UNKNOWNS = 2500  # a step factorizes their Hessian
_MAX_ENTRIES = 1 << 24  # of K, written out
_MAX_STEPS = 600  # about five times what a hard problem takes
_GROWTH = 5  # of rho, when an inner solve was easy
_EASY, _HARD = 6, 30  # Newton steps for one multiplier
_MAX_BISECTIONS = 80


class _Memory(NamedTuple):
    x: Array
    duals: tuple[Array, Array]  # the multipliers of g, and of an f that is not smooth
    rho: Array
    inner_steps: Array  # for these multipliers
    steps: Array


_State: TypeAlias = State[_Memory, None]


class SemismoothNewton(Method[Composite, _Memory, None]):
    """Its first step takes the iterate as it finds it, so it can follow another method."""

    @staticmethod
    def suits(problem: Problem, start: State) -> bool:
        """A user's own loss on a matrix is seldom far from convex, and often ill-conditioned."""
        if not (isinstance(problem, Composite) and problem.g.convex):
            return False
        fits = [h for h in summands(problem.f) if isinstance(h, Term) and isinstance(h.A, Matrix)]
        if not (problem.f.convex or fits and problem.has_gradient):
            return False
        is_small = start.x.size <= _MAX_UNKNOWNS and start.x.size * start.y.size <= _MAX_ENTRIES
        is_spread = any(isinstance(node, Dense) and node.sharded for node in nodes(problem))
        return is_small and not problem.is_complex and problem.g.has_prox and not is_spread

    def init(self, problem: Composite, start: Start = None) -> _State:
        state = problem.starting_point(start)
        duals, zero = (state.dual, jnp.zeros_like(state.x)), jnp.int32(0)
        return state.carrying(_Memory(state.x, duals, real_scalar(1, state.x), zero, zero), None)

    def resume(self, fresh: _State, earlier: _State) -> _State:
        memory = earlier.memory._replace(steps=jnp.minimum(earlier.memory.steps, 1))
        return super().resume(fresh, earlier).replace(memory=memory)

    def step(self, problem: Composite, state: _State) -> _State:
        (x, y, dual), memory = _step(problem, state, state.memory)
        failed = memory.steps >= _MAX_STEPS
        return state.replace(x=x, y=y, dual=dual, memory=memory, inner_failed=failed)


def _step(problem: Composite, state: State, memory: _Memory) -> tuple[Point, _Memory]:
    f, K = problem.f, problem.K or Identity()
    rho = natural_rho(problem, state.x, state.y, state.dual)
    first = memory._replace(x=state.x, duals=(state.dual, -K.adjoint(state.dual)), rho=rho)
    x, duals, rho, inner_steps, steps = select(memory.steps == 0, first, memory)

    def updated(x: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """The proxes at x, and the multipliers that they imply."""
        y = problem.g.prox(K(x) + duals[0] / rho, 1 / rho)
        own = x if f.smooth else f.prox(x + duals[1] / rho, 1 / rho)
        return (own, y), (duals[0] + rho * (K(x) - y), duals[1] + rho * (x - own))

    def gradient(x: Array) -> Array:
        dual, own = updated(x)[1]
        return K.adjoint(dual) + (f.gradient(x) if f.smooth else own)

    slope, apply = jax.linearize(gradient, x)
    direction = -_solve(apply, slope, rho)
    decrement = -inner(direction, slope)
    x = (
        x
        + _line_search(lambda t: inner(direction, gradient(x + t * direction)), decrement)
        * direction
    )
    (own, y), new = updated(x)

    # The multipliers move once what is left of the inner problem is small beside that move.
    is_solved = (
        decrement <= 0.1 * sum(squared_norm(a - b) for a, b in zip(new, duals, strict=True)) / rho
    )
    moves = (
        is_solved | (inner_steps >= _HARD) | (max_abs(direction) <= 16 * epsilon(x) * max_abs(x))
    )
    factor = jnp.where(inner_steps < _EASY, _GROWTH, jnp.where(inner_steps < _HARD, 1.5, 0.3))
    # Rho multiplies the rounding of Kx in the multiplier.
    limit = positive_or(epsilon(x) ** -0.35 * divide(norm(new[0]), norm(y)), rho)
    rho = jnp.where(moves, jnp.minimum(factor * rho, jnp.maximum(limit, rho / _GROWTH)), rho)
    memory = _Memory(
        x, select(moves, new, duals), rho, jnp.where(moves, 0, inner_steps + 1), steps + 1
    )
    return (own, y, new[0]), memory


def _solve(apply: Callable[[Array], Array], rhs: Array, rho: Array) -> Array:
    units = jnp.eye(rhs.size, dtype=rhs.dtype).reshape(rhs.size, *rhs.shape) + jnp.zeros_like(rhs)
    hessian = jax.vmap(apply)(units).reshape(rhs.size, rhs.size)
    # Rho's rounding is in every entry, and where nothing curves the line search takes over.
    hessian += 1e3 * epsilon(rhs) * rho * jnp.eye(rhs.size, dtype=rhs.dtype)
    direction = saddle.cholesky((hessian + hessian.T) / 2, 1e3 * epsilon(rhs))(rhs.ravel())
    direction = jnp.where(
        all_finite(direction), direction, rhs.ravel() / jnp.abs(jnp.diagonal(hessian))
    )
    return direction.reshape(rhs.shape)


def _line_search(slope_at: Callable[[Array], Array], decrement: Array) -> Array:
    """Nearly exact, by bisection on the slope: a step that stopped short of a kink would stall."""

    def bisect(carry: PyTree) -> PyTree:
        low, high, length, _, tries = carry
        slope = slope_at(length)
        is_fine = (slope <= 0.1 * decrement) & ((slope >= -0.1 * decrement) | (tries == 0))
        low, high = select(slope < 0, (length, high), (low, length))
        middle = jnp.where(low > 0, (low + high) / 2, high / 4)
        return low, high, jnp.where(is_fine, length, middle), is_fine, tries + 1

    one = jnp.ones_like(decrement)
    start = 0 * one, one, one, jnp.asarray(False), jnp.int32(0)
    low, _, length, is_fine, _ = repeat(
        bisect, start, while_=lambda c: ~c[3] & (c[4] < _MAX_BISECTIONS)
    )
    return jnp.where(is_fine, length, low)
