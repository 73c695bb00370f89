"""One interior step: Mehrotra's predictor and corrector, in the homogeneous embedding."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.conic.cones.base import ConeScaling
from jaxsplit.core import control
from jaxsplit.core.numerics import divide, epsilon, inner, max_abs, real_scalar, short_sum
from jaxsplit.methods.interior_point.barrier import Barrier
from jaxsplit.methods.interior_point.embedding import Embedding
from jaxsplit.methods.interior_point.pieces import Pieces
from jaxsplit.methods.interior_point.sizes import Sizes
from jaxsplit.methods.interior_point.system import (
    FactoredSystem,
    Regularization,
    factorize,
    terms_of,
)

_ACCURACY = 1e-3  # of a solve, relative to the residuals that the step is to remove
_MOST_CENTRING = 0.9  # so that a step which mostly centres still gains
_MAX_HALVINGS = 50
_RHO_IF_SHIFTED = 1e-7  # beside smaller pivots the factor loses a contradiction, as in pang


class Iterate(NamedTuple):
    """Divided by τ."""

    x: Array
    u: Array  # of each piece
    barrier: Barrier
    gap: Array  # Σ s·z + τκ
    image: Array  # Kx
    gradient: Array

    @classmethod
    def at(cls, pieces: Pieces, x: Array, u: Array, barrier: Barrier) -> Self:
        return cls(x, u, barrier, barrier.gap, pieces.newton.K(x), pieces.newton.gradient(x))


class Residuals(NamedTuple):
    descent: Array  # minus the Lagrangian's gradient
    shortfall: Array  # of each row
    misfit: Array  # the same with its slacks

    @classmethod
    def of(cls, pieces: Pieces, at: Iterate, cost_shift: Array | float = 0.0) -> Self:
        descent = -(at.gradient + cost_shift) - pieces.newton.K.adjoint(short_sum(at.u))
        shortfall = pieces.center + pieces.softness * at.u - at.image
        misfit = jnp.where(pieces.is_idle, 0, shortfall + at.barrier.slacks(pieces))
        return cls(descent, shortfall, misfit)


class Controls(NamedTuple):
    sizes: Sizes
    boost: Array  # grows when a factorization fails
    lag: Array  # how far f was from its quadratic model in the last step


class Step(NamedTuple):
    iterate: Iterate
    length: Array
    tau: Array  # by which it was divided
    lag: Array


class _Linearized(NamedTuple):
    pieces: Pieces
    at: Iterate
    residuals: Residuals
    regularization: Regularization
    scalings: list[ConeScaling]
    factor: FactoredSystem
    accuracy: Array


class _Direction(NamedTuple):
    dx: Array
    du: Array
    rates: Barrier


def take(
    pieces: Pieces,
    old: Iterate,
    controls: Controls,
    cost_shift: Array,
    is_shifted: Array,
    rounding: float | None,
) -> Step:
    """If it `is_shifted`, only the constraints matter, and the gradient gains `cost_shift`."""
    residuals = Residuals.of(pieces, old, is_shifted * cost_shift)
    rho, delta = Regularization.of(pieces, old.u, controls.sizes, rounding)
    firmer = jnp.maximum(rho, _RHO_IF_SHIFTED * controls.sizes.balance)
    regularization = Regularization(jnp.where(is_shifted, firmer, rho), delta)
    scalings = _scale(pieces, old.barrier, regularization)
    model = _factorize(pieces, old, residuals, regularization, scalings, controls)
    embedding, predictor = _predict(model)
    return _move(model, _correct(model, embedding, predictor, controls))


def _scale(pieces: Pieces, barrier: Barrier, regularization: Regularization) -> list[ConeScaling]:
    each = zip(pieces.cones, barrier.pairs, pieces.cones.of(regularization.delta), strict=True)
    pairs = ((cone, lax.stop_gradient(pair), delta.ravel()[0]) for cone, pair, delta in each)
    return [lax.stop_gradient(cone).scaling(pair, delta) for cone, pair, delta in pairs]


def _factorize(
    pieces: Pieces,
    at: Iterate,
    residuals: Residuals,
    regularization: Regularization,
    scalings: list[ConeScaling],
    controls: Controls,
) -> _Linearized:
    give, metrics = short_sum(at.barrier.z / at.barrier.s), [own.metric for own in scalings]
    terms = terms_of(at.gradient, at.image, controls.sizes)
    factor = factorize(pieces, at.x, regularization, give, metrics, terms, controls.boost)
    accuracy = _ACCURACY * max_abs(residuals.descent / terms[0])
    return _Linearized(pieces, at, residuals, regularization, scalings, factor, accuracy)


def _predict(model: _Linearized) -> tuple[Embedding, Barrier]:
    """The move that would remove the residuals and the gap, if all were linear."""
    pieces, at, (descent, shortfall, misfit), (rho, delta), scalings, factor, accuracy = model
    barrier, rotation = at.barrier, factor.rotation
    unaimed, twice = (barrier.push(pieces, scalings, barrier.aim(k)) for k in (0, -2))
    # The regularization holds back the iterate before its division, so it also resists dτ.
    of_x, of_u = rho * at.x, jnp.where(pieces.is_idle, 0, delta * at.u)
    sides = (
        jnp.stack([descent - of_x, descent]),
        jnp.stack([misfit + unaimed - twice + of_u, shortfall - unaimed]),
    )
    solve = control.traced_once(lambda side: factor.solve(side[0], rotation(side[1]), accuracy))
    found = control.by_device(
        lambda: control.scan(lambda _, side: (None, solve(side)), None, sides)[1],
        lambda: jax.vmap(solve)(sides),
    )
    growth, affine = (jax.tree.map(lambda leaf, k=k: leaf[k], found) for k in (0, 1))
    prices = -(descent + of_x), rotation(misfit - of_u)
    embedding = Embedding.of(growth, prices, at.gap + inner((at.x, at.u), (of_x, of_u)))
    (_, du), dtau = embedding.completed(affine)
    return embedding, barrier.rates(pieces, scalings, du, dtau, barrier.aim(0))


def _correct(
    model: _Linearized, embedding: Embedding, predictor: Barrier, controls: Controls
) -> _Direction:
    """Towards the central path, the more so the sooner the predictor meets a boundary."""
    pieces, at, (descent, shortfall, misfit), _, scalings, factor, accuracy = model
    barrier, rotation = at.barrier, factor.rotation
    centring = jnp.clip((1 - barrier.room(scalings, predictor)) ** 3, controls.lag, _MOST_CENTRING)
    # A smaller mu would show in no digit, and would soon underflow.
    least = epsilon(at.x) ** 2 * controls.sizes.primal * controls.sizes.dual
    mu = jnp.maximum(centring * at.gap / pieces.degree, least)
    aim = barrier.corrected_aim(scalings, predictor, mu)
    rows = shortfall - (barrier.push(pieces, scalings, aim) + centring * misfit)
    found = factor.solve((1 - centring) * descent, rotation(rows), accuracy)
    (dx, du), dtau = embedding.completed(found, barrier.gap_at(pieces, aim) - centring * at.gap)
    return _Direction(dx, rotation.adjoint(du), barrier.rates(pieces, scalings, du, dtau, aim))


def _move(model: _Linearized, direction: _Direction) -> Step:
    (pieces, old, *_), (dx, du, rates) = model, direction
    length, dtau = old.barrier.room(model.scalings, rates), rates.embedding.s
    share, lag = _safe_share(model, dx, length, dtau)
    length *= share
    tau, barrier = 1 + length * dtau, old.barrier.moved(pieces, length, rates)
    u = old.u + length / tau * du
    # A multiplier that was once large would keep the rounding of that time.
    is_on_zero = pieces.is_bounded & (pieces.bound == 0)
    for is_own, own in zip(is_on_zero, pieces.bound + pieces.sign * barrier.s, strict=True):
        u = jnp.where(is_own, own, u)
    return Step(Iterate.at(pieces, old.x + length / tau * dx, u, barrier), length, tau, lag)


def _safe_share(model: _Linearized, dx: Array, length: Array, dtau: Array) -> tuple[Array, Array]:
    """Shortened until f is finite and curves little more than its model; and their difference."""
    if model.pieces.newton.form.is_quadratic:
        return jnp.ones_like(length), jnp.zeros_like(length)
    newton, at, rho, weights, dx, length, dtau = lax.stop_gradient(
        (model.pieces.newton, model.at, model.regularization.rho, model.factor.weights)
        + (dx, length, dtau)
    )
    own, rise = inner(dx, newton.hessian(at.x, dx)), model.factor.rotation(newton.K(dx))
    curvature = own + rho * inner(dx, dx) + jnp.sum(weights * rise**2)
    noise = epsilon(dx) ** 0.5 * jnp.sum(jnp.abs(at.gradient * dx))

    def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        share = carry[0] / 2
        step = share * length / (1 + share * length * dtau)
        x = at.x + step * dx
        excess = inner(newton.gradient(x) - at.gradient, dx) - step * own
        is_inside = jnp.isfinite(newton.form.value(newton.columns * x))
        return share, jnp.where(is_inside, divide(excess, step * curvature + noise), jnp.inf)

    def too_long(carry: tuple[Array, Array]) -> Array:
        return ~(carry[0] * carry[1] <= 0.5) & (carry[0] > 2.0**-_MAX_HALVINGS)

    start = real_scalar(2, dx), real_scalar(0, dx)
    share, excess = control.repeat(halve, start, while_=too_long, at_least_once=True)
    return share, jnp.minimum(jnp.abs(excess), 0.5)
