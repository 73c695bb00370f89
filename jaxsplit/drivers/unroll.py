"""A fixed number of steps, differentiable through each."""

import functools
import math
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core import control
from jaxsplit.core.inputs import Input, Numeric, PyTree, as_floats, check_count, is_traced
from jaxsplit.core.pytree import Node, cast, fields, parameters_valid, require
from jaxsplit.drivers import harness, programs
from jaxsplit.drivers.request import checked
from jaxsplit.drivers.solution import Solution
from jaxsplit.functions.base import Function
from jaxsplit.methods.shared.method import Method
from jaxsplit.methods.shared.splitting import Setup
from jaxsplit.problems.base import Problem
from jaxsplit.problems.composite import Composite
from jaxsplit.problems.state import State


def unroll(
    problem: Problem | Function,
    method: Method | None,
    steps: int,
    *,
    start: Input = None,
    tol: Numeric | None = None,
    history: bool = False,
    per_step: Mapping[str, Input] | None = None,
    checkpoint: bool = False,
) -> Solution:
    """Take exactly `steps` steps; derivatives are those of the iteration itself.

    Args:
        tol: decides only whether the result counts as converged.
        per_step: a value for each step, on axis 0, of parameters of the method or of a
            Composite's g, by name: `{"rho": rhos, "weight": weights}`.
        checkpoint: store about 2√steps states for the reverse pass and recompute the others.

    >>> sol = js.unroll(lasso, js.ADMM(), 3, per_step={"rho": [4.0, 2.0, 1.0]}, history=True)
    >>> sol.history["rho"].tolist()
    [4.0, 2.0, 1.0]
    """
    request = checked(problem, method, start, tol)
    problem, start, tol = request[:3]
    check_count(steps, "steps", 0)
    schedule = {
        name: _checked_schedule(problem, method, name, values, steps)
        for name, values in (per_step or {}).items()
    }
    solution, conditions = programs.call(
        _unroll,
        problem,
        method,
        start,
        tol,
        schedule,
        steps=steps,
        history=history,
        checkpoint=checkpoint,
    )
    harness.report(solution, conditions, (problem, method, start), None, warn=False)
    return request.answer(solution)


def _tunable(node: Node | None) -> dict[str, Mapping[str, Input]]:
    declared = () if node is None else fields(type(node))
    return {f.name: f.metadata for f in declared if "scalar" in f.metadata}


def _penalty(problem: Problem) -> Function | None:
    """A Composite's g, if no set-up can depend on its parameters."""
    if isinstance(problem, Composite) and not problem.g.smooth:
        return problem.g
    return None


def _checked_schedule(
    problem: Problem, method: Method | None, name: str, values: Input, steps: int
) -> Array:
    known, label = _tunable(_penalty(problem)) | _tunable(method), f"per_step[{name!r}]"
    if name not in known:
        raise ValueError(f"{label} is not a parameter here; choose among {sorted(known)}")
    values = as_floats(values, label)
    if values.shape[:1] != (steps,) or known[name]["scalar"] and values.ndim > 1:
        raise ValueError(
            f"{label} has shape {values.shape}; give one value for each of {steps} steps"
        )
    if not is_traced(values):
        require(values, label, known[name]["require"])
    return values


def _with(problem: Problem, method: Method, values: dict[str, Array]) -> tuple[Problem, Method]:
    own = {name: value for name, value in values.items() if name in _tunable(method)}
    others = {name: value for name, value in values.items() if name not in own}
    if others and isinstance(problem, Composite):
        problem = problem.replace(g=problem.g.replace(**others))
    return problem, method.replace(**own)


def _unroll(
    problem: Problem,
    method: Method | None,
    start: State | None,
    tol: Numeric | None,
    schedule: dict[str, Array],
    steps: int,
    history: bool,
    checkpoint: bool,
) -> tuple[Solution, dict[str, Array]]:
    problem, method, point = harness.prepared(problem, method, start, unrolled=True)
    schedule = cast(schedule, point.x.dtype)
    first = {name: values[0] for name, values in schedule.items() if name in _tunable(method)}
    run, state = harness.begin(problem, method.replace(**first), point, start)
    if first and isinstance(run.setup, Setup):
        run = run._replace(setup=run.setup.for_any_rho())

    def valid_at(values: dict[str, Array]) -> Array:
        problem, method = _with(run.problem, run.method, values)
        met = method.conditions(problem, state.replace(setup=run.setup)).values()
        return functools.reduce(jnp.logical_and, met, parameters_valid((problem, method)))

    def step(state: State, values: dict[str, Array]) -> tuple[State, PyTree]:
        problem, method = _with(run.problem, run.method, values)
        now = run._replace(problem=problem, method=method)
        new = now.advance(state)
        new = new.replace(inner_failed=new.inner_failed | state.inner_failed)
        return new, now._replace(problem=run.problem).record(new) if history else None

    if schedule:
        always_valid = jnp.all(lax.map(valid_at, lax.stop_gradient(schedule)))
        run = run._replace(valid=run.valid & always_valid)
    state, records = (_checkpointed_scan if checkpoint else control.scan)(
        step, state, schedule, steps
    )
    verdict, tol = run.verdict(state), harness.default_tol(state.x) if tol is None else tol
    status = harness.explained(
        run.status(state, verdict.residual, verdict.residual <= tol), verdict, tol
    )
    inputs = problem, method, schedule, point
    if history:
        records["residual"] = harness.without_derivative(inputs, records["residual"])
    report = harness.without_derivative(inputs, verdict.residual), jnp.int32(steps), status
    solution = Solution(*problem.answer(state), run.objective(state), *report, state, records)
    return solution, run.conditions


def _checkpointed_scan(
    step: Callable[[State, PyTree], tuple[State, PyTree]], state: State, inputs: PyTree, steps: int
) -> tuple[State, PyTree]:
    """`lax.scan` in blocks of about √steps, each of which the reverse pass runs again."""
    size = math.isqrt(steps) or 1
    count, step = steps // size, jax.checkpoint(step, prevent_cse=False)
    whole = count * size

    def block(state: State, inputs: PyTree) -> tuple[State, PyTree]:
        return control.scan(step, state, inputs, size)

    head = jax.tree.map(lambda a: a[:whole].reshape(count, size, *a.shape[1:]), inputs)
    state, records = control.scan(jax.checkpoint(block, prevent_cse=False), state, head, count)
    records = jax.tree.map(lambda a: a.reshape(whole, *a.shape[2:]), records)
    if whole < steps:
        state, rest = control.scan(
            step, state, jax.tree.map(lambda a: a[whole:], inputs), steps - whole
        )
        records = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), records, rest)
    return state, records
