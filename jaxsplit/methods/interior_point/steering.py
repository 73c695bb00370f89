"""Which kind of step comes next, and how strongly it is regularized."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core.numerics import divide, epsilon, max_abs, mean_where, positive_or, real_scalar
from jaxsplit.linear.equilibration import power_of_two
from jaxsplit.methods.interior_point.pieces import Pieces
from jaxsplit.methods.interior_point.steps import INTERIOR, POLISH, START, Controls, Iterate, Step

_FIRST_REGULARIZATION = 1e-5
_LONG_STEP = 0.7  # after a shorter one the guess at the active set says little
_FALL_BETWEEN_POLISHES = 100  # of mu: a polish that has failed would fail again sooner
_MOST_BIAS = 4096
_MOST_REBALANCING = 4  # in one step: the iterates swing widely early on


class Steering(NamedTuple):
    controls: Controls
    bias: Array  # multiplies the balance, towards the side on which the errors are stuck
    has_started: Array
    polished_at: Array  # mu, when a polish was last begun
    changes: Array  # of the held bounds, after the last step of this polish

    @classmethod
    def first(
        cls,
        pieces: Pieces,
        start: Iterate,
        at_bound: Array,
        is_warm: Array | bool = False,
        is_elastic: Array | bool = False,
    ) -> Self:
        """A warm start is taken for a guess at the solution's bounds."""
        one = real_scalar(1, start.x)
        fixed, gradient = lax.stop_gradient((pieces, start.gradient))
        # Far below the constraints' stiffness, or ρ·dx would spoil the certificate.
        elastic = fixed.stiffness * epsilon(one) ** 0.25
        controls = Controls(
            phase=jnp.where(is_warm, POLISH, START).astype(jnp.int32),
            at_bound=at_bound,
            balance=jnp.where(is_elastic, elastic, _first_balance(fixed, gradient)),
            regularization=_FIRST_REGULARIZATION * one,
            caution=one,
            lag=0 * one,
            has_stalled=jnp.asarray(False),
            is_elastic=jnp.asarray(is_elastic),
        )
        return cls(controls, one, jnp.asarray(False), jnp.inf * one, jnp.int32(at_bound.size))

    def after(
        self,
        pieces: Pieces,
        old: Iterate,
        step: Step,
        sound: Array,
        stuck: Array,
        has_stalled: Array,
    ) -> Self:
        """`stuck` is +1 if a long step left the rows' error as it was, and −1 if the gradient's."""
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
        begins = interior & settled & (new.mu <= self.polished_at / _FALL_BETWEEN_POLISHES)
        goes_on = polishing & (changes > 0) & (changes < self.changes) & (changes <= 2 * few)
        has_started = self.has_started | starting & sound
        phase = jnp.where(
            (begins | goes_on) & sound, POLISH, jnp.where(has_started, INTERIOR, START)
        )

        fall = jnp.where(interior, divide(new.mu, old.mu), 1)
        bias = jnp.clip(self.bias * _MOST_REBALANCING**stuck, 1 / _MOST_BIAS, _MOST_BIAS)
        balance = _rebalanced(*lax.stop_gradient((pieces, step, controls.balance, bias)))
        moves = sound & ~polishing
        controls = Controls(
            phase=phase.astype(jnp.int32),
            at_bound=jnp.where(sound, at_bound, controls.at_bound),
            balance=jnp.where(moves & ~controls.is_elastic, balance, controls.balance),
            regularization=controls.regularization * jnp.where(moves, jnp.clip(fall, 0.01, 0.3), 1),
            caution=jnp.where(sound, jnp.maximum(controls.caution / 2, 1), 16 * controls.caution),
            lag=jnp.where(moves, step.lag, controls.lag),
            has_stalled=has_stalled,
            is_elastic=controls.is_elastic,
        )
        polished_at = jnp.where(begins, new.mu, self.polished_at)
        return type(self)(
            controls, bias, has_started, polished_at, jnp.where(polishing, changes, at_bound.size)
        )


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
