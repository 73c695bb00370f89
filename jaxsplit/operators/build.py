"""Operators made from what users have: arrays, sparse matrices, functions, other operators."""

import itertools
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsplit.core.closures import Callback, LinearMap, as_closure
from jaxsplit.core.inputs import NAMED, Input, Numeric, PyTree, Shape, as_floats, as_shape
from jaxsplit.core.pytree import Changes, Given, converted, nodes, static
from jaxsplit.core.settings import with_library_settings
from jaxsplit.operators import sparse
from jaxsplit.operators.base import Basis, Operator, output_shape, size_of
from jaxsplit.operators.dense import Dense, Matrix
from jaxsplit.operators.diagonal import Diagonal
from jaxsplit.operators.named import BlockRow, is_matrices, with_trailing

T = TypeVar("T", bound=Numeric | None)


def as_operator(value: Input, name: str = "A") -> Operator:
    """A matrix as an operator, for use in their algebra.

    Args:
        value: a dense matrix, a sparse one from SciPy or JAX, or a number. A dict of operators
            `{"u": A, "v": B}` is the map from named blocks to A·u + B·v.
        name: what errors call it.

    Returns:
        An `Operator`.

    Raises:
        ValueError: if it is empty, not finite, or no matrix.

    Examples:
        >>> (2 * js.as_operator([[1, 2]]) @ [1, 1]).tolist()
        [6.0]
    """
    if isinstance(value, Operator):
        return value
    # Asked of the type, because a data frame's columns are attributes too.
    from_scipy, from_jax = hasattr(type(value), "tocsc"), hasattr(type(value), "nse")
    if isinstance(value, Mapping) and not from_scipy:  # one of SciPy's formats may be a dict
        if not value or not all(isinstance(key, str) for key in value):
            raise TypeError(f"{name} is a dict, so it must map the names of blocks to operators")
        parts = tuple(as_operator(part, f"{name}[{key!r}]") for key, part in value.items())
        if any(part.in_shape == NAMED for part in parts):
            raise TypeError(f"{name} has a dict within a dict; blocks have no blocks of their own")
        return BlockRow(parts, tuple(value))
    if callable(value):
        raise TypeError(f"{name} is a function; wrap it as MatrixFree(fn, shape)")
    if not (from_scipy or from_jax):
        value = as_floats(value, name)
    if value.ndim not in (0, 2):
        raise ValueError(
            f"{name} must be a matrix, got shape {value.shape}; use reshape(-1, 1) for one column, "
            "reshape(1, -1) for one row, or Diagonal for entrywise factors"
        )
    if 0 in value.shape:
        raise ValueError(f"{name} is empty (shape {value.shape}); pass at least one entry")
    try:
        if from_scipy or from_jax:
            return sparse.from_scipy(value) if from_scipy else sparse.from_jax(value)
        return Dense(value) if value.ndim else Diagonal(value)
    except ValueError as error:
        raise ValueError(f"{name} must{str(error).partition(' must')[2]}") from None


def has_no_rows(matrix: Input) -> bool:
    """As generated programs have where a kind of constraint does not occur."""
    shape: Shape = () if callable(matrix) else getattr(matrix, "shape", ())
    return len(shape) == 2 and shape[0] == 0 < shape[1]


def fit_target(A: Operator, b: Array, owner: str, names: str = "A b") -> tuple[Operator, Array]:
    """Make A and b agree: a column b becomes a vector, and a matrix b a problem per column."""
    shape, wanted = jnp.shape(b), A.out_shape
    if wanted is None or shape == wanted:
        return A, b
    if shape == (*wanted, 1):
        return A, b[..., 0]
    if shape == () and size_of(wanted) == 1:
        return A, jnp.reshape(b, wanted)
    if is_matrices(A) and shape[:1] == wanted:
        return with_trailing(A, shape[1:]), b
    matrix, target = names.split()
    fix = f"give {target} that shape"
    if isinstance(A, Matrix):
        flipped = shape[:1] == A.in_shape
        fix = f"pass {matrix}.T" if flipped else f"give {target} one entry per row of {matrix}"
    raise ValueError(
        f"{owner}: {target} has shape {shape} but {matrix} produces shape {wanted}; {fix}"
    )


class MatrixFree(Operator):
    """A linear JAX function as an operator; its adjoint is derived.

    It keeps the values that `fn` reads now, and new values do not compile again. A solve
    refuses a function that is not linear, an affine one included.

    Args:
        fn: called as `fn(x)`.
        shape: of x.

    Examples:
        >>> js.MatrixFree(jnp.cumsum, 3).adjoint([1, 1, 1]).tolist()
        [3.0, 2.0, 1.0]
    """

    fn: Given[Callback] = converted(as_closure)
    shape: Given[Shape] = static()
    _image: tuple[Shape, bool] = static(default=None)

    def check(self) -> Changes:
        shape = as_shape(self.shape, "MatrixFree: shape")
        if self._image is not None:
            return {}
        image = jax.eval_shape(with_library_settings(lambda: self.fn(jnp.zeros(shape))))
        return {"shape": shape, "_image": (image.shape, image.dtype.kind == "c")}

    in_shape = property(lambda self: self.shape)
    out_shape = property(lambda self: self._image[0])
    is_complex = property(lambda self: self._image[1])

    def traced_for(self, like: Array) -> Self:
        x, y = (jnp.zeros_like(like, shape=shape) for shape in (self.shape, self.out_shape))
        return self.replace(fn=LinearMap.of(self.fn, x, y))

    def _forward(self, x: Array) -> Array:
        image = self.fn(x)
        return image.astype(jnp.result_type(x, 1j) if jnp.iscomplexobj(image) else x.dtype)

    def _backward(self, y: Array) -> Array:
        if isinstance(self.fn, LinearMap):
            return self.fn.adjoint(jnp.zeros_like(y, shape=self.shape), y)
        return super()._backward(y)


def _as_operators(parts: Sequence[Input], name: str) -> tuple[Operator, ...]:
    if not isinstance(parts, list | tuple) or not parts:
        raise TypeError(f"{name} must be a non-empty list of operators")
    return tuple(as_operator(part, f"{name}[{index}]") for index, part in enumerate(parts))


def split_flat(vector: Array, shapes: Sequence[Shape]) -> list[Array]:
    ends = itertools.accumulate(size_of(shape) for shape in shapes)
    return [vector[end - size_of(s) : end].reshape(s) for end, s in zip(ends, shapes, strict=True)]


def join_flat(parts: Sequence[Array]) -> Array:
    return jnp.concatenate([part.ravel() for part in parts])


def has_filters(tree: PyTree) -> bool:
    """Whether it holds a user's operator from images to images."""
    own = (A for A in nodes(tree) if isinstance(A, MatrixFree))
    return any(len(A.shape) > 1 and len(A.out_shape or ()) > 1 for A in own)


class Stack(Operator):
    """Several operators on one input, their outputs flattened and joined into one vector.

    Args:
        operators: a list of operators or matrices that share an input shape.

    Examples:
        >>> (js.Stack([[[1, 1]], js.Identity()]) @ [1, 2]).tolist()
        [3.0, 1.0, 2.0]
    """

    operators: Given[tuple[Operator, ...]] = converted(_as_operators)

    def check(self) -> None:
        shapes = {part.in_shape for part in self.operators} - {None}
        if len(shapes) != 1:
            raise ValueError(f"Stack: operators must share one input shape, got {shapes or 'none'}")

    in_shape = property(lambda self: next(p.in_shape for p in self.operators if p.in_shape))
    out_shape = property(lambda self: (sum(size_of(shape) for shape in self.shapes),))
    is_complex = property(lambda self: any(part.is_complex for part in self.operators))
    is_dense = property(lambda self: any(part.is_dense for part in self.operators))

    @property
    def shapes(self) -> tuple[Shape, ...]:
        """The output shape of each operator."""
        return tuple(output_shape(part, self.in_shape) for part in self.operators)

    def _forward(self, x: Array) -> Array:
        return join_flat([part(x) for part in self.operators])

    def _backward(self, y: Array) -> Array:
        pieces = iter(split_flat(y, self.shapes))
        return self._total(lambda part: part.adjoint(next(pieces)))

    def gram_spectrum(self, basis: Basis) -> Numeric | None:
        return self._total(lambda part: part.gram_spectrum(basis))

    def gram_diagonal(self) -> Numeric | None:
        return self._total(lambda part: part.gram_diagonal())

    def to_matrix(self, like: Array) -> Array:
        return jnp.concatenate([part.to_matrix(like) for part in self.operators])

    def _total(self, term: Callable[[Operator], T]) -> T:
        terms: list[PyTree] = [term(part) for part in self.operators]
        return typing.cast(T, None if any(t is None for t in terms) else sum(terms[1:], terms[0]))
