"""Iterate until the problem is solved."""

import jax
import numpy as np
from jax import Array

from jaxsplit.core.closures import has_closures
from jaxsplit.core.inputs import Input, Numeric, as_step_limit, check_count
from jaxsplit.core.pytree import Node
from jaxsplit.drivers import stages
from jaxsplit.drivers.loop import Limits, Recording, Stop
from jaxsplit.drivers.report import report
from jaxsplit.drivers.request import Request, with_enough_digits
from jaxsplit.drivers.rule import traced_rule
from jaxsplit.drivers.solution import Solution
from jaxsplit.functions.base import Function
from jaxsplit.methods.shared.method import Method
from jaxsplit.planning.placement import is_spread
from jaxsplit.problems.base import Problem

MAX_STEPS = 20_000


def solve(
    problem: Problem | Function,
    method: Method | None = None,
    *,
    tol: Numeric | None = None,
    max_steps: int | Array = MAX_STEPS,
    start: Input = None,
    stop: Stop | None = None,
    history: bool = False,
    progress: bool = False,
    float64: bool | None = None,
) -> Solution:
    """Solve a problem in one compiled program that can be mapped and differentiated.

    Derivatives are those of the exact solution, by the implicit function theorem, and NaN for a
    solve that failed.

    Args:
        problem: a sum of terms, a single function, or a problem such as `Composite`.
        method: by default, one chosen from the problem's structure.
        tol: on the relative optimality residual; 1e-7 in float64 and 1e-5 in float32.
        max_steps: after which the status is `STEP_LIMIT`; 20,000 by default.
        start: an array for x, a pytree of unknowns, a `State`, or a `Solution` to resume. By
            default, zero.
        stop: `stop(problem, previous, state) -> bool`, asked after every step in place of `tol`.
        history: record the objective, the residual and the method's own measures after each step,
            in arrays of length `max_steps` that are NaN or zero beyond the last.
        progress: show a live bar.
        float64: whether to solve float32 data in float64, with or without x64. By default the
            default method does where that costs little, and `InteriorPoint` does. The answer
            keeps the data's dtype.

    Returns:
        A `Solution`. Outside a trace, one that has not converged comes with a `ConvergenceWarning`.

    Raises:
        ValueError: for shapes that do not fit. Outside a trace also for NaN in the data or a
            parameter out of range; under one, those set the status.
        TypeError: if the method does not take this kind of problem.

    Examples:
        >>> lasso = js.LeastSquares([[1, 0, 1], [0, 1, 1]], [3, 1]) + js.L1(0.5)
        >>> sol = js.solve(lasso)
        >>> round(float(sol.objective), 4), bool(sol.converged)
        (1.375, True)
    """
    if float64 is None and stop is not None:  # the rule was written for the data's precision
        float64 = False
    max_steps = as_step_limit(max_steps)
    if history:
        check_count(max_steps, "max_steps", 0)
    length, filler = (
        max(int(max_steps), 1) if history else 0,
        0.0 if jax.debug_nans.value else np.nan,
    )

    def run(request: Request) -> stages.Result:
        is_ready = stop is None or isinstance(stop, Node) and not has_closures(stop)
        limits = Limits(request.tol, max_steps, stop if is_ready else traced_rule(stop, request))
        recording = Recording(length, filler, progress, not is_spread(request.plan))
        return stages.run(request.plan, request.start, limits, recording)

    request, solution, conditions = with_enough_digits(run, problem, method, start, tol, float64)
    report(solution, conditions, (request.plan, request.start), request.tol, warn=True)
    return request.answer(solution)
