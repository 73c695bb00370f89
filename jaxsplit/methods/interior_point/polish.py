"""Newton's method on the active set, which makes zeros exact and gives x all its digits.

On a cone the active set is the face of Moreau's decomposition.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsplit.conic.cones.base import ConeTerm, Contact
from jaxsplit.core.control import blank, repeat, run_if, select
from jaxsplit.core.numerics import all_finite, epsilon, max_abs, real_scalar, short_sum
from jaxsplit.linear.equilibration import power_of_two
from jaxsplit.methods.interior_point.pieces import ActiveGuess, Pieces
from jaxsplit.methods.interior_point.sizes import GAP, Sizes, shows_costs
from jaxsplit.methods.interior_point.system import Regularization, factorize, terms_of
from jaxsplit.operators import entries
from jaxsplit.problems.state import Point

_MAX_STEPS = 8
_FEW_CHANGES = 20  # of the active set: with more, interior steps find it sooner
_SETTLED = 0.4  # a power of one rounding: Newton's next move is about the square of this one
_SHOWS = 1e-5  # of the data, in rounding: less would polish more programs twice
_SETTLING = 2  # steps from zero, before the active set may change
_VANISHED = 1e-7  # of the last x: about what the regularization leaves of it


class _Carry(NamedTuple):
    guess: ActiveGuess
    held: Array  # the bounds that the last step held
    image: Array
    contacts: list[Contact]
    changes: Array  # between those bounds and the guess
    move: Array
    steps: Array
    goes_on: Array


def afresh(pieces: Pieces, guess: ActiveGuess, rounding: float | None) -> tuple[ActiveGuess, Array]:
    """With zeros for what has drifted so far that rounding shows; and whether anything has.

    Multipliers drift on dependent rows, and x on a flat face. From zero, steps find the least.
    """
    newton, (x, u, at_bound), rounding = pieces.newton, guess, rounding or epsilon(guess.x)
    (flattest, steepest), length = newton.curvature, max_abs(x)
    sizes = entries.magnitudes(newton.form.K, x)
    summands = newton.columns * sizes.adjoint(jnp.abs(short_sum(u)) / newton.rows)
    own = steepest * length + jnp.abs(pieces.costs)
    cancels = (steepest > 0) & jnp.any(summands > _SHOWS / rounding * own)
    u = pieces.cones.put(jnp.where(cancels, 0, u), pieces.cones.of(u))
    if pieces.cones or not newton.form.is_quadratic:
        return ActiveGuess(x, u, at_bound), cancels
    held_to = max_abs(jnp.where(pieces.is_loose(at_bound), pieces.center, 0))
    is_far = (flattest == 0) & (length > _SHOWS / rounding * held_to) & (held_to > 0)
    return ActiveGuess(jnp.where(is_far, 0, x), u, at_bound), cancels | is_far


def polished(
    pieces: Pieces, guess: ActiveGuess, sizes: Sizes, rounding: float | None, is_afresh: Array
) -> tuple[Point, Array]:
    """And whether it is worth a check."""
    is_curved = bool(pieces.cones) or not pieces.newton.form.is_quadratic

    def advance(old: _Carry) -> _Carry:
        """The first turn takes no step, so that the projections are compiled only once."""
        has_begun, held = old.steps >= 0, old.guess.at_bound
        x, u = run_if(has_begun, lambda: _newton_step(pieces, old, sizes, rounding), old.guess[:2])
        image = pieces.newton.K(x)
        is_early = old.steps < is_afresh * _SETTLING
        new = ActiveGuess(x, u, jnp.where(is_early, held, _crossed(pieces, u, image, held)))
        changes, move = jnp.sum(new.at_bound != held, dtype=jnp.int32), max_abs(x - old.guess.x)
        goes_on = (changes > 0) & (changes < old.changes)
        if is_curved:
            is_rough = move > epsilon(x) ** _SETTLED * sizes.primal
            goes_on |= is_rough & (move < old.move / 2)
        goes_on &= (old.steps + 1 < _MAX_STEPS) & (changes <= _FEW_CHANGES)
        trend = select(is_early, (old.changes, old.move), (changes, move))
        contacts = _contacts(pieces, image, u, sizes)
        return _Carry(new, held, image, contacts, *trend, old.steps + 1, goes_on | is_early)

    image = jnp.zeros_like(guess.u[0])
    contacts = blank(lambda: _contacts(pieces, image, guess.u, sizes), image)
    never = jnp.int32(_FEW_CHANGES + 1), real_scalar(jnp.inf, image)
    first = _Carry(guess, guess.at_bound, image, contacts, *never, jnp.int32(-1), jnp.asarray(True))
    (x, u, _), held, image, contacts, *_ = repeat(advance, first, while_=lambda c: c.goes_on)
    u = pieces.cones.put(u, [contact.u for contact in contacts])
    # Far away, rounding would hide the errors from the convergence test.
    is_sound = all_finite((x, u)) & (max_abs(x) <= GAP * (max_abs(guess.x) + sizes.primal))
    point = pieces.answer(ActiveGuess(x, u, held), image, [contact.t for contact in contacts])
    return point, is_sound & shows_costs(pieces, x, u)


def _contacts(pieces: Pieces, image: Array, u: Array, sizes: Sizes) -> list[Contact]:
    """Of each cone, the nearest complementary rows and multipliers."""

    def nearest(cone: ConeTerm, t: Array, u: Array) -> Contact:
        # They are found from t + u/balance, in which large multipliers would swamp the rows.
        dual_scale = jnp.maximum(sizes.dual, power_of_two(jnp.mean(jnp.abs(u))))
        return cone.contact(t, u, dual_scale / sizes.primal)

    return pieces.cones.each(nearest, image - pieces.center, u)


def _newton_step(
    pieces: Pieces, old: _Carry, sizes: Sizes, rounding: float | None
) -> tuple[Array, Array]:
    (x, u, at_bound), contacts, cones = old.guess, old.contacts, pieces.cones
    u = cones.put(pieces.held(u, at_bound), [contact.u for contact in contacts])
    gradient, give = pieces.newton.gradient(x), jnp.where(pieces.is_loose(at_bound), 0, jnp.inf)
    regularization = Regularization.of(pieces, u, sizes, rounding)
    metrics, terms = [own.metric for own in contacts], terms_of(gradient, old.image, sizes)
    factor = factorize(pieces, x, regularization, give.astype(x.dtype), metrics, terms)

    descent = -gradient - pieces.newton.K.adjoint(short_sum(u))
    shortfall = pieces.center + pieces.softness * u - old.image
    shortfall += cones.put(jnp.zeros_like(u), [contact.t for contact in contacts])
    dx, du = factor.solve(descent, factor.rotation(shortfall), 0.0)
    # Where the whole solution is 0, nothing would show that what is left of x is rounding.
    vanishes = max_abs(x + dx) <= _VANISHED * max_abs(x)
    return jnp.where(vanishes, 0, x + dx), u + factor.rotation.adjoint(du)


def _crossed(pieces: Pieces, u: Array, image: Array, at_bound: Array) -> Array:
    """The bounds to hold next: a loose multiplier has passed them, or a held one presses on."""
    pressure = -pieces.sign * (image - pieces.center - pieces.softness * u)
    return pieces.is_bounded & jnp.where(
        functools.reduce(jnp.logical_or, at_bound),
        at_bound & (pressure >= 0),
        pieces.sign * (u - pieces.bound) < 0,
    )
