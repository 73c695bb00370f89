"""What the user asked a driver for, checked and made ready for a compiled program."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsplit.core.inputs import FINITE, NONNEGATIVE, Input, Numeric, as_floats, is_traced
from jaxsplit.core.pytree import require
from jaxsplit.core.settings import with_library_settings
from jaxsplit.drivers.run import Conditions, default_tol
from jaxsplit.drivers.solution import LACKING_DIGITS, Solution
from jaxsplit.drivers.unknowns import Unknowns, with_all_blocks
from jaxsplit.functions.base import Function
from jaxsplit.methods.shared.method import Method
from jaxsplit.planning.plan import Plan
from jaxsplit.planning.widening import is_possible
from jaxsplit.problems.base import Problem
from jaxsplit.problems.starting import dtype_of
from jaxsplit.problems.state import State


class Request(NamedTuple):
    plan: Plan
    start: State | None
    tol: Numeric
    unknowns: Unknowns | None

    def answer(self, solution: Solution) -> Solution:
        return solution if self.unknowns is None else self.unknowns.answer(solution)


@with_library_settings
def checked(problem: Input, method: Input, start: Input, tol: Input, **options: Input) -> Request:
    """Runs outside jit. The options are those of `Plan.of`."""
    check_model(problem)
    if method is not None and not isinstance(method, Method):
        raise TypeError(f"method must be an instance, such as ADMM(); got {method!r}")
    tree = with_all_blocks(problem, start.x if isinstance(start, Solution) else start)
    if (unknowns := Unknowns.of(tree)) is not None:
        problem = unknowns.shown_to(problem)
        start = start if isinstance(start, Solution | State | None) else unknowns.flat(tree)
    start, tol = _as_state(start), _as_tol(tol)
    plan = Plan.of(problem, method, start, tol, **options)
    # As a number, the default shares its program with any other.
    tol = default_tol(dtype_of(plan.problem, start)) if tol is None else tol
    return Request(plan, start, tol, unknowns)


def with_enough_digits(
    run: Callable[[Request], tuple[Solution, Conditions]],
    problem: Input,
    method: Input,
    start: Input,
    tol: Input,
    float64: bool | None,
    **options: Input,
) -> tuple[Request, Solution, Conditions]:
    """Outside a trace, a default solve that has run out of digits is made again in float64."""
    request = checked(problem, method, start, tol, float64=float64, **options)
    solution, conditions = run(request)
    is_open = method is None and float64 is None and not request.plan.widens
    if is_open and not is_traced(solution.status):
        has_failed = np.isin(solution.status, LACKING_DIGITS).any()
        if has_failed and is_possible(request.plan.problem, None, request.start):
            return with_enough_digits(run, problem, method, start, tol, True, **options)
    return request, solution, conditions


def check_model(problem: Input) -> None:
    if not isinstance(problem, Problem | Function):
        raise TypeError(
            f"problem must be a sum of terms, a Composite or the like, got {type(problem).__name__}"
        )


def _as_state(start: Input) -> State | None:
    if isinstance(start, Solution):
        return start.state
    if start is not None and not isinstance(start, State):
        start = State(as_floats(start, "start"))
        if not is_traced(start):
            require(start.x, "start", FINITE)
    return start


def _as_tol(tol: Input) -> Numeric | None:
    if tol is None:
        return None
    tol = as_floats(tol, "tol")
    if tol.ndim:
        raise ValueError(f"tol must be one number, got shape {tol.shape}")
    if is_traced(tol):
        return tol
    require(tol, "tol", NONNEGATIVE)
    return float(tol)
