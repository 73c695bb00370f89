"""What a driver returns."""

import enum

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsplit.core.inputs import is_traced
from jaxsplit.core.pytree import Node
from jaxsplit.problems.state import State


class Status(enum.IntEnum):
    """Why a solve ended. `Status(int(sol.status)).advice` says what to try.

    Attributes:
        CONVERGED: the residual is within `tol`, or the `stop` rule was met.
        STEP_LIMIT: `max_steps` ran out. Under a first-order method, infeasible and unbounded
            problems usually end here.
        NON_FINITE: NaN or inf in the data, or the iterates diverged.
        INVALID_PARAMETER: a weight, bound or method parameter is out of range, or an operator is
            not linear.
        INNER_SOLVE_FAILED: an inner iteration or Newton's method made no progress, or
            `InexactALM`'s test was missed.
        INFEASIBLE: `InteriorPoint` has checked a combination of constraints that contradicts
            itself.
        UNBOUNDED: it has checked a direction along which the objective falls for ever.
        PRECISION_LIMIT: what is left may be rounding, but too much to vouch for.

    Examples:
        >>> js.Status.PRECISION_LIMIT.advice.split(". ")[-1]
        'Pass float64=True, or subtract large offsets from the data.'
    """

    CONVERGED = 0
    STEP_LIMIT = 1
    NON_FINITE = 2
    INVALID_PARAMETER = 3
    INNER_SOLVE_FAILED = 4
    INFEASIBLE = 5
    UNBOUNDED = 6
    PRECISION_LIMIT = 7

    @property
    def advice(self) -> str:
        return _ADVICE[self]


LACKING_DIGITS = Status.PRECISION_LIMIT, Status.INNER_SOLVE_FAILED  # what float64 may mend

_ADVICE = {
    Status.CONVERGED: "The optimality residual is within tol.",
    Status.STEP_LIMIT: (
        "Raise max_steps, loosen tol or try another method or rho. If the residual has stopped "
        "falling, the problem may be infeasible or unbounded, or need float64."
    ),
    Status.NON_FINITE: (
        "Check the data for NaN and inf. If it is clean, the iterates diverged: the problem may be "
        "unbounded, or need the method's default parameters, or float64."
    ),
    Status.INVALID_PARAMETER: (
        "A weight, bound or method parameter is out of range, or an operator is not linear. "
        "Solve this case outside jit and vmap for an error that names it."
    ),
    Status.INNER_SOLVE_FAILED: (
        "The method stopped making progress short of tol. Use float64, or loosen tol if the "
        "residual is small enough for you. If it is large, check that the problem is feasible "
        "and bounded, and leave out any method and parameters that you chose."
    ),
    Status.INFEASIBLE: (
        "The problem is infeasible: a checked combination of its constraints contradicts itself. "
        "Look for swapped bounds or wrong signs, or turn a constraint into a penalty."
    ),
    Status.UNBOUNDED: (
        "The problem is unbounded: along a checked direction its objective falls for ever. "
        "Look for a wrong sign, or add the missing bound or penalty."
    ),
    Status.PRECISION_LIMIT: (
        "What error is left may be rounding, but rounding is too large here to vouch for the "
        "answer. Pass float64=True, or subtract large offsets from the data."
    ),
}


class Solution(Node):
    """The result of `solve`, `unroll` or `path`. Under vmap every field gains the lanes' axis.

    Attributes:
        x: the answer. For a sum it has the zeros and bounds of its last term on x itself exactly.
        y: the second block, about Kx for a `Composite`. None for `EqualityConstrained`.
        dual: the unscaled multiplier: the Lagrangian adds ⟨dual, left side − right side⟩. If the
            status is `INFEASIBLE`, the weights of the constraints that contradict each other.
        objective: the value at x.
        residual: the relative optimality residual, which `tol` bounds.
        steps: the outer steps of this call.
        status: the code of a `Status`.
        state: what `start=solution` resumes from.
        history: a dict of arrays with an entry for each step, or None.

    Examples:
        >>> lasso = js.LeastSquares([[1, 0, 1], [0, 1, 1]], [3, 1]) + js.L1(0.5)
        >>> sol = js.solve(lasso)
        >>> sol.x.round(3).tolist(), js.Status(int(sol.status)).name
        ([1.5, 0.0, 1.0], 'CONVERGED')
    """

    x: Array
    y: Array  # the second block; None for EqualityConstrained
    dual: Array
    objective: Array
    residual: Array  # the problem's relative optimality residual
    steps: Array
    status: Array
    state: State  # what `start=solution` resumes from
    history: dict[str, Array] | None

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED.value

    @property
    def inner_steps(self) -> Array:
        """The iterations of all inner solves together."""
        return self.state.inner_steps

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.status, Array | np.ndarray):
            return f"Solution(x={self.x!r}, status={self.status!r}, ...)"
        status = np.asarray(self.status)
        x = np.asarray(self.x if isinstance(self.x, Array | np.ndarray) else self.state.y)
        counts = {s: int(np.sum(status == s)) for s in Status if np.any(status == s)}
        words = {s: s.name.lower().replace("_", " ") for s in counts}
        if status.ndim:
            tally = ", ".join(f"{count} {words[s]}" for s, count in counts.items())
            title = f"Solutions of batch shape {status.shape}: {tally}"
        else:
            title = f"Solution: {words[Status(int(status))]}"
        nonzeros = np.count_nonzero(x.reshape(*status.shape, -1), axis=-1)
        rows = [
            ("steps", _span(self.steps, "d")),
            ("objective", _span(self.objective, ".8g")),
            ("residual", _span(self.residual, ".2g")),
            ("x", f"{x.dtype}{list(x.shape)}, {_span(nonzeros, 'd')} nonzero"),
            *((words[s], s.advice) for s in counts if s != Status.CONVERGED),
        ]
        return "\n".join([title, *(f"  {name:<10} {text}" for name, text in rows)])


def _span(values: ArrayLike, style: str) -> str:
    values = np.asarray(values)
    values = values[~np.isnan(values)]
    if not values.size:
        return "nan"
    low, high = format(values.min(), style), format(values.max(), style)
    return low if low == high else f"{low} to {high}"
