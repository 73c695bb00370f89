"""A running program cannot be interrupted, so a long stage runs for about a second at a time."""

import time
from collections.abc import Callable

import jax
import numpy as np

from jaxsplit.core.inputs import PyTree
from jaxsplit.core.pytree import nodes
from jaxsplit.drivers.loop import End, Pause
from jaxsplit.drivers.solution import Status
from jaxsplit.functions.denoiser import Denoiser
from jaxsplit.methods.shared.method import Method
from jaxsplit.problems.base import Problem
from jaxsplit.problems.state import State

_SECONDS = 1.0  # between pauses: each costs as much as some tens of steps
_FIRST_ENTRIES = 200_000_000  # read before the first pause: about a second's work on images
_GROWTH = 8  # of the steps from one pause to the next, for early ones may be quicker


def first_steps(problem: Problem, start: State | None, method: Method) -> int:
    """Before the first pause; 0 for a solve that takes none."""
    if jax.process_count() > 1:  # their clocks would not agree on where to pause
        return 0
    if any(isinstance(node, Denoiser) for node in nodes(problem)):  # a step may take any time
        return 1
    entries = sum(map(np.size, jax.tree.leaves((problem, start and start.x))))
    return max(_FIRST_ENTRIES // entries, 1) if entries >= method.long_from else 0


def run(
    advance: Callable[[Pause], PyTree], pause: Pause, steps: int, max_steps: int
) -> tuple[End, PyTree]:
    """`advance` gives the stage's end so far, the result there, and the carry to go on from."""
    while True:
        began, taken = time.perf_counter(), int(pause.carry.steps)
        end, result, carry = advance(pause._replace(until=np.int32(taken + steps)))
        if int(carry.status) != Status.STEP_LIMIT or int(end.steps) >= max_steps:
            return end, result
        growth = min(_SECONDS / (time.perf_counter() - began), _GROWTH)
        steps, pause = max(int((int(end.steps) - taken) * growth), 1), pause._replace(carry=carry)
