"""What all models share. In each the Lagrangian adds ⟨dual, left side − right side⟩."""

import dataclasses
from typing import TYPE_CHECKING, Self

import jax.numpy as jnp
from jax import Array

from jaxsplit.core.control import varying_with
from jaxsplit.core.implicit import Trust
from jaxsplit.core.inputs import Shape
from jaxsplit.core.numerics import norm
from jaxsplit.core.pytree import Changes, Given, Node, converted, opened
from jaxsplit.functions import traits
from jaxsplit.functions.base import Function, as_function
from jaxsplit.linear.banded import Ordering
from jaxsplit.operators import entries
from jaxsplit.operators.base import Operator, multiple_of_identity
from jaxsplit.problems import derivative, optimality
from jaxsplit.problems.optimality import Balance, Judge
from jaxsplit.problems.piecewise import LinearParts, Piecewise
from jaxsplit.problems.starting import Shapes, dtype_of, holds_complex, start_part
from jaxsplit.problems.state import Point, Start, State
from jaxsplit.problems.units import Block, Units, natural_rho

if TYPE_CHECKING:
    from jaxsplit.problems.two_block import TwoBlock


class Problem(Node):
    """A sum of functions of one or two blocks of variables, joined by a constraint."""

    f: Given[Function] = converted(as_function)
    ordering: Ordering | None = dataclasses.field(default=None, kw_only=True, repr=False)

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

    def split(self) -> "TwoBlock":
        """The problem as a TwoBlock."""
        name = type(self).__name__
        method = "AbsADMM" if isinstance(self, TwoFunctions) else "ALM or InexactALM"
        raise TypeError(f"method needs a Composite or TwoBlock problem; solve {name} with {method}")

    def starting_point(self, start: Start = None) -> State[None, None]:
        """A full iterate from None, an array for x, or a State; zero where nothing is given."""
        given = start if isinstance(start, State) else None if start is None else State(start)
        shapes = self.shapes(None if given is None else jnp.shape(given.x))
        if shapes is None and traits.parameter_shapes(self.f):
            shapes = self.shapes(())
        if shapes is None:
            raise ValueError("nothing tells the shape of x; pass start=jnp.zeros(shape)")
        dtype = dtype_of(self, given)
        parts = {
            name: start_part(getattr(given, name, None), name, shape, dtype)
            for name, shape in shapes._asdict().items()
            if shape is not None
        }
        parts = varying_with(self, parts)
        return self._completed(State(parts["x"], parts.get("y"), parts["dual"]), given)

    def _completed(self, point: State[None, None], given: State | None) -> State[None, None]:
        return point.replace(x=traits.project(self.f, point.x))

    def opened_at(self, x: Array, y: Array) -> Self:
        """The problem with the user's functions traced, for variables like x and y."""
        parts = vars(self).items()
        return self.replace(**{k: opened(part, y if k in ("g", "B") else x) for k, part in parts})

    def summarized(self) -> Self:
        """The problem, holding what every solve would find by a pass over its data."""
        return self

    def answer(self, state: State) -> Point:
        return state.x, state.y, state.dual

    def judge(self, start: State, warm: bool) -> Judge:
        """The function that gives the verdict on a state."""

        def balance(state: State) -> Balance:
            x, y, dual = state.x, state.y, state.dual
            return Balance(
                self.blocks(x, y, dual), self.terms(x, y), dual, self.split_objective(x, y)
            )

        return optimality.kkt_judge(balance, start)

    def split_objective(self, x: Array, y: Array) -> Array:
        """The objective with each block as it stands, whether or not they meet the constraint."""
        return self.objective(x, y)

    def linear_parts(self) -> LinearParts | None:
        """None unless the objective is a sum over the blocks, and the constraint is linear."""
        return None

    def piecewise(self, x_shape: Shape) -> Piecewise | None:
        shapes = self.shapes(x_shape)
        return None if shapes is None else Piecewise.of(self, shapes)

    def in_units(self, units: Units) -> Self:
        """The same problem, with its variables and rows counted in `units`."""
        raise NotImplementedError

    def natural_rho(self, x: Array, y: Array, dual: Array) -> Array:
        size = jnp.max(jnp.stack([norm(term) for term in self.terms(x, y)]))
        return natural_rho(self.blocks(x, y, dual), size)

    def differentiable(self, state: State, trusted: Trust) -> State:
        """The state, its x, y and dual given the derivatives of an exact solution."""
        x, y, dual = derivative.saddle_point(self, (state.x, state.y, state.dual), trusted)
        return state.replace(x=x, y=y, dual=dual)


class TwoFunctions(Problem):
    """A problem with a second function g, of a second block y."""

    g: Given[Function] = converted(as_function)

    def objective(self, x: Array, y: Array | None = None) -> Array:
        return self.f(x) if y is None else self.f(x) + self.g(y)

    def _completed(self, point: State[None, None], given: State | None) -> State[None, None]:
        return super()._completed(point, given).replace(y=traits.project(self.g, point.y))


def constraint_in_units(K: Operator, rows: Array, unit: Array) -> Operator:
    """A multiple of the identity stays one, for its block is counted in the rows' unit."""
    if multiple_of_identity(K) is None:
        return entries.in_units(K, rows, unit)
    return jnp.max(unit / rows) * K
