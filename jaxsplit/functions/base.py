"""The function interface."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsplit.core.inputs import Numeric, Shape
from jaxsplit.core.numerics import divide, norm, positive_or
from jaxsplit.core.pytree import Node, fields
from jaxsplit.operators.base import Operator
from jaxsplit.operators.eigenvalues import NORM_MARGIN, largest_eigenvalue, smallest_eigenvalue


class QuadraticForm(NamedTuple):
    """½⟨x, Px⟩ − ⟨q, x⟩, up to a constant."""

    P: Operator
    q: Numeric


class Function(Node):
    """A real-valued function h. A subclass defines `__call__`, and `prox` unless it is smooth.

    Set `convex = False` on one that is not convex, so that methods choose safer parameters.
    """

    def __call__(self, x: Array) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must define __call__")

    def prox(self, v: Numeric, step: Numeric) -> Array:
        """argmin ½‖x − v‖² + step·h(x)."""
        raise TypeError(f"{type(self).__name__} has no proximal map; use its gradient")

    def gradient(self, x: Array) -> Array:
        """The direction of steepest ascent: for complex x, the conjugate of `jax.grad`."""
        return jax.grad(self.__call__)(x).conj()

    @property
    def has_prox(self) -> bool:
        return type(self).prox is not Function.prox

    @property
    def smooth(self) -> bool:
        return not self.has_prox

    @property
    def convex(self) -> bool:
        return True

    @property
    def bounded_curvature(self) -> bool:
        """Whether `lipschitz` holds everywhere, and not only near its argument."""
        return False

    @property
    def shape(self) -> Shape | None:
        """The shape of its argument, if it takes only one."""
        return None

    def parameter_shapes(self) -> dict[str, Shape]:
        """The shapes of parameters that broadcast against the argument, by name."""
        if self.shape is not None:
            return {}
        names = (field.name for field in fields(type(self)) if "require" in field.metadata)
        return {f"{type(self).__name__}: {n}": jnp.shape(getattr(self, n)) for n in names}

    def quadratic(self) -> QuadraticForm | None:
        return None

    def hessian(self, x: Array, v: Array) -> Array:
        """The second derivative at x applied to v; zero for a function that has none."""
        return jax.jvp(self.gradient, (x,), (v,))[1] if self.smooth else jnp.zeros_like(v)

    def lipschitz(self, x: Array) -> Array:
        """A Lipschitz constant of the gradient."""
        return NORM_MARGIN * jnp.abs(largest_eigenvalue(lambda v: self.hessian(x, v), x))

    def strong_convexity(self, x: Array) -> Numeric:
        return smallest_eigenvalue(lambda v: self.hessian(x, v), x) if self.smooth else 0.0

    def concavity(self) -> Numeric:
        """The least μ that makes h + μ/2‖x‖² convex."""
        return 0.0 if self.convex else jnp.inf

    def hessian_diagonal(self) -> Numeric | None:
        """The Hessian's diagonal up to a common factor, if it is cheap to find."""
        return None

    def summarized(self) -> "Function":
        """The same function, holding what a solve would find by a pass over its data."""
        return self

    def project(self, x: Array) -> Array:
        """A nearby point at which h is finite."""
        return x

    def with_weight(self, weight: Numeric) -> Self:
        if "weight" not in vars(self):
            raise TypeError(f"{type(self).__name__} has no weight to vary")
        return self.replace(weight=weight)

    def stationarity(self, x: Array, pull: Array, step: Numeric) -> Array:
        """A piecewise smooth expression, in x's units, that is zero when −pull ∈ ∂h(x)."""
        if self.smooth:
            return step * (self.gradient(x) + pull)
        if self.convex:
            return x - self.prox(x - step * pull, step)
        # A long step could jump from one local minimum to another.
        return 64 * (x - self.prox(x - step / 64 * pull, step / 64))

    def violation(self, x: Array, pull: Array, scale: Array) -> Array:
        """How far −pull is from ∂h(x), entrywise. `scale` is the norm of a large gradient."""
        if self.smooth:
            return jnp.abs(self.gradient(x) + pull)
        # A longer step would understate the distance, and a shorter one magnify rounding.
        length = positive_or(norm(x), jnp.finfo(x.dtype).tiny ** 0.25)
        step = positive_or(divide(length, jnp.maximum(norm(pull), scale)), 1)
        return jnp.abs(self.stationarity(x, pull, step)) / step


class _Foreign(Function):
    """A user's pytree that has `__call__` and `prox` but does not subclass `Function`."""

    h: Any

    convex = property(lambda self: getattr(self.h, "convex", True))
    has_prox = property(lambda self: hasattr(self.h, "prox"))

    def __call__(self, x: Array) -> Array:
        return self.h(x)

    def prox(self, v: Numeric, step: Numeric) -> Array:
        return self.h.prox(v, step)


def as_function(value: Any, name: str) -> Function:
    if isinstance(value, Function):
        return value
    if (
        callable(value)
        and not isinstance(value, Operator)
        and not jax.tree_util.all_leaves([value])
    ):
        return _Foreign(value)
    raise TypeError(
        f"{name} must be a jaxsplit function such as L1(0.1), got {type(value).__name__}; "
        "wrap a differentiable function as Smooth(fn), or subclass Function"
    )
