"""A solver for `problem.solve`."""

import time
import warnings

import cvxpy as cp
import jax
import numpy as np

from jaxsplit.core.inputs import Input
from jaxsplit.cvxpy.internals import Interface, Outcome, register
from jaxsplit.cvxpy.program import ConeProgram
from jaxsplit.drivers.report import ConvergenceWarning
from jaxsplit.drivers.solution import Solution, Status
from jaxsplit.drivers.solve import MAX_STEPS, solve
from jaxsplit.methods.interior_point.method import InteriorPoint
from jaxsplit.problems.state import State

_INACCURATE = 1e-4  # a residual up to which a stalled solve still has an answer worth giving
_STATUSES = {
    Status.CONVERGED: cp.OPTIMAL,
    Status.INFEASIBLE: cp.INFEASIBLE,
    Status.UNBOUNDED: cp.UNBOUNDED,
    Status.STEP_LIMIT: cp.USER_LIMIT,
}


class Solver(Interface):
    """`InteriorPoint` as a solver for CVXPY: `problem.solve(solver=Solver())`.

    It takes linear, quadratic, second-order, semidefinite, exponential and power cone programs,
    and always computes in float64. With `warm_start`, which is CVXPY's default, it first tries
    the last solution. `problem.solver_stats.extra_stats` is the `Solution`.

    Args:
        tol: on the relative optimality residual; 1e-7 by default.
        max_steps: after which the status is `user_limit`. Either may also be passed to
            `problem.solve`.

    Examples:
        >>> import cvxpy as cp
        >>> from jaxsplit.cvxpy import Solver
        >>> x = cp.Variable(2)
        >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [cp.sum(x) <= 1])
        >>> round(float(problem.solve(solver=Solver())), 6), problem.status
        (0.5, 'optimal')
    """

    def __init__(self, tol: float | None = None, max_steps: int = MAX_STEPS) -> None:
        super().__init__()
        self._options: dict[str, Input] = {"tol": tol, "max_steps": max_steps}

    # CVXPY keeps its canonical form and the last solution only while the solver stays equal.

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Solver) and self._options == other._options

    def __hash__(self) -> int:
        return hash(tuple(self._options.values()))

    def run(
        self,
        program: ConeProgram,
        parameters: np.ndarray,
        last: Input,
        verbose: bool,
        **options: Input,
    ) -> Outcome:
        if unknown := sorted(options.keys() - self._options.keys()):
            raise TypeError(f"jaxsplit's Solver takes tol and max_steps, and not {unknown}")
        began = time.perf_counter()
        with jax.enable_x64(True), warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # CVXPY has its own
            problem = program.at(parameters)
            # A cold solve gets a start too, so that it shares its program with warm ones.
            shapes = problem.shapes()
            assert shapes is not None
            start: State = State(np.zeros(shapes.x), np.zeros(shapes.dual), np.zeros(shapes.dual))
            if last is not None and last.converged:
                start = State(last.x, last.y, last.dual)
            sol = solve(problem, InteriorPoint(), start=start, **self._options | options)
            sol = jax.device_get(sol)
        if verbose:
            print(sol)
        answer = float(sol.objective), np.array(sol.x), program.multipliers(sol.dual)
        return Outcome(_status(sol), *answer, int(sol.steps), time.perf_counter() - began, sol)


register(Solver())


def _status(sol: Solution) -> str:
    otherwise = cp.OPTIMAL_INACCURATE if sol.residual <= _INACCURATE else cp.SOLVER_ERROR
    return _STATUSES.get(Status(int(sol.status)), otherwise)
