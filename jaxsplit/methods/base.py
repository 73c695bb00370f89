"""The method interface."""

from typing import Any, ClassVar

from jax import Array

from jaxsplit.core.pytree import Node
from jaxsplit.linear.systems import Solved
from jaxsplit.problems import Composite, Problem
from jaxsplit.state import State


class Method(Node):
    """A state transition. A subclass defines `step`, and `init` if it needs memory or set-up."""

    # A check costs about as much as a cheap step, so it is not made after each.
    check_every: ClassVar[int] = 10

    def init(self, problem: Any, start: Any = None) -> State:
        return problem.starting_point(start)

    def step(self, problem: Any, state: State) -> State:
        raise NotImplementedError(f"{type(self).__name__} must define step")

    def resume(self, fresh: State, earlier: State) -> State:
        """The state from `init`, carrying on where an earlier run of this method ended."""
        x = earlier.x.astype(fresh.x.dtype)
        return fresh.replace(x=x, memory=earlier.memory, count=earlier.count)

    def conditions(self, problem: Any, state: State) -> dict[str, Array]:
        """Whether each condition on the parameters holds, by the message for when it does not."""
        return {}

    def record(self, state: State) -> dict[str, Array]:
        """What to add to the history after a step."""
        return {}


def after(state: State, *solves: Solved, **changes: Any) -> State:
    """The state with `changes`, and with the work and failures of inner solves on record."""
    steps, failed = state.inner_steps, False
    for solve in solves:
        steps, failed = steps + solve.steps, failed | solve.failed
    return state.replace(inner_steps=steps, inner_failed=failed, **changes)


def smooth_composite(method: Method, problem: Problem) -> Composite:
    if not (isinstance(problem, Composite) and problem.has_gradient and problem.g.has_prox):
        raise TypeError(
            f"{type(method).__name__} needs Composite(f, g) with a smooth f, a g with a prox and "
            "no K; leave out method to get one that fits"
        )
    return problem
