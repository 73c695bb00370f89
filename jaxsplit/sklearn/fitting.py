"""The compiled programs of the estimators."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsplit.compilation import programs
from jaxsplit.core.inputs import Input, PyTree, Shape, as_step_limit
from jaxsplit.drivers import stages
from jaxsplit.drivers.loop import Limits, Recording
from jaxsplit.drivers.max_weight import FromZero, least_weight, prox_step, zero_where
from jaxsplit.drivers.path import path
from jaxsplit.drivers.request import Request, with_enough_digits
from jaxsplit.drivers.run import default_tol
from jaxsplit.drivers.solution import Status
from jaxsplit.drivers.solve import solve
from jaxsplit.functions.base import Function
from jaxsplit.functions.separable import Separable, Zero
from jaxsplit.functions.sums import terms_of
from jaxsplit.methods.working_set.method import working_set_options
from jaxsplit.operators.base import Operator
from jaxsplit.planning.plan import Plan
from jaxsplit.problems.composite import Composite
from jaxsplit.sklearn.losses import Loss

_TIGHT_TOL = 1e-9  # the last digits cost a round or two, and make equivalent fits agree closely


class Task(NamedTuple):
    """One problem: there is one for each class or target, unless the loss or penalty joins them."""

    loss: Loss
    A: Operator
    targets: np.ndarray
    g: Function
    shape: Shape

    def fit(
        self, shares: np.ndarray, alpha: float, start: Input, tol: float | None, max_steps: int
    ) -> tuple[np.ndarray, Status, int]:
        is_cheap = self.loss.is_smooth and isinstance(self.g, Separable)
        tightens = tol is None and is_cheap and shares.dtype == np.float64
        g = self.g.with_weight(float(alpha))
        aim = _TIGHT_TOL if tightens else tol
        model = self.loss.term(self.A, self.targets, shares) + g

        def run(request: Request) -> stages.Result:
            limits = Limits(request.tol, as_step_limit(max_steps))
            return stages.run(request.plan, request.start, limits, Recording())

        _, solution, _ = with_enough_digits(run, model, None, start, aim, None)
        x, status = solution.x, Status(int(solution.status))
        fell_short = status in (Status.STEP_LIMIT, Status.INNER_SOLVE_FAILED)
        if tightens and fell_short and solution.residual <= default_tol(shares.dtype):
            status = Status.CONVERGED  # nobody asked for the last digits
        if status != Status.CONVERGED:  # the iterates may have diverged
            zero = jnp.zeros_like(x)
            x = x if model(x) <= model(zero) else zero
        return np.array(x), status, int(solution.steps)

    def path(
        self,
        train: np.ndarray,
        test: np.ndarray,
        alphas: np.ndarray,
        tol: float | None,
        max_steps: int,
    ) -> tuple[Array, Array, Array]:
        """x at each alpha, its loss under the `test` shares, and its status."""
        return self._call(_path, self.g, train, test, alphas, tol, max_steps)

    def top(self, shares: np.ndarray, max_steps: int) -> float:
        """The least alpha that zeroes the penalised entries, once the others are fitted."""
        return float(
            self._call(_top, self.g, shares, np.zeros(self.shape, shares.dtype), max_steps)
        )

    def _call(self, program: Callable[..., PyTree], *args: PyTree) -> PyTree:
        options = working_set_options(self.A, self.g)
        return programs.call(program, self.loss, self.A, self.targets, *args, options=options)


def _path(
    loss: Loss,
    A: Operator,
    targets: Array,
    g: Function,
    train: Array,
    test: Array,
    alphas: Array,
    tol: float | None,
    max_steps: int,
) -> tuple[Array, Array, Array]:
    solutions = path(loss.term(A, targets, train) + g, alphas, tol=tol, max_steps=max_steps)
    return solutions.x, jax.vmap(loss.term(A, targets, test))(solutions.x), solutions.status


def _top(
    loss: Loss, A: Operator, targets: Array, g: Function, shares: Array, zero: Array, max_steps: int
) -> Array:
    g = terms_of(g)[-1]  # a box that stands apart could only lower the answer
    f, penalised = loss.term(A, targets, shares), g.zero_thresholds(zero) > 0
    fitted = solve(f + zero_where(penalised, zero), max_steps=max_steps)
    # The box's multiplier is what holds each entry at zero.
    gradient = f.gradient(fitted.x) if f.smooth else -fitted.dual[-zero.size :].reshape(zero.shape)
    plan = Plan(Composite(Zero(), g), stages=())
    top = least_weight(FromZero(plan, gradient, prox_step(f, g, zero), penalised=penalised))
    return jnp.where(jnp.any(penalised), top, jnp.nan)
