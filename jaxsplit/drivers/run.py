"""A plan under way: its stages step in the reduced problem, and are tested in the user's."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsplit.convergence.choice import convergence_test
from jaxsplit.convergence.residual import Residual, Test
from jaxsplit.core import implicit
from jaxsplit.core.control import blank, run_if, select
from jaxsplit.core.implicit import Trust
from jaxsplit.core.inputs import Numeric, PyTree
from jaxsplit.core.numerics import all_finite, epsilon, is_single, real_scalar
from jaxsplit.core.pytree import map_nodes, nodes, parameters_valid
from jaxsplit.core.speculation import assume, is_speculating
from jaxsplit.drivers.solution import Status
from jaxsplit.functions.denoiser import Denoiser
from jaxsplit.operators import linearity
from jaxsplit.planning.plan import Plan
from jaxsplit.planning.reduction import Chain
from jaxsplit.problems.base import Problem
from jaxsplit.problems.state import State

Conditions: TypeAlias = dict[str, Array]  # whether each holds, by the message for when it does not
_Question: TypeAlias = Callable[[State], Array | None]


def default_tol(like: Array | np.dtype) -> float:
    return 1e-5 if is_single(like) else 1e-7


class _Memory(NamedTuple):
    own: tuple[PyTree, ...]  # of each stage
    stage: Array | None  # the one that steps next, if there are several


class Run(NamedTuple):
    """The constants of an iteration, kept out of the state, which vmap copies for each lane."""

    plan: Plan
    chain: Chain
    reduced: Problem
    setups: list[PyTree]
    test: Test
    conditions: Conditions
    valid: Array
    first_count: Array

    @classmethod
    def begin(
        cls, plan: Plan, point: State, start: State | None, tol: Numeric
    ) -> tuple[Self, State]:
        """From the output of `Plan.prepared`, resuming `start` if a plan like this one made it."""
        valid = parameters_valid(plan)
        plan = map_nodes(lambda node: node.precomputed(), plan)
        chain, reduced = Chain.of(plan.reductions, plan.problem, point)
        first = None if start is None and not chain.reductions else chain.forward(point)
        inits = [functools.partial(stage.method.init, reduced, first) for stage in plan.stages]
        # A lean program never reaches a later stage, so it leaves out its set-up.
        is_lean = is_speculating() and (start is None or start.memory is None)
        states = [inits[0](), *(blank(init, point.x) if is_lean else init() for init in inits[1:])]
        setups = [state.setup for state in states]
        conditions = lax.stop_gradient(plan.method.conditions(reduced, states[0]))
        conditions |= linearity.conditions(plan.problem, point.x)
        valid = functools.reduce(jnp.logical_and, conditions.values(), valid)

        zero = jnp.int32(0)
        states = [state.replace(setup=None, count=zero, inner_steps=zero) for state in states]
        if start is not None:
            states = _resumed(plan, states, start, chain)
        memory = _Memory(tuple(state.memory for state in states), zero if states[1:] else None)
        state = jax.tree.map(
            lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), states[0].replace(memory=memory)
        )
        test = convergence_test(plan.problem, point, tol, plan.rounding or epsilon(point.x))
        run = cls(plan, chain, reduced, setups, test, conditions, valid, state.count)
        return run, run._handed_over(state)

    def seen_by(self, stage: int, state: State) -> State:
        return state.carrying(state.memory.own[stage], self.setups[stage])

    def advance(self, state: State, tol: Numeric | None = None) -> State:
        if (current := state.memory.stage) is None or assume(current == 0):
            return self._handed_over(self._step(0, state, tol))
        for stage in range(len(self.plan.stages)):
            state = run_if(
                current == stage, functools.partial(self._step, stage, state, tol), state
            )
        return self._handed_over(state)

    def polished(self, state: State, tol: Numeric) -> State:
        """By the stage that wants it; a plan has at most one that can."""
        (stage,) = (i for i, wants in enumerate(self.wants_polish(state)) if wants is not None)
        return self._step(stage, state, tol, polishes=True)

    def _step(self, stage: int, state: State, tol: Numeric | None, polishes: bool = False) -> State:
        method, own = self.plan.stages[stage].method, list(state.memory.own)
        given = self.seen_by(stage, state).replace(tol=tol, rounding=self.plan.rounding)
        new = (method.polish if polishes else method.step)(self.reduced, given)
        new = new.replace(setup=None, tol=None, rounding=None)
        own[stage] = new.memory
        memory = state.memory._replace(own=tuple(own))
        new = new.replace(memory=memory, count=state.count + 1)
        return jax.tree.map(lambda leaf, old: lax.convert_element_type(leaf, old.dtype), new, state)

    def _handed_over(self, state: State) -> State:
        """Running out of patience is a failure, and a failure passes to the next stage, if any."""
        failed, current = state.inner_failed, state.memory.stage
        for index, stage in enumerate(self.plan.stages):
            if stage.patience is not None:
                is_late = state.count + state.inner_steps >= stage.patience
                failed |= is_late if current is None else is_late & (current == index)
        if current is not None:
            moves_on = failed & (current < len(self.plan.stages) - 1)
            failed, current = failed & ~moves_on, current + moves_on
            assume(current == 0)
        return state.replace(inner_failed=failed, memory=state.memory._replace(stage=current))

    def given_up_if(self, is_stuck: Array, state: State) -> State:
        return self._handed_over(state.replace(inner_failed=state.inner_failed | is_stuck))

    def wants_check(self, state: State) -> list[Array | None]:
        return self._asked(state, [stage.method.wants_check for stage in self.plan.stages])

    def wants_polish(self, state: State) -> list[Array | None]:
        return self._asked(state, [stage.method.wants_polish for stage in self.plan.stages])

    def _asked(self, state: State, questions: list[_Question]) -> list[Array | None]:
        """As each stage says, once it has taken over."""
        found = [ask(self.seen_by(index, state)) for index, ask in enumerate(questions)]
        current = 0 if state.memory.stage is None else state.memory.stage
        return [None if own is None else own & (current == i) for i, own in enumerate(found)]

    def restored(self, state: State) -> State:
        """In the user's terms. A method that runs alone shows its own memory."""
        memory = state.memory.own[0] if _is_plain(self.plan) else state.memory
        if self.chain.reductions:  # these are the reduced problem's
            state = state.replace(value=None, gradient=None)
        return self.chain.backward(state).replace(memory=memory)

    def shown_to_rule(self, previous: State, state: State) -> tuple[Problem, State, State]:
        """The arguments of a stopping rule."""
        latest = self.restored(state).replace(setup=self.setups[0])
        return self.plan.problem, self.restored(previous), latest

    def residual(self, state: State) -> Residual:
        found = self.test(self.restored(state))
        if any(isinstance(node, Denoiser) for node in nodes(self.plan.problem)):
            # Only the method's own multiplier says anything.
            return found._replace(
                total=jnp.where(state.count > self.first_count, found.total, jnp.inf)
            )
        return found

    def record(self, state: State) -> dict[str, Array]:
        objective = self.plan.problem.objective_at(self.restored(state))
        measures = {"objective": objective, "residual": self.residual(state).total}
        return measures | self.plan.method.record(self.seen_by(0, state))

    def prox_step(self, state: State) -> Array:
        step = self.plan.method.prox_step(self.seen_by(0, state))
        return real_scalar(jnp.nan if step is None else step, state.x)

    def status(self, state: State, residual: Numeric, done: Array | bool) -> Array:
        finite = ~jnp.isnan(residual) & all_finite((state.x, state.y, state.dual))
        status = jnp.where(state.inner_failed, Status.INNER_SOLVE_FAILED, Status.STEP_LIMIT)
        for index, stage in enumerate(self.plan.stages):
            if (proofs := stage.method.proofs(self.seen_by(index, state))) is not None:
                status = jnp.where(proofs.unbounded, Status.UNBOUNDED, status)
                status = jnp.where(proofs.infeasible, Status.INFEASIBLE, status)
        status = jnp.where(finite, jnp.where(done, Status.CONVERGED, status), Status.NON_FINITE)
        return jnp.where(self.valid, status, Status.INVALID_PARAMETER).astype(jnp.int32)


def _is_plain(plan: Plan) -> bool:
    return not plan.reductions and plan.stages[0].patience is None


def _resumed(plan: Plan, states: list[State], start: State, chain: Chain) -> list[State]:
    """Each stage carries on from a memory that is laid out as its own."""
    if start.memory is None or isinstance(start.memory, _Memory) == _is_plain(plan):
        return states
    memories = (start.memory,) if _is_plain(plan) else start.memory.own
    for index, (stage, fresh, memory) in enumerate(
        zip(plan.stages, states, memories, strict=False)
    ):
        if _layout(memory) == _layout(fresh.memory):
            x = fresh.x if chain.reductions else start.x
            resumed = stage.method.resume(fresh, start.replace(x=x, memory=memory))
            if index:  # one that was not reached has no memory
                own = select(start.memory.stage >= index, resumed.memory, fresh.memory)
                resumed = resumed.replace(memory=own)
            states[index] = resumed
    return states


def _layout(tree: PyTree) -> object:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves]


def explained(status: Array, residual: Residual, tol: Numeric) -> Array:
    """The final status: a run that ended short of tol may have had only rounding in its way."""
    fell_short = (status == Status.STEP_LIMIT) | (status == Status.INNER_SOLVE_FAILED)
    is_limited = fell_short & lacks_digits(residual, tol)
    return jnp.where(is_limited, Status.PRECISION_LIMIT, status).astype(jnp.int32)


def lacks_digits(residual: Residual, tol: Numeric) -> Array:
    """Whether the conditions hold as far as rounding shows, and the gap is still open."""
    return (residual.conditions <= tol) & (residual.total > default_tol(residual.total))


def without_derivative(inputs: PyTree, value: PyTree) -> PyTree:
    """A result that was computed with gradients stopped: its derivative is NaN, and not 0."""
    return implicit.undefined_unless(Trust(jnp.asarray(False), jnp.asarray(True)), inputs, value)
