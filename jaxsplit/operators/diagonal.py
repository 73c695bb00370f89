"""Operators that act on each entry alone."""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxsplit.core.inputs import Numeric, Shape, as_shape
from jaxsplit.core.pytree import Changes, Given, data, static
from jaxsplit.operators.base import Basis, Operator, size_of


class Identity(Operator):
    """x ↦ x.

    Args:
        shape: of x; by default it fits any array.

    Examples:
        >>> (js.Identity() @ [1, 2]).tolist()
        [1.0, 2.0]
    """

    shape: Given[Shape | None] = static(default=None)

    def check(self) -> Changes | None:
        return None if self.shape is None else {"shape": as_shape(self.shape, "Identity: shape")}

    in_shape = out_shape = property(lambda self: self.shape)

    def _takes(self, given: Shape, shape: Shape) -> bool:
        return given[: len(shape)] == shape

    def _forward(self, x: Array) -> Array:
        return x

    def _backward(self, y: Array) -> Array:
        return y

    def spectrum(self, basis: Basis) -> Numeric:
        return 1.0


class Itself(Identity):
    """The identity in a sum's stack. The answer is taken from its rows, which a prox has made."""


class Reshape(Operator):
    """The same entries in another shape, so that a matrix can act on an image.

    Args:
        in_shape: of the argument.
        out_shape: of the result, with as many entries.

    Examples:
        >>> (js.Reshape((2, 2), 4) @ [[1, 2], [3, 4]]).tolist()
        [1.0, 2.0, 3.0, 4.0]
    """

    in_shape: Given[Shape] = static(default=None)
    out_shape: Given[Shape] = static(default=None)

    only_reshapes = property(lambda self: True)

    def check(self) -> Changes:
        shapes = {name: as_shape(shape, f"Reshape: {name}") for name, shape in vars(self).items()}
        if len({size_of(shape) for shape in shapes.values()}) > 1:
            raise ValueError(f"Reshape: {self.in_shape} and {self.out_shape} differ in size")
        return dict(shapes)

    def _forward(self, x: Array) -> Array:
        return x.reshape(self.out_shape)

    def _backward(self, y: Array) -> Array:
        return y.reshape(self.in_shape)

    def gram_spectrum(self, basis: Basis) -> Numeric:
        return 1.0


class Slice(Operator):
    """Consecutive entries of a vector, in a shape of their own."""

    start: int = static()
    shape: Shape = static()
    size: int = static()

    in_shape = property(lambda self: (self.size,))
    out_shape = property(lambda self: self.shape)

    def _forward(self, x: Array) -> Array:
        return x[self.start : self.start + size_of(self.shape)].reshape(self.shape)

    def _backward(self, y: Array) -> Array:
        return jnp.pad(y.ravel(), (self.start, self.size - self.start - y.size))


def selections(shapes: Sequence[Shape]) -> list[Operator]:
    """The operators that take arrays of these shapes from the vector that joins them."""
    if len(shapes) == 1 and len(shapes[0]) == 1:
        return [Identity(shapes[0])]
    ends = list(itertools.accumulate(map(size_of, shapes), initial=0))
    return [Slice(start, shape, ends[-1]) for start, shape in zip(ends, shapes, strict=False)]


class Diagonal(Operator):
    """x ↦ entries·x, entry by entry.

    Args:
        entries: of x's shape. One number fits any array.

    Examples:
        >>> (js.Diagonal([2, -1]) @ [3, 4]).tolist()
        [6.0, -4.0]
    """

    entries: Given[Array] = data()

    in_shape = out_shape = property(lambda self: jnp.shape(self.entries) or None)

    def _takes(self, given: Shape, shape: Shape) -> bool:
        sides = zip(given[::-1], shape[::-1], strict=False)
        return len(given) >= len(shape) and all(side in (1, wanted) for wanted, side in sides)

    def _forward(self, x: Array) -> Array:
        return self.entries * x

    def _backward(self, y: Array) -> Array:
        return self.entries.conjugate() * y

    def spectrum(self, basis: Basis) -> Numeric | None:
        return self.entries if basis is Basis.ENTRIES or self.in_shape is None else None
