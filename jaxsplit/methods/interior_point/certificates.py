"""Directions that prove a problem infeasible or unbounded."""

import jax.numpy as jnp
from jax import Array

from jaxsplit.core.numerics import divide, epsilon, inner, is_single, max_abs
from jaxsplit.linear.equilibration import geometric_mean
from jaxsplit.methods.interior_point.pieces import Pieces
from jaxsplit.methods.interior_point.steps import Step
from jaxsplit.optimality.residual import tolerances

_NEGLIGIBLE = 1e-3  # of the largest misfit: such a row has no part in the contradiction
_ROUNDINGS = 8  # a smaller misfit needs no contradiction to explain it
_FEASIBLE = 0.45  # a power of one rounding: about what a least-squares fit can reach
_RUNAWAY = 30  # only the regularization limits a move along a certificate, to 1e5 or more


def _exactness(like: Array) -> float:
    """A certificate must be exact for data that differs from the problem's by this share."""
    return (32 if is_single(like) else 4096) * epsilon(like)


def _is_stopped(pieces: Pieces, du: Array) -> Array:
    """Whether a bound keeps each multiplier from going on in that direction."""
    return pieces.is_idle | jnp.any(pieces.is_bounded & (pieces.sign * du < 0), 0)


def may_be_running_away(pieces: Pieces, step: Step, balance: Array) -> Array:
    """A cheap sign that a certificate is worth checking: a move beyond what any slope explains."""
    move = jnp.maximum(max_abs(step.du), balance * max_abs(step.dx))
    return move > _RUNAWAY * pieces.force(step.iterate.gradient)


def _row_sizes(pieces: Pieces) -> Array:
    return jnp.abs(pieces.center) + tolerances(pieces.center).floor * pieces.extremes.length


def relaxation(pieces: Pieces, image: Array, tol: Array) -> Array:
    """A move of the centres that ends a contradiction within tol; 0 if there is no such one.

    Where the rows' misfit is least, it is a Farkas direction. Each row yields by its own size.
    """
    beyond, sizes = image - pieces.center, _row_sizes(pieces)
    misfit = jnp.where(pieces.is_constraint & ~_is_stopped(pieces, beyond), beyond, 0)
    weights = divide(misfit, max_abs(misfit))
    weights = jnp.where(jnp.abs(weights) > _NEGLIGIBLE, weights, 0)
    share = divide(inner(weights, misfit), inner(jnp.abs(weights), sizes))
    is_slight = (share <= 2 * tol) & (share > _ROUNDINGS * epsilon(share))
    return jnp.where(is_slight, share * jnp.sign(weights) * sizes, 0)


def proves_infeasible(pieces: Pieces, du: Array, x: Array, tol: Array) -> Array:
    """Farkas: the constraints, weighted by du, add up to 0 ≤ a number below −tol."""
    weights = jnp.where(pieces.is_constraint & ~_is_stopped(pieces, du), du, 0)
    weights = divide(weights, max_abs(weights))
    left, right = jnp.abs(pieces.newton.K.adjoint(jnp.sum(weights, 0))), weights * pieces.center
    exactness = _exactness(x)
    # What is left on the left must not be able to make up the difference near x.
    margin = jnp.maximum(exactness, tol) * inner(jnp.abs(weights), _row_sizes(pieces))
    margin += 100 * jnp.sum(left * jnp.abs(x))
    return (jnp.max(left) <= exactness) & (jnp.sum(right) < -margin)


def is_feasible(pieces: Pieces, x: Array, image: Array) -> Array:
    """Whichever way the rows were rounded: at a runaway x that could hide a contradiction."""

    def outside(beyond: Array) -> Array:
        return jnp.where(pieces.is_constraint & ~_is_stopped(pieces, beyond), jnp.abs(beyond), 0)

    beyond, rounding = image - pieces.center, 2 * epsilon(x) * max_abs(x)
    violation = jnp.maximum(outside(beyond + rounding), outside(beyond - rounding))
    centers = jnp.where(
        pieces.is_constraint & ~pieces.extremes.is_remote, jnp.abs(pieces.center), 0
    )
    typical = jnp.where(jnp.any(centers > 0), geometric_mean(centers), jnp.inf)  # 0 is feasible
    return jnp.all(violation <= epsilon(image) ** _FEASIBLE * (centers + typical))


def is_ray(pieces: Pieces, dx: Array) -> Array:
    """Along dx no constraint is left, nothing curves, and the objective falls."""
    newton, exactness = pieces.newton, _exactness(dx)
    if not newton.form.is_quadratic:
        return jnp.asarray(False)
    dx = divide(dx, max_abs(dx))
    rise, gradient = newton.K(dx), newton.gradient(jnp.zeros_like(dx))
    last = pieces.held(jnp.zeros_like(pieces.center), pieces.is_bounded & (pieces.sign * rise < 0))
    slope = inner(gradient, dx) + jnp.sum(last * rise)
    return (
        (max_abs(jnp.where(_is_stopped(pieces, rise), 0, rise)) <= exactness)
        & (max_abs(newton.hessian(dx, dx)) <= exactness * newton.curvature[1])
        & (slope < -(exactness**0.5) * pieces.force(gradient))
    )
