"""What every verdict is made of: relative errors, and how much of them rounding excuses."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxsplit.core.inputs import Numeric
from jaxsplit.core.numerics import epsilon, is_single
from jaxsplit.problems.state import State


class Verdict(NamedTuple):
    residual: Array
    beyond_rounding: Array  # with all forgiven that could be rounding, however large


Judge: TypeAlias = Callable[[State], Verdict]


class _Tolerances(NamedTuple):
    unforgiven: float  # the share of an error that counts even so: rounding cannot excuse all
    floor: float  # a row whose terms vanish is measured by this share of a typical row
    inside: (
        float  # a cone's complementarity, by this share of a typical product: x errs by its root
    )


def tolerances(like: Array) -> _Tolerances:
    """At the default tol, rounding excuses at most 1% of a row in float32 and 0.1% in float64."""
    return _Tolerances(1e-3, 1e-2, 3e-2) if is_single(like) else _Tolerances(1e-4, 1e-4, 1e-3)


def rounding(gross: Numeric, offset_free: Array) -> Array:
    """An offset can only be stored to one rounding, but other terms are computed with many."""
    return epsilon(offset_free) * (gross + 64 * offset_free)


def share(error: Array, size: Numeric) -> Array:
    return jnp.where(error <= 0, 0, error / jnp.abs(size))  # a product may give a size of −0
