"""Find the entries that would swamp the method's sizes, and say how to keep them from it.

A remote bound, an outlier and a prohibitive weight only need a start that leaves them out. A
prohibitive cost needs a multiplier as large, whose rounding would drown the rest. So it is capped,
which leaves the solution where it is if the bound still holds its entry.
"""

from typing import NamedTuple, Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsplit.core import robust
from jaxsplit.core.inputs import Numeric
from jaxsplit.core.numerics import divide, epsilon, positive_or
from jaxsplit.core.speculation import assume, rarely
from jaxsplit.functions import traits
from jaxsplit.functions.traits import Piece
from jaxsplit.operators import entries
from jaxsplit.operators.build import join_flat
from jaxsplit.optimality.cones.base import Cone
from jaxsplit.optimality.newton import Newton

_FAR = 1e3  # times a typical length or slope: steps cope with less, and a false alarm costs a few
_GAP = 1e4  # between the ordinary costs and a capped one: a false alarm costs a second run
_CAP = 30  # times the largest ordinary cost: multipliers add up several, and float32 has few digits
_NOISE = 0.75  # a power of one rounding. Data as small in the user's units is taken for a zero.

Mask: TypeAlias = Array | np.bool_


class Extremes(NamedTuple):
    """The defaults say that there are none, as constants that the compiler folds away."""

    length: Array  # the largest ordinary centre or move
    slope: Array  # the largest ordinary bound on a multiplier
    is_remote: Mask = np.False_  # a piece whose centre is far away, and need not be reached
    is_steep: Mask = np.False_  # a piece whose multiplier has far bounds
    goes_far: Mask = np.False_  # whether some entries of x must go far beyond the length
    cap: Numeric = np.inf  # on the slopes of the following
    capped_columns: Mask = np.False_
    capped_pieces: Mask = np.False_
    lone_entries: Numeric = 0.0  # the entry of each row that has only one, and else 0

    @classmethod
    def of(cls, newton: Newton, piece: Piece, x: Array) -> Self:
        """For pieces in equilibrated units."""
        lower, upper, center, softness = map(jnp.asarray, piece)
        form, noise = newton.form, epsilon(x) ** _NOISE
        gradient = newton.gradient(jnp.zeros_like(x) if form.is_quadratic else x)
        costs = jnp.where(jnp.abs(gradient) > noise * newton.columns, jnp.abs(gradient), 0)
        moves = divide(costs, form.curvatures(newton.columns * x) * newton.columns**2)
        counts = entries.pattern(form.K, x)(jnp.ones_like(x))
        is_data = (jnp.abs(center) * newton.rows > noise) & (counts > 0)
        centers = jnp.where(is_data, jnp.abs(center), 0)

        is_floor, is_roof = ((softness == 0) & end for end in (lower == -jnp.inf, upper == jnp.inf))
        is_needed = is_floor & (center > 0) | is_roof & (center < 0)
        is_needed = form.cones.put(
            is_needed, [False] * len(form.cones)
        )  # or the embedding gets there
        is_optional = (is_floor | is_roof) & ~is_needed
        needed = jnp.where(is_optional, 0, centers)
        lengths = join_flat([needed, moves])
        is_interval = (lower < upper) & (upper - lower < jnp.inf)
        reaches = jnp.where(is_interval, jnp.maximum(-lower, upper), 0)
        tilts = jnp.where(lower == upper, lower, 0)

        def slopes_and_least(tilts: Array, length: Array) -> tuple[Array, Array]:
            slopes = join_flat([costs, jnp.abs(tilts), reaches])
            return slopes, jnp.maximum(robust.least_positive(slopes), newton.curvature[1] * length)

        length = positive_or(jnp.max(lengths), robust.least_positive(centers))
        if assume(
            ~robust.too_few_reach(length / _FAR, lengths, 1, robust.MOST)
            & ~robust.may_have_gap(centers, length, _FAR)
            & ~robust.may_have_gap(*slopes_and_least(tilts, length), _GAP)
        ):
            return cls(length, jnp.max(reaches))

        length = _largest_ordinary(lengths)
        are_most_flat = 2 * jnp.sum(moves > 0) < moves.size  # and so go where the rows ask
        length = jnp.maximum(length, jnp.where(are_most_flat, _largest_ordinary(needed), 0))
        length = positive_or(length, robust.least_positive(centers))
        is_far = centers > _FAR * robust.before_gap(centers, length, _FAR)
        is_far = form.cones.changed(Cone.pooled, is_far)

        # The slopes that a nearby bound on the same entry stands against.
        lone = jnp.where(counts == 1, newton.K(jnp.ones_like(x)), 0)
        floors, roofs = (jnp.any(side & ~is_far, 0) for side in (is_floor, is_roof))
        pushed = newton.K(jnp.sign(gradient))
        is_opposed = newton.K.adjoint(lone * jnp.where(pushed > 0, floors, roofs)) > 0
        is_quadratic = (softness > 0) & (upper == jnp.inf) & is_far
        tilts = jnp.where(is_quadratic & (lower != upper), -divide(center, softness), tilts)
        ordinary = robust.before_gap(*slopes_and_least(tilts, length), _GAP)
        cap = _CAP * ordinary
        capped_pieces = (jnp.abs(tilts) > cap) & jnp.where(tilts > 0, floors, roofs)
        is_steep = reaches > ordinary

        # A bounded multiplier cannot hold back an entry that f pulls far away.
        is_spike = (moves > _FAR * robust.before_gap(moves, length, _FAR)) & ~is_opposed
        # Where a fit's curvature changes, its first move says little of where an entry ends.
        is_spike &= form.is_quadratic or all(traits.has_diagonal_hessian(h) for h, _ in form.smooth)
        is_torn = is_interval & (jnp.abs(newton.K(is_spike * moves)) > _FAR * length)
        return cls(
            is_remote=is_far & ~is_needed | is_torn,
            is_steep=is_steep,
            length=length,
            goes_far=jnp.any(is_far & is_needed) | jnp.any(is_spike),
            slope=jnp.max(jnp.where(is_steep, 0, reaches)),
            cap=cap,
            capped_columns=(costs > cap) & is_opposed,
            capped_pieces=capped_pieces,
            lone_entries=lone,
        )

    def extent(self, x: Array) -> Array:
        """The largest ordinary entry of x. The data's length will not do, for it may be noise."""
        sizes = jnp.abs(lax.stop_gradient(x))
        is_far = self.goes_far & (jnp.max(sizes) > _FAR * self.length)
        return rarely(
            is_far, lambda: jnp.maximum(_largest_ordinary(sizes), self.length), jnp.max(sizes)
        )


def discounted(errors: Array, values: Array, extent: Array) -> Array:
    """Errors, with those at far values made relative: their rounding would hide the rest."""
    is_far = (jnp.abs(values) > _FAR * extent) & (extent > 0)
    return errors * jnp.where(is_far, divide(_FAR * extent, jnp.abs(values)), 1)


def _largest_ordinary(values: Array) -> Array:
    limit = robust.ceiling(values, 1, _FAR, robust.MOST)
    return robust.largest_below(values, limit)
