"""Data-fit terms and other smooth functions."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple, Self, TypeGuard

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxsplit.core.closures import Callback, Scalar, as_arguments, as_closure
from jaxsplit.core.inputs import NONNEGATIVE, POSITIVE, Input, Numeric, PyTree, Requirement
from jaxsplit.core.numerics import divide, inner, positive_or, real_scalar, squared_abs
from jaxsplit.core.pytree import Changes, Given, converted, data, parameter, require
from jaxsplit.functions.base import Function, estimated_curvatures
from jaxsplit.functions.forms import QuadraticForm
from jaxsplit.linear import systems
from jaxsplit.operators import entries
from jaxsplit.operators.base import Gram, Operator, size_of
from jaxsplit.operators.build import as_operator, fit_target
from jaxsplit.operators.dense import Dense, Matrix
from jaxsplit.operators.diagonal import Diagonal, Identity
from jaxsplit.operators.eigenvalues import smallest_eigenvalue


def _quadratic_prox(form: QuadraticForm, v: Array, step: Numeric) -> Array:
    system = systems.prepare(form.P, Identity(), 1 / step, v)
    solved = system.solve(form.q + v / step, 1 / step, v)
    return jnp.where(solved.failed, jnp.nan, solved.x)


def _promoted(v: Input, function: Function) -> Array:
    v = jnp.asarray(v)
    return v.astype(jnp.result_type(v, 1.0, *jax.tree.leaves(function)))


class Summary(NamedTuple):
    """What one pass over a matrix tells. To autodiff these are constants."""

    gradient_at_zero: Array
    squared_lengths: Array  # of the columns, with each row's weight relative to the mean


class LinearModel(Function):
    """loss(Ax) for a convex loss that is a sum over the rows of A."""

    A: Given[Operator] = converted(as_operator)
    known: Summary | None = dataclasses.field(default=None, kw_only=True, repr=False)

    smooth = bounded_curvature = True
    has_separable_loss = True

    def loss(self, z: Array) -> Array:
        raise NotImplementedError

    def loss_gradient(self, z: Array) -> Array:
        raise NotImplementedError

    def loss_curvature(self, z: Array) -> Numeric:
        """The second derivative at z: one number if it is constant, else one per row."""
        raise NotImplementedError

    def loss_curvature_bound(self) -> Numeric:
        raise NotImplementedError

    def safe_curvature(self, z: Array) -> Numeric:
        """What a model of the loss at z falls back on, when the second derivative misleads."""
        return jnp.maximum(self.loss_curvature_bound(), self.loss_curvature(z))

    def loss_hessian(self, z: Array) -> Partial | None:
        """Its product with an array, if `loss_curvature` is only the diagonal."""
        return None

    def between(self, old: Array, new: Array) -> Self:
        """A loss that differs by a constant for z between these, and shows small changes best."""
        return self

    def centred(self, x: Array) -> Array:
        """x without its part along any direction that the loss cannot see."""
        return x

    def __call__(self, x: Array) -> Array:
        return self.loss(self.A(x))

    def gradient(self, x: Array) -> Array:
        return self.A.adjoint(self.loss_gradient(self.A(x)))

    def lipschitz(self, x: Array) -> Array:
        bound = (
            self.loss_curvature_bound()
            if self.bounded_curvature
            else self.safe_curvature(self.A(x))
        )
        return jnp.max(bound) * self.A.squared_norm_bound(x)

    def hessian_product(self, x: Array, v: Array) -> Array:
        return self.A.adjoint(self.loss_curvature(self.A(x)) * self.A(v))

    def hessian_diagonal(self, x: Array) -> Array:
        if self.A.is_global and (squares := self.A.gram_diagonal()) is not None:
            return real_scalar(jnp.mean(self.loss_curvature_bound()) * squares, x)
        if not isinstance(self.A, Matrix):
            return estimated_curvatures(self, x)
        return jnp.mean(self.loss_curvature_bound()) * self.summary().squared_lengths

    def in_units(self, unit: Array) -> Function:
        return self.replace(A=entries.in_units(self.A, jnp.ones((), unit.dtype), unit), known=None)

    def summary(self) -> Summary:
        """For an A that is a `Matrix`. The drivers find it once and store it in `known`."""
        if self.known is not None:
            return self.known
        f = lax.stop_gradient(self)
        assert isinstance(f.A, Matrix)
        zero = jnp.zeros(f.A.out_shape, jnp.result_type(*jax.tree.leaves(f)))
        bound, weights = jnp.asarray(f.loss_curvature_bound()), None
        if bound.ndim:
            weights = divide(jnp.mean(bound.reshape(len(bound), -1), 1), jnp.mean(bound))
        return Summary(*f.A.adjoint_and_gram_diagonal(f.loss_gradient(zero), weights))


def on_matrix(f: Function) -> TypeGuard[LinearModel]:
    return isinstance(f, LinearModel) and isinstance(f.A, Matrix)


def check_row_weights(owner: str, weight: Numeric, name: str, target: Numeric) -> None:
    if jnp.shape(weight) not in ((), shape := jnp.shape(target)):
        raise ValueError(f"{owner}: weight must be one number or have {name}'s shape {shape}")


class LeastSquares(LinearModel):
    """Σ weight/2·|Ax − b|².

    Args:
        A: an operator, or a dense or sparse matrix of shape (m, n).
        b: of the shape of Ax. With shape (m, k), x has k columns.
        weight: one number, or an array of b's shape; at least 0.

    Examples:
        >>> float(js.LeastSquares([[1, 2], [0, 1]], [1, 3])(jnp.array([1.0, 1.0])))
        4.0
    """

    b: Given[Array] = data()
    weight: Given[Array] = parameter(NONNEGATIVE, default=1.0)

    def __post_init__(self) -> None:
        if isinstance(self.weight, int | float):  # a zero is fine only where a sum or path puts it
            require(self.weight, "LeastSquares: weight", POSITIVE)
        super().__post_init__()

    def check(self) -> Changes:
        A, b = fit_target(self.A, self.b, "LeastSquares")
        check_row_weights("LeastSquares", self.weight, "b", b)
        return {"A": A, "b": b}

    shape = property(lambda self: self.A.in_shape or jnp.shape(self.b) or None)
    suits_ridge = property(lambda self: systems.Ridge.suits(self.A) and not jnp.ndim(self.weight))

    def loss(self, z: Array) -> Array:
        return jnp.sum(self.weight * squared_abs(z - self.b)) / 2

    def loss_gradient(self, z: Array) -> Array:
        return self.weight * (z - self.b)

    def loss_curvature(self, z: Array) -> Numeric:
        return self.weight

    def loss_curvature_bound(self) -> Numeric:
        return self.weight

    def as_quadratic(self) -> QuadraticForm:
        b = self.b + 0j if self.A.is_complex else self.b
        A, weight = self.A, self.weight
        P = A.H @ Diagonal(weight) @ A if jnp.ndim(weight) else weight * Gram(A)
        return QuadraticForm(P, A.adjoint(weight * b))

    def prox(self, v: Input, step: Numeric) -> Array:
        v = _promoted(v, self)
        if not self.suits_ridge:
            return _quadratic_prox(self.as_quadratic(), v, step)
        shift = 1 / (step * positive_or(self.weight, 1))
        ridge = systems.Ridge.of(self.A, shift, v)
        return jnp.where(self.weight == 0, v, ridge.solve(ridge.reduce(self.b), v, shift))

    def strong_convexity(self, x: Array) -> Numeric:
        is_wide = size_of(self.A.out_shape) < size_of(self.A.in_shape)
        return 0.0 if is_wide else smallest_eigenvalue(self.as_quadratic().P, x)


_LABELS = Requirement("−1 or +1; map labels 0 and 1 with 2 * y - 1", lambda v: abs(v) == 1)


class Logistic(LinearModel):
    """Σ weightᵢ·log(1 + exp(−yᵢ(Ax)ᵢ)) for labels y of ±1.

    Args:
        A: an operator, or a dense or sparse matrix of shape (m, n).
        y: of shape (m,), each −1 or 1.
        weight: one number, or one for each row; at least 0.

    Examples:
        >>> js.Logistic([[1, 0], [0, 2]], [1, -1]).gradient(jnp.zeros(2)).tolist()
        [-0.5, 1.0]
    """

    y: Given[Array] = parameter(_LABELS)
    weight: Given[Array] = parameter(NONNEGATIVE, default=1.0)

    def check(self) -> Changes:
        A, y = fit_target(self.A, self.y, "Logistic", "A y")
        check_row_weights("Logistic", self.weight, "y", y)
        return {"A": A, "y": y}

    shape = property(lambda self: self.A.in_shape or jnp.shape(self.y) or None)

    def loss(self, z: Array) -> Array:
        return jnp.sum(self.weight * jax.nn.softplus(-self.y * z))

    def loss_gradient(self, z: Array) -> Array:
        return -self.weight * self.y * jax.nn.sigmoid(-self.y * z)

    def loss_curvature(self, z: Array) -> Numeric:
        return self.weight * jax.nn.sigmoid(z) * jax.nn.sigmoid(-z)

    def loss_curvature_bound(self) -> Numeric:
        return self.weight / 4

    def strong_convexity(self, x: Array) -> Numeric:
        return 0.0


class Quadratic(Function):
    """½xᵀQx + cᵀx.

    Args:
        Q: positive semidefinite, of shape (n, n). A matrix counts by its symmetric part; any other
            operator must be self-adjoint.
        c: one number, or of x's shape.

    Examples:
        >>> js.Quadratic([[2, 0], [0, 4]], [1, 1]).gradient(jnp.ones(2)).tolist()
        [3.0, 5.0]
    """

    Q: Given[Operator] = converted(as_operator)
    c: Given[Array] = data(default=0.0)

    smooth = bounded_curvature = True

    def check(self) -> Changes:
        if self.Q.in_shape != self.Q.out_shape:
            shape = (self.Q.out_shape or ()) + (self.Q.in_shape or ())
            raise ValueError(f"Quadratic: Q must be square, got shape {shape}")
        Q, c = (
            fit_target(self.Q, self.c, "Quadratic", "Q c") if jnp.ndim(self.c) else (self.Q, self.c)
        )
        return {"Q": Q, "c": c}

    shape = property(lambda self: self.Q.in_shape or jnp.shape(self.c) or None)

    def precomputed(self) -> "Quadratic":
        return _Symmetric(self.as_quadratic().P, self.c)

    def as_quadratic(self) -> QuadraticForm:
        Q = self.Q
        if isinstance(Q, Dense) and Q.is_dense:
            Q = Q.replace(A=(Q.A + Q.A.T.conj()) / 2)
        elif isinstance(Q, Matrix):
            Q = 0.5 * (Q + Q.H)
        return QuadraticForm(Q, -self.c)

    def __call__(self, x: Array) -> Array:
        x = jnp.asarray(x)
        return inner(x, self.Q(x) / 2 + self.c)

    def gradient(self, x: Array) -> Array:
        return self.as_quadratic().P(x) + self.c

    def prox(self, v: Input, step: Numeric) -> Array:
        return _quadratic_prox(self.as_quadratic(), _promoted(v, self), step)

    def in_units(self, unit: Array) -> Self:
        return self.replace(Q=entries.in_units(self.Q, 1 / unit, unit), c=self.c * unit)


class _Symmetric(Quadratic):
    def as_quadratic(self) -> QuadraticForm:
        return QuadraticForm(self.Q, -self.c)


class Smooth(Function):
    """Any differentiable JAX function. It is not assumed convex.

    It keeps the values that `fn` reads now, and new values do not compile again.

    Args:
        fn: called as `fn(x)`, or as `fn(x, params)` if those are given; it returns one real number.
        params: a pytree. It and `fn` may have other leaves than arrays, as Equinox modules do.

    Examples:
        >>> js.Smooth(lambda x, a: jnp.sum(a * x**3), 2.0).gradient(jnp.ones(1)).tolist()
        [6.0]
    """

    fn: Given[Callback] = converted(as_closure)
    params: PyTree = converted(as_arguments, default=None)

    convex = False

    def _arguments(self, x: Array) -> tuple[PyTree, ...]:
        return (x,) if self.params is None else (x, self.params)

    def __call__(self, x: Array) -> Array:
        x = x if isinstance(x, Mapping) else jnp.asarray(x)
        value = jnp.asarray(self.fn(*self._arguments(x)))
        if value.shape:
            raise ValueError(f"Smooth: fn must return one number, got shape {value.shape}; sum it")
        return value.astype(jnp.finfo(jnp.result_type(*jax.tree.leaves(x), 1.0)).dtype)

    def traced_for(self, like: Array) -> "Smooth":
        fn = Scalar.of(self.fn, (like,), *self._arguments(like)[1:])
        return self.replace(
            fn=fn, params=None if self.params is None else jax.tree.leaves(self.params)
        )
