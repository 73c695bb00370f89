"""The function interface."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Concatenate, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsplit.core.inputs import Input, Numeric, Shape
from jaxsplit.core.jaxprs import relax_products_on_cpu
from jaxsplit.core.pytree import Node
from jaxsplit.operators.base import Operator
from jaxsplit.operators.eigenvalues import NORM_MARGIN, largest_eigenvalue

P = ParamSpec("P")
T = TypeVar("T")
_TRAITS: dict[str, Callable[..., object]] = {}


class Function(Node):
    """A real-valued function h. A subclass defines `__call__`, and `prox` unless it is smooth.

    `h(x)` is the value, `h.of(A, b)` is x ↦ h(Ax − b), and `h1 + h2` is the sum. Set `convex =
    False` on a subclass that is not convex, so that methods choose safer parameters. The built-in
    ones check their arguments when they are built, and raise a ValueError that names the one at
    fault.

    Examples:
        >>> model = js.L1(2.0).of([[1, -1]], [1]) + js.SquaredDistance(0.0)
        >>> float(model(jnp.array([3.0, 0.0])))
        8.5
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        relax_products_on_cpu(cls, "__call__", "gradient", "prox")

    def __call__(self, x: Array) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must define __call__")

    def prox(self, v: Input, step: Numeric) -> Array:
        """The proximal map: argmin ½‖x − v‖² + step·h(x), the global one if h is not convex.

        Args:
            v: an array of x's shape.
            step: positive. A separable function also takes one for each entry.

        Returns:
            The minimiser.

        Raises:
            TypeError: if h has none.
        """
        raise TypeError(f"{type(self).__name__} has no proximal map; use its gradient")

    def gradient(self, x: Array) -> Array:
        """The direction of steepest ascent: for complex x, the conjugate of `jax.grad`.

        Args:
            x: where it is taken; h must be smooth.

        Returns:
            An array of x's shape.
        """
        return jax.grad(self.__call__)(x).conj()

    def of(self, A: Input = None, b: Input = 0) -> "Function":
        """x ↦ h(Ax − b), as a term for a sum.

        Args:
            A: an operator, a dense or sparse matrix, or a number; by default the identity.
            b: a number, or an array of the shape of Ax.

        Returns:
            A function of x.
        """
        return composed(self, A, b)

    def __add__(self, other: "Function") -> "Function":
        return added(self, other) if isinstance(other, Function) else NotImplemented

    def __radd__(self, other: int) -> "Function":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for `sum`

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
    def shape(self) -> Shape | None:
        """The shape of its argument, if it takes only one."""
        return None

    def lipschitz(self, x: Array) -> Array:
        """A Lipschitz constant of the gradient."""
        return NORM_MARGIN * jnp.abs(largest_eigenvalue(lambda v: hessian(self, x, v), x))

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            """A trait may also be called as a method, as programs written for 0.1 do."""
            if name not in _TRAITS:
                return object.__getattribute__(self, name)
            return functools.partial(_TRAITS[name], self)


# Terms and sums are subclasses of Function, so sums.py registers how they are built.


@functools.singledispatch
def composed(h: Function, A: Input, b: Input) -> Function:
    raise NotImplementedError


@functools.singledispatch
def added(h: Function, other: Function) -> Function:
    raise NotImplementedError


def trait(default: Callable[Concatenate[Function, P], T]) -> Callable[Concatenate[Function, P], T]:
    """A question that a class may answer better, by a method of the same name."""

    @functools.wraps(default)
    def ask(h: Function, /, *args: P.args, **options: P.kwargs) -> T:
        own = getattr(type(h), default.__name__, None)
        return (own if callable(own) else default)(h, *args, **options)

    _TRAITS[default.__name__] = ask
    return ask


@trait
def hessian(h: Function, x: Array, v: Array) -> Array:
    """The second derivative at x applied to v; zero for a function that has none."""
    return jax.jvp(h.gradient, (x,), (v,))[1] if h.smooth else jnp.zeros_like(v)


class Foreign(Function):
    """A user's pytree that has `__call__` and `prox` but does not subclass `Function`."""

    h: Input

    convex = property(lambda self: getattr(self.h, "convex", True))
    has_prox = property(lambda self: hasattr(self.h, "prox"))

    def __call__(self, x: Array) -> Array:
        return self.h(x)

    def prox(self, v: Input, step: Numeric) -> Array:
        return self.h.prox(v, step)


def as_function(value: Input, name: str) -> Function:
    if isinstance(value, Function):
        return value
    if (
        callable(value)
        and not isinstance(value, Operator)
        and not jax.tree_util.all_leaves([value])
    ):
        return Foreign(value)
    raise TypeError(
        f"{name} must be a jaxsplit function such as L1(0.1), got {type(value).__name__}; "
        "wrap a differentiable function as Smooth(fn), or subclass Function"
    )
