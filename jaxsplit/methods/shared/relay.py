"""Hand a first-order method's iterate on to Newton's method, if it has not finished in time."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxsplit.core.control import run_if
from jaxsplit.core.inputs import PyTree
from jaxsplit.core.pytree import nodes
from jaxsplit.methods.shared import semismooth
from jaxsplit.methods.shared.method import Method
from jaxsplit.operators.dense import Dense
from jaxsplit.problems.base import Problem
from jaxsplit.problems.composite import Composite
from jaxsplit.problems.state import Start, State

_MAX_UNKNOWNS = 2500
_MAX_ENTRIES = 1 << 24  # of K, written out
_MAX_NEWTON_STEPS = 600  # about five times what a hard problem takes


class _Memory(NamedTuple):
    first: PyTree
    newton: semismooth.Memory


_State: TypeAlias = State[_Memory, PyTree]


class Relay(Method[Composite, _Memory, PyTree]):
    """The first method gets about as much time as Newton's would need, so little is ever lost."""

    first: Method

    @property
    def check_every(self) -> int:  # type: ignore[override]
        return self.first.check_every

    @staticmethod
    def suits(problem: Problem, start: State) -> bool:
        """In float32 Newton's equations would lose what they are meant to gain."""
        if not (isinstance(problem, Composite) and problem.f.convex and problem.g.convex):
            return False
        is_small = start.x.size <= _MAX_UNKNOWNS and start.x.size * start.y.size <= _MAX_ENTRIES
        is_spread = any(isinstance(node, Dense) and node.sharded for node in nodes(problem))
        return is_small and start.x.dtype == jnp.float64 and problem.g.has_prox and not is_spread

    def init(self, problem: Composite, start: Start = None) -> _State:
        state = self.first.init(problem, start)
        return state.carrying(_Memory(state.memory, semismooth.idle(state)), state.setup)

    def resume(self, fresh: _State, earlier: _State) -> _State:
        state = self.first.resume(_inner(fresh), _inner(earlier))
        return state.carrying(_Memory(state.memory, earlier.memory.newton), fresh.setup)

    def step(self, problem: Composite, state: _State) -> _State:
        setup, bare = state.setup, state.replace(setup=None, tol=None)

        def first_order() -> _State:
            new = self.first.step(problem, _inner(state))
            return _typed_as(
                bare,
                new.replace(memory=state.memory._replace(first=new.memory), setup=None, tol=None),
            )

        def second_order() -> _State:
            (x, y, dual), newton = semismooth.step(problem, state, state.memory.newton)
            failed = newton.steps >= _MAX_NEWTON_STEPS
            known = (
                {}
                if bare.gradient is None
                else {"value": problem.f(y), "gradient": problem.f.gradient(y)}
            )
            return _typed_as(
                bare,
                bare.replace(
                    x=x,
                    y=y,
                    dual=dual,
                    memory=state.memory._replace(newton=newton),
                    inner_failed=failed,
                    **known,
                ),
            )

        is_late = jnp.asarray(state.count + state.inner_steps >= _patience(problem, state))
        new = run_if(is_late, second_order, run_if(~is_late, first_order, _typed_as(bare, bare)))
        return new.replace(setup=setup, tol=state.tol)

    def record(self, state: _State) -> dict[str, Array]:
        return self.first.record(_inner(state))


def _inner(state: _State) -> State:
    return state.carrying(state.memory.first, state.setup)


def _typed_as(old: _State, new: _State) -> _State:
    return jax.tree.map(lambda leaf, was: jnp.asarray(leaf, jnp.result_type(was)), new, old)


def _patience(problem: Composite, state: State) -> int:
    """First-order steps that take as long as some 30 of Newton's."""
    unknowns, rows = state.x.size, 0 if problem.K is None else state.y.size
    entries = sum(jnp.size(leaf) for leaf in jax.tree.leaves(problem))
    newton = unknowns * (entries + unknowns * (rows + unknowns / 3))
    return min(200 + int(30 * newton / (20 * entries + 2e5)), 10_000)
