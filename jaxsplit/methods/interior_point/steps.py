"""The three kinds of step. Each is one factorization and two solves, so they share that code."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core.control import repeat, run_if
from jaxsplit.core.numerics import (
    divide,
    epsilon,
    inner,
    is_single,
    max_abs,
    mean_where,
    positive_or,
    real_scalar,
    scale,
    short_max,
    short_sum,
)
from jaxsplit.linear import saddle
from jaxsplit.methods.interior_point.barrier import Barrier
from jaxsplit.methods.interior_point.pieces import Pieces
from jaxsplit.optimality.newton import Newton, System

START, INTERIOR, POLISH = range(3)

_LIFT = 4  # roundings of the diagonal: with fewer, redundant rows break the factorization
_PRIMAL_SHARE = 1e-2  # of the regularization: the lift already damps dx
_ACCURACY = 1e-3  # of a solve, relative to the residuals that the step is to remove
_POLISH_ACCURACY = 0.6  # a power of one rounding: an unrefined polish is only about as good as tol
_MOST_LEFT = 0.9  # of a residual, so that a step which only centres still gains
_MAX_HALVINGS = 50
_VANISHED = 256  # roundings of the last x


class Iterate(NamedTuple):
    x: Array
    u: Array  # of each piece
    barrier: Barrier
    mu: Array
    image: Array  # Kx
    gradient: Array

    @classmethod
    def at(cls, pieces: Pieces, x: Array, u: Array, barrier: Barrier) -> Self:
        return cls(x, u, barrier, barrier.mu(pieces), pieces.newton.K(x), pieces.newton.gradient(x))


class Controls(NamedTuple):
    phase: Array
    at_bound: Array  # the multipliers that a polish holds on their bounds
    balance: Array  # the ratio of multipliers to variables
    regularization: Array
    caution: Array  # grows when a factorization fails
    lag: Array  # how far f was from its quadratic model in the last step
    has_stalled: Array
    is_elastic: Array  # f is then left out, to look for a feasible point


class Step(NamedTuple):
    iterate: Iterate
    dx: Array
    du: Array
    length: Array
    lag: Array
    at_bound: Array  # the bounds that the iterate is taken to be at
    extent: Array  # the largest ordinary entry of its x


def take(pieces: Pieces, old: Iterate, controls: Controls) -> Step:
    """A Newton step on the proximal augmented Lagrangian.

    An interior step keeps the multipliers inside their bounds, by a predictor and a corrector.
    The others ignore the bounds that they do not hold, and take two steps of the method of
    multipliers: the start with soft rows, and the polish with hard ones.
    """
    newton, barrier = pieces.newton, old.barrier
    starting, interior, polishing = (controls.phase == each for each in (START, INTERIOR, POLISH))
    rho, delta = _proximal_weights(newton.system, controls)
    held = controls.at_bound & polishing
    u = pieces.held(jnp.where(starting, 0, old.u), held)
    give = jnp.where(
        interior, barrier.stiffness, jnp.where(starting, _start_give(pieces, controls), 0)
    )
    weights = jnp.where(pieces.is_loose(held), 1 / (pieces.softness + delta + give), 0)
    direction = _directions(newton, old.x, weights, rho, _LIFT * controls.caution * epsilon(u))

    gradient = pieces.capped(old.gradient)
    descent = -gradient - newton.K.adjoint(short_sum(u))
    shortfall = pieces.center + pieces.softness * u - old.image
    accuracy = jnp.where(polishing, epsilon(u) ** _POLISH_ACCURACY, _ACCURACY).astype(u.dtype)
    enough = accuracy * jnp.maximum(max_abs(descent), interior * divide(old.mu, max_abs(old.x)))
    enough = lax.stop_gradient(jnp.maximum(enough, 4 * epsilon(u) * max_abs((u, gradient))))
    dx, du = direction(descent, shortfall, None)  # it only shapes the second
    aim, centring = barrier.corrector(pieces, du, old.mu, controls.lag)
    products = barrier.s * barrier.z
    misfit = jnp.where(pieces.is_idle, 0, shortfall - barrier.push(pieces, products))
    gap = jnp.where(controls.is_elastic, jnp.inf, jnp.sum(products))
    left = functools.partial(_left_over, jnp.minimum(centring, _MOST_LEFT), gap)
    descent += jnp.where(interior, -left(descent, old.x), rho * dx)
    shortfall -= jnp.where(interior, barrier.push(pieces, aim) + left(misfit, u), delta * du)
    dx, du = direction(descent, shortfall, enough)

    rates = barrier.rates(pieces, du, aim)
    # With curvature, full steps that raise mu can bounce between two bounds for ever.
    room = rates.room(pieces)
    halve = controls.has_stalled
    halve = run_if(halve, lambda: barrier.moved(room, rates).mu(pieces) > old.mu, halve)
    room = Barrier(*(jnp.where(interior, jnp.where(halve, each / 2, each), 1) for each in room))
    share, lag = _safe_share(newton, old, dx, weights, rho, room.z)
    lengths = scale(share, room)
    barrier = barrier.moved(scale(interior, lengths), rates)
    x = old.x + lengths.z * dx
    # Where the whole solution is 0, nothing would show that what is left of x is rounding.
    vanishes = polishing & (max_abs(x) <= _VANISHED * epsilon(x) * max_abs(old.x))
    x -= jnp.where(vanishes, lax.stop_gradient(x), 0)
    new = Iterate.at(pieces, x, u + lengths.s * du, barrier)
    new = new._replace(gradient=jnp.where(controls.is_elastic, 0, new.gradient))
    new = run_if(starting, lambda: _centred(pieces, new, controls.balance), new)
    closing = barrier.closing(pieces, lengths, rates, controls.balance)
    at_bound = jnp.where(interior, closing | pieces.is_out_of_reach(new.image), held)
    return Step(new, dx, du, jnp.minimum(*lengths), lag, at_bound, pieces.extremes.extent(x))


def _left_over(share: Array, gap: Array, residual: Array, partner: Array) -> Array:
    """What a step leaves of a residual that already costs less than the complementarity.

    Where there is no interior, one that fell faster than mu would drive its partner away.
    """
    return jnp.where(jnp.sum(jnp.abs(residual * partner)) < gap, share, 0) * residual


def _proximal_weights(system: System, controls: Controls) -> tuple[Array, Array]:
    """ρ and δ. Below the floor, the Hessian would be lost beside the rows' weights of 1/δ.

    A sparse factor does not form the whole normal matrix, and so can go lower.
    """
    floor = 1e-5 if is_single(controls.balance) else 1e-10 if system is System.SPARSE else 1e-9
    level = jnp.where(controls.phase == POLISH, floor, jnp.maximum(controls.regularization, floor))
    balance = controls.balance
    return _PRIMAL_SHARE * level * balance, level * jnp.sqrt(controls.caution) / balance


def _directions(
    newton: Newton, x: Array, weights: Array, rho: Array, lift: Array
) -> Callable[[Array, Array, Array | None], saddle.Pair]:
    """Newton's dx and du for any right-hand side. The pieces of a row act as one."""
    total, is_heaviest = short_sum(weights), weights == short_max(weights)
    equations, solve = newton.equations(x, total, rho), newton.factorized(x, total, rho, lift)

    def direction(descent: Array, shortfall: Array, enough: Array | None) -> saddle.Pair:
        # Measured from the heaviest piece's, so that its own du loses no digits.
        base = short_max(jnp.where(is_heaviest, shortfall, -jnp.inf))
        rest = divide(short_sum(weights * (shortfall - base)), total)
        dx, t = equations.refined(solve, descent, base + rest, enough)
        return dx, weights * (t + (rest - (shortfall - base)))

    return direction


def _start_give(pieces: Pieces, controls: Controls) -> Array:
    """The start fits every row to its centres by least squares, but for remote ones."""
    return jnp.where(pieces.extremes.is_remote, jnp.inf, 1 / controls.balance)


def _centred(pieces: Pieces, fit: Iterate, balance: Array) -> Iterate:
    """As far inside the bounds as the fit is from the constraints."""
    beyond, near = fit.image - pieces.center, pieces.is_constraint & ~pieces.extremes.is_remote
    reach = jnp.maximum(mean_where(jnp.abs(beyond), near), max_abs(jnp.where(near, beyond, 0)) / 10)
    force = pieces.force(fit.gradient)
    reach = positive_or(reach, positive_or(force / balance, 1))
    barrier = Barrier.centred(pieces, beyond, jnp.maximum(force, balance * reach), reach)
    return fit._replace(
        u=barrier.multipliers(pieces, fit.u), barrier=barrier, mu=barrier.mu(pieces)
    )


def _safe_share(
    newton: Newton, old: Iterate, dx: Array, weights: Array, rho: Array, length: Array
) -> tuple[Array, Array]:
    """Shortened until f is finite and curves little more than its model; and their difference."""
    if newton.form.is_quadratic:
        return jnp.ones_like(length), jnp.zeros_like(length)
    newton, x, gradient, dx, weights, rho, longest = lax.stop_gradient(
        (newton, old.x, old.gradient, dx, weights, rho, length)
    )
    own = inner(dx, newton.hessian(x, dx))
    model = own + rho * inner(dx, dx) + jnp.sum(weights * newton.K(dx) ** 2)
    noise = epsilon(x) ** 0.5 * jnp.sum(jnp.abs(gradient * dx))

    def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        share = carry[0] / 2
        step = share * longest
        excess = inner(newton.gradient(x + step * dx) - gradient, dx) - step * own
        is_inside = jnp.isfinite(newton.form.value(newton.columns * (x + step * dx)))
        return share, jnp.where(is_inside, divide(excess, step * model + noise), jnp.inf)

    def too_long(carry: tuple[Array, Array]) -> Array:
        return ~(carry[0] * carry[1] <= 0.5) & (carry[0] > 2.0**-_MAX_HALVINGS)

    start = real_scalar(2, x), real_scalar(0, x)
    share, excess = repeat(halve, start, while_=too_long, at_least_once=True)
    return share, jnp.minimum(jnp.abs(excess), 0.5)
