"""A stage under way: its method steps in the reduced problem, and is tested in the user's."""

import functools
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsplit.convergence.choice import convergence_test
from jaxsplit.convergence.residual import Residual, Test
from jaxsplit.core import implicit
from jaxsplit.core.implicit import Trust
from jaxsplit.core.inputs import Numeric, PyTree
from jaxsplit.core.numerics import all_finite, epsilon, is_single, real_scalar
from jaxsplit.core.pytree import map_nodes, nodes, parameters_valid
from jaxsplit.drivers.solution import Status
from jaxsplit.functions.denoiser import Denoiser
from jaxsplit.methods.shared.method import Method
from jaxsplit.operators import linearity
from jaxsplit.planning.plan import Plan
from jaxsplit.planning.reduction import Chain
from jaxsplit.problems.base import Problem
from jaxsplit.problems.state import State

Conditions: TypeAlias = dict[str, Array]  # whether each holds, by the message for when it does not


def default_tol(like: Array | np.dtype) -> float:
    return 1e-5 if is_single(like) else 1e-7


class _Reduced(NamedTuple):
    """A memory that means nothing to a method which runs on the user's own problem."""

    memory: PyTree


class Run(NamedTuple):
    """The constants of an iteration, kept out of the state, which vmap copies for each lane."""

    plan: Plan
    method: Method
    chain: Chain
    reduced: Problem
    setup: PyTree
    conditions: Conditions
    valid: Array
    point: State  # which sets the units of the test
    first_count: Array

    @classmethod
    def begin(
        cls,
        plan: Plan,
        method: Method,
        point: State,
        start: State | None,
        chain: Chain | None = None,
    ) -> tuple[Self, State]:
        """At `start`, or at the `point` from `Plan.prepared`."""
        valid = parameters_valid(plan)
        plan = map_nodes(lambda node: node.precomputed(), plan)
        if chain is None:
            chain, reduced = Chain.of(plan.reductions, plan.problem, point)
        else:
            reduced = chain.apply(plan.problem)
        state = first_state(method, chain, reduced, point, start)
        conditions = lax.stop_gradient(method.conditions(reduced, state))
        conditions |= linearity.conditions(plan.problem, point.x)
        valid = functools.reduce(jnp.logical_and, conditions.values(), valid)
        run = cls(plan, method, chain, reduced, state.setup, conditions, valid, point, state.count)
        return run, state.replace(setup=None)

    def with_setup(self, state: State) -> State:
        return state.replace(setup=self.setup)

    def advance(self, state: State, tol: Numeric | None, polishes: bool = False) -> State:
        given = state.replace(setup=self.setup, tol=tol, rounding=self.plan.rounding)
        move = self.method.polish if polishes else self.method.step
        new = move(self.reduced, given)
        new = new.replace(setup=None, tol=None, rounding=None, count=state.count + 1)
        return jax.tree.map(lambda leaf, old: lax.convert_element_type(leaf, old.dtype), new, state)

    def restored(self, state: State) -> State:
        if not self.chain.reductions:
            return state
        memory = _Reduced(state.memory)
        return self.chain.backward(state).replace(memory=memory, value=None, gradient=None)

    def shown_to_rule(self, previous: State, state: State) -> tuple[Problem, State, State]:
        """The arguments of a stopping rule, which are alike in all stages."""
        previous, state = self.restored(previous), self.with_setup(self.restored(state))
        if self.plan.stages[1:]:
            unshared = dict.fromkeys(("memory", "setup", "value", "gradient"))
            previous, state = previous.replace(**unshared), state.replace(**unshared)
        return self.plan.problem, previous, state

    def test(self, tol: Numeric) -> Test:
        problem, least = self.plan.problem, self.plan.rounding or epsilon(self.point.x)
        own = convergence_test(problem, self.point, tol, least, self.method.is_lean)

        def test(state: State) -> Residual:
            found = own(self.restored(state))
            if not any(isinstance(node, Denoiser) for node in nodes(problem)):
                return found
            has_stepped = state.count > self.first_count  # only a method's multiplier says anything
            return found._replace(total=jnp.where(has_stepped, found.total, jnp.inf))

        return test

    def record(self, test: Test, state: State) -> dict[str, Array]:
        objective = self.plan.problem.objective_at(self.restored(state))
        measures = {"objective": objective, "residual": test(state).total}
        return measures | self.method.record(self.with_setup(state))

    def prox_step(self, state: State) -> Array:
        """0 if the method does not know it."""
        step = self.method.prox_step(self.with_setup(state))
        return real_scalar(0 if step is None else step, state.x)

    def status(self, state: State, residual: Numeric, done: Array | bool) -> Array:
        finite = ~jnp.isnan(residual) & all_finite((state.x, state.y, state.dual))
        status = jnp.where(state.inner_failed, Status.INNER_SOLVE_FAILED, Status.STEP_LIMIT)
        if (proofs := self.method.proofs(self.with_setup(state))) is not None:
            status = jnp.where(proofs.unbounded, Status.UNBOUNDED, status)
            status = jnp.where(proofs.infeasible, Status.INFEASIBLE, status)
        status = jnp.where(finite, jnp.where(done, Status.CONVERGED, status), Status.NON_FINITE)
        return jnp.where(self.valid, status, Status.INVALID_PARAMETER).astype(jnp.int32)


def resumed(point: State, start: State | None) -> State | None:
    """The completed point with the start's memory; None for a solve from nothing."""
    return start and point.replace(memory=start.memory, count=start.count)


def first_state(
    method: Method, chain: Chain, reduced: Problem, point: State, start: State | None
) -> State:
    """The method carries on from a memory that is laid out as its own."""
    if start is None:
        state = method.init(reduced, chain.forward(point) if chain.reductions else None)
    else:
        state = method.init(reduced, chain.forward(start))
    state = state.replace(count=jnp.int32(0), inner_steps=jnp.int32(0))
    if start is not None and start.memory is not None:
        own = _Reduced(state.memory) if chain.reductions else state.memory
        if layout(start.memory) == layout(own):
            x, memory = (state.x, *start.memory) if chain.reductions else (start.x, start.memory)
            state = method.resume(state, start.replace(x=x, memory=memory))
    arrays = jax.tree.map(lambda v: jnp.asarray(v, jnp.result_type(v)), state.replace(setup=None))
    return arrays.replace(setup=state.setup)


def layout(tree: PyTree) -> object:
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
