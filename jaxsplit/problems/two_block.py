"""Two blocks of variables under a linear constraint."""

import dataclasses
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxsplit.core.closures import Callback, Scalar, as_closure
from jaxsplit.core.inputs import PyTree, Shape
from jaxsplit.core.pytree import Changes, Given, converted, data
from jaxsplit.functions.base import Function
from jaxsplit.functions.derived import Section, plus
from jaxsplit.functions.shapes import argument_shape, check_fit
from jaxsplit.operators.base import Operator
from jaxsplit.operators.build import as_operator, fit_target, join_flat, split_flat
from jaxsplit.problems.base import (
    Block,
    LinearParts,
    TwoFunctions,
    Units,
    constraint_in_units,
    unsettles_rows,
)
from jaxsplit.problems.starting import Shapes
from jaxsplit.problems.state import Point, Start, State


class TwoBlock(TwoFunctions):
    """min f(x) + g(y) + coupling(x, y) subject to Ax + By = c.

    Args:
        f: a function of x.
        g: a function of y.
        A: an operator, a matrix, or a number for a multiple of the identity.
        B: likewise.
        c: a number, or an array of the shape of Ax.
        coupling: a smooth JAX function of x and y, or None.

    Raises:
        ValueError: if the shapes do not fit.

    Examples:
        >>> problem = js.TwoBlock(js.L1(1.0), js.SquaredDistance(0.0), [[1, 2]], -1.0, [3])
        >>> problem.shapes().y
        (1,)
    """

    A: Given[Operator] = converted(as_operator)
    B: Given[Operator] = converted(as_operator)
    c: Given[Array] = data()
    coupling: Given[Callback | None] = converted(as_closure, default=None)
    # Where they are named blocks, a start and an answer join x and y: in that order if this is 1,
    # and in the other if it is −1.
    joining: int = dataclasses.field(default=0, kw_only=True, repr=False, metadata={"static": True})

    def check(self) -> Changes:
        A, B, c = self.A, self.B, self.c
        if jnp.ndim(c):
            A, c = fit_target(A, c, "TwoBlock", "A c")
            B, c = fit_target(B, c, "TwoBlock", "B c")
        self.replace(A=A, B=B, c=c).shapes()
        return {"A": A, "B": B, "c": c}

    def shapes(self, x_shape: Shape | None = None) -> Shapes | None:
        A, B = self.A, self.B
        if None not in (A.out_shape, B.out_shape) and A.out_shape != B.out_shape:
            raise ValueError(
                f"TwoBlock: A produces shape {A.out_shape} but B produces {B.out_shape}; "
                "give them the same number of rows"
            )
        known = A.out_shape or B.out_shape or jnp.shape(self.c)
        rows = known or argument_shape(self.f, self.g) or x_shape
        if rows is None:
            return None
        x, y = A.in_shape or rows, B.in_shape or rows
        check_fit(self.f, x, "f", "A")
        check_fit(self.g, y, "g", "B")
        return Shapes(x, y, rows)

    def starting_point(self, start: Start = None) -> State[None, None]:
        if self.joining and isinstance(start, State) and start.y is None:
            shapes: PyTree = self.shapes()
            x, y = split_flat(start.x, shapes[:2][:: self.joining])[:: self.joining]
            start = start.replace(x=x, y=y)
        return super().starting_point(start)

    def answer(self, state: State) -> Point:
        x = join_flat([state.x, state.y][:: self.joining]) if self.joining else state.x
        return x, state.y, state.dual

    def objective_at(self, state: State) -> Array:
        return self.objective(state.x, state.y)

    def split(self) -> "TwoBlock":
        return self

    def traced_at(self, x: Array, y: Array) -> Self:
        coupling = None if self.coupling is None else Scalar.of(self.coupling, (x, y))
        return super().traced_at(x, y).replace(coupling=coupling)

    def linear_parts(self) -> LinearParts | None:
        blocks = [(self.f, self.A), (self.g, self.B)]
        return LinearParts(blocks, self.c) if self.coupling is None else None

    def in_units(self, units: Units) -> Self:
        (x, y), rows = units
        return self.replace(
            f=self.f.in_units(x),
            g=self.g.in_units(y),
            A=constraint_in_units(self.A, rows, x, unsettles_rows(self.g, self.B, self.A)),
            B=constraint_in_units(self.B, rows, y, unsettles_rows(self.f, self.A, self.B)),
            c=self.c / rows,
            coupling=None if self.coupling is None else _CouplingInUnits(self.coupling, x, y),
        )

    def terms(self, x: Array, y: Array) -> list[Array]:
        Ax = self.A(x)
        return [Ax, self.B(y), jnp.zeros_like(Ax) - self.c]

    def blocks(self, x: Array, y: Array, dual: Array) -> list[Block]:
        f, g = plus(self.f, self.coupled_in_x(y)), plus(self.g, self.coupled_in_y(x))
        A, B = self.A, self.B
        return [Block(f, A, x, A.adjoint(dual)), Block(g, B, y, B.adjoint(dual))]

    def objective(self, x: Array, y: Array | None = None) -> Array:
        coupling = None if y is None else self.coupled_in_x(y)
        return super().objective(x, y) + (0 if coupling is None else coupling(x))

    def coupled_in_x(self, y: Array) -> Function | None:
        return None if self.coupling is None else Section(self.coupling, y=y)

    def coupled_in_y(self, x: Array) -> Function | None:
        return None if self.coupling is None else Section(self.coupling, x=x)


class _CouplingInUnits(Callback):
    coupling: Callback
    x: Array
    y: Array

    def __call__(self, *args: PyTree) -> Array:
        return self.coupling(self.x * args[0], self.y * args[1])
