"""Iterate until the problem is solved."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsplit.core import backend
from jaxsplit.core.closures import as_closure
from jaxsplit.core.control import in_turn_if_faster, is_mapped, repeat
from jaxsplit.core.implicit import Trust
from jaxsplit.core.inputs import Input, Numeric, as_step_limit, check_count
from jaxsplit.core.pytree import Node, cast, nodes
from jaxsplit.drivers import harness, programs, progress
from jaxsplit.drivers.lean import lean_first
from jaxsplit.drivers.placement import is_spread
from jaxsplit.drivers.request import checked
from jaxsplit.drivers.solution import Solution, Status
from jaxsplit.functions.base import Function
from jaxsplit.methods.shared.method import Method
from jaxsplit.operators.dense import Matrix
from jaxsplit.problems.base import Problem
from jaxsplit.problems.optimality import Verdict
from jaxsplit.problems.state import State

Stop: TypeAlias = Callable[[Problem, State, State], Array | bool]

MAX_STEPS = 20_000


def solve(
    problem: Problem | Function,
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
    request = checked(problem, method, start, tol)
    problem, start, tol = request[:3]
    max_steps = as_step_limit(max_steps)
    if history:
        check_count(max_steps, "max_steps", 0)
    if stop is not None and not isinstance(stop, Node):
        stop = as_closure(stop, "stop")
    recording = _Recording(
        max(int(max_steps), 1) if history else 0,
        0.0 if jax.debug_nans.value else np.nan,
        progress,
        not is_spread(problem),
    )

    def run(method: Method | None) -> tuple[Solution, harness.Conditions]:
        arguments = problem, method, start, tol, max_steps, stop
        return programs.call(
            run_to_end, *arguments, recording=recording, small_kernels=request.small_kernels
        )

    may_rerun = method is None and stop is None and not progress
    solution, conditions = lean_first(run, problem) if may_rerun else run(method)
    harness.report(solution, conditions, (problem, method, start), tol, warn=True)
    return request.answer(solution)


class _Recording(NamedTuple):
    history_length: int = 0
    filler: float = np.nan  # of the history, beyond the last step
    show_progress: bool = False
    in_order: bool = True  # JAX orders callbacks on one device only


_SILENT = _Recording()


class _Carry(NamedTuple):
    state: State
    steps: Array
    verdict: Verdict
    status: Array
    history: dict[str, Array] | None


def run_to_end(
    problem: Problem,
    method: Method | None,
    start: State | None,
    tol: Numeric | None,
    max_steps: int | Array,
    stop: Stop | None,
    recording: _Recording = _SILENT,
    on_path: bool = False,
) -> tuple[Solution, dict[str, Array]]:
    problem, method, point = harness.prepared(problem, method, start)
    tol = harness.default_tol(point.x) if tol is None else tol
    # Derivatives come from the optimality conditions, so the iteration needs none.
    fixed = lax.stop_gradient((problem, method, point, start, *cast((tol, stop), point.x.dtype)))
    iterate: Callable[..., _End] = functools.partial(_iterate, recording)
    if any(isinstance(node, Matrix) for node in nodes(problem)) and not recording.show_progress:
        iterate = in_turn_if_faster(iterate)
    state, steps, residual, status, history, prox_step, conditions = iterate(*fixed, max_steps)

    nearly = (status == Status.STEP_LIMIT) & (residual <= harness.default_tol(state.x) ** 0.5)
    trust = Trust((status == Status.CONVERGED) | nearly, is_mapped(status) | on_path)
    exact = harness.with_step(problem, prox_step).differentiable(state, trust)
    history = harness.without_derivative(problem, history)
    x, y, dual = problem.answer(exact)
    objective = problem.objective_at(exact)
    return Solution(x, y, dual, objective, residual, steps, status, exact, history), conditions


class _End(NamedTuple):
    state: State
    steps: Array
    residual: Array
    status: Array
    history: dict[str, Array] | None
    prox_step: Array
    conditions: harness.Conditions


def _iterate(
    recording: _Recording,
    problem: Problem,
    method: Method,
    point: State,
    start: State | None,
    tol: Numeric,
    stop: Stop | None,
    max_steps: int | Array,
) -> _End:
    run, state = harness.begin(problem, method, point, start)

    def step(carry: _Carry) -> _Carry:
        aim = jnp.where(unfinished(carry), tol, jnp.inf) if stop is None else None
        state = run._replace(tol=aim).advance(carry.state)
        history = carry.history
        if history is not None:
            history = jax.tree.map(
                lambda a, v: a.at[carry.steps].set(v), history, run.record(state)
            )
        return carry._replace(state=state, steps=carry.steps + 1, history=history)

    def check(carry: _Carry, previous: State | None) -> _Carry:
        if stop is None or previous is None:
            verdict = run.verdict(carry.state)
            done: Array | bool = (verdict.residual <= tol) & (stop is None)
        else:
            verdict = carry.verdict
            done = stop(run.problem, previous, carry.state.replace(setup=run.setup))
        return carry._replace(
            verdict=verdict, status=run.status(carry.state, verdict.residual, done)
        )

    def steps_then_check(carry: _Carry) -> _Carry:
        previous = carry.state
        if stop is not None or method.check_every == 1:
            carry = step(carry)
        else:
            until = jnp.minimum(carry.steps + method.check_every * _stretch(carry, tol), max_steps)
            carry = repeat(step, carry, while_=lambda c: (c.steps < until) & ~c.state.inner_failed)
        carry = check(carry, previous)
        if recording.show_progress:
            residual = carry.verdict.residual if stop is None else run.residual(carry.state)
            progress.show(carry.steps, residual, recording.in_order)
        return carry

    def unfinished(carry: _Carry) -> Array:
        return (carry.status == Status.STEP_LIMIT) & (carry.steps < max_steps)

    history = _blank(run, state, recording) if recording.history_length else None
    carry = check(_Carry(state, jnp.int32(0), Verdict(*jnp.zeros(2)), jnp.int32(0), history), None)
    state, steps, verdict, status, history = repeat(steps_then_check, carry, while_=unfinished)
    if stop is None:
        residual, status = verdict.residual, harness.explained(status, verdict, tol)
    else:
        residual = run.residual(state)
    if recording.show_progress:
        progress.show(steps, residual, recording.in_order, last=True)
    return _End(state, steps, residual, status, history, run.prox_step(state), run.conditions)


def _stretch(carry: _Carry, tol: Numeric) -> Array | int:
    """On images a check costs several steps, so a run that is digits away from tol skips some."""
    if carry.state.dual.size <= backend.MEMORY_BOUND_SIZE:
        return 1
    digits = jnp.minimum(jnp.log10(carry.verdict.residual / tol) + 1, 1 + carry.steps / 10)
    return jnp.clip(digits, 1, 8).astype(jnp.int32)


def _blank(run: harness.Run, state: State, recording: _Recording) -> dict[str, Array]:
    def blank(entry: jax.ShapeDtypeStruct) -> Array:
        filler = recording.filler if jnp.issubdtype(entry.dtype, jnp.inexact) else 0
        return jnp.full((recording.history_length, *entry.shape), filler, entry.dtype)

    return jax.tree.map(blank, jax.eval_shape(run.record, state))
