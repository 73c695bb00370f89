"""Count a fit's columns from their own levels, where an unpenalised intercept can take those up.

Beside an intercept, a column of years or timestamps is nearly the same column twice.
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsplit.core import backend
from jaxsplit.core.control import in_any_lane
from jaxsplit.core.inputs import Input, is_traced
from jaxsplit.core.numerics import divide
from jaxsplit.core.products import contract
from jaxsplit.functions.affine import Linear
from jaxsplit.functions.merged import tilted
from jaxsplit.functions.smooth import LinearModel
from jaxsplit.functions.sums import Term
from jaxsplit.operators.dense import Dense
from jaxsplit.planning.reduction import Reduction
from jaxsplit.problems.base import Problem
from jaxsplit.problems.composite import Composite
from jaxsplit.problems.state import Point, State

_SAMPLED_ROWS = 9  # enough to find the bulk of a column, at no pass over the matrix
_OFFSET = 16  # times a column's spread: below that, centring would not repay the copy


class Centring(Reduction):
    """x[intercept] becomes x[intercept] + shifts·x, which is exact for any shifts."""

    intercept: Array
    shifts: Array

    description = "offset columns centred"

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Whether it may be needed. A matrix that is not traced is looked at."""
        if not (isinstance(problem, Composite) and problem.has_gradient):
            return False
        A = problem.f.A if isinstance(problem.f, LinearModel | Term) else None
        if not (isinstance(A, Dense) and A.is_dense and problem.g.may_ignore_entries()):
            return False
        if is_traced(A):
            return not problem.is_complex
        constants, offsets = _levels(backend.rows_on_host(A.A, _sampled(len(A.A))), np)
        return bool(constants.any() and offsets.any()) and not problem.is_complex

    @classmethod
    def of(cls, problem: Problem, point: State) -> Self:
        assert isinstance(problem, Composite)
        matrix, like = _matrix(problem).A, point.x
        constants, offsets = _levels(matrix[_sampled(len(matrix))], jnp)
        is_ignored = problem.g.is_ignored(like).reshape(len(like), -1)
        # Lanes agree on the intercept, so that they go on sharing the matrix.
        is_free = ~in_any_lane(~jnp.all(is_ignored, 1))
        intercept = jnp.argmax(is_free & (constants != 0))
        return cls(intercept, is_free[intercept] * divide(offsets, constants[intercept]))

    def apply(self, problem: Problem) -> Problem:
        A = _matrix(problem)
        centred = A.replace(A=A.A - A.A[:, self.intercept, None] * self.shifts[None])
        f = problem.f.replace(A=centred)
        return problem.replace(
            f=f.replace(known=None) if isinstance(f, LinearModel) else f
        ).summarized()

    def for_derivative(self, centred: Problem, x: Array) -> Problem:
        """The same, but that a weight which grows from zero acts on the user's intercept."""
        assert isinstance(centred, Composite)
        g, at = centred.g, jnp.zeros_like(x).at[self.intercept].set(1)
        slope, users = (at * (v - g.prox(v, 1.0)) for v in (x, self._moved(x, -1)))
        passed_on = jnp.tensordot(self.shifts, users[self.intercept], 0)
        return centred.replace(g=tilted(g, Linear(users - passed_on - slope)))

    def forward(self, point: Point) -> Point:
        return self._moved(point[0], 1), self._moved(point[1], 1), point[2]

    def backward(self, point: Point) -> Point:
        """The multiplier stays, for at the solution the intercept's is zero."""
        return self._moved(point[0], -1), self._moved(point[1], -1), point[2]

    def _moved(self, x: Array, sign: int) -> Array:
        return x.at[self.intercept].add(sign * contract(self.shifts, x, (0, 0)))


def _matrix(problem: Problem) -> Dense:
    assert isinstance(problem.f, LinearModel | Term) and isinstance(problem.f.A, Dense)
    return problem.f.A


def _sampled(height: int) -> np.ndarray:
    return np.linspace(0, height - 1, _SAMPLED_ROWS).round().astype(np.int32)


def _levels(sample: Input, xp: Input) -> tuple[Array, Array]:
    """The value of each constant column, and the median of each that lies far from zero; else 0."""
    ordered = xp.sort(sample, 0)
    median, spread = ordered[_SAMPLED_ROWS // 2], ordered[-2] - ordered[1]
    is_constant = ordered[0] == ordered[-1]
    is_offset = ~is_constant & (abs(median) > _OFFSET * spread) & (spread > 0)
    return xp.where(is_constant, median, 0), xp.where(is_offset, median, 0)
