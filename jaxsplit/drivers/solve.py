"""Iterate until the problem is solved."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core import backend
from jaxsplit.core.closures import as_closure
from jaxsplit.core.control import repeat
from jaxsplit.core.inputs import Input, Numeric, check_count, is_traced
from jaxsplit.core.pytree import Node, cast
from jaxsplit.drivers import harness, progress
from jaxsplit.drivers.placement import with_automatic_axes
from jaxsplit.drivers.solution import Solution, Status
from jaxsplit.methods.shared.method import Method
from jaxsplit.problems.base import Problem
from jaxsplit.problems.state import State

Stop: TypeAlias = Callable[[Problem, State, State], Array | bool]

MAX_STEPS = 20_000


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    tol: Numeric | None = None,
    max_steps: int | Array = MAX_STEPS,
    start: Input = None,
    stop: Stop | None = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Solve a problem in one compiled program that can be mapped and differentiated.

    Args:
        method: by default, one chosen from the problem's structure.
        tol: on the relative optimality residual; 1e-7 in float64 and 1e-5 in float32.
        start: an array for x, a `State`, or an earlier `Solution` to resume.
        stop: `stop(problem, previous, state) -> bool`, asked after every step in place of `tol`.
        history: record the objective, the residual and the method's own measures after each
            step, in arrays of length `max_steps` that are NaN or zero beyond the last.
        progress: show a live bar.

    Derivatives are those of the exact solution, by the implicit function theorem.

    >>> sol = js.solve(lasso)
    >>> round(float(sol.objective), 4), bool(sol.converged)
    (1.375, True)
    """
    problem, start, tol = harness.checked_inputs(problem, method, start, tol)
    if history or not is_traced(max_steps):
        max_steps = max_steps.item() if isinstance(max_steps, Array) and not history else max_steps
        check_count(max_steps, "max_steps", 0)
    if stop is not None and not isinstance(stop, Node):
        stop = as_closure(stop, "stop")
    length = max(max_steps, 1) if history else None
    program = functools.partial(run_to_end, history_length=length, show_progress=progress)
    solution, conditions = with_automatic_axes(
        program, problem, method, start, tol, max_steps, stop
    )
    harness.report(solution, conditions, (problem, method, start), tol, warn=True)
    return solution


class _Carry(NamedTuple):
    state: State
    steps: Array
    residual: Array
    status: Array
    history: dict[str, Array] | None


@functools.partial(jax.jit, static_argnums=(6, 7))
def run_to_end(
    problem: Problem,
    method: Method | None,
    start: State | None,
    tol: Numeric | None,
    max_steps: int | Array,
    stop: Stop | None,
    history_length: int | None,
    show_progress: bool,
) -> tuple[Solution, dict[str, Array]]:
    problem, method, point = harness.prepared(problem, method, start)
    tol = harness.default_tol(point.x) if tol is None else tol
    # Derivatives come from the optimality conditions, so the iteration needs none.
    fixed = lax.stop_gradient((problem, method, point, start, cast((tol, stop), point.x.dtype)))
    run, state = harness.begin(*fixed[:4])
    tol, stop = fixed[4]
    run = run._replace(tol=tol if stop is None else None)

    def step(carry: _Carry) -> _Carry:
        state = run.advance(carry.state)
        history = carry.history
        if history is not None:
            history = jax.tree.map(
                lambda a, v: a.at[carry.steps].set(v), history, run.record(state)
            )
        return carry._replace(state=state, steps=carry.steps + 1, history=history)

    def check(carry: _Carry, previous: State | None) -> _Carry:
        if stop is None or previous is None:
            residual = run.residual(carry.state)
            done: Array | bool = (residual <= tol) & (stop is None)
        else:
            residual = carry.residual
            done = stop(run.problem, previous, carry.state.replace(setup=run.setup))
        return carry._replace(residual=residual, status=run.status(carry.state, residual, done))

    def steps_then_check(carry: _Carry) -> _Carry:
        previous = carry.state
        if stop is not None or method.check_every == 1:
            carry = step(carry)
        else:
            until = jnp.minimum(carry.steps + method.check_every * _stretch(carry, tol), max_steps)
            carry = repeat(step, carry, while_=lambda c: (c.steps < until) & ~c.state.inner_failed)
        carry = check(carry, previous)
        if show_progress:
            progress.show(
                carry.steps, carry.residual if stop is None else run.residual(carry.state)
            )
        return carry

    def unfinished(carry: _Carry) -> Array:
        return (carry.status == Status.STEP_LIMIT) & (carry.steps < max_steps)

    history = None if history_length is None else _blank(run, state, history_length)
    carry = check(_Carry(state, jnp.int32(0), jnp.zeros(()), jnp.int32(0), history), None)
    state, steps, residual, status, history = repeat(steps_then_check, carry, while_=unfinished)
    if stop is not None:
        residual = run.residual(state)
    if show_progress:
        progress.show(steps, residual, last=True)

    nearly = (status == Status.STEP_LIMIT) & (residual <= harness.default_tol(state.x) ** 0.5)
    exact = problem.differentiable(state, trusted=(status == Status.CONVERGED) | nearly)
    x, y, dual = problem.answer(exact)
    objective = problem.objective_at(exact)
    return Solution(x, y, dual, objective, residual, steps, status, exact, history), run.conditions


def _stretch(carry: _Carry, tol: Numeric) -> Array | int:
    """On images a check costs several steps, so a run that is digits away from tol skips some."""
    if carry.state.dual.size <= backend.MEMORY_BOUND_SIZE:
        return 1
    digits = jnp.minimum(jnp.log10(carry.residual / tol) + 1, 1 + carry.steps / 10)
    return jnp.clip(digits, 1, 8).astype(jnp.int32)


def _blank(run: harness.Run, state: State, length: int) -> dict[str, Array]:
    def blank(entry: jax.ShapeDtypeStruct) -> Array:
        filler = jnp.nan if jnp.issubdtype(entry.dtype, jnp.inexact) else 0
        return jnp.full((length, *entry.shape), filler, entry.dtype)

    return jax.tree.map(blank, jax.eval_shape(run.record, state))
