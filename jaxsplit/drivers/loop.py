"""The loop that runs one stage until its problem is solved, or it fails."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsplit.convergence.residual import Residual, Test
from jaxsplit.core import backend, control
from jaxsplit.core.control import in_any_lane, repeat, run_if, select
from jaxsplit.core.inputs import Numeric
from jaxsplit.core.numerics import scale
from jaxsplit.drivers import progress
from jaxsplit.drivers.run import Conditions, Run, explained, lacks_digits
from jaxsplit.drivers.solution import Status
from jaxsplit.planning.choice import Stage
from jaxsplit.planning.plan import Plan
from jaxsplit.problems.base import Problem
from jaxsplit.problems.state import Point, State

Stop: TypeAlias = Callable[[Problem, State, State], Array | bool]

_IDLE_CHECKS = 10  # at the limit of the precision: fewer would give up on slow progress


class Recording(NamedTuple):
    history_length: int = 0
    filler: float = np.nan  # of the history, beyond the last step
    show_progress: bool = False
    in_order: bool = True  # JAX orders callbacks on one device only


class Limits(NamedTuple):
    tol: Numeric
    max_steps: int | Array
    stop: Stop | None = None


class End(NamedTuple):
    """Of a stage."""

    state: State
    steps: Array
    residual: Array
    status: Array
    history: dict[str, Array] | None
    prox_step: Array
    conditions: Conditions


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
        return select(is_new, type(self)(residual.total, steps), self), is_stuck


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
    best: _Best | None


def iterate(
    recording: Recording,
    plan: Plan,
    stage: Stage,
    point: State,
    start: State | None,
    limits: Limits,
    earlier: End | None,
) -> End:
    """From the start, or from where an earlier stage has ended."""
    run, state = Run.begin(plan, stage.method, point, start if earlier is None else earlier.state)
    is_cold = start is None and earlier is None
    loop = _Loop(run, run.test(limits.tol, stage.is_lean), *limits, stage, recording, is_cold)
    if earlier is None:
        steps = jnp.int32(0)
        history = loop.blank_history(state) if recording.history_length else None
    else:
        steps, history = earlier.steps, earlier.history
        state = state.replace(count=earlier.state.count, inner_steps=earlier.state.inner_steps)
    first = loop.first(loop.within_patience(state), steps, history)
    end = repeat(loop.steps_then_check, first, while_=loop.unfinished, at_least_once=True)
    status = explained(end.status, end.residual, limits.tol) if limits.stop is None else end.status
    if recording.show_progress:
        progress.show(end.steps, end.residual.total, recording.in_order, last=True)
    report = end.steps, end.residual.total, status, end.history
    return End(run.restored(end.state), *report, run.prox_step(end.state), run.conditions)


class _Loop(NamedTuple):
    run: Run
    test: Test
    tol: Numeric
    max_steps: int | Array
    stop: Stop | None
    stage: Stage
    recording: Recording
    is_cold: bool

    def first(self, state: State, steps: Array, history: dict[str, Array] | None) -> _Carry:
        residual = Residual(*jnp.ones(2, state.x.real.dtype))
        mark, best = _Progress(jnp.inf * residual.total, steps), None
        if self.wants_polish(state) is not None:
            best = _Best((state.x, state.y, state.dual), scale(jnp.inf, residual))
        skips_check = jnp.asarray(self.is_cold and self.stop is None and _is_large(state))
        status = jnp.int32(Status.STEP_LIMIT)
        return _Carry(state, steps, residual, mark, status, history, skips_check, best)

    def blank_history(self, state: State) -> dict[str, Array]:
        def blank(entry: jax.ShapeDtypeStruct) -> Array:
            filler = self.recording.filler if jnp.issubdtype(entry.dtype, jnp.inexact) else 0
            return jnp.full((self.recording.history_length, *entry.shape), filler, entry.dtype)

        return jax.tree.map(blank, jax.eval_shape(lambda: self.run.record(self.test, state)))

    def unfinished(self, carry: _Carry) -> Array:
        return (carry.status == Status.STEP_LIMIT) & (carry.steps < self.max_steps)

    def wants_polish(self, state: State) -> Array | None:
        return self.run.method.wants_polish(state) if self.stop is None else None

    def within_patience(self, state: State) -> State:
        """Running out of patience is a failure, which passes the solve to the next stage."""
        if self.stage.patience is None:
            return state
        is_late = state.count + state.inner_steps >= self.stage.patience
        return state.replace(inner_failed=state.inner_failed | is_late)

    def step(self, carry: _Carry, polishes: bool = False) -> _Carry:
        aim = jnp.where(self.unfinished(carry), self.tol, jnp.inf) if self.stop is None else None
        state = self.within_patience(self.run.advance(carry.state, aim, polishes))
        if (history := carry.history) is not None:
            record = self.run.record(self.test, state)
            shared = history.keys() & record.keys()
            history = history | {k: history[k].at[carry.steps].set(record[k]) for k in shared}
        return carry._replace(state=state, steps=carry.steps + 1, history=history)

    def unseen_step(self, carry: _Carry) -> _Carry:
        old, new = carry.state, self.step(carry)
        return new._replace(state=new.state.replace(x=old.x, y=old.y, dual=old.dual))

    def steps_until(self, until: Array, old: _Carry) -> _Carry:
        def goes_on(carry: _Carry) -> Array:
            going = (carry.steps < until) & ~carry.state.inner_failed
            if (wants_polish := self.wants_polish(carry.state)) is not None:
                going &= ~wants_polish
            if (wants_check := self.run.method.wants_check(carry.state)) is not None:
                going &= ~(wants_check & (carry.steps > old.steps))
            return going

        return repeat(self.step, old, while_=goes_on)

    def until_next_check(self, carry: _Carry) -> _Carry:
        method, is_due = self.run.method, carry.is_checked & self.unfinished(carry)
        if self.stop is None and method.wants_check(carry.state) is not None:
            return self.steps_until(jnp.where(is_due, self.max_steps, 0), carry)
        if self.stop is not None or method.check_every == 1:
            is_due = in_any_lane(carry.is_checked)
            return control.cond(is_due, lambda: self.step(carry), lambda: carry)
        until = jnp.where(is_due, carry.steps + method.check_every * self.intervals(carry), 0)
        until = jnp.minimum(until, self.max_steps)
        if method.reads_point:
            return self.steps_until(until, carry)
        carry = repeat(self.unseen_step, carry, while_=lambda c: c.steps < until - 1)
        return run_if(carry.steps < until, lambda: self.step(carry), carry)

    def intervals(self, carry: _Carry) -> Array:
        """Until the next check. A large run that is digits away from tol skips some."""
        method, stretch = self.run.method, jnp.int32(1)
        if _is_large(carry.state):
            digits = jnp.log10(carry.residual.total / self.tol) + 1
            stretch = jnp.clip(jnp.minimum(digits, 1 + carry.steps / 10), 1, 8).astype(jnp.int32)
            stretch = jnp.where(self.is_cold & (carry.steps == 0), method.first_stretch, stretch)
        # A gap that stays open takes many steps' work to compute.
        wait = lacks_digits(carry.residual, self.tol) * (carry.steps // (4 * method.check_every))
        return jnp.maximum(stretch, wait)

    def steps_then_check(self, old: _Carry) -> _Carry:
        """The first turn takes no step, so that the test is compiled only once."""
        new = self.until_next_check(old)
        if (wants_polish := self.wants_polish(new.state)) is not None:
            is_due = old.is_checked & self.unfinished(new) & wants_polish
            new = run_if(is_due, functools.partial(self.step, new, polishes=True), new)
        new, done = self.by_test(new) if self.stop is None else self.by_rule(self.stop, old, new)
        if self.recording.show_progress:
            progress.show(new.steps, new.residual.total, self.recording.in_order)
        status = self.run.status(new.state, new.residual.total, done)
        return new._replace(status=status, is_checked=jnp.asarray(True))

    def by_test(self, carry: _Carry) -> tuple[_Carry, Array]:
        residual, best = self.test(carry.state), carry.best
        patience = _IDLE_CHECKS * self.run.method.check_every
        mark, is_stuck = carry.progress.after(residual, self.tol, carry.steps, patience)
        if self.stage.is_lean:
            is_stuck |= (residual.conditions <= self.tol) & (residual.total == jnp.inf)
        state = carry.state.replace(inner_failed=carry.state.inner_failed | is_stuck)
        if best is not None:
            best, state, residual = best.after(state, residual)
        new = carry._replace(state=state, residual=residual, progress=mark, best=best)
        return new, residual.total <= self.tol

    def by_rule(self, stop: Stop, old: _Carry, new: _Carry) -> tuple[_Carry, Array]:
        """The residual is needed only to find bad data, and to report it."""
        done = old.is_checked & stop(*self.run.shown_to_rule(old.state, new.state))
        goes_on = self.unfinished(new._replace(status=self.run.status(new.state, self.tol, done)))
        is_due = ~(old.is_checked & goes_on) | self.recording.show_progress
        residual = run_if(is_due, functools.partial(self.test, new.state), old.residual)
        return new._replace(residual=residual), done


def _is_large(state: State) -> bool:
    """Whether a check costs several steps, as on images."""
    return state.dual.size >= backend.SMALL_MATRIX
