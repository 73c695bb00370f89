"""Sizes that a few extreme entries do not move, as they would a maximum or a mean."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core.control import by_device, repeat, run_if
from jaxsplit.core.inputs import Numeric

MOST = 0.8  # a share for values of which more than half may be extreme
_OCTAVES = 3  # between candidates: each costs a pass, but only if entries are extreme
_RESOLUTION = 2**_OCTAVES
_RESIDUE, _RESIDUE_BITS = 1e-11, 12  # more would take data in tiny units for rounding


def without_residues(values: Array) -> Array:
    """With 0 for what cancellation left of a zero: a tiny number that has only a few bits.

    Stored programs often hold more of these than data, which would then pass for extreme.
    """
    is_short = lax.reduce_precision(values, jnp.finfo(values.dtype).nexp, _RESIDUE_BITS) == values
    return jnp.where(is_short & (jnp.abs(values) < _RESIDUE), 0, values)


def ceiling(values: Array, counts: Numeric, spread: float, share: Numeric = 0.5) -> Array:
    """About `spread` times the level that `share` of the counted, positive values reach.

    Values above it are extreme. It is infinite if there are none, which takes two passes.
    """
    largest = jnp.max(jnp.where(values < jnp.inf, values, 0))
    first = _RESOLUTION * jnp.minimum(largest, jnp.finfo(values.dtype).max / _RESOLUTION)

    def is_too_high(level: Array) -> Array:
        return _too_few_reach(level / spread, values, counts, share)

    def by_turns() -> Array:
        return repeat(
            lambda level: level / _RESOLUTION, first, while_=is_too_high, at_least_once=True
        )

    def side_by_side() -> Array:
        """Coarse levels and then fine ones, which together span all numbers."""
        side, level = math.isqrt(jnp.finfo(values.dtype).maxexp), first
        for stride in (side, 1):
            levels = jnp.ldexp(level, -_OCTAVES * stride * jnp.arange(side + 1, dtype=jnp.int32))
            level = levels[jnp.sum(jax.vmap(is_too_high)(levels[1:]))]
        return level / _RESOLUTION

    found = by_device(by_turns, side_by_side)
    return jnp.where(found < largest, found, jnp.inf)


def _too_few_reach(level: Array, values: Array, counts: Numeric, share: Numeric) -> Array:
    """Whether less than `share` of the counted, positive values do."""
    counts = jnp.where(values > 0, counts, 0).astype(values.dtype)
    return jnp.sum(counts * jnp.where(values >= level, 1 - share, -share).astype(values.dtype)) < 0


def before_gap(values: Array, gap: float) -> Array:
    """The largest value, short of a jump by the factor `gap` that at most `MOST` lie beyond."""

    def by_sorting() -> Array:
        rising = jnp.sort(values)
        beyond = jnp.arange(len(rising) - 1, 0, -1, dtype=rising.dtype)
        count = jnp.sum(rising > 0, dtype=rising.dtype)
        jumps = (rising[1:] > gap * rising[:-1]) & (beyond <= MOST * count)
        return jnp.min(jnp.where(jnp.append(jumps, True), rising, jnp.inf))

    largest = jnp.max(values)
    return run_if(_too_few_reach(largest / gap, values, 1, MOST), by_sorting, largest, values.size)


def least_positive(values: Array) -> Array:
    """0 if there is none."""
    least = jnp.min(jnp.where(values > 0, values, jnp.inf))
    return jnp.where(least < jnp.inf, least, 0)
