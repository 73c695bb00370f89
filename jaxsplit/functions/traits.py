"""What a solver may ask of a function beyond its value, prox and gradient.

Each trait is written here with the answer for a function that says nothing. One that knows
better defines a method of the trait's name. `hessian` is in base.py, and `in_units` in
transformed.py, beside what they are built on.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsplit.core import robust
from jaxsplit.core.inputs import Numeric, Shape
from jaxsplit.core.numerics import divide, epsilon, norm, positive_or, real_scalar
from jaxsplit.core.pytree import fields
from jaxsplit.functions.base import Function, trait
from jaxsplit.functions.base import hessian as hessian
from jaxsplit.functions.blocks import Blocks
from jaxsplit.linear.equilibration import symmetric_diagonal
from jaxsplit.operators.base import Basis, Operator
from jaxsplit.operators.eigenvalues import smallest_eigenvalue

# Parameters and domain


@trait
def parameter_shapes(h: Function) -> dict[str, Shape]:
    """The shapes of parameters that broadcast against the argument, by name."""
    return {} if h.shape is not None else field_shapes(h)


def field_shapes(h: Function) -> dict[str, Shape]:
    names = (field.name for field in fields(type(h)) if "require" in field.metadata)
    return {f"{type(h).__name__}: {name}": jnp.shape(getattr(h, name)) for name in names}


@trait
def with_weight(h: Function, weight: Numeric) -> Function:
    if "weight" not in vars(h):
        raise TypeError(f"{type(h).__name__} has no weight to vary")
    return h.replace(weight=weight)


@trait
def project(h: Function, x: Array) -> Array:
    """A nearby point at which h is finite."""
    return x


@trait
def may_ignore_entries(h: Function) -> bool:
    """Whether its structure lets h leave single entries alone, as it would an intercept."""
    return False


@trait
def is_ignored(h: Function, like: Array) -> Array:
    """Whether h does not depend on each entry."""
    return jnp.zeros(like.shape, bool)


# Units


@trait
def pooled(h: Function, values: Array) -> Array:
    """Each entry's value raised to the largest among the entries that h's prox couples it to."""
    return values if h.smooth else jnp.max(values)


# Curvature


class QuadraticForm(NamedTuple):
    """½⟨x, Px⟩ − ⟨q, x⟩, up to a constant."""

    P: Operator
    q: Numeric


@trait
def quadratic(h: Function) -> QuadraticForm | None:
    return None


@trait
def curvatures(h: Function, x: Array) -> Array:
    """About the Hessian's diagonal at x: one number, or one for each entry."""
    return estimated_curvatures(h, x) if h.smooth else real_scalar(0, x)


@trait
def has_diagonal_hessian(h: Function) -> bool:
    return False


def estimated_curvatures(h: Function, x: Array) -> Array:
    if (form := quadratic(h)) is not None:
        spectra = [form.P.spectrum(basis) for basis in (Basis.COSINE, Basis.NEARLY_FOURIER)]
        for known in (form.P.diagonal(), *(jnp.mean(s) for s in spectra if s is not None)):
            if known is not None:
                return real_scalar(jnp.abs(known), x)
    return positive_or(symmetric_diagonal(lambda v: hessian(h, x, v), x), 0)


@trait
def strong_convexity(h: Function, x: Array) -> Numeric:
    return smallest_eigenvalue(lambda v: hessian(h, x, v), x) if h.smooth else 0.0


@trait
def concavity(h: Function) -> Numeric:
    """The least μ that makes h + μ/2‖x‖² convex: one number, or one for each entry."""
    return 0.0 if h.convex else jnp.inf


def has_bounded_curvature(h: Function) -> bool:
    """Whether `h.lipschitz` holds everywhere, and not only near its argument."""
    return getattr(h, "bounded_curvature", False)


def is_quadratic(h: Function) -> bool:
    return jax.eval_shape(lambda: None if quadratic(h) is None else True) is not None


class Piece(NamedTuple):
    """t ↦ sup over lower ≤ u ≤ upper of u·(t − center) − softness·u²/2, entry by entry."""

    lower: Numeric
    upper: Numeric
    center: Numeric = 0.0
    softness: Numeric = 0.0

    @classmethod
    def quadratic(cls, weight: Numeric, center: Numeric = 0.0, reach: Numeric = np.inf) -> "Piece":
        """weight/2·(t − center)², and linear beyond `reach` from the centre."""
        slope = jnp.where(weight > 0, reach if reach is np.inf else weight * reach, 0)
        return cls(-slope, slope, center, divide(1, weight))


@trait
def pieces(h: Function) -> list[Piece] | None:
    """The pieces that add up to a convex, separable h, up to a constant; None if there are none."""
    return None


@trait
def has_blocks(h: Function, ndim: int) -> bool:
    """Whether h is a sum of norms of blocks of whole rows, and perhaps of entries too."""
    return False


@trait
def blocks(h: Function, like: Array) -> Blocks:
    raise TypeError(f"{type(h).__name__} has no blocks")


# Optimality. The tilt is the slope of all other terms, so x minimises h + ⟨tilt, ·⟩.


@trait
def slope_at_prox(h: Function, v: Array, step: Numeric) -> Array:
    """The subgradient that the prox leaves: by Moreau's identity, the prox of h's conjugate.

    A closed form keeps the digits that this difference loses at a large v.
    """
    return (v - h.prox(v, step)) * (1 / step)


@trait
def stationarity(h: Function, x: Array, tilt: Array, step: Numeric) -> Array:
    """A piecewise smooth expression, in x's units, that is zero when −tilt ∈ ∂h(x)."""
    if h.smooth:
        return step * (h.gradient(x) + tilt)
    if h.convex:
        return x - h.prox(x - step * tilt, step)
    # A long step could jump from one local minimum to another.
    return 64 * (x - h.prox(x - step / 64 * tilt, step / 64))


@trait
def thresholds(h: Function, like: Array) -> Array:
    """The tilt that an entry needs to leave zero; infinite if that is not known."""
    return real_scalar(0 if h.smooth else jnp.inf, like) + jnp.zeros_like(like.real)


@trait
def violation(h: Function, x: Array, tilt: Array, scale: Array) -> Array:
    """How far −tilt is from ∂h(x), entrywise. `scale` is as large as a large gradient."""
    if h.smooth:
        return jnp.abs(h.gradient(x) + tilt)
    return violation_by_prox(h, x, tilt, scale)


@trait
def complementarity(h: Function, x: Array, tilt: Array) -> Array | None:
    """For cones: each entry's equal share of its cone's ⟨tilt, x⟩.

    It is infinite unless x is inside the cone and the tilt inside its dual.
    """
    return None


@trait
def targets(h: Function, x: Array) -> Array:
    """The data that h holds x to: x itself on a bound or a kink, and in a cone its apex."""
    return x


def violation_by_prox(h: Function, x: Array, tilt: Array, scale: Array) -> Array:
    # A longer step would understate the distance, and a shorter one magnify rounding.
    length = positive_or(norm(x), jnp.finfo(x.dtype).tiny ** 0.25)
    step = positive_or(divide(length, jnp.maximum(norm(tilt), norm(scale))), 1)
    tilts = jnp.maximum(jnp.abs(tilt), scale)
    return jnp.abs(stationarity(h, x, tilt, step)) / step + unseen(tilts, jnp.max(tilts))


def unseen(tilts: Array, largest: Array) -> Array:
    """What a prox cannot show: the rounding of the `largest` tilt in it, if that is extreme."""
    ceiling = robust.ceiling(tilts, 1, epsilon(tilts) ** -0.4)
    return epsilon(tilts) * jnp.maximum(largest - ceiling, 0)
