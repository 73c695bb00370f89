"""Compile the working set's rare engines only once a solve has reached one."""

from collections import deque
from collections.abc import Callable, Hashable

from jaxsplit.core.backend import is_outside_traces
from jaxsplit.drivers import programs
from jaxsplit.drivers.harness import Conditions
from jaxsplit.drivers.solution import Solution
from jaxsplit.methods.shared.method import Method
from jaxsplit.methods.working_set.method import LeanWorkingSet
from jaxsplit.problems.base import Problem

_need_every_engine: deque[Hashable] = deque(maxlen=programs.KEPT)  # the signatures of problems


def lean_first(
    run: Callable[[Method | None], tuple[Solution, Conditions]], problem: Problem
) -> tuple[Solution, Conditions]:
    """`run(None)`. The lean program makes the same choices as the full one, or gives up."""
    if is_outside_traces() and LeanWorkingSet.suits(problem):
        signature = programs.signature(problem)
        if signature not in _need_every_engine:
            solution, conditions = run(LeanWorkingSet())
            if not solution.state.inner_failed:
                return solution, conditions
            _need_every_engine.append(signature)
    return run(None)
