"""Losses of a linear predictor, other than least squares and the logistic."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxsplit.core.inputs import (
    NONNEGATIVE,
    Input,
    Numeric,
    Requirement,
    as_array,
    as_floats,
    check_count,
    is_traced,
)
from jaxsplit.core.numerics import epsilon, positive_or, short_sum
from jaxsplit.core.pytree import Changes, Given, data, parameter, plain, require, static
from jaxsplit.functions.base import Function
from jaxsplit.functions.losses import Huber
from jaxsplit.functions.separable import Separable
from jaxsplit.functions.smooth import LinearModel, check_row_weights
from jaxsplit.functions.transformed import transformed
from jaxsplit.operators.build import fit_target
from jaxsplit.operators.named import is_matrices, with_trailing


class Poisson(LinearModel):
    """Σ weight·(exp(Ax) − y·Ax) for counts y.

    Args:
        A: an operator, or a dense or sparse matrix of shape (m, n).
        y: of shape (m,); at least 0.
        weight: one number, or one for each row; at least 0.

    Examples:
        >>> js.Poisson([[1], [1]], [2, 5]).gradient(jnp.zeros(1)).tolist()
        [-5.0]
    """

    y: Given[Array] = parameter(NONNEGATIVE)
    weight: Given[Array] = parameter(NONNEGATIVE, default=1.0)

    bounded_curvature = False
    shape = property(lambda self: self.A.in_shape or jnp.shape(self.y) or None)

    def check(self) -> Changes:
        A, y = fit_target(self.A, self.y, "Poisson", "A y")
        check_row_weights("Poisson", self.weight, "y", y)
        return {"A": A, "y": y}

    def loss(self, z: Array) -> Array:
        return jnp.sum(self.loss_curvature(z) - self.weight * self.y * z)

    def loss_gradient(self, z: Array) -> Array:
        return self.loss_curvature(z) - self.weight * self.y

    def loss_curvature(self, z: Array) -> Array:
        # A row without weight must not overflow, but still has a derivative in its weight.
        overflows = (self.weight == 0) & (z > np.log(jnp.finfo(z.dtype).max) / 2)
        return self.weight * jnp.exp(jnp.where(overflows, 0, z))

    def loss_curvature_bound(self) -> Numeric:
        """There is none: this is the curvature near a good fit."""
        return self.weight * (self.y + positive_or(jnp.mean(self.y), 1)) / 2

    def strong_convexity(self, x: Array) -> Numeric:
        return 0.0


_CLASS = Requirement("whole numbers from 0", lambda v: (v >= 0) & (v < np.inf) & (v == v // 1))
_ROUNDINGS = 4  # in a row's mean count as zero: fewer stall a solve, more leave the row off centre


class Multinomial(LinearModel):
    """The summed cross-entropy of softmax(Ax), where x has a column for each class.

    In a solution, an unpenalised row of x sums to zero.

    Args:
        A: a dense or sparse matrix of shape (m, n).
        labels: of shape (m,), from 0.
        weight: one number, or one for each row; at least 0.
        classes: their number; by default one more than the largest label. Give it if the labels are
            traced.

    Examples:
        >>> js.Multinomial([[1], [2], [3]], [0, 2, 1]).shape
        (1, 3)
    """

    labels: Given[Array] = parameter(_CLASS)
    weight: Given[Array] = parameter(NONNEGATIVE, default=1.0)
    classes: int = static(default=None)
    # How firmly each row of x is held to a sum of zero. See `centred_beside`.
    centring: Array | None = dataclasses.field(default=None, kw_only=True, repr=False)

    has_separable_loss = False
    shape = property(lambda self: self.A.in_shape)

    def __post_init__(self) -> None:
        labels = as_floats(self.labels, "Multinomial: labels")  # while they are still concrete
        if self.classes is None and is_traced(labels):
            raise ValueError("Multinomial: the labels are traced; pass classes, their number")
        if self.classes is None:
            require(labels, "Multinomial: labels", _CLASS)
            vars(self)["classes"] = max(int(np.max(np.asarray(labels))) + 1, 2)
        super().__post_init__()

    def check(self) -> Changes:
        check_count(self.classes, "Multinomial: classes", 2)
        A = self.A
        if not is_matrices(A):
            if A.out_shape != (*jnp.shape(self.labels), self.classes):
                raise ValueError("Multinomial: A must give a row of scores for each label")
            labels = self.labels
        else:
            _, labels = fit_target(with_trailing(A, ()), self.labels, "Multinomial", "A labels")
            if labels.ndim != 1:
                raise ValueError("Multinomial: give one label for each row, not a one-hot matrix")
            A = with_trailing(A, (self.classes,))
        check_row_weights("Multinomial", self.weight, "labels", labels)
        if not is_traced(labels) and np.max(np.asarray(labels)) >= self.classes:
            raise ValueError(f"Multinomial: labels must be below classes = {self.classes}")
        return {"A": A, "labels": labels}

    def holds(self) -> Array:
        return self.labels < self.classes

    def _per_row(self, values: Numeric) -> Array:
        return jnp.asarray(values)[..., None]

    def _is_label(self) -> Array:
        return self._per_row(self.labels) == jnp.arange(self.classes)

    def loss(self, z: Array) -> Array:
        chosen = jnp.where(self._is_label(), jax.nn.log_softmax(z), 0)
        return -jnp.sum(self._per_row(self.weight) * chosen)

    def loss_gradient(self, z: Array) -> Array:
        """The label's p − 1 is minus the others' sum, which keeps its digits where p is near 1."""
        others = jnp.where(self._is_label(), 0, jax.nn.softmax(z))
        slopes = jnp.where(self._is_label(), -jnp.sum(others, -1, keepdims=True), others)
        return self._per_row(self.weight) * slopes

    def loss_curvature_bound(self) -> Numeric:
        return self.weight / 2

    def loss_curvature(self, z: Array) -> Array:
        shares = jax.nn.softmax(z)
        return self._per_row(self.weight) * shares * (1 - shares)

    def loss_hessian(self, z: Array) -> Partial:
        return Partial(_softmax_product, self._per_row(self.weight), jax.nn.softmax(z))

    def safe_curvature(self, z: Array) -> Array:
        return self._per_row(self.loss_curvature_bound())

    def centred(self, x: Array) -> Array:
        if self.centring is None:
            return x
        return jnp.where(self.centring > 0, x - jnp.mean(x, 1, keepdims=True), x)

    def centred_beside(self, g: Separable) -> Self:
        """A row that g ignores is known only up to a constant: take the one with a sum of zero."""
        zero = jnp.zeros(self.shape, self.summary().gradient_at_zero.dtype)
        ignored = jnp.all(g.is_ignored(zero), 1, keepdims=True)
        return self.replace(centring=lax.stop_gradient(ignored * self.hessian_diagonal(zero)))

    def _centring(self, x: Array) -> Numeric:
        return 0.0 if self.centring is None else self.centring * jnp.mean(x, 1, keepdims=True)

    def __call__(self, x: Input) -> Array:
        x = as_array(x, "x")
        return super().__call__(x) + jnp.sum(self._centring(x) * x) / 2

    def gradient(self, x: Array) -> Array:
        if self.centring is None:
            return super().gradient(x)
        # Where one class is nearly certain, the rounding of a row's sum would drown the gradient.
        mean, largest = jnp.mean(x, 1, keepdims=True), jnp.max(jnp.abs(x), 1, keepdims=True)
        is_rounding = jnp.abs(mean) <= _ROUNDINGS * epsilon(x) * largest
        mean -= lax.stop_gradient(jnp.where(is_rounding, mean, 0))
        return super().gradient(x) + self.centring * mean

    def hessian_product(self, x: Array, v: Array) -> Array:
        bend = jax.jvp(self.loss_gradient, (self.A(x),), (self.A(v),))[1]
        return self.A.adjoint(bend) + self._centring(v)

    def in_units(self, unit: Array) -> Function:
        return transformed(self, unit)

    def strong_convexity(self, x: Array) -> Numeric:
        return 0.0


def _softmax_product(weight: Array, shares: Array, v: Array) -> Array:
    return weight * shares * (v - short_sum((shares * v).T)[:, None])


class ResidualLoss(LinearModel):
    """h(Ax − b) for a Huber loss h."""

    b: Given[Array] = data()
    h: Huber = plain(default=None)

    shape = property(lambda self: self.A.in_shape)

    def loss(self, z: Array) -> Array:
        return self.h(z - self.b)

    def loss_gradient(self, z: Array) -> Array:
        return self.h.gradient(z - self.b)

    def loss_curvature(self, z: Array) -> Numeric:
        return self.h.curvature(z - self.b)

    def loss_curvature_bound(self) -> Numeric:
        return self.h.weight

    def safe_curvature(self, z: Array) -> Numeric:
        """That of the parabola that touches the loss from above."""
        return self.h.weight * self.h.delta / jnp.maximum(jnp.abs(z - self.b), self.h.delta)

    def between(self, old: Array, new: Array) -> Self:
        low, high = jnp.minimum(old, new) - self.h.delta, jnp.maximum(old, new) + self.h.delta
        return self.replace(b=jnp.clip(self.b, low, high))

    def hessian_product(self, x: Array, v: Array) -> Array:
        return self.A.adjoint(self.h.hessian_product(self.A(x) - self.b, self.A(v)))
