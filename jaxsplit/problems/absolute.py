"""A constraint with an absolute value in it."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxsplit.core.inputs import Shape
from jaxsplit.core.pytree import Changes, Given, converted, data
from jaxsplit.functions.derived import Kinked, Plus
from jaxsplit.functions.separable import Separable, Zero
from jaxsplit.functions.shapes import argument_shape, check_fit
from jaxsplit.operators.base import Operator
from jaxsplit.operators.build import as_operator, fit_target
from jaxsplit.operators.diagonal import Identity
from jaxsplit.problems.base import Block, TwoFunctions, Units
from jaxsplit.problems.equality import EqualityConstrained
from jaxsplit.problems.starting import Shapes


class AbsConstrained(TwoFunctions):
    """min f(x) + g(y) subject to Ax + |y| = b, for real data and a separable or smooth g.

    Args:
        f: a function of x.
        g: a separable or smooth function of y. Write bounds with `Bounded`.
        A: an operator or a matrix.
        b: of the shape of Ax, which y has too.

    Raises:
        ValueError: if the shapes do not fit.

    Examples:
        >>> problem = js.AbsConstrained(js.SquaredDistance(1), js.SquaredDistance(3), [[2]], [4])
        >>> js.explain(problem).split()[-1]
        'AbsADMM'
    """

    A: Given[Operator] = converted(as_operator)
    b: Given[Array] = data()

    def check(self) -> Changes:
        if not (isinstance(self.g, Separable) or self.g.smooth):
            raise TypeError("AbsConstrained: g must be separable or smooth")
        if self.is_complex:
            raise TypeError("AbsConstrained needs real data")
        A, b = (
            fit_target(self.A, self.b, "AbsConstrained") if jnp.ndim(self.b) else (self.A, self.b)
        )
        self.replace(A=A, b=b).shapes()
        return {"A": A, "b": b}

    def shapes(self, x_shape: Shape | None = None) -> Shapes:
        x, _, rows = self._without_y().shapes(x_shape or argument_shape(self.g))
        check_fit(self.g, rows, "g", "A")
        return Shapes(x, rows, rows)

    def _without_y(self) -> EqualityConstrained:
        return EqualityConstrained(self.f, self.A, self.b)

    def in_units(self, units: Units) -> Self:
        rest = self._without_y().in_units(units)
        return self.replace(f=rest.f, g=self.g.in_units(units.rows), A=rest.A, b=rest.b)

    def terms(self, x: Array, y: Array) -> list[Array]:
        Ax, minus_b = self._without_y().terms(x, y)
        return [Ax, jnp.abs(y), minus_b]

    def blocks(self, x: Array, y: Array, dual: Array) -> list[Block]:
        # At y = 0 the term dual·|y| has no slope but a kink, which joins g's own.
        g, kink = self.g, jnp.where(y == 0, dual, 0)
        h = Kinked(g, kink) if isinstance(g, Separable) else Plus(Kinked(Zero(), kink), g)
        return [*self._without_y().blocks(x, y, dual), Block(h, Identity(), y, jnp.sign(y) * dual)]
