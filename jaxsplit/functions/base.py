"""The function interface."""

import functools
import inspect
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsplit.core import robust
from jaxsplit.core.inputs import Input, Numeric, Shape
from jaxsplit.core.jaxprs import relax_products_on_cpu
from jaxsplit.core.numerics import divide, epsilon, norm, positive_or, real_scalar
from jaxsplit.core.pytree import Node, fields
from jaxsplit.functions.blocks import Blocks
from jaxsplit.functions.forms import Piece, QuadraticForm
from jaxsplit.linear.equilibration import symmetric_diagonal
from jaxsplit.operators.base import Basis, Operator
from jaxsplit.operators.diagonal import Identity
from jaxsplit.operators.eigenvalues import NORM_MARGIN, largest_eigenvalue, smallest_eigenvalue


class Function(Node):
    """A real-valued function h. A subclass defines `__call__`, and `prox` unless it is smooth.

    `h(x)` is the value, `h.of(A, b)` is x ↦ h(Ax − b), `h1 + h2` is the sum, and `2 * h` and
    `h / 2` are multiples. Set `convex = False` on a subclass that is not convex, so that methods
    choose safer parameters. The built-in ones check their arguments when they are built, and raise
    a ValueError that names the one at fault.

    Examples:
        >>> model = js.L1(2.0).of([[1, -1]], [1]) + js.SquaredDistance(0.0)
        >>> float(model(jnp.array([3.0, 0.0])))
        8.5
    """

    __array_ufunc__ = None  # so that `numpy_scalar * h` reaches __rmul__

    def __init_subclass__(cls) -> None:
        for name in inspect.get_annotations(cls):
            if inspect.isfunction(getattr(Function, name, None)) and name != "gradient":
                raise TypeError(f"{cls.__name__}: the field {name} hides a method; rename it")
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
            A: an operator, a dense or sparse matrix, or a number; by default the identity. A dict
                of those, `{"u": A, "v": B}`, stands for A·u + B·v on named blocks.
            b: a number, or an array of the shape of Ax.

        Returns:
            A function of x.
        """
        return composed(self, A, b)

    def on(self, name: str) -> "Function":
        """The same term, acting on one of several unknowns.

        Args:
            name: of that block, as a key of `start` and of the solution's x.

        Returns:
            A function of a dict of blocks.
        """
        return composed(self, {name: Identity()}, 0)

    def __add__(self, other: "Function") -> "Function":
        return added(self, other) if isinstance(other, Function) else NotImplemented

    def __radd__(self, other: int) -> "Function":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for `sum`

    def __mul__(self, factor: Input) -> "Function":
        return NotImplemented if isinstance(factor, Node) else multiplied(self, factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Input) -> "Function":
        return self * (1 / divisor)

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

    # What else a solver may ask, with the answer for a function that knows no better.
    # Parameters and domain:

    def parameter_shapes(self) -> dict[str, Shape]:
        """The shapes of parameters that broadcast against the argument, by name."""
        return {} if self.shape is not None else field_shapes(self)

    def with_weight(self, weight: Numeric) -> "Function":
        if "weight" not in (field.name for field in fields(type(self))):
            raise TypeError(f"{type(self).__name__} has no weight to vary")
        return self.replace(weight=weight)

    def project(self, x: Array) -> Array:
        """A nearby point at which h is finite."""
        return x

    def may_ignore_entries(self) -> bool:
        """Whether its structure lets h leave single entries alone, as it would an intercept."""
        return False

    def is_ignored(self, like: Array) -> Array:
        """Whether h does not depend on each entry."""
        return jnp.zeros(like.shape, bool)

    # Units:

    def pooled(self, values: Array) -> Array:
        """Each entry's value raised to the largest among those that h's prox couples it to."""
        return values if self.smooth else jnp.max(values)

    def in_units(self, unit: Array) -> "Function":
        """x ↦ h(unit·x), for positive units that are `pooled`."""
        return rescaled(self, unit)

    # Curvature:

    @property
    def bounded_curvature(self) -> bool:
        """Whether `lipschitz` holds everywhere, and not only near its argument."""
        return False

    def lipschitz(self, x: Array) -> Array:
        """A Lipschitz constant of the gradient."""
        return NORM_MARGIN * jnp.abs(largest_eigenvalue(lambda v: self.hessian_product(x, v), x))

    def hessian_product(self, x: Array, v: Array) -> Array:
        """The second derivative at x applied to v; zero for a function that has none."""
        return jax.jvp(self.gradient, (x,), (v,))[1] if self.smooth else jnp.zeros_like(v)

    def hessian_diagonal(self, x: Array) -> Array:
        """An estimate: one number, or one for each entry."""
        return estimated_curvatures(self, x) if self.smooth else real_scalar(0, x)

    def has_diagonal_hessian(self) -> bool:
        return False

    def strong_convexity(self, x: Array) -> Numeric:
        return smallest_eigenvalue(lambda v: self.hessian_product(x, v), x) if self.smooth else 0.0

    def weak_convexity(self) -> Numeric:
        """The least μ that makes h + μ/2‖x‖² convex: one number, or one for each entry."""
        return 0.0 if self.convex else jnp.inf

    # Closed forms:

    def as_quadratic(self) -> QuadraticForm | None:
        return None

    def pieces(self) -> list[Piece] | None:
        """Those that add up to a convex, separable h, up to a constant."""
        return None

    def has_blocks(self, ndim: int) -> bool:
        """Whether h is a sum of norms of blocks of whole rows, and perhaps of entries too."""
        return False

    def as_blocks(self, like: Array) -> Blocks:
        raise TypeError(f"{type(self).__name__} has no blocks")

    # Optimality, given the gradient g of the other terms: x minimises h + ⟨g, ·⟩.

    def slope_at_prox(self, v: Array, step: Numeric) -> Array:
        """The subgradient that the prox leaves: by Moreau's identity, the prox of h's conjugate.

        A closed form keeps the digits that this difference loses at a large v.
        """
        return (v - self.prox(v, step)) * (1 / step)

    def stationarity(self, x: Array, other_gradient: Array, step: Numeric) -> Array:
        """A piecewise smooth expression, in x's units, that is zero when −g ∈ ∂h(x)."""
        if self.smooth:
            return step * (self.gradient(x) + other_gradient)
        if self.convex:
            return x - self.prox(x - step * other_gradient, step)
        # A long step could jump from one local minimum to another.
        return 64 * (x - self.prox(x - step / 64 * other_gradient, step / 64))

    def zero_thresholds(self, like: Array) -> Array:
        """The size of g that an entry needs to leave zero; infinite if that is not known."""
        return real_scalar(0 if self.smooth else jnp.inf, like) + jnp.zeros_like(like.real)

    def violation(self, x: Array, other_gradient: Array, scale: Array) -> Array:
        """How far −g is from ∂h(x), entrywise. `scale` is as large as a large gradient."""
        if self.smooth:
            return jnp.abs(self.gradient(x) + other_gradient)
        return violation_by_prox(self, x, other_gradient, scale)

    def complementarity(self, x: Array, other_gradient: Array) -> Array | None:
        """For cones: each entry's equal share of its cone's ⟨g, x⟩.

        It is infinite unless x is inside the cone and g inside its dual.
        """
        return None

    def held_to(self, x: Array) -> Array:
        """The data that h holds x to: x itself on a bound or a kink, and in a cone its apex."""
        return x


# These return subclasses of Function, so the files that define those register how they are built.


@functools.singledispatch
def composed(h: Function, A: Input, b: Input) -> Function:
    raise NotImplementedError


@functools.singledispatch
def added(h: Function, other: Function) -> Function:
    raise NotImplementedError


@functools.singledispatch
def multiplied(h: Function, factor: Input) -> Function:
    raise NotImplementedError


@functools.singledispatch
def rescaled(h: Function, unit: Array) -> Function:
    raise NotImplementedError


def field_shapes(h: Function) -> dict[str, Shape]:
    names = (field.name for field in fields(type(h)) if "require" in field.metadata)
    return {f"{type(h).__name__}: {name}": jnp.shape(getattr(h, name)) for name in names}


def is_quadratic(h: Function) -> bool:
    return jax.eval_shape(lambda: None if h.as_quadratic() is None else True) is not None


def estimated_curvatures(h: Function, x: Array) -> Array:
    if (form := h.as_quadratic()) is not None:
        spectra = [form.P.spectrum(basis) for basis in (Basis.COSINE, Basis.NEARLY_FOURIER)]
        for known in (form.P.diagonal(), *(jnp.mean(s) for s in spectra if s is not None)):
            if known is not None:
                return real_scalar(jnp.abs(known), x)
    return positive_or(symmetric_diagonal(lambda v: h.hessian_product(x, v), x), 0)


def violation_by_prox(h: Function, x: Array, other_gradient: Array, scale: Array) -> Array:
    # A longer step would understate the distance, and a shorter one magnify rounding.
    length = positive_or(norm(x), jnp.finfo(x.dtype).tiny ** 0.25)
    step = positive_or(divide(length, jnp.maximum(norm(other_gradient), norm(scale))), 1)
    gradient_sizes = jnp.maximum(jnp.abs(other_gradient), scale)
    return jnp.abs(h.stationarity(x, other_gradient, step)) / step + unseen(
        gradient_sizes, jnp.max(gradient_sizes)
    )


def unseen(gradient_sizes: Array, largest: Array) -> Array:
    """What a prox cannot show: the rounding of the `largest` gradient in it, if that is extreme."""
    ceiling = robust.ceiling(gradient_sizes, 1, epsilon(gradient_sizes) ** -0.4)
    return epsilon(gradient_sizes) * jnp.maximum(largest - ceiling, 0)


class Wrapper(Function):
    """A function built on h, which is smooth or convex as h is, and has h's shape and weight."""

    h: Function

    smooth = property(lambda self: self.h.smooth)
    convex = property(lambda self: self.h.convex)
    bounded_curvature = property(lambda self: self.h.bounded_curvature)

    @property
    def shape(self) -> Shape | None:
        return self.h.shape

    def with_weight(self, weight: Numeric) -> Self:
        return self.replace(h=self.h.with_weight(weight))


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
