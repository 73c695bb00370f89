"""Adapt each block's dual step to how far its multiplier moves against x.

After Applegate et al. (2021), but far more often. The balance then swings by two or three digits,
and each swing damps errors that a fixed one would leave.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core import control
from jaxsplit.core.numerics import (
    add_scaled,
    divide,
    epsilon,
    positive_or,
    short_sum,
    soft,
    squared_norm,
)

_GROWTH = 0.06  # of the steps so far, as the interval: at 0.3 the last digits take 4 times as long
_NOTCHES = 4  # in an octave. A factor that moves in notches has no derivative.
_MOST_OCTAVES = 3  # in one update: a block that has hardly moved says little
_THROWN = 0.2  # of x, in one interval: a longer move shortens its step, and less would slow a start
_ROUNDINGS = 2  # in each step count as a move, or a step size would fall until nothing moves
# The share of its way back to 1 that the factor goes in an update. An oscillation confirms any
# balance, so something else must end it; a stronger pull slows down the last digits.
_PULL = 0.03
_PASSES = 8  # over x and the multipliers in an update, counted in arrays of x's size


class PrimalAndDuals(NamedTuple):
    x: list[Array]  # its blocks
    duals: list[Array]  # of each K


class Balance(NamedTuple):
    notches: Array
    anchor: PrimalAndDuals  # at the last update
    slope: list[Array]  # Kᴴu then
    last: Array  # the count of steps then

    @classmethod
    def at(cls, start: PrimalAndDuals) -> Self:
        notches = jnp.zeros_like(start.x[0].real, shape=len(start.duals))
        return cls(notches, start, list(map(jnp.zeros_like, start.x)), jnp.int32(0))

    @property
    def factors(self) -> Array:
        """Of each block's first σ."""
        return 2 ** (self.notches / _NOTCHES)

    def after(
        self,
        count: Array,
        least: int,
        now: PrimalAndDuals,
        slope: list[Array],
        sigmas: Array,
        gains: Array,
    ) -> Self:
        """If it is due: half way, on a log scale, from each σ to what the moves ask for.

        At `least` so many steps lie between updates.
        """
        self, now, slope, sigmas, gains = lax.stop_gradient((self, now, slope, sigmas, gains))
        interval = jnp.maximum(jnp.int32(_GROWTH * self.last), least)

        def update(old: Self) -> Self:
            anchor, roundings = old.anchor, _ROUNDINGS * interval
            moves, pushes = add_scaled((now, slope), -1, (anchor, old.slope))
            of_x = [
                [_primal_move(was, move, push, roundings), *map(_length, (was, move, new))]
                for was, move, push, new in zip(anchor.x, moves.x, pushes, now.x, strict=True)
            ]
            # What the blocks' lengths come to in each K's rows.
            squares = jnp.array(of_x)[..., None] ** 2 * gains.T[:, None]
            way, size, move, new = jnp.sqrt(short_sum(squares))
            each = zip(moves.duals, anchor.duals, strict=True)
            of_duals = [_length(du) + roundings * epsilon(u) * _length(u) for du, u in each]
            wanted = divide(jnp.stack(of_duals), way)
            octaves = jnp.log2(positive_or(wanted / sigmas, 1)) / 2
            # A step that throws x about looks too short by its moves, and would grow without end.
            is_setting_out = new - size >= move / 2
            is_thrown = (move > _THROWN * size) & ~is_setting_out
            octaves = jnp.where(is_thrown, jnp.maximum(octaves, 1), octaves)
            notches = _NOTCHES * jnp.clip(octaves, -_MOST_OCTAVES, _MOST_OCTAVES)
            notches = jnp.round((1 - _PULL) * old.notches + notches)
            return type(self)(notches, now, slope, jnp.int32(count))

        is_due, updated = count >= self.last + interval, control.traced_once(update)
        return control.by_device(
            # A loop of no turns leaves the anchor in place, where a branch would copy it.
            lambda: control.times(jnp.int32(is_due), lambda _, old: updated(old), self),
            lambda: control.run_if(
                is_due, lambda: updated(self), self, _PASSES * sum(v.size for v in slope)
            ),
        )


def _primal_move(old: Array, move: Array, push: Array, roundings: Array) -> Array:
    """Its length, with what rounding may have held back."""
    # Only entries that the multipliers push can be held back, so an outlier does not count.
    rounding = epsilon(old) * jnp.abs(old)
    held_back = roundings * divide(jnp.sum(rounding * jnp.abs(push)), _length(push))
    return _length(soft(jnp.abs(move), _ROUNDINGS * rounding)) + held_back


def _length(v: Array) -> Array:
    return jnp.sqrt(squared_norm(v))
