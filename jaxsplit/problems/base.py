"""What all models share. In each the Lagrangian adds ⟨dual, left side − right side⟩."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsplit.core.control import varying_with
from jaxsplit.core.inputs import Numeric, Shape
from jaxsplit.core.pytree import Changes, Given, Node, converted, nodes, traced_for
from jaxsplit.functions.base import Function, as_function
from jaxsplit.functions.separable import Separable
from jaxsplit.functions.structured import SeparableSum
from jaxsplit.linear.sparse.layout import Layout
from jaxsplit.operators import entries
from jaxsplit.operators.base import Operator, multiple_of_identity
from jaxsplit.operators.diagonal import Diagonal
from jaxsplit.problems.starting import Shapes, dtype_of, holds_complex, start_part
from jaxsplit.problems.state import Point, Start, State


class Block(NamedTuple):
    """A variable of a constrained problem, optimal when −other_gradient ∈ ∂h(point)."""

    h: Function
    K: Operator  # how the variable enters the constraint
    point: Array
    other_gradient: Array


class LinearParts(NamedTuple):
    """min Σ h(block) subject to Σ K(block) = target."""

    blocks: list[tuple[Function, Operator]]
    target: Numeric
    is_plain: bool = False  # whether the second K is −I


class Units(NamedTuple):
    """Powers of 2. One that all entries share is a single number."""

    blocks: list[Array]  # of x and y; gradients are counted in their inverses
    rows: Array  # of the constraint; multipliers are counted in its inverse

    def forward(self, point: Point) -> Point:
        return jax.tree.map(jnp.reciprocal, self).backward(point)

    def backward(self, point: Point) -> Point:
        """A point that is counted in these units, in the user's."""
        x, y, dual = point
        return x * self.blocks[0], y if y is None else y * self.blocks[1], dual / self.rows


class Problem(Node):
    """A sum of functions of one or two blocks of variables, joined by a constraint."""

    f: Given[Function] = converted(as_function)
    layout: Layout | None = dataclasses.field(default=None, kw_only=True, repr=False)

    def shapes(self, x_shape: Shape | None = None) -> Shapes | None:
        """The variables' shapes, given x's if it is known; None if nothing tells."""
        raise NotImplementedError

    def terms(self, x: Array, y: Array) -> list[Array]:
        """The summands of left side − right side."""
        raise NotImplementedError

    def blocks(self, x: Array, y: Array, dual: Array) -> list[Block]:
        raise NotImplementedError

    def objective(self, x: Array, y: Array | None = None) -> Array:
        return self.f(x)

    def objective_at(self, state: State) -> Array:
        return self.objective(*self.answer(state)[:2])

    def check(self) -> Changes | None:
        self.shapes()
        return None

    @property
    def is_complex(self) -> bool:
        return holds_complex(self)

    def split(self) -> "TwoFunctions":
        """The problem as a TwoBlock."""
        name = type(self).__name__
        method = "AbsADMM" if isinstance(self, TwoFunctions) else "ALM or InexactALM"
        raise TypeError(f"method needs a Composite or TwoBlock problem; solve {name} with {method}")

    def starting_point(self, start: Start = None) -> State[None, None]:
        """A full iterate from None, an array for x, or a State; zero where nothing is given."""
        given = start if isinstance(start, State) else None if start is None else State(start)
        shapes = self.shapes(None if given is None else jnp.shape(given.x))
        if shapes is None and self.f.parameter_shapes():
            shapes = self.shapes(())
        if shapes is None:
            raise ValueError("nothing tells the shape of x; pass start=jnp.zeros(shape)")
        if 0 in shapes.x:
            raise ValueError(f"x would be empty (shape {shapes.x}); pass at least one entry")
        dtype = dtype_of(self, given)
        parts = {
            name: start_part(getattr(given, name, None), name, shape, dtype)
            for name, shape in shapes._asdict().items()
            if shape is not None
        }
        parts = varying_with(self, parts)
        return self._completed(State(parts["x"], parts.get("y"), parts["dual"]), given)

    def _completed(self, point: State[None, None], given: State | None) -> State[None, None]:
        return point.replace(x=self.f.project(point.x))

    def traced_at(self, x: Array, y: Array) -> Self:
        """The problem with the user's functions traced, for variables like x and y."""
        parts = vars(self).items()
        return self.replace(
            **{k: traced_for(part, y if k in ("g", "B") else x) for k, part in parts}
        )

    def summarized(self) -> Self:
        """The problem, holding what every solve would find by a pass over its data."""
        return self

    def answer(self, state: State) -> Point:
        return state.x, state.y, state.dual

    def split_objective(self, x: Array, y: Array) -> Array:
        """The objective with each block as it stands, whether or not they meet the constraint."""
        return self.objective(x, y)

    def linear_parts(self) -> LinearParts | None:
        """None unless the objective is a sum over the blocks, and the constraint is linear."""
        return None

    def in_units(self, units: Units) -> Self:
        """The same problem, with its variables and rows counted in `units`."""
        raise NotImplementedError


class TwoFunctions(Problem):
    """A problem with a second function g, of a second block y."""

    g: Given[Function] = converted(as_function)

    def objective(self, x: Array, y: Array | None = None) -> Array:
        return self.f(x) if y is None else self.f(x) + self.g(y)

    def _completed(self, point: State[None, None], given: State | None) -> State[None, None]:
        return super()._completed(point, given).replace(y=self.g.project(point.y))


def constraint_in_units(K: Operator, rows: Array, unit: Array, is_uneven: bool = False) -> Operator:
    """A multiple of the identity stays one, for its block is counted in the rows' unit.

    `is_uneven` says that the other block may have given unequal units to rows that K treats alike.
    """
    if multiple_of_identity(K) is not None:
        return jnp.max(unit / rows) * K
    has_uniform_part = any(isinstance(A, Operator) and entries.is_uniform(A) for A in nodes(K))
    if is_uneven and has_uniform_part and rows.ndim:
        return Diagonal(1 / rows) @ entries.in_units(K, jnp.ones((), rows.dtype), unit)
    return entries.in_units(K, rows, unit)


def unsettles_rows(h: Function, own: Operator, K: Operator) -> bool:
    """Whether a block that enters by `own` may give unequal units to rows that K treats alike."""
    if multiple_of_identity(own) is None:
        return True
    return entries.holds_stack(K) and not isinstance(h, Separable | SeparableSum)
