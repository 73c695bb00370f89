"""Proximal-gradient and L-BFGS iterations."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core import backend, control, implicit
from jaxsplit.core.control import repeat, select
from jaxsplit.core.inputs import PyTree
from jaxsplit.core.numerics import epsilon, inner, next_momentum, norm, real_scalar
from jaxsplit.derivatives import derivative
from jaxsplit.functions.base import Function
from jaxsplit.functions.separable import Zero
from jaxsplit.linear.systems import Solved, inner_reduction

MAX_INNER_STEPS = 10_000
_MAX_BACKTRACKS = 60
_NEAR = 2e-3  # of its first residual: beyond that, an exact minimiser's derivative would mislead


class Momentum(NamedTuple):
    point: Array  # where the next gradient is taken
    alpha: Array
    backtracking: Array  # the factor by which backtracking has raised the Lipschitz estimate


def at_rest(x: Array) -> Momentum:
    return Momentum(x, real_scalar(1, x), real_scalar(1, x))


def extrapolate(
    f: Function, x: Array, previous: Array, momentum: Momentum, restart: Array | bool = False
) -> Momentum:
    """Nesterov's extrapolation, dropped when it points uphill (O'Donoghue and Candès, 2015)
    or leaves f's domain.
    """
    alpha, theta = next_momentum(momentum.alpha)
    ahead = x + theta * (x - previous)
    if not f.bounded_curvature:
        restart |= ~jnp.isfinite(f(ahead))
    return control.cond(
        restart | (inner(momentum.point - x, x - previous) > 0),
        lambda: momentum._replace(point=x, alpha=jnp.ones_like(alpha)),
        lambda: momentum._replace(point=ahead, alpha=alpha),
        x.size,
    )


def backtrack(f: Function, g: Function, momentum: Momentum, gradient: Array, L: Array) -> Momentum:
    """Set `backtracking` so that backtracking·L covers f's curvature along the coming step."""
    if f.bounded_curvature:
        return momentum
    f, g, point, gradient, L = lax.stop_gradient((f, g, momentum.point, gradient, L))

    def too_bold(carry: tuple[Array, Array]) -> Array:
        backtracking, tries = carry
        move = g.prox(point - gradient / (backtracking * L), 1 / (backtracking * L)) - point
        bend = inner(f.gradient(point + move) - gradient, move)
        rounding = 8 * epsilon(point) * norm(jnp.where(move == 0, 0, gradient)) * norm(move)
        safe = (bend <= backtracking * L * inner(move, move) + rounding) & jnp.isfinite(
            f(point + move)
        )
        return ~safe & (tries < _MAX_BACKTRACKS)

    start = jnp.maximum(0.9 * lax.stop_gradient(momentum.backtracking), 1e-12) / 2, jnp.int32(-1)
    backtracking, _ = repeat(
        lambda c: (2 * c[0], c[1] + 1), start, while_=too_bold, at_least_once=True
    )
    return momentum._replace(backtracking=backtracking)


class Goal(NamedTuple):
    """When an inner iteration stops. By default: once its residual has shrunk by √eps."""

    tolerance: Array | None = None  # on the distance from 0 to the subdifferential
    max_steps: int = MAX_INNER_STEPS
    is_unrolled: bool = False  # whether a derivative must follow each of FISTA's steps


# An iteration maps x, its own memory and the count of steps to the next two and a residual.
_Advance: TypeAlias = Callable[[Array, PyTree, Array], tuple[Array, PyTree, Array]]
_Trial: TypeAlias = tuple[Array, Array, Array, Array]  # length, value, gradient and tries


class _Progress(NamedTuple):
    x: Array
    memory: PyTree
    residual: Array
    first: Array
    best: Array
    best_step: Array
    steps: Array


def minimize(f: Function, h: Function | None, L: Array, guess: Array, goal: Goal) -> Solved:
    """argmin f + h from a warm start: by FISTA, or by L-BFGS if there is no h.

    L bounds the curvature of f, or is a first guess at it. Unless it is unrolled, the result has
    the derivative of the exact minimiser, and NaN if it is far from that.
    """
    given, is_unrolled, limit = (f, Zero() if h is None else h), goal.is_unrolled, goal.max_steps
    replayed = *given, L, guess
    f, h, L, guess, goal = lax.stop_gradient((f, h, L, guess, goal))
    memory, advance = _lbfgs(f, L, guess) if h is None else _fista(f, h, L, guess)

    def target(now: _Progress, roundings: int) -> Array:
        asked = inner_reduction(guess) * now.first if goal.tolerance is None else goal.tolerance
        return jnp.maximum(asked, roundings * epsilon(guess) * L * norm(now.x))

    def unfinished(now: _Progress) -> Array:
        # Rounding can keep the target out of reach, so a residual that has stopped falling ends it.
        patience = jnp.where(now.residual <= target(now, 1000), 10, 500) + now.best_step // 2
        hopeful = (now.steps < goal.max_steps) & (now.steps - now.best_step < patience)
        return (now.residual > target(now, 1)) & hopeful

    def body(now: _Progress) -> _Progress:
        x, memory, residual = advance(now.x, now.memory, now.steps)
        first, steps = jnp.where(now.steps == 0, residual, now.first), now.steps + 1
        best, best_step = select(residual < now.best, (residual, steps), (now.best, now.best_step))
        return _Progress(x, memory, residual, first, best, best_step, steps)

    unknown = real_scalar(jnp.inf, guess)
    start = _Progress(guess, memory, unknown, unknown, unknown, jnp.int32(0), jnp.int32(0))
    end = repeat(body, start, while_=unfinished, at_least_once=True, block=backend.TURNS_PER_WAIT)
    failed = is_short = end.residual > target(end, 1000)
    if goal.tolerance is None:  # progress is enough: the next outer step carries on from here
        failed &= end.best > 0.9 * end.first
    if is_unrolled:
        x = implicit.lazily(functools.partial(_replay, limit), (*replayed, end.steps), end.x)
    else:
        is_near = ~is_short | (end.residual <= _NEAR * end.first)
        x = derivative.minimizer(*given, end.x, implicit.Trust(is_near, jnp.asarray(True)))
    return Solved(x, end.steps, failed)


def _replay(limit: int, inputs: tuple[Function, Function, Array, Array, Array], _: Array) -> Array:
    f, h, L, guess, steps = inputs
    memory, advance = _fista(f, h, L, guess)
    return control.at_most(limit, steps, lambda index, c: advance(*c, index)[:2], (guess, memory))[
        0
    ]


def _fista(f: Function, h: Function, L: Array, guess: Array) -> tuple[PyTree, _Advance]:
    def advance(x: Array, momentum: Momentum, _: Array) -> tuple[Array, Momentum, Array]:
        gradient = f.gradient(momentum.point)
        momentum = backtrack(f, h, momentum, gradient, L)
        step = 1 / (momentum.backtracking * L)
        new = h.prox(momentum.point - step * gradient, step)
        # For convex f this bounds the distance from 0 to the subdifferential at the new point.
        return new, extrapolate(f, new, x, momentum), norm(new - momentum.point) / step

    return at_rest(guess), advance


def _lbfgs(f: Function, L: Array, guess: Array) -> tuple[PyTree, _Advance]:
    import optax  # here, because importing it would slow down every start

    directions = optax.scale_by_lbfgs()

    def evaluate(x: Array) -> tuple[Array, Array]:
        value, gradient = jax.value_and_grad(f)(x)
        return value, gradient.conj()

    def advance(x: Array, memory: PyTree, steps: Array) -> tuple[Array, PyTree, Array]:
        pairs, value, gradient = memory
        uphill, updated = directions.update(gradient, pairs, x)
        pairs = jax.tree.map(lambda new, old: new.astype(old.dtype), updated, pairs)
        usable = (steps > 0) & (inner(uphill, gradient) > 0)
        direction = -jnp.where(usable, uphill.astype(x.dtype), gradient / L)
        descent = -inner(direction, gradient)
        # Values stop resolving progress at √eps, so slopes decide and values only guard.
        slack = 1e3 * epsilon(x) * (jnp.abs(value) + L * inner(x, x))

        def overshoots(trial: _Trial) -> Array:
            _, new_value, new_gradient, tries = trial
            fine = (inner(direction, new_gradient) <= 0.9 * descent) & (new_value <= value + slack)
            return ~fine & (tries < _MAX_BACKTRACKS)

        def halve(trial: _Trial) -> _Trial:
            length = trial[0] / 2
            return length, *evaluate(x + length * direction), trial[3] + 1

        start = real_scalar(2, x), value, gradient, jnp.int32(0)
        length, value, gradient, _ = repeat(halve, start, while_=overshoots, at_least_once=True)
        return x + length * direction, (pairs, value, gradient), norm(gradient)

    return (directions.init(guess), *evaluate(guess)), advance
