"""Which kind of step comes next, and how strongly it is regularized."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core.control import select
from jaxsplit.core.numerics import divide, epsilon, max_abs, mean_where, positive_or, real_scalar
from jaxsplit.linear.equilibration import power_of_two
from jaxsplit.methods.interior_point.pieces import Pieces
from jaxsplit.methods.interior_point.steps import INTERIOR, POLISH, START, Controls, Iterate, Step
from jaxsplit.optimality.cones.base import Contact

_FIRST_REGULARIZATION = 1e-5
_LONG_STEP = 0.7  # after a shorter one the guess at the active set says little
_FALL_BETWEEN_POLISHES = 100  # of mu: a polish that has failed would fail again sooner
_CONTRACTION = 0.5  # of the error, in a polish on cones: a slower one loses to interior steps
_MAX_LAPSES, _SETBACK = 2, 2  # steps that do not contract, and by how much they may raise the error
_RUNAWAY = 0.3  # mu has grown by this power of 1/eps: plain steps then find exact rays sooner
_MOST_BIAS = 4096
_MOST_REBALANCING = 4  # in one step: the iterates swing widely early on


class Outcome(NamedTuple):
    """What became of a step."""

    contacts: list[Contact]
    error: Array
    is_sound: Array
    stuck: Array  # +1 if a long step left the rows' error as it was, and −1 if the gradient's
    has_stalled: Array
    arrives: Array  # whether it is the first interior step whose answer might pass


class _Polish(NamedTuple):
    """The last one, or the one under way."""

    mu: Array  # when it was begun
    changes: Array  # of the held bounds, after its last step
    errors: Array  # when it was begun, and after the last step
    lapses: Array  # its steps that did not contract the error

    def on_pieces(self, is_due: Array, changes: Array, few: int) -> tuple[Array, Array]:
        """Whether one begins after an interior step, and whether it goes on after its own."""
        return is_due, (changes > 0) & (changes < self.changes) & (changes <= 2 * few)

    def on_cones(self, is_due: Array, mu: Array, outcome: Outcome) -> tuple[Array, Array]:
        """There it is Newton's method, and the way on when rounding stops the interior steps."""
        is_last_resort = (outcome.has_stalled | ~outcome.is_sound) & (mu < self.mu * _CONTRACTION)
        may_recover = (self.lapses < _MAX_LAPSES) & (outcome.error < _SETBACK * self.errors[0])
        goes_on = self.contracts(outcome.error) | may_recover
        return is_due | outcome.arrives | is_last_resort, goes_on

    def contracts(self, error: Array) -> Array:
        return error < _CONTRACTION * self.errors[1]


class Steering(NamedTuple):
    controls: Controls
    bias: Array  # multiplies the balance, towards the side on which the errors are stuck
    first_mu: Array  # infinite until the start has succeeded
    polish: _Polish

    @classmethod
    def first(
        cls,
        pieces: Pieces,
        start: Iterate,
        at_bound: Array,
        contacts: Callable[[Array], list[Contact]],
        is_warm: Array | bool = False,
        is_elastic: Array | bool = False,
    ) -> Self:
        """A warm start is taken for a guess at the solution's bounds, and for its `contacts`."""
        one = real_scalar(1, start.x)
        fixed, gradient = lax.stop_gradient((pieces, start.gradient))
        # Far below the constraints' stiffness, or ρ·dx would spoil the certificate.
        elastic = fixed.stiffness * epsilon(one) ** 0.25
        balance = jnp.where(is_elastic, elastic, _first_balance(fixed, gradient))
        controls = Controls(
            phase=jnp.where(is_warm, POLISH, START).astype(jnp.int32),
            at_bound=at_bound,
            contacts=contacts(balance),
            balance=balance,
            regularization=_FIRST_REGULARIZATION * one,
            caution=one,
            lag=0 * one,
            has_stalled=jnp.asarray(False),
            is_embedded=jnp.asarray(True),
            is_elastic=jnp.asarray(is_elastic),
        )
        never = jnp.inf * one
        polish = _Polish(never, jnp.int32(at_bound.size), jnp.full(2, never), jnp.int32(0))
        return cls(controls, one, never, polish)

    def after(self, pieces: Pieces, old: Iterate, step: Step, outcome: Outcome) -> Self:
        contacts, error, sound, stuck, has_stalled, _ = outcome
        controls, new = self.controls, step.iterate
        starting, interior, polishing = (
            controls.phase == each for each in (START, INTERIOR, POLISH)
        )
        at_bound = jnp.where(
            polishing, pieces.crossed(new.u, new.image, step.at_bound), step.at_bound
        )
        changes = jnp.sum(at_bound != controls.at_bound, dtype=jnp.int32)

        # A polish begins once the guess has settled, and goes on while its corrections shrink.
        few = min(2 + len(new.image) // 50, 10)
        settled = (changes <= few) & (step.length > _LONG_STEP)
        last, mu = self.polish, jnp.where(sound, new.mu, old.mu)
        is_due = sound & settled & (mu <= last.mu / _FALL_BETWEEN_POLISHES)
        begins, goes_on = (
            last.on_cones(is_due, mu, outcome)
            if pieces.cones
            else last.on_pieces(is_due, changes, few)
        )
        begins, goes_on = begins & interior, goes_on & polishing & sound
        first_mu = jnp.where(starting & sound, new.mu, self.first_mu)
        phase = jnp.where(begins | goes_on, POLISH, jnp.where(first_mu < jnp.inf, INTERIOR, START))
        polish = last._replace(
            mu=jnp.where(begins, mu, last.mu), changes=jnp.where(polishing, changes, at_bound.size)
        )
        if pieces.cones:
            polish = polish._replace(
                # The guess may have no bounds to settle, so the start counts as a polish.
                mu=jnp.where(starting, mu, polish.mu),
                errors=jnp.where(sound & jnp.stack([~polishing, sound]), error, last.errors),
                lapses=jnp.where(polishing, last.lapses + ~last.contracts(error), 0),
            )

        fall = jnp.where(interior, divide(new.mu, old.mu), 1)
        bias = jnp.clip(self.bias * _MOST_REBALANCING**stuck, 1 / _MOST_BIAS, _MOST_BIAS)
        balance = _rebalanced(*lax.stop_gradient((pieces, step, controls.balance, bias)))
        moves = sound & ~polishing
        controls = Controls(
            phase=phase.astype(jnp.int32),
            at_bound=jnp.where(sound, at_bound, controls.at_bound),
            contacts=select(sound, contacts, controls.contacts),
            balance=jnp.where(moves & ~controls.is_elastic, balance, controls.balance),
            regularization=controls.regularization * jnp.where(moves, jnp.clip(fall, 0.01, 0.3), 1),
            caution=jnp.where(sound, jnp.maximum(controls.caution / 2, 1), 16 * controls.caution),
            lag=jnp.where(moves, step.lag, controls.lag),
            has_stalled=has_stalled,
            is_embedded=controls.is_embedded & ~(new.mu > epsilon(new.mu) ** -_RUNAWAY * first_mu),
            is_elastic=controls.is_elastic,
        )
        return type(self)(controls, bias, first_mu, polish)


def _first_balance(pieces: Pieces, gradient: Array) -> Array:
    centers, (least, most) = jnp.abs(pieces.center), pieces.newton.curvature
    ratio = divide(
        pieces.force(gradient), mean_where(centers, (centers > 0) & ~pieces.extremes.is_remote)
    )
    return power_of_two(positive_or(jnp.maximum(ratio, least), positive_or(most, 1)))


def _rebalanced(pieces: Pieces, step: Step, balance: Array, bias: Array) -> Array:
    """Multipliers count by half: those of redundant rows grow without need."""
    force = pieces.force(step.iterate.gradient)
    force = jnp.maximum(force, jnp.sqrt(force) * jnp.sqrt(max_abs(step.iterate.u)))
    ratio = bias * jnp.maximum(divide(force, step.extent), pieces.newton.curvature[0])
    ratio = jnp.clip(
        positive_or(ratio, balance), balance / _MOST_REBALANCING, balance * _MOST_REBALANCING
    )
    return power_of_two(ratio)
