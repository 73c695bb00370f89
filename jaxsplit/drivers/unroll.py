"""A fixed number of steps, differentiable through each."""

import functools
import math
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.compilation import programs
from jaxsplit.core import control
from jaxsplit.core.inputs import Input, Numeric, PyTree, as_floats, check_count, is_traced
from jaxsplit.core.pytree import Node, cast, fields, parameters_valid, require
from jaxsplit.drivers.report import report
from jaxsplit.drivers.request import checked
from jaxsplit.drivers.run import Conditions, Run, explained, without_derivative
from jaxsplit.drivers.solution import Solution
from jaxsplit.functions.base import Function
from jaxsplit.methods.shared.method import Method
from jaxsplit.methods.shared.splitting import Setup
from jaxsplit.planning.choice import Stage
from jaxsplit.planning.plan import Plan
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
        problem: as for `solve`.
        method: a method, or None for a default.
        steps: a Python integer.
        start: as for `solve`.
        tol: decides only whether the result counts as converged; by default as for `solve`.
        history: record the objective, the residual and the method's own measures after each step.
        per_step: a value for each step, on axis 0, of parameters of the method or of a Composite's
            g, by name: `{"rho": rhos, "weight": weights}`.
        checkpoint: store about 2√steps states for the reverse pass and recompute the others.

    Returns:
        A `Solution`. It never warns.

    Raises:
        ValueError: if `per_step` names no parameter, or has the wrong length.

    Examples:
        >>> lasso = js.LeastSquares([[1, 0, 1], [0, 1, 1]], [3, 1]) + js.L1(0.5)
        >>> sol = js.unroll(lasso, js.ADMM(), 3, per_step={"rho": [4.0, 2.0, 1.0]}, history=True)
        >>> sol.history["rho"].tolist()
        [4.0, 2.0, 1.0]
    """
    request = checked(problem, method, start, tol, unrolled=True, float64=False)
    plan, start, tol, *_ = request
    check_count(steps, "steps", 0)
    schedule = {
        name: _checked_schedule(plan.problem, method, name, values, steps)
        for name, values in (per_step or {}).items()
    }
    solution, conditions = programs.call(
        _unroll,
        plan,
        start,
        tol,
        schedule,
        steps=steps,
        history=history,
        checkpoint=checkpoint,
    )
    report(solution, conditions, (plan, start), None, warn=False)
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


def _with(run: Run, values: dict[str, Array]) -> Run:
    """With new values for parameters of the method and of g."""
    method, problem, reduced = run.method, run.plan.problem, run.reduced
    own = {name: value for name, value in values.items() if name in _tunable(method)}
    if others := {name: value for name, value in values.items() if name not in own}:
        problem = problem.replace(g=run.plan.g.replace(**others))
        reduced = reduced.replace(g=run.plan.replace(problem=run.chain.apply(problem)).g)
    plan = run.plan.replace(problem=problem, stages=(Stage(method.replace(**own)),))
    return run._replace(plan=plan, method=plan.method, reduced=reduced)


def _unroll(
    plan: Plan,
    start: State | None,
    tol: Numeric,
    schedule: dict[str, Array],
    steps: int,
    history: bool,
    checkpoint: bool,
) -> tuple[Solution, Conditions]:
    plan, point = plan.prepared(start)
    schedule = cast(schedule, point.x.dtype)
    first = {name: values[0] for name, values in schedule.items() if name in _tunable(plan.method)}
    run, state = Run.begin(
        plan,
        plan.method.replace(**first),
        point,
        start and point.replace(memory=start.memory, count=start.count),
    )
    test = run.test(tol)
    if first and isinstance(run.setup, Setup):
        run = run._replace(setup=run.setup.for_any_rho())

    def valid_at(values: dict[str, Array]) -> Array:
        now = _with(run, values)
        met = now.plan.method.conditions(now.reduced, now.with_setup(state)).values()
        return functools.reduce(jnp.logical_and, met, parameters_valid(now.plan))

    def step(state: State, values: dict[str, Array]) -> tuple[State, PyTree]:
        now = _with(run, values)
        new = now.advance(state, None)
        new = new.replace(inner_failed=new.inner_failed | state.inner_failed)
        recorder = now._replace(plan=now.plan.replace(problem=run.plan.problem))
        return new, recorder.record(test, new) if history else None

    if schedule:
        always_valid = jnp.all(lax.map(valid_at, lax.stop_gradient(schedule)))
        run = run._replace(valid=run.valid & always_valid)
    state, records = (_checkpointed_scan if checkpoint else control.scan)(
        step, state, schedule, steps
    )
    residual = test(state)
    status = explained(run.status(state, residual.total, residual.total <= tol), residual, tol)
    inputs, state = (plan, schedule, point), run.restored(state)
    if history:
        records["residual"] = without_derivative(inputs, records["residual"])
    measures = run.plan.problem.objective_at(state), without_derivative(inputs, residual.total)
    answer = plan.problem.answer(state)
    return Solution(*answer, *measures, jnp.int32(steps), status, state, records), run.conditions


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
