"""Tell the user of a solve that went wrong."""

import warnings

import numpy as np

from jaxsplit.core.inputs import Numeric, PyTree, is_traced
from jaxsplit.core.numerics import epsilon
from jaxsplit.core.pytree import raise_on_bad_values
from jaxsplit.drivers.run import Conditions
from jaxsplit.drivers.solution import Solution, Status


class ConvergenceWarning(UserWarning):
    """A solve outside jit and vmap ended without converging.

    Examples:
        >>> lasso = js.LeastSquares([[1, 0, 1], [0, 1, 1]], [3, 1]) + js.L1(0.5)
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=js.ConvergenceWarning):
        ...     sol = js.solve(lasso, max_steps=0)
        >>> bool(sol.converged)
        False
    """


def has_bad_input(solution: Solution) -> bool:
    """Whether its status is known, and may be due to that."""
    blamed = Status.NON_FINITE, Status.INVALID_PARAMETER
    return not is_traced(solution.status) and bool(np.isin(solution.status, blamed).any())


def report(
    solution: Solution,
    conditions: Conditions,
    inputs: PyTree,
    tol: Numeric | None,
    warn: bool,
    stacklevel: int = 3,
) -> None:
    """Outside a trace, raise for bad input and warn of a solve that did not converge."""
    precision = ""
    if isinstance(tol, float) and 0 < tol < epsilon(solution.x):
        precision = (
            f"tol={tol} is below what {solution.x.dtype} resolves; pass float64 data, after "
            'jax.config.update("jax_enable_x64", True). '
        )
    if is_traced(solution.status):
        if precision:
            warnings.warn(precision, ConvergenceWarning, stacklevel=stacklevel)
        return
    status = np.asarray(solution.status)
    if not status.any():
        return
    if has_bad_input(solution) and not is_traced(inputs):
        raise_on_bad_values(inputs)
        for message, met in conditions.items():
            if not np.all(met):
                raise ValueError(message)
    if warn:
        # Under `grad` only the status has a value.
        details = Status(int(status.max())).advice if is_traced(solution) else solution
        message = f"jaxsplit did not converge. {precision}\n{details}"
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)
