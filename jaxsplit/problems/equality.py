"""One block of variables under a linear constraint."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsplit.core.inputs import Shape
from jaxsplit.core.pytree import Changes, Given, converted, data
from jaxsplit.functions.shapes import argument_shape, check_fit
from jaxsplit.operators.base import Operator, output_shape
from jaxsplit.operators.build import as_operator, fit_target, has_no_rows
from jaxsplit.problems.base import Block, LinearParts, Problem, Units, constraint_in_units
from jaxsplit.problems.starting import Shapes


class EqualityConstrained(Problem):
    """min f(x) subject to Ax = b.

    Args:
        f: a smooth function, or one with a prox.
        A: an operator or a matrix.
        b: of the shape of Ax.

    Raises:
        ValueError: if the shapes do not fit.

    Examples:
        >>> js.EqualityConstrained(js.L1(1.0), [[1, 0, 1], [0, 1, 1]], [3, 1]).shapes().x
        (3,)
    """

    A: Given[Operator] = converted(as_operator)
    b: Given[Array] = data()

    def __post_init__(self) -> None:
        if has_no_rows(A := vars(self)["A"]) and np.shape(self.b) in ((), (0,)):
            vars(self).update(A=np.zeros((1, A.shape[1]), A.dtype), b=0.0)  # the equation 0 = 0
        super().__post_init__()

    def check(self) -> Changes:
        A, b = (
            fit_target(self.A, self.b, type(self).__name__)
            if jnp.ndim(self.b)
            else (self.A, self.b)
        )
        self.replace(A=A, b=b).shapes()
        return {"A": A, "b": b}

    def shapes(self, x_shape: Shape | None = None) -> Shapes:
        x = self.A.in_shape or jnp.shape(self.b) or argument_shape(self.f) or x_shape or ()
        check_fit(self.f, x, "f", "A")
        return Shapes(x, None, output_shape(self.A, x))

    def linear_parts(self) -> LinearParts:
        return LinearParts([(self.f, self.A)], self.b)

    def in_units(self, units: Units) -> Self:
        (x, *_), rows = units
        A = constraint_in_units(self.A, rows, x)
        return self.replace(f=self.f.in_units(x), A=A, b=self.b / rows)

    def terms(self, x: Array, y: Array) -> list[Array]:
        Ax = self.A(x)
        return [Ax, jnp.zeros_like(Ax) - self.b]

    def blocks(self, x: Array, y: Array, dual: Array) -> list[Block]:
        return [Block(self.f, self.A, x, self.A.adjoint(dual))]
