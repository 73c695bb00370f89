"""Directions that prove a problem infeasible or unbounded."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxsplit.convergence.sizes import floor_share
from jaxsplit.core.numerics import divide, epsilon, geometric_mean, inner, is_single, max_abs, scale
from jaxsplit.methods.interior_point.pieces import Pieces
from jaxsplit.methods.interior_point.steps import Step
from jaxsplit.optimality.cones.base import Cone

_NEGLIGIBLE = 1e-3  # of the largest misfit: such a row has no part in the contradiction
_ROUNDINGS = 8  # a smaller misfit needs no contradiction to explain it
_FEASIBLE = 0.45  # a power of one rounding: about what a least-squares fit can reach
_RUNAWAY = 30  # only the regularization limits a move along a certificate, to 1e5 or more


class Limits(NamedTuple):
    tol: Array
    rounding: float  # of the data
    exactness: float  # a certificate must be exact for data that differs by this share

    @classmethod
    def of(cls, tol: Array, rounding: float | None) -> Self:
        """Arithmetic that is no finer than the data adds roundings of its own."""
        if rounding is not None:
            return cls(tol, rounding, 4 * rounding)
        return cls(tol, epsilon(tol), (32 if is_single(tol) else 4096) * epsilon(tol))


def _is_stopped(pieces: Pieces, du: Array) -> Array:
    """Whether a bound keeps each multiplier from going on in that direction."""
    return pieces.is_idle | jnp.any(pieces.is_bounded & (pieces.sign * du < 0), 0)


def _violation(pieces: Pieces, beyond: Array) -> Array:
    """By how much rows that are so far beyond their centres miss their constraints."""
    misfit = jnp.where(pieces.is_constraint & ~_is_stopped(pieces, beyond), beyond, 0)
    return pieces.cones.put(misfit, pieces.cones.each(Cone.outside, beyond))


def may_be_running_away(pieces: Pieces, step: Step, balance: Array) -> Array:
    """A cheap sign that a certificate is worth checking: a move beyond what any slope explains."""
    move = jnp.maximum(max_abs(step.du), balance * max_abs(step.dx))
    return move > _RUNAWAY * pieces.force(step.iterate.gradient)


def _row_sizes(pieces: Pieces) -> Array:
    return jnp.abs(pieces.center) + floor_share(pieces.center) * pieces.extremes.length


def relaxation(pieces: Pieces, image: Array, tol: Array) -> Array:
    """A move of the centres that ends a contradiction within tol; 0 if there is no such one.

    Where the rows' misfit is least, it is a Farkas direction. Each row yields by its own size.
    """
    misfit, sizes = _violation(pieces, image - pieces.center), _row_sizes(pieces)
    weights = divide(misfit, max_abs(misfit))
    weights = jnp.where(jnp.abs(weights) > _NEGLIGIBLE, weights, 0)
    share = divide(inner(weights, misfit), inner(jnp.abs(weights), sizes))
    is_slight = (share <= 2 * tol) & (share > _ROUNDINGS * epsilon(share))
    return jnp.where(is_slight, share * jnp.sign(weights) * sizes, 0)


def farkas(pieces: Pieces, du: Array, x: Array, limits: Limits) -> tuple[Array, Array]:
    """Weights near du, and whether the constraints then add up to 0 ≤ a number below −tol."""
    weights = jnp.where(pieces.is_constraint & ~_is_stopped(pieces, du), du, 0)
    supports = pieces.cones.each(lambda cone, own: cone.support(own), weights)
    weights = pieces.cones.put(weights, [own for own, _ in supports])
    weights, bounds = scale(divide(1, max_abs(weights)), (weights, [b for _, b in supports]))
    left = jnp.abs(pieces.newton.K.adjoint(total := jnp.sum(weights, 0)))
    right = sum(bounds, jnp.sum(weights * pieces.center))
    tol, _, exactness = limits
    # What is left on the left must not be able to make up the difference near x.
    margin = jnp.maximum(exactness, tol) * inner(jnp.abs(weights), _row_sizes(pieces))
    margin += 100 * jnp.sum(left * jnp.abs(x))
    return total, (jnp.max(left) <= exactness) & (right < -margin)


def is_feasible(pieces: Pieces, x: Array, image: Array, limits: Limits) -> Array:
    """Whichever way the rows were rounded: at a runaway x that could hide a contradiction."""
    beyond, rounding = image - pieces.center, 2 * limits.rounding * max_abs(x)
    violation = jnp.maximum(
        *(jnp.abs(_violation(pieces, beyond + r)) for r in (rounding, -rounding))
    )
    centers = jnp.where(
        pieces.is_constraint & ~pieces.extremes.is_remote, jnp.abs(pieces.center), 0
    )
    typical = jnp.where(jnp.any(centers > 0), geometric_mean(centers), jnp.inf)  # 0 is feasible
    return jnp.all(violation <= limits.rounding**_FEASIBLE * (centers + typical))


def is_ray(pieces: Pieces, dx: Array, limits: Limits) -> Array:
    """Along dx no constraint is left, nothing curves, and the objective falls."""
    newton, exactness = pieces.newton, limits.exactness
    if not newton.form.is_quadratic:
        return jnp.asarray(False)
    dx = divide(dx, max_abs(dx))
    rise, gradient = newton.K(dx), newton.gradient(jnp.zeros_like(dx))
    last = pieces.held(jnp.zeros_like(pieces.center), pieces.is_bounded & (pieces.sign * rise < 0))
    recessions = pieces.cones.each(lambda cone, own: cone.recession(own), rise)
    slope = sum((own for _, own in recessions), inner(gradient, dx) + jnp.sum(last * rise))
    leaving = jnp.where(_is_stopped(pieces, rise), 0, rise)
    return (
        (max_abs(pieces.cones.put(leaving, [own for own, _ in recessions])) <= exactness)
        & (max_abs(newton.hessian(dx, dx)) <= exactness * newton.curvature[1])
        & (slope < -(exactness**0.5) * pieces.force(gradient))
    )
