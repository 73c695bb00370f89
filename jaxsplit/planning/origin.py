"""Count a signal from its own level, so that the rounding of an offset stays out of differences."""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxsplit.core import robust
from jaxsplit.core.numerics import divide
from jaxsplit.functions.base import Function
from jaxsplit.functions.separable import SquaredDistance
from jaxsplit.functions.smooth import LeastSquares
from jaxsplit.functions.structured import SeparableSum
from jaxsplit.functions.transformed import Transformed, transformed
from jaxsplit.operators.build import join_flat
from jaxsplit.operators.imaging import FiniteDifference
from jaxsplit.planning.reduction import Reduction
from jaxsplit.problems.base import Problem
from jaxsplit.problems.composite import Composite
from jaxsplit.problems.state import Point, State

_OUTLIER = 4  # times the level of most entries. Where so many differ by more, there is no offset.


class Origin(Reduction):
    level: Array  # of x
    images: list[Array | None]  # each part of K times that; None where it is removed
    g: Function  # counted from those

    description = "counted from the signal's level"

    @staticmethod
    def suits(problem: Problem) -> bool:
        if not (isinstance(problem, Composite) and problem.K is not None):
            return False
        is_fit = type(problem.f) in (SquaredDistance, LeastSquares)
        return is_fit and any(isinstance(K, FiniteDifference) for _, K in problem.pairs())

    @classmethod
    def of(cls, problem: Problem, point: State) -> Self:
        """At the constant that fits best, outliers aside."""
        assert isinstance(problem, Composite)
        form, ones = problem.f.as_quadratic(), jnp.ones_like(point.x)
        assert form is not None
        weights = form.P(ones)
        levels = jnp.abs(divide(form.q * ones, weights))
        kept = levels <= robust.ceiling(levels, 1, _OUTLIER, robust.MOST)
        level = divide(jnp.sum(kept * form.q), jnp.sum(kept * weights).real)
        pairs = problem.pairs()
        images = [None if isinstance(K, FiniteDifference) else K(level * ones) for _, K in pairs]
        return cls(level, images, _shifted(problem, images))

    def apply(self, problem: Problem) -> Problem:
        assert isinstance(problem, Composite) and problem.K is not None
        f = problem.f
        if isinstance(f, LeastSquares):
            f = f.replace(b=f.b - f.A(jnp.full(problem.K.in_shape, self.level)))
        elif isinstance(f, SquaredDistance):
            f = f.replace(center=f.center - self.level)
        return problem.replace(f=f, g=_shifted(problem, self.images))

    def forward(self, point: Point) -> Point:
        x, y, dual = point
        return x - self.level, self._moved(y, lambda h, piece: h.outside(piece)), dual

    def backward(self, point: Point) -> Point:
        x, y, dual = point
        return x + self.level, self._moved(y, lambda h, piece: h.inside(piece)), dual

    def _moved(self, y: Array, move: Callable[[Transformed, Array], Array]) -> Array:
        if not isinstance(self.g, SeparableSum) or all(image is None for image in self.images):
            return y
        each = zip(self.g.each(y), self.images, strict=True)
        return join_flat([part if image is None else move(h, part) for (h, part), image in each])


def _shifted(problem: Problem, images: list[Array | None]) -> Function:
    assert isinstance(problem, Composite)
    if not isinstance(problem.g, SeparableSum):
        return problem.g
    each = zip(problem.g.functions, images, strict=False)
    functions = (h if image is None else transformed(h, 1.0, -image) for h, image in each)
    return problem.g.replace(functions=tuple(functions))
