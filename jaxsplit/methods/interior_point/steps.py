"""The three kinds of step. Each is one factorization and a few solves, so they share that code."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core.control import repeat, run_if, select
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
from jaxsplit.methods.interior_point.barrier import Barrier, Lengths
from jaxsplit.methods.interior_point.embedding import Embedding
from jaxsplit.methods.interior_point.pieces import Pieces
from jaxsplit.optimality.cones.base import Contact, Scaling
from jaxsplit.optimality.cones.product import Rotation
from jaxsplit.optimality.newton import Newton, System

START, INTERIOR, POLISH = range(3)

_LIFT = 4  # roundings of the diagonal: with fewer, redundant rows break the factorization
_PRIMAL_SHARES = 1e-2, 0.3  # of the regularization, without and with cones: more slows x down
_LEAST_RHO = 1e-2  # of the data's rounding: with less, x drifts down slopes that rounding made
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
    contacts: list[Contact]  # where it holds the cones
    balance: Array  # the ratio of multipliers to variables
    regularization: Array
    caution: Array  # grows when a factorization fails
    lag: Array  # how far f was from its quadratic model in the last step
    has_stalled: Array
    is_embedded: Array
    is_elastic: Array  # f is then left out, to look for a feasible point

    @property
    def held(self) -> Array:
        return self.at_bound & (self.phase == POLISH)


class Step(NamedTuple):
    iterate: Iterate
    dx: Array
    du: Array
    length: Array
    lag: Array
    at_bound: Array  # the bounds that the iterate is taken to be at
    extent: Array  # the largest ordinary entry of its x


def take(pieces: Pieces, old: Iterate, controls: Controls, rounding: float | None) -> Step:
    """A Newton step on the proximal augmented Lagrangian.

    An interior step keeps the multipliers inside their bounds, by a predictor and a corrector.
    The others ignore the bounds that they do not hold, and take two steps of the method of
    multipliers: the start with soft rows, and the polish with hard ones.
    """
    barrier, cones = old.barrier, pieces.cones
    starting, interior, polishing = (controls.phase == each for each in (START, INTERIOR, POLISH))
    rho, delta = _proximal_weights(pieces, controls, rounding)
    floor = delta + controls.is_elastic / pieces.stiffness if cones else delta
    scalings = barrier.scalings(pieces, floor)
    u, weights, rotation = _linearized(pieces, old, controls, scalings, delta)
    newton = pieces.newton.rotated(rotation.frames)
    direction = _directions(newton, old.x, weights, rho, _LIFT * controls.caution * epsilon(u))
    push = functools.partial(barrier.push, pieces, scalings)

    gradient = pieces.capped(old.gradient)
    descent = -gradient - pieces.newton.K.adjoint(short_sum(u))
    shortfall = first = pieces.center + pieces.softness * u - old.image
    misfit = jnp.where(pieces.is_idle, 0, shortfall + barrier.slacks(pieces, scalings))
    gap, enough = old.mu * pieces.degree, _enough(old, controls, descent, (u, gradient))
    embedding = Embedding()
    if cones:
        unaimed = push(barrier.no_aim())
        touched = cones.put(jnp.zeros_like(u), [polishing * own.t for own in controls.contacts])
        first += jnp.where(interior, -unaimed, touched)
        growth = direction(descent, rotation(misfit + unaimed - push(barrier.aim(-2))), None)
        embedding = Embedding.of(
            growth, (descent, rotation(misfit)), gap, interior & controls.is_embedded
        )

    (dx, du), dtau = embedding.completed(direction(descent, rotation(first), None))
    predictor = barrier.rates(pieces, scalings, du, dtau, barrier.no_aim())
    aim, centring = barrier.corrector(pieces, scalings, predictor, old.mu, controls.lag)
    centring = jnp.minimum(centring, _MOST_LEFT)
    limit = jnp.where(controls.is_elastic | bool(cones), jnp.inf, gap)
    left = functools.partial(_left_over, centring, limit)
    descent += jnp.where(interior, -left(descent, old.x), rho * dx)
    shortfall = rotation(jnp.where(interior, shortfall - (push(aim) + left(misfit, u)), first))
    found = direction(descent, shortfall - jnp.where(interior, 0, delta * du), enough)
    excess = barrier.gap_at(pieces, aim) - centring * gap if cones else 0.0
    (dx, du), dtau = embedding.completed(found, excess)

    rates, du = barrier.rates(pieces, scalings, du, dtau, aim), rotation.adjoint(du)
    # With curvature, full steps that raise mu can bounce between two bounds for ever.
    room = barrier.room(pieces, scalings, rates)
    halve = controls.has_stalled
    halve = run_if(halve, lambda: barrier.moved(room, rates).mu(pieces) > old.mu, halve)
    room = Lengths(*(jnp.where(interior, jnp.where(halve, each / 2, each), 1) for each in room))
    share, lag = _safe_share(newton, old, dx, weights, rho, _stretched(room, dtau).z)
    lengths = scale(share, room)
    barrier = select(interior, barrier.moved(lengths, rates).divided_by_tau(pieces), barrier)
    of_u, of_x = _stretched(lengths, dtau)
    x = old.x + of_x * dx
    # Where the whole solution is 0, nothing would show that what is left of x is rounding.
    vanishes = polishing & (max_abs(x) <= _VANISHED * epsilon(x) * max_abs(old.x))
    x -= jnp.where(vanishes, lax.stop_gradient(x), 0)
    new = Iterate.at(pieces, x, u + of_u * du, barrier)
    new = new._replace(gradient=jnp.where(controls.is_elastic, 0, new.gradient))
    new = run_if(starting, lambda: _centred(pieces, new, controls.balance), new)
    closing = barrier.closing(pieces, lengths, rates, controls.balance)
    at_bound = jnp.where(interior, closing | pieces.is_out_of_reach(new.image), controls.held)
    return Step(new, dx, du, jnp.minimum(*lengths), lag, at_bound, pieces.extremes.extent(x))


def _linearized(
    pieces: Pieces, old: Iterate, controls: Controls, scalings: list[Scaling], delta: Array
) -> tuple[Array, Array, Rotation]:
    """The multipliers that a step starts from, and the rows' weights, in the cones' frames."""
    starting, interior, polishing = (controls.phase == each for each in (START, INTERIOR, POLISH))
    cones, contacts, held = pieces.cones, controls.contacts, controls.held
    u = pieces.held(jnp.where(starting, 0, old.u), held)
    u = cones.put(u, select(polishing, [own.u for own in contacts], cones.of(u)))
    metrics = select(polishing, [own.metric for own in contacts], [own.metric for own in scalings])
    give = cones.put(jnp.where(interior, old.barrier.stiffness, 0), [own.give for own in metrics])
    # The start fits every row to its centres by least squares, but for remote ones.
    give = jnp.where(
        starting, jnp.where(pieces.extremes.is_remote, jnp.inf, 1 / controls.balance), give
    )
    weights = jnp.where(pieces.is_loose(held), 1 / (pieces.softness + delta + give), 0)
    return u, weights, Rotation(cones, [own.frame for own in metrics])


def _enough(old: Iterate, controls: Controls, descent: Array, terms: tuple[Array, Array]) -> Array:
    """The misfit at which a solve needs no more refining."""
    eps, interior = epsilon(descent), controls.phase == INTERIOR
    accuracy = jnp.where(controls.phase == POLISH, eps**_POLISH_ACCURACY, _ACCURACY)
    wanted = jnp.maximum(max_abs(descent), interior * divide(old.mu, max_abs(old.x)))
    wanted *= accuracy.astype(descent.dtype)
    return lax.stop_gradient(jnp.maximum(wanted, 4 * eps * max_abs(terms)))


def _stretched(lengths: Lengths, dtau: Array | None) -> Lengths:
    """Those of u and x, once they are divided by τ."""
    return lengths if dtau is None else scale(1 / (1 + lengths.s * dtau), lengths)


def _left_over(share: Array, gap: Array, residual: Array, partner: Array) -> Array:
    """What a step leaves of a residual that already costs less than the complementarity.

    Where there is no interior, one that fell faster than mu would drive its partner away.
    """
    return jnp.where(jnp.sum(jnp.abs(residual * partner)) < gap, share, 0) * residual


def _proximal_weights(
    pieces: Pieces, controls: Controls, rounding: float | None
) -> tuple[Array, Array]:
    """ρ and δ. Below the floor, the Hessian would be lost beside the rows' weights of 1/δ.

    A sparse factor does not form the whole normal matrix, and so can go lower. But beside cones
    it may pivot on ρ alone, and the rounding of 1/ρ must then stay below δ.
    """
    balance, is_sparse = controls.balance, pieces.newton.system is System.SPARSE
    floor = 1e-5 if is_single(balance) else 1e-10 if is_sparse else 1e-9
    floor = epsilon(balance) ** 0.5 if is_sparse and pieces.cones else floor
    # Repeated equations differ by their rounding, and a lower δ would solve for where they cross.
    floor = floor if pieces.cones else max(floor, rounding or 0)
    level = jnp.where(controls.phase == POLISH, floor, jnp.maximum(controls.regularization, floor))
    rho = jnp.maximum(_PRIMAL_SHARES[bool(pieces.cones)] * level, _LEAST_RHO * (rounding or 0))
    return rho * balance, level * jnp.sqrt(controls.caution) / balance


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


def _centred(pieces: Pieces, fit: Iterate, balance: Array) -> Iterate:
    """As far inside the bounds as the fit is from the constraints."""
    near = pieces.cones.put(pieces.is_constraint, pieces.cones.of(~pieces.is_idle))
    beyond, near = fit.image - pieces.center, near & ~pieces.extremes.is_remote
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
