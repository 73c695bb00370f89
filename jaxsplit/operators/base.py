"""The operator interface, and the algebra that combines operators."""

import enum
import math
from collections.abc import Callable, Sequence
from typing import overload

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsplit.core.inputs import NAMED, Input, Numeric, Shape, as_array
from jaxsplit.core.jaxprs import relax_products_on_cpu
from jaxsplit.core.numerics import squared_abs
from jaxsplit.core.pytree import Given, Node, data
from jaxsplit.core.settings import with_library_settings
from jaxsplit.operators.eigenvalues import NORM_MARGIN, largest_eigenvalue


class Basis(enum.Enum):
    """A basis in which an operator may be diagonal."""

    ENTRIES = enum.auto()
    FOURIER = enum.auto()
    COSINE = enum.auto()
    NEARLY_FOURIER = enum.auto()  # but for the boundary: good enough to precondition with


class Operator(Node):
    """A linear map. A subclass needs `__call__`, `in_shape` and `out_shape`.

    `A(x)` and `A @ x` apply it, and `2 * A`, `A @ B`, `A + B`, `A - B` and `A.H` build new
    operators. Where one is expected you may also pass a dense or sparse matrix, or a number for a
    multiple of the identity.

    Examples:
        >>> A = js.as_operator([[1, 2], [0, 1]])
        >>> ((A.H @ A - js.Identity()) @ [1, 0]).tolist()
        [0.0, 2.0]
    """

    __array_ufunc__ = None  # so that `numpy_scalar * A` reaches __rmul__

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        relax_products_on_cpu(cls, "__call__", "adjoint")

    @property
    def in_shape(self) -> Shape | None:
        """None for a multiple of the identity, which fits any shape."""
        raise NotImplementedError(f"{type(self).__name__} must define in_shape")

    @property
    def out_shape(self) -> Shape | None:
        raise NotImplementedError(f"{type(self).__name__} must define out_shape")

    @property
    def is_complex(self) -> bool:
        """Whether real input may give complex output."""
        return any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(self))

    def __call__(self, x: Input) -> Array:
        return with_library_settings(self._forward)(self._argument(x, self.in_shape, "x"))

    def adjoint(self, y: Input) -> Array:
        """Apply the conjugate transpose, which is derived unless a subclass defines it.

        Args:
            y: an array of shape `out_shape`.

        Returns:
            An array of shape `in_shape`.
        """
        return with_library_settings(self._backward)(self._argument(y, self.out_shape, "y"))

    def _argument(self, value: Input, shape: Shape | None, name: str) -> Array:
        if shape == NAMED:
            return value
        array = as_array(value, name)
        if shape is not None and not self._takes(array.shape, shape):
            raise ValueError(
                f"{type(self).__name__}: {name} has shape {array.shape}; it must have shape {shape}"
            )
        return array

    def _takes(self, given: Shape, shape: Shape) -> bool:
        """Operators made of others leave this to their parts."""
        return given == shape or any(isinstance(v, Operator) for v in vars(self).values())

    def _forward(self, x: Array) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must define __call__")

    def _backward(self, y: Array) -> Array:
        y = y + 0j if self.is_complex else y  # at a real x, only the real part would come back
        image, transpose = jax.vjp(self.__call__, jnp.zeros_like(y, shape=self.in_shape))
        return transpose(y.conj().astype(image.dtype))[0].conj()

    def spectrum(self, basis: Basis) -> Numeric | None:
        """The eigenvalues of A in `basis`; one number for a multiple of the identity."""
        return None

    def gram_spectrum(self, basis: Basis) -> Numeric | None:
        """The eigenvalues of AᴴA in `basis`."""
        spectrum = self.spectrum(basis)
        return None if spectrum is None else squared_abs(spectrum)

    def diagonal(self) -> Numeric | None:
        return self.spectrum(Basis.ENTRIES)

    def gram_diagonal(self) -> Numeric | None:
        """The squared norms of the columns."""
        return self.gram_spectrum(Basis.ENTRIES)

    @property
    def is_unitary(self) -> bool:
        return False

    @property
    def only_reshapes(self) -> bool:
        return False

    @property
    def on_grid(self) -> bool:
        """Whether it treats all points of a grid alike."""
        return False

    @property
    def is_global(self) -> bool:
        """Whether every column reaches all rows about alike, so that their weights average out."""
        return False

    @property
    def is_dense(self) -> bool:
        """Whether it holds a dense matrix on one device, so that factorizing loses nothing."""
        parts = (value for value in vars(self).values() if isinstance(value, Operator))
        return any(part.is_dense for part in parts)

    def to_matrix(self, like: Array) -> Array:
        """The matrix that acts on `like.ravel()`."""
        shape = output_shape(self, like.shape)
        if 2 * size_of(shape) < like.size and not (self.is_complex or jnp.iscomplexobj(like)):
            units = jnp.eye(size_of(shape), dtype=like.dtype).reshape(-1, *shape)
            return jax.vmap(lambda unit: self.adjoint(unit).ravel())(units)
        units = jnp.eye(like.size, dtype=like.dtype).reshape(like.size, *like.shape)
        return jax.vmap(lambda unit: self(unit).ravel(), out_axes=1)(units)

    def gram_matrix(self, like: Array) -> Array:
        return Operator.to_matrix(Gram(self), like)

    def squared_norm_bound(self, like: Array) -> Array:
        """‖A‖² on arrays like `like`: exact if the structure tells it, else estimated + 1%."""
        for basis in (Basis.ENTRIES, Basis.FOURIER, Basis.COSINE):
            if (spectrum := self.gram_spectrum(basis)) is not None:
                return jnp.max(spectrum).astype(like.real.dtype)
        return NORM_MARGIN * largest_eigenvalue(Gram(self), like)

    def squared_norm_ceiling(self, like: Array) -> Array:
        """A bound on ‖A‖² that may be loose on small arrays, where that saves the estimate."""
        return self.squared_norm_bound(like)

    @with_library_settings
    def norm_bound(self) -> Array:
        """A bound on the largest singular value.

        Returns:
            One number: exact if the structure tells it, and else slightly too large.
        """
        dtype = jnp.result_type(*jax.tree.leaves(self), complex if self.is_complex else float)
        return jnp.sqrt(self.squared_norm_bound(jnp.zeros(self.in_shape or (), dtype)))

    @property
    def H(self) -> "Operator":
        return Adjoint(self)

    @overload
    def __matmul__(self, other: "Operator") -> "Operator": ...
    @overload
    def __matmul__(self, other: ArrayLike | Sequence[Input]) -> Array: ...
    def __matmul__(self, other: Input) -> "Operator | Array":
        return Product(self, other) if isinstance(other, Operator) else self(as_array(other, "x"))

    def __mul__(self, factor: Numeric) -> "Operator":
        return Scaled(factor, self)

    __rmul__ = __mul__

    def __neg__(self) -> "Operator":
        return Scaled(-1.0, self)

    def __add__(self, other: "Operator") -> "Operator":
        return Sum(self, other) if isinstance(other, Operator) else NotImplemented

    def __sub__(self, other: "Operator") -> "Operator":
        return self + -other


def _unless_none(combine: Callable[..., Array], *parts: Numeric | None) -> Array | None:
    return None if any(part is None for part in parts) else combine(*parts)


def output_shape(operator: Operator, shape: Shape) -> Shape:
    return shape if operator.out_shape is None else operator.out_shape


def multiple_of_identity(operator: Operator) -> Numeric | None:
    spectrum = operator.spectrum(Basis.ENTRIES)
    return None if spectrum is None or jnp.ndim(spectrum) else spectrum


def size_of(shape: Shape | None) -> int:
    return math.prod(shape or ())


class Scaled(Operator):
    factor: Given[Array] = data()
    operator: Operator

    def check(self) -> None:
        if jnp.ndim(self.factor):
            raise ValueError("an operator is scaled by one number; use Diagonal(d) @ A for arrays")

    in_shape = property(lambda self: self.operator.in_shape)
    out_shape = property(lambda self: self.operator.out_shape)
    is_complex = property(lambda self: jnp.iscomplexobj(self.factor) or self.operator.is_complex)

    def _forward(self, x: Array) -> Array:
        return self.factor * self.operator(x)

    def _backward(self, y: Array) -> Array:
        return self.factor.conjugate() * self.operator.adjoint(y)

    def spectrum(self, basis: Basis) -> Numeric | None:
        return _unless_none(jnp.multiply, self.factor, self.operator.spectrum(basis))

    def gram_spectrum(self, basis: Basis) -> Numeric | None:
        gram = self.operator.gram_spectrum(basis)
        return _unless_none(jnp.multiply, squared_abs(self.factor), gram)

    def diagonal(self) -> Numeric | None:
        return _unless_none(jnp.multiply, self.factor, self.operator.diagonal())

    def gram_diagonal(self) -> Numeric | None:
        return _unless_none(jnp.multiply, squared_abs(self.factor), self.operator.gram_diagonal())

    def to_matrix(self, like: Array) -> Array:
        return self.factor * self.operator.to_matrix(like)

    def gram_matrix(self, like: Array) -> Array:
        return squared_abs(self.factor) * self.operator.gram_matrix(like)

    def squared_norm_ceiling(self, like: Array) -> Array:
        return squared_abs(self.factor) * self.operator.squared_norm_ceiling(like)


class _Pair(Operator):
    left: Operator
    right: Operator

    in_shape = property(lambda self: self.right.in_shape or self.left.in_shape)
    out_shape = property(lambda self: self.left.out_shape or self.right.out_shape)
    is_complex = property(lambda self: self.left.is_complex or self.right.is_complex)

    def _must_match(self, first: Shape | None, second: Shape | None, action: str) -> None:
        if None not in (first, second) and first != second:
            raise ValueError(f"cannot {action} these operators: shapes {first} and {second} differ")


class Product(_Pair):
    def check(self) -> None:
        self._must_match(self.left.in_shape, self.right.out_shape, "compose")

    def _forward(self, x: Array) -> Array:
        return self.left(self.right(x))

    def _backward(self, y: Array) -> Array:
        return self.right.adjoint(self.left.adjoint(y))

    def spectrum(self, basis: Basis) -> Numeric | None:
        return _unless_none(jnp.multiply, self.left.spectrum(basis), self.right.spectrum(basis))

    def gram_spectrum(self, basis: Basis) -> Numeric | None:
        outer = self.left.gram_spectrum(basis)
        if outer is None or (jnp.ndim(outer) and self.right.spectrum(basis) is None):
            return None
        return _unless_none(jnp.multiply, outer, self.right.gram_spectrum(basis))

    def to_matrix(self, like: Array) -> Array:
        if self.right.only_reshapes:
            return self.left.to_matrix(self.right(like))
        return self.right.to_matrix(like) if self.left.only_reshapes else super().to_matrix(like)


class Sum(_Pair):
    def check(self) -> None:
        shapes = [(part.in_shape, part.out_shape) for part in (self.left, self.right)]
        self._must_match(shapes[0][0], shapes[1][0], "add")
        self._must_match(shapes[0][1] or shapes[1][0], shapes[1][1] or shapes[0][0], "add")

    def _forward(self, x: Array) -> Array:
        return self.left(x) + self.right(x)

    def _backward(self, y: Array) -> Array:
        return self.left.adjoint(y) + self.right.adjoint(y)

    def spectrum(self, basis: Basis) -> Numeric | None:
        return _unless_none(jnp.add, self.left.spectrum(basis), self.right.spectrum(basis))

    def diagonal(self) -> Numeric | None:
        return _unless_none(jnp.add, self.left.diagonal(), self.right.diagonal())

    def to_matrix(self, like: Array) -> Array:
        return self.left.to_matrix(like) + self.right.to_matrix(like)


class Adjoint(Operator):
    operator: Operator

    in_shape = property(lambda self: self.operator.out_shape)
    out_shape = property(lambda self: self.operator.in_shape)
    is_complex = property(lambda self: self.operator.is_complex)

    def _forward(self, x: Array) -> Array:
        return self.operator.adjoint(x)

    def _backward(self, y: Array) -> Array:
        return self.operator(y)

    def spectrum(self, basis: Basis) -> Numeric | None:
        return _unless_none(jnp.conj, self.operator.spectrum(basis))

    def diagonal(self) -> Numeric | None:
        return _unless_none(jnp.conj, self.operator.diagonal())

    def to_matrix(self, like: Array) -> Array:
        source = jnp.zeros_like(like, shape=output_shape(self, like.shape))
        return self.operator.to_matrix(source).T.conj()


class Gram(Operator):
    """AᴴA, keeping what is known about A."""

    operator: Operator

    in_shape = out_shape = property(lambda self: self.operator.in_shape)

    def _forward(self, x: Array) -> Array:
        return self.operator.adjoint(self.operator(x))

    def _backward(self, y: Array) -> Array:
        return self(y)

    def spectrum(self, basis: Basis) -> Numeric | None:
        return self.operator.gram_spectrum(basis)

    def diagonal(self) -> Numeric | None:
        return self.operator.gram_diagonal()

    def to_matrix(self, like: Array) -> Array:
        return self.operator.gram_matrix(like)
