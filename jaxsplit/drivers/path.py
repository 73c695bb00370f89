"""Warm-started solves along a sequence of penalty weights."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.compilation import programs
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
from jaxsplit.drivers.loop import Limits
from jaxsplit.drivers.report import report
from jaxsplit.drivers.request import Request, with_enough_digits
from jaxsplit.drivers.run import Conditions
from jaxsplit.drivers.shortcuts import Guess, Shortcut
from jaxsplit.drivers.solution import Solution, Status
from jaxsplit.drivers.solve import MAX_STEPS
from jaxsplit.drivers.stages import run_to_end
from jaxsplit.drivers.weights import checked_values, owners_in, to_vary, with_values
from jaxsplit.functions.base import Function
from jaxsplit.functions.parameters import times
from jaxsplit.methods.shared.method import Method
from jaxsplit.planning.plan import Plan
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
    parameter: str | None = None,
    scale: bool | None = None,
    float64: bool | None = None,
) -> Solution:
    """Solve with the weight of g, or of a sum's last term, set to each of `weights` in turn.

    Each solve starts from the last. Falling weights, from `max_weight`, are the fastest order.

    Args:
        problem: as for `solve`.
        weights: of shape (points,), or (points, …) for a weight for each entry.
        method: by default, one chosen from the problem's structure.
        tol: as for `solve`.
        max_steps: for each point.
        start: for the first point; by default zero.
        parameter: the name of another parameter to vary, such as `"eps"`, in the last term that
            has it. `weights` are then its values.
        scale: whether the weights multiply the term's own, or replace them. By default one number
            multiplies a weight for each entry, so that an entry with weight 0 stays unpenalised,
            and otherwise they replace.
        float64: as for `solve`.

    Returns:
        A `Solution` whose fields have the points on axis 0.

    Raises:
        TypeError: if the term has no weight.
        ValueError: if no term has the `parameter`.

    Examples:
        >>> lasso = js.LeastSquares([[1, 0, 1], [0, 1, 1]], [3, 1]) + js.L1(0.5)
        >>> js.path(lasso, [5.0, 3.0, 1.0]).x.round(3).tolist()
        [[0.0, 0.0, 0.0], [0.0, 0.0, 0.5], [1.0, 0.0, 1.0]]
    """
    weights = as_floats(weights, "weights")
    if not weights.ndim:
        raise ValueError("weights must be a sequence; use solve for one weight")
    factor: Numeric = 1.0
    if parameter is None:
        model, factor = to_vary(problem, weights.shape[1:], scale, "path")
        if not is_traced(weights):
            require(weights, "weights", NONNEGATIVE)
    else:
        weights = checked_values(parameter, weights, owners_in(problem), f"path: {parameter!r}")
        model = with_values(problem, {parameter: weights[0]})

    def run(request: Request) -> tuple[Solution, Conditions]:
        plan, start, tol, _ = request
        if not isinstance(plan.problem, TwoFunctions):
            kind = type(plan.problem).__name__
            raise TypeError(f"path varies the weight of g, and {kind} has no g")
        arguments = start, weights, factor, Limits(tol, as_step_limit(max_steps))
        plan = plan.replace(varied=parameter)
        return programs.call(_path, plan, *arguments, options=plan.compiler_options)

    request, solutions, conditions = with_enough_digits(
        run, model, method, start, tol, float64, keeps_sources=True
    )
    report(solutions, conditions, (request.plan, request.start), request.tol, warn=True)
    return request.answer(solutions)


def _path(plan: Plan, *arguments: PyTree) -> tuple[Solution, Conditions]:
    return plan.in_its_precision(_in_turn, *arguments)


def _in_turn(
    plan: Plan,
    start: State | None,
    weights: Array,
    factor: Numeric,
    limits: Limits,
) -> tuple[Solution, Conditions]:
    plan, point = plan.prepared(start)
    weights = cast(jax.vmap(lambda w: jnp.asarray(times(w, factor)))(weights), point.x.dtype)
    problem = plan.problem

    def start_from(end: State, cold: bool = False) -> State:
        if isinstance(problem, Composite) and problem.has_gradient and not plan.varies_f:
            return problem.evaluated(end, cold)  # the compiler drops what the method does not use
        return State(end.x, end.y, end.dual)

    def solve_at(point: State, weight: Array) -> tuple[State, tuple[Solution, Conditions]]:
        solution, conditions = run_to_end(plan.at(weight), point, limits, on_path=True)
        end = lax.stop_gradient(solution.state)
        usable = solution.status <= Status.STEP_LIMIT  # a failure must not spread down the path
        # Under a nonconvex g the last solution may be stationary, yet no longer the best nearby.
        # An unsettled multiplier makes the method take a step.
        dual = end.dual if plan.g.convex else 0.9 * end.dual
        return select(usable, start_from(end.replace(dual=dual)), point), (solution, conditions)

    first = jax.tree.map(jnp.asarray, lax.stop_gradient(start_from(point, cold=start is None)))
    if (shortcut := Shortcut.of(plan, weights)) is None:
        return control.scan(solve_at, first, weights)[1]

    length = shortcut.run_length(len(weights))

    def check_guess(carry: tuple[State, Guess], index: Array) -> PyTree:
        last, guesses = carry
        run = lax.dynamic_slice_in_dim(padded, index, length)
        guesses = control.cond(
            index % length == 0, lambda: shortcut.guesses(last, run, limits.tol), lambda: guesses
        )
        guess = jax.tree.map(lambda leaf: leaf[index % length], guesses)
        point = select(guess.is_usable, last.replace(**guess.start), last)
        end, (solution, conditions) = solve_at(point, weights[index])
        return (end, guesses), (solution.replace(steps=solution.steps + guess.steps), conditions)

    padded = jnp.concatenate([weights, jnp.repeat(weights[-1:], length, 0)])
    none_yet = jax.tree.map(
        jnp.zeros_like, jax.eval_shape(shortcut.guesses, first, weights[:length], limits.tol)
    )
    return control.scan(check_guess, (first, none_yet), jnp.arange(len(weights)))[1]
