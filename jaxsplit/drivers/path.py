"""Warm-started solves along a sequence of penalty weights."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core import control
from jaxsplit.core.control import select
from jaxsplit.core.inputs import (
    NONNEGATIVE,
    Input,
    Numeric,
    PyTree,
    as_floats,
    as_step_limit,
    is_traced,
)
from jaxsplit.core.pytree import cast, require
from jaxsplit.drivers import harness, programs
from jaxsplit.drivers.request import Family, checked
from jaxsplit.drivers.shortcuts import Guess, Shortcut
from jaxsplit.drivers.solution import Solution, Status
from jaxsplit.drivers.solve import MAX_STEPS, run_to_end
from jaxsplit.functions.base import Function
from jaxsplit.functions.shapes import check_fit
from jaxsplit.methods.shared.method import Method
from jaxsplit.problems.base import Problem, TwoFunctions
from jaxsplit.problems.composite import Composite
from jaxsplit.problems.state import State


def path(
    problem: Problem | Function,
    weights: Input,
    method: Method | None = None,
    *,
    tol: Numeric | None = None,
    max_steps: int = MAX_STEPS,
    start: Input = None,
) -> Solution:
    """Solve with the weight of g, or of a sum's last term, set to each of `weights` in turn.

    Each solve starts from the last. Results are stacked on axis 0. Falling weights, from
    `max_weight`, are the fastest order.

    >>> js.path(lasso, [5.0, 3.0, 1.0]).x.round(3).tolist()
    [[0.0, 0.0, 0.0], [0.0, 0.0, 0.5], [1.0, 0.0, 1.0]]
    """
    request = checked(problem, method, start, tol)
    problem, start, tol = request[:3]
    if not isinstance(problem, TwoFunctions):
        raise TypeError(f"path varies the weight of g, and {type(problem).__name__} has no g")
    weights = as_floats(weights, "weights")
    if not weights.ndim:
        raise ValueError("weights must be a sequence; use solve for one weight")
    if not is_traced(weights):
        require(weights, "weights", NONNEGATIVE)
    solutions, conditions = programs.call(
        _path,
        Family(problem, request.model, method),
        weights,
        start,
        tol,
        as_step_limit(max_steps),
        small_kernels=request.small_kernels,
    )
    harness.report(solutions, conditions, (problem, method, start), tol, warn=True)
    return request.answer(solutions)


def _path(
    family: Family,
    weights: Array,
    start: State | None,
    tol: Numeric | None,
    max_steps: int,
) -> tuple[Solution, harness.Conditions]:
    problem, method, point = harness.prepared(family.problem, family.method, start)
    family = cast(family, point.x.dtype).replace(problem=problem)
    check_fit(family.at(weights[0]).g, point.y.shape, "g", "f")

    def start_from(end: State, cold: bool = False) -> State:
        if isinstance(problem, Composite) and problem.has_gradient and not family.varies_f:
            return problem.evaluated(end, cold)  # the compiler drops what the method does not use
        return State(end.x, end.y, end.dual)

    def solve_at(point: State, weight: Array) -> tuple[State, tuple[Solution, harness.Conditions]]:
        solution, conditions = run_to_end(
            family.at(weight), method, point, tol, max_steps, None, on_path=True
        )
        end = lax.stop_gradient(solution.state)
        usable = solution.status <= Status.STEP_LIMIT  # a failure must not spread down the path
        # Under a nonconvex g the last solution may be stationary, yet no longer the best nearby.
        # An unsettled multiplier makes the method take a step.
        dual = end.dual if problem.g.convex else 0.9 * end.dual
        return select(usable, start_from(end.replace(dual=dual)), point), (solution, conditions)

    first = jax.tree.map(jnp.asarray, lax.stop_gradient(start_from(point, cold=start is None)))
    weights = cast(weights, point.x.dtype)
    if (shortcut := Shortcut.of(family, method, weights)) is None:
        return control.scan(solve_at, first, weights)[1]

    length = shortcut.run_length(len(weights))

    def check_guess(carry: tuple[State, Guess], index: Array) -> PyTree:
        last, guesses = carry
        run = lax.dynamic_slice_in_dim(padded, index, length)
        guesses = control.cond(
            index % length == 0, lambda: shortcut.guesses(last, run, tol), lambda: guesses
        )
        guess = jax.tree.map(lambda leaf: leaf[index % length], guesses)
        point = select(guess.is_usable, last.replace(**guess.start), last)
        end, (solution, conditions) = solve_at(point, weights[index])
        return (end, guesses), (solution.replace(steps=solution.steps + guess.steps), conditions)

    padded = jnp.concatenate([weights, jnp.repeat(weights[-1:], length, 0)])
    none_yet = jax.tree.map(
        jnp.zeros_like, jax.eval_shape(shortcut.guesses, first, weights[:length], tol)
    )
    return control.scan(check_guess, (first, none_yet), jnp.arange(len(weights)))[1]
