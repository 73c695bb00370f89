"""A function of x plus a function of Kx."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxsplit.core import implicit
from jaxsplit.core.inputs import Shape
from jaxsplit.core.pytree import Changes, Given, converted
from jaxsplit.functions.base import Function, as_function
from jaxsplit.functions.glm import Multinomial
from jaxsplit.functions.groups import Grouped, SparseGroups
from jaxsplit.functions.penalties import Penalty
from jaxsplit.functions.separable import Separable, Zero
from jaxsplit.functions.shapes import argument_shape, check_fit
from jaxsplit.functions.smooth import on_matrix
from jaxsplit.functions.structured import SeparableSum
from jaxsplit.operators.base import Operator, output_shape
from jaxsplit.operators.build import Stack, as_operator, has_no_rows, split_flat
from jaxsplit.operators.diagonal import Identity, Itself
from jaxsplit.problems.base import (
    Block,
    LinearParts,
    TwoFunctions,
    Units,
    constraint_in_units,
    unsettles_rows,
)
from jaxsplit.problems.starting import Shapes
from jaxsplit.problems.state import Evaluated, Point, State
from jaxsplit.problems.two_block import TwoBlock


class Composite(TwoFunctions):
    """min f(x) + g(Kx), which splits as Kx − y = 0.

    Without K the answer x is the output of g's prox: its zeros are exact and its constraints hold.

    Args:
        f: a function of x.
        g: a function of Kx with a prox.
        K: an operator or a matrix; by default the identity.

    Raises:
        ValueError: if the shapes do not fit.

    Examples:
        >>> problem = js.Composite(js.SquaredDistance([3, 1]), js.L1(0.5), K=[[1, -1]])
        >>> float(problem.objective(jnp.array([3.0, 1.0])))
        1.0
    """

    K: Given[Operator | None] = converted(as_operator, default=None)

    def __post_init__(self) -> None:
        if has_no_rows(self.K):
            check_fit(as_function(self.g, "Composite: g"), (0,), "g", "K")
            vars(self).update(g=Zero(), K=None)
        super().__post_init__()

    def check(self) -> Changes:
        g = self.g
        if isinstance(g, SeparableSum) and isinstance(self.K, Stack):
            for index, (h, shape) in enumerate(zip(g.functions, self.K.shapes, strict=False)):
                check_fit(h, shape, f"g's function {index}", f"K's operator {index}")
            g = g.replace(shapes=self.K.shapes)
        self.shapes()
        return {"g": g}

    def shapes(self, x_shape: Shape | None = None) -> Shapes | None:
        K = self.K or Identity()
        x = K.in_shape or argument_shape(self.f, self.g) or x_shape
        if x is None:
            return None
        check_fit(self.f, x, "f", "K" if K.in_shape else "g")
        check_fit(self.g, output_shape(K, x), "g", "K" if K.in_shape else "f")
        return Shapes(x, output_shape(K, x), output_shape(K, x))

    @property
    def has_gradient(self) -> bool:
        """Whether x alone, with ∇f(x), tells how good it is."""
        return self.K is None and self.f.smooth

    def pairs(self) -> list[tuple[Function, Operator]]:
        """Each term of g with its operator."""
        if isinstance(self.g, SeparableSum) and isinstance(self.K, Stack):
            return list(zip(self.g.functions, self.K.operators, strict=False))
        return [(self.g, self.K or Identity())]

    def split(self) -> TwoBlock:
        return TwoBlock(self.f, self.g, self.K or Identity(), -Identity(), 0.0)

    def terms(self, x: Array, y: Array) -> list[Array]:
        return self.split().terms(x, y)

    def blocks(self, x: Array, y: Array, dual: Array) -> list[Block]:
        return self.split().blocks(x, y, dual)

    def objective(self, x: Array, y: Array | None = None) -> Array:
        """f(x) + g(Kx); g(y) stands in where a rounding of Kx would make g jump."""
        penalty = self.g(x if self.K is None else self.K(x))
        if self.K is not None and y is not None:
            jumps = (penalty == jnp.inf) | jnp.any(self.g.weak_convexity() == jnp.inf)
            penalty = jnp.where(jumps, self.g(y), penalty)
        return self.f(x) + penalty

    def objective_at(self, state: State) -> Array:
        point = self.answer(state)[:2]
        if not self.f.smooth and self.K is None:  # y may be a rounding outside f's domain
            value = self.objective(*point)
            return jnp.where(value == jnp.inf, self.split_objective(state.x, state.y), value)
        if state.value is None:
            return self.objective(*point)
        known = state.value + self.g(state.y)
        return implicit.same_as(lambda p: p[0].objective(*p[1]), (self, point), known)

    def summarized(self) -> Self:
        if not (self.has_gradient and on_matrix(self.f)):
            return self
        f = self.f.replace(known=self.f.summary())
        if isinstance(f, Multinomial) and isinstance(self.g, Separable):
            f = f.centred_beside(self.g)
        return self.replace(f=f)

    def evaluated(self, point: State, cold: bool) -> Evaluated:
        """The point with f and ∇f at y. Passes over A are most of an easy solve, so none is made
        for what the point or the summary already holds. A `cold` point was given no start.
        """
        f, value, gradient = self.f, point.value, point.gradient
        if value is None or gradient is None:
            if cold and isinstance(self.g, Penalty | Grouped | SparseGroups) and on_matrix(f):
                value = f.loss(jnp.zeros(f.A.out_shape, point.y.dtype))
                gradient = f.summary().gradient_at_zero
            else:
                value, gradient = f(point.y), f.gradient(point.y)
        return Evaluated(point.x, point.y, point.dual, value=value, gradient=gradient)

    def _completed(self, point: State[None, None], given: State | None) -> State[None, None]:
        if given is not None and given.y is None:
            point = point.replace(y=point.x if self.K is None else self.K(point.x))
        point = super()._completed(point, given)
        if given is not None and given.dual is None and self.has_gradient and self.g.convex:
            point = point.replace(dual=-self.f.gradient(point.y))
        return point

    def answer(self, state: State) -> Point:
        x = state.y if self.K is None else state.x
        if isinstance(self.K, Stack) and isinstance(self.K.operators[-1], Itself):
            x = split_flat(state.y, self.K.shapes)[-1]
        return x, state.y, state.dual

    def split_objective(self, x: Array, y: Array) -> Array:
        return self.f(x) + self.g(y)

    def linear_parts(self) -> LinearParts:
        split = self.split()
        return LinearParts([(self.f, split.A), (self.g, split.B)], 0.0, is_plain=True)

    def in_units(self, units: Units) -> Self:
        x, y = units.blocks
        if (K := self.K) is not None:
            K = constraint_in_units(K, units.rows, x, unsettles_rows(self.g, Identity(), K))
        return self.replace(f=self.f.in_units(x), g=self.g.in_units(y), K=K)
