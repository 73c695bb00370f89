"""Run a method after a change of variables, as the defaults are run."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

from jax import Array, lax

from jaxsplit.core.inputs import PyTree
from jaxsplit.core.pytree import static
from jaxsplit.methods.shared.method import Method, Proofs
from jaxsplit.problems.base import Problem
from jaxsplit.problems.composite import Composite
from jaxsplit.problems.state import Point, Start, State


class Change(Protocol):
    """A pytree that rewrites a problem, and takes points there and back."""

    def applied(self, problem: Problem) -> Problem: ...

    def counted(self, point: Point) -> Point: ...

    def restore(self, point: Point) -> Point: ...


class _Setup(NamedTuple):
    change: Change
    problem: Problem  # rewritten
    inner: PyTree


class _Memory(NamedTuple):
    inner: PyTree


_State: TypeAlias = State[_Memory, _Setup]


class Rewritten(Method[Problem, _Memory, _Setup]):
    """The state's x, y and dual stay in the user's terms, and are judged there."""

    method: Method
    find: Callable[[Problem, State], Change] = static()

    @property
    def check_every(self) -> int:  # type: ignore[override]
        return self.method.check_every

    def init(self, problem: Problem, start: Start = None) -> _State:
        point = problem.starting_point(start)
        change = self.find(*lax.stop_gradient((problem, point)))
        rewritten = change.applied(problem)
        state = self.method.init(rewritten, _moved(change.counted, point))
        setup = _Setup(change, rewritten, state.setup)
        return _moved(change.restore, state).carrying(_Memory(state.memory), setup)

    def step(self, problem: Problem, state: _State) -> _State:
        change, rewritten, _ = state.setup
        if isinstance(problem, Composite) and not problem.g.smooth:  # `unroll` may have changed it
            rewritten = rewritten.replace(g=vars(change.applied(problem))["g"])
        new = self.method.step(rewritten, _inner(state))
        return _moved(change.restore, new).carrying(_Memory(new.memory), state.setup)

    def resume(self, fresh: _State, earlier: _State) -> _State:
        inner = (state.replace(memory=state.memory.inner) for state in (fresh, earlier))
        memory = self.method.resume(*inner).memory
        return super().resume(fresh, earlier).replace(memory=_Memory(memory))

    def proofs(self, state: _State) -> Proofs | None:
        return self.method.proofs(state.replace(memory=state.memory.inner))

    def record(self, state: _State) -> dict[str, Array]:
        return self.method.record(_inner(state))


def _inner(state: _State) -> State:
    return _moved(state.setup.change.counted, state).carrying(state.memory.inner, state.setup.inner)


def _moved(move: Callable[[Point], Point], state: State) -> State:
    x, y, dual = move((state.x, state.y, state.dual))
    return state.replace(x=x, y=y, dual=dual)
