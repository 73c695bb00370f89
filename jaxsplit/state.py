"""The state that every method advances."""

from typing import Any

from jaxsplit.core.inputs import Numeric, as_floats
from jaxsplit.core.pytree import Node, converted


class State(Node):
    """An iterate, and what a method carries along with it.

    `State(x, y, dual)` is also a starting point; parts left out are filled in.
    """

    x: Numeric = converted(as_floats)
    y: Numeric = converted(as_floats, default=None)
    dual: Numeric = converted(as_floats, default=None)
    memory: Any = None  # the method's own pytree: momentum, counters, an adapted rho
    setup: Any = None  # constants such as factorizations; drivers keep them out of the loop
    tol: Any = None  # where the driver will stop, if it is known: inner solves need go no further
    value: Any = None  # f(y) and ∇f(y) of a Composite, if the method has them anyway
    gradient: Any = None
    count: Any = 0  # steps taken, over all resumed runs; drivers advance it
    inner_steps: Any = 0
    inner_failed: Any = False

    @property
    def y_ahead(self) -> Numeric:
        """The y that the next step starts from: `memory.y_ahead` if the method extrapolates."""
        return getattr(self.memory, "y_ahead", self.y)


class Evaluated(State):
    """A start whose `value` and `gradient` are known to belong to this very f."""
