"""The loop that runs a plan until its problem is solved."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsplit.convergence.residual import Residual
from jaxsplit.core import backend, control
from jaxsplit.core.control import in_any_lane, in_groups, is_mapped, repeat, run_if, select
from jaxsplit.core.implicit import Trust
from jaxsplit.core.inputs import Numeric, PyTree
from jaxsplit.core.numerics import scale
from jaxsplit.core.precision import packed
from jaxsplit.core.pytree import cast, map_nodes, nodes
from jaxsplit.core.speculation import assume, is_speculating, speculate
from jaxsplit.derivatives.derivative import differentiable
from jaxsplit.drivers import progress
from jaxsplit.drivers.run import (
    Conditions,
    Run,
    default_tol,
    explained,
    lacks_digits,
    without_derivative,
)
from jaxsplit.drivers.solution import Solution, Status
from jaxsplit.functions.denoiser import Denoiser
from jaxsplit.operators.dense import Matrix
from jaxsplit.planning.plan import Plan
from jaxsplit.planning.reduction import Chain
from jaxsplit.problems.base import Problem
from jaxsplit.problems.state import Point, State

Stop: TypeAlias = Callable[[Problem, State, State], Array | bool]

_IDLE_CHECKS = 10  # at the limit of the precision: fewer would give up on slow progress


class Recording(NamedTuple):
    history_length: int = 0
    filler: float = np.nan  # of the history, beyond the last step
    show_progress: bool = False
    in_order: bool = True  # JAX orders callbacks on one device only


_SILENT = Recording()


class _Limits(NamedTuple):
    tol: Numeric
    max_steps: int | Array
    stop: Stop | None


class _Progress(NamedTuple):
    """The last check at which the residual had halved, or rounding was not in its way."""

    least: Array
    steps: Array

    def after(
        self, residual: Residual, tol: Numeric, steps: Array, patience: int
    ) -> tuple[Self, Array]:
        """And whether the run has since taken as long again, with `patience` steps more."""
        is_new = (residual.total < self.least / 2) | ~lacks_digits(residual, tol)
        is_stuck = ~is_new & (steps > 2 * self.steps + patience)
        return select(is_new | is_stuck, type(self)(residual.total, steps), self), is_stuck


class _Best(NamedTuple):
    """The best point that was checked, for a method whose last steps rounding may spoil."""

    point: Point
    residual: Residual

    def after(self, state: State, residual: Residual) -> tuple[Self, State, Residual]:
        """And the state and residual to report: the best ones, if the method has given up."""
        new = type(self)((state.x, state.y, state.dual), residual)
        best = select(residual.total < self.residual.total, new, self)
        (x, y, dual), residual = select(state.inner_failed, best, new)
        return best, state.replace(x=x, y=y, dual=dual), residual


class _Carry(NamedTuple):
    state: State
    steps: Array
    residual: Residual
    progress: _Progress
    status: Array
    history: dict[str, Array] | None
    is_checked: Array
    holds: Array  # all that a lean program has assumed
    best: _Best | None


class _End(NamedTuple):
    state: State
    steps: Array
    residual: Array
    status: Array
    history: dict[str, Array] | None
    prox_step: Array
    conditions: Conditions
    holds: Array


class _Frame(NamedTuple):
    """A plan and its start after the exact reductions, which the loop knows nothing of."""

    plan: Plan
    point: State
    start: State | None
    chain: Chain

    @classmethod
    def of(cls, plan: Plan, start: State | None, stop: Stop | None) -> Self:
        plan, point = plan.prepared(start)
        kinds = plan.exact_reductions if stop is None else ()  # a rule sees the user's own problem
        chain, problem = Chain.of(kinds, plan.problem, point)
        if chain.reductions:
            point = chain.forward(State(point.x, point.y, point.dual))
            plan, start = plan.replace(problem=problem), start and start.replace(x=point.x)
        return cls(plan, point, start, chain)


def run_to_end(
    plan: Plan,
    start: State | None,
    tol: Numeric,
    max_steps: int | Array,
    stop: Stop | None = None,
    recording: Recording = _SILENT,
    on_path: bool = False,
) -> tuple[Solution, Conditions]:
    def run(plan: Plan, start: State | None, limits: _Limits) -> tuple[Solution, Conditions]:
        frame = _Frame.of(plan, start, limits.stop)
        return _concluded(frame, _iterated(frame, *limits, recording), on_path)

    return plan.in_its_precision(run, start, _Limits(tol, max_steps, stop))


def iterated(
    plan: Plan,
    start: State | None,
    tol: Numeric,
    max_steps: int | Array,
    stop: Stop | None,
    recording: Recording,
) -> _End:
    """The half of `run_to_end` that has no derivative."""

    def run(plan: Plan, start: State | None, limits: _Limits) -> _End:
        end = _iterated(_Frame.of(plan, start, limits.stop), *limits, recording)
        return packed(end) if plan.widens else end  # rounding could move x off a kink

    return plan.in_its_precision(run, start, _Limits(tol, max_steps, stop))


def concluded(
    plan: Plan, start: State | None, stop: Stop | None, end: _End
) -> tuple[Solution, Conditions]:
    """The other half."""

    def run(plan: Plan, start: State | None, stop: Stop | None, end: _End) -> PyTree:
        return _concluded(_Frame.of(plan, start, stop), end, on_path=False)

    return plan.in_its_precision(run, start, stop, end)


def _iterated(
    frame: _Frame,
    tol: Numeric,
    max_steps: int | Array,
    stop: Stop | None,
    recording: Recording,
) -> _End:
    plan, point, start, _ = frame
    # Derivatives come from the optimality conditions, so the iteration needs none.
    fixed = lax.stop_gradient((plan, point, start, *cast((tol, stop), point.x.dtype)))
    iterate: Callable[..., _End] = functools.partial(_iterate, recording, is_speculating())
    has_matrix = any(isinstance(node, Matrix) for node in nodes(plan.problem))
    if has_matrix and not recording.show_progress:
        iterate = in_groups(iterate)
    end = iterate(*fixed, max_steps)
    assume(end.holds)
    return end


def _concluded(frame: _Frame, end: _End, on_path: bool) -> tuple[Solution, Conditions]:
    state, steps, residual, status, history, prox_step, conditions, _ = end
    problem, chain = frame.plan.problem, frame.chain
    nearly = (status == Status.STEP_LIMIT) & (residual <= default_tol(state.x) ** 0.5)
    trust = Trust((status == Status.CONVERGED) | nearly, is_mapped(status) | on_path)
    for reduction in chain.reductions:
        problem = reduction.for_derivative(problem, state.y)
    exact = differentiable(
        _with_step(problem, prox_step, frame.plan.method.given_step), state, trust
    )
    history = without_derivative(problem, history)
    objective, exact = problem.objective_at(exact), chain.backward(exact)
    x, y, dual = problem.answer(exact)
    return Solution(x, y, dual, objective, residual, steps, status, exact, history), conditions


def _iterate(
    recording: Recording,
    is_lean: bool,
    plan: Plan,
    point: State,
    start: State | None,
    tol: Numeric,
    stop: Stop | None,
    max_steps: int | Array,
) -> _End:
    (run, state), holds = speculate(lambda: Run.begin(plan, point, start, tol), is_lean)
    check_every = plan.method.check_every
    # A lean program never reaches a later stage.
    answers = run.wants_polish(state)[: 1 if is_lean else None]
    polishes = stop is None and any(own is not None for own in answers)

    def unfinished(carry: _Carry) -> Array:
        return (carry.status == Status.STEP_LIMIT) & (carry.steps < max_steps) & carry.holds

    def step(carry: _Carry, advance: Callable[..., State] = run.advance) -> _Carry:
        aim = jnp.where(unfinished(carry), tol, jnp.inf) if stop is None else None
        state, holds = speculate(lambda: advance(carry.state, aim), is_lean)
        if (history := carry.history) is not None:
            history = jax.tree.map(
                lambda a, v: a.at[carry.steps].set(v), history, run.record(state)
            )
        steps, holds = carry.steps + 1, carry.holds & holds
        return carry._replace(state=state, steps=steps, history=history, holds=holds)

    def unseen_step(carry: _Carry) -> _Carry:
        old, new = carry.state, step(carry)
        return new._replace(state=new.state.replace(x=old.x, y=old.y, dual=old.dual))

    def wants_polish(state: State) -> Array | bool:
        return next((own for own in run.wants_polish(state) if own is not None), False)

    def steps_until(until: Array, old: _Carry) -> _Carry:
        def goes_on(carry: _Carry) -> Array:
            going = (carry.steps < until) & ~(carry.state.inner_failed | wants_polish(carry.state))
            for is_wanted in run.wants_check(carry.state):
                if is_wanted is not None:
                    going &= carry.holds & ~(is_wanted & (carry.steps > old.steps))
            return going

        return repeat(step, old, while_=goes_on)

    def until_next_check(carry: _Carry) -> _Carry:
        if stop is None and run.wants_check(carry.state)[0] is not None:
            return steps_until(jnp.where(carry.is_checked & unfinished(carry), max_steps, 0), carry)
        if stop is not None or check_every == 1:
            return control.cond(in_any_lane(carry.is_checked), lambda: step(carry), lambda: carry)
        stretch = _stretch(carry, tol, plan.method.first_stretch if start is None else 1)
        # A gap that stays open takes many steps' work to compute.
        wait = lacks_digits(carry.residual, tol) * (carry.steps // (4 * check_every))
        until = jnp.minimum(carry.steps + check_every * jnp.maximum(stretch, wait), max_steps)
        until = jnp.where(carry.is_checked, until, 0)
        if any(stage.method.reads_point for stage in plan.stages):
            return steps_until(until, carry)
        carry = repeat(unseen_step, carry, while_=lambda c: c.steps < until - 1)
        return run_if(carry.steps < until, lambda: step(carry), carry)

    def steps_then_check(old: _Carry) -> _Carry:
        """The first turn takes no step, so that the test is compiled only once."""
        new = until_next_check(old)
        if polishes:
            is_due = old.is_checked & unfinished(new) & wants_polish(new.state)
            new = run_if(is_due, functools.partial(step, new, run.polished), new)
        check = functools.partial(run.residual, new.state)
        if stop is None:
            residual, holds = speculate(check, is_lean)
            mark, is_stuck = new.progress.after(
                residual, tol, new.steps, _IDLE_CHECKS * check_every
            )
            state, stays = speculate(lambda: run.given_up_if(is_stuck, new.state), is_lean)
            if new.best is not None:
                best, state, residual = new.best.after(state, residual)
                new = new._replace(best=best)
            new = new._replace(state=state, progress=mark, holds=new.holds & holds & stays)
            done = residual.total <= tol
        else:  # the residual is needed only to find bad data, and to report it
            done = old.is_checked & stop(*run.shown_to_rule(old.state, new.state))
            goes_on = unfinished(new._replace(status=run.status(new.state, tol, done)))
            is_due = ~(old.is_checked & goes_on) | recording.show_progress
            residual = run_if(is_due, check, old.residual)
        if recording.show_progress:
            progress.show(new.steps, residual.total, recording.in_order)
        status = run.status(new.state, residual.total, done)
        return new._replace(residual=residual, status=status, is_checked=jnp.asarray(True))

    history = _blank(run, state, recording) if recording.history_length else None
    residual = Residual(*jnp.ones(2, state.x.real.dtype))
    skips_check = start is None and stop is None and _is_large(state)
    zero = jnp.int32(0)
    mark = _Progress(jnp.inf * residual.total, zero)
    best = _Best((state.x, state.y, state.dual), scale(jnp.inf, residual)) if polishes else None
    is_checked = jnp.asarray(skips_check)
    carry = _Carry(state, zero, residual, mark, zero, history, is_checked, holds, best)
    end = repeat(steps_then_check, carry, while_=unfinished, at_least_once=True)
    state, steps, residual, _, status, history, _, holds, _ = end
    status = explained(status, residual, tol) if stop is None else status
    if recording.show_progress:
        progress.show(steps, residual.total, recording.in_order, last=True)
    report = steps, residual.total, status, history
    return _End(run.restored(state), *report, run.prox_step(state), run.conditions, holds)


def _is_large(state: State) -> bool:
    """Whether a check costs several steps, as on images."""
    return state.dual.size >= backend.SMALL_MATRIX


def _stretch(carry: _Carry, tol: Numeric, first: int) -> Array | int:
    """A large run that is digits away from tol skips some checks."""
    if not _is_large(carry.state):
        return 1
    digits = jnp.minimum(jnp.log10(carry.residual.total / tol) + 1, 1 + carry.steps / 10)
    return jnp.where(carry.steps == 0, first, jnp.clip(digits, 1, 8).astype(jnp.int32))


def _blank(run: Run, state: State, recording: Recording) -> dict[str, Array]:
    def blank(entry: jax.ShapeDtypeStruct) -> Array:
        filler = recording.filler if jnp.issubdtype(entry.dtype, jnp.inexact) else 0
        return jnp.full((recording.history_length, *entry.shape), filler, entry.dtype)

    return jax.tree.map(blank, jax.eval_shape(run.record, state))


def _with_step(problem: Problem, prox_step: Array, given: Array | None) -> Problem:
    """The problem with each denoiser told its step, on which a fixed point depends."""

    def told(node: Denoiser) -> Denoiser:
        moving = 1 if given is None else given / lax.stop_gradient(given)
        return node.replace(step=moving * prox_step)

    return map_nodes(lambda node: told(node) if isinstance(node, Denoiser) else node, problem)
