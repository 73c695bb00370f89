"""The state that every method advances."""

import typing
from typing import Generic, TypeAlias, TypeVar

from jax import Array
from jax.typing import ArrayLike

from jaxsplit.core.inputs import Numeric, as_floats
from jaxsplit.core.pytree import Given, Node, converted, plain

M_co = TypeVar("M_co", covariant=True)
S_co = TypeVar("S_co", covariant=True)
M = TypeVar("M")
S = TypeVar("S")

# x, y and dual. Here and in a State, y is None if the problem has one block.
Point: TypeAlias = tuple[Array, Array, Array]


class State(Node, Generic[M_co, S_co]):
    """An iterate, and what a method carries along with it. `State(x, y, dual)` is also a start.

    Args:
        x: the first block.
        y: the second block. Left out of a start, it is filled in.
        dual: the multiplier, likewise.
        memory: the method's own pytree, such as its momentum.
        setup: the method's constants, such as a factorization.
        tol: where `solve` will stop, for inner solves to aim at; else None.
        value: f(y) of a `Composite`, if the method has it anyway.
        gradient: ∇f(y), likewise.
        count: the steps so far, which the drivers advance.
        inner_steps: the iterations of inner solves so far.
        inner_failed: ends the solve with `INNER_SOLVE_FAILED`.
        rounding: the relative rounding of float32 data that is solved in float64; else None.

    Examples:
        >>> js.State([1.5, 0, 1]).x.shape
        (3,)
    """

    x: Given[Array] = converted(as_floats)
    y: Given[Array] = converted(as_floats, default=None)
    dual: Given[Array] = converted(as_floats, default=None)
    memory: M_co = plain(default=None)  # the method's own pytree: momentum, counters, a rho
    setup: S_co = plain(default=None)  # constants, which drivers keep out of the loop's carry
    # Where the driver will stop: inner solves need go no further. Under vmap it is inf in a lane
    # that has finished, whose step will be discarded.
    tol: Numeric | None = None
    value: Array | None = None  # f(y) and ∇f(y) of a Composite, if the method has them anyway
    gradient: Array | None = None
    count: Array = plain(default=0)  # steps taken, over all resumed runs; drivers advance it
    inner_steps: Array = plain(default=0)
    inner_failed: Array = plain(default=False)
    rounding: float | None = None

    @property
    def y_ahead(self) -> Array:
        """The y that the next step starts from: `memory.y_ahead` if the method extrapolates."""
        return getattr(self.memory, "y_ahead", self.y)

    def carrying(self, memory: M, setup: S) -> "State[M, S]":
        return typing.cast("State[M, S]", self.replace(memory=memory, setup=setup))


class Evaluated(State[None, None]):
    """A start whose `value` and `gradient` are known to belong to this very f."""


Start: TypeAlias = State | ArrayLike | None
