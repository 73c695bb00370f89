"""What both tests are made of."""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxsplit.core.inputs import Numeric
from jaxsplit.core.numerics import epsilon, is_single
from jaxsplit.problems.state import State


class Residual(NamedTuple):
    total: Array  # which tol bounds
    conditions: Array  # that of the optimality conditions alone, without the gap

    @classmethod
    def of(cls, conditions: Array, gap: Array, tol: Numeric) -> Self:
        return cls(
            jnp.maximum(conditions, jnp.where(gap <= allowed_gap(gap, tol), 0, gap)), conditions
        )


Test: TypeAlias = Callable[[State], Residual]


def rounding_share(like: Array) -> float:
    """Of a sum's terms, below which no method can be asked to bring the sum: 3e-6 or 3e-13."""
    return epsilon(like) ** 0.8


def allowed_gap(like: Array, tol: Numeric) -> Array:
    """A gap is of first order in rounding, so none below 3e-4 or 1e-8 is asked for."""
    return jnp.maximum(tol, epsilon(like) ** 0.5)


def product_share(like: Array) -> float:
    """Of an ordinary product, for a cone's complementarity: x errs by the root of that."""
    return 3e-2 if is_single(like) else 1e-3


def share(error: Array, size: Numeric) -> Array:
    return jnp.where(error <= 0, 0, error / jnp.abs(size))  # a product may give a size of −0
