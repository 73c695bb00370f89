"""What the errors of a constrained problem are relative to, whatever the units.

Sizes are compared across rows and columns only in equilibrated units, and only up to a ceiling:
an extreme entry is measured by its own terms, but lends its size to no other.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxsplit.core import robust
from jaxsplit.core.inputs import Numeric
from jaxsplit.core.numerics import divide, epsilon, positive_or
from jaxsplit.functions import traits
from jaxsplit.functions.base import Function
from jaxsplit.operators.build import join_flat
from jaxsplit.optimality.residual import tolerances
from jaxsplit.optimality.scales import Scales
from jaxsplit.problems.base import Block

CANCELLATION = 12  # terms up to this many times their sum are not taken for an offset
_ABOVE_NOISE = 1e4  # roundings of its terms, from which a tilt counts as a typical one
_SAME_LEVEL = 5  # entries within this factor may share an offset: their units are rounded
_SPREAD_IF_TIED = 100  # tied entries all take the longest move, so its excess is lost accuracy
_LEAST_TILT = 1.5  # a power of the floor, times the offset: less would ask for digits that it took


class RowSizes(NamedTuple):
    sizes: Array
    spans: Array  # the part of those that no offset inflates
    gross: Array  # the terms that set their rounding


class BlockSizes(NamedTuple):
    """For each entry of a block."""

    span: Array  # how far from its solution it could matter to be
    is_flat: Array  # whether it leads, and has no curvature
    gradient: Array
    net: Array  # the part of that which no multipliers inflate by cancelling
    terms: Array  # of its own gradient
    gross: Array  # those, or the others' where their rounding reaches it
    bend: Array  # what a move as long as x would add to the gradient


class Sizes(NamedTuple):
    rows: RowSizes
    blocks: list[BlockSizes]
    steepest: Array  # the ceiling on gradients, in equilibrated units
    product: Array  # of an ordinary entry and an ordinary slope


def sizes_at(
    blocks: list[Block], terms: list[Array], dual: Array, found: Scales, costs: list[Numeric]
) -> Sizes:
    """`terms` are the constraint's, and `costs` the constants in each block's gradient."""
    now = _Magnitudes.of(blocks, terms, dual, found, costs)
    ceilings = _ceilings(now)
    lengths = _lengths(now, ceilings)
    rows = _row_sizes(now, lengths)
    typical = _typical_slopes(now, ceilings, rows)
    blocks_sizes = _block_sizes(now, typical, lengths)
    return Sizes(rows, blocks_sizes, ceilings.steepest, lengths.extent * typical.summed)


def largest(arrays: Iterable[Numeric]) -> Array:
    return functools.reduce(jnp.maximum, (jnp.max(array) for array in arrays))


class _Magnitudes(NamedTuple):
    """The absolute values of all terms in the optimality conditions. Lists go by block."""

    found: Scales
    functions: list[Function]
    leading: list[int]  # the blocks that are not slack
    points: list[Array]
    tilts: list[Array]
    curvatures: list[Array]
    costs: list[Numeric]
    slopes: list[Array]  # the terms of the block's own gradient
    summands: list[Array]  # those of its tilt
    dual: Array
    own: Array  # each row's largest term
    target: Array  # and its largest that does not come from a leading block

    @classmethod
    def of(
        cls,
        blocks: list[Block],
        terms: list[Array],
        dual: Array,
        found: Scales,
        costs: list[Numeric],
    ) -> Self:
        leading = [index for index, is_slack in enumerate(found.is_slack) if not is_slack]
        curvatures, dual = [part.curvature for part in found.parts], jnp.abs(dual)
        bends = (
            H * jnp.abs(x) if traits.is_quadratic(h) else jnp.abs(traits.hessian(h, x, x))
            for (h, _, x, _), H in zip(blocks, curvatures, strict=True)
        )
        targets = (term for index, term in enumerate(terms) if index not in leading)
        return cls(
            found,
            [block.h for block in blocks],
            leading,
            points=[jnp.abs(block.point) for block in blocks],
            tilts=[jnp.abs(block.tilt) for block in blocks],
            curvatures=curvatures,
            costs=costs,
            slopes=list(map(jnp.add, costs, bends)),
            summands=[part.magnitudes.adjoint(dual) for part in found.parts],
            dual=dual,
            own=functools.reduce(jnp.maximum, map(jnp.abs, terms)),
            target=functools.reduce(jnp.maximum, map(jnp.abs, targets)),
        )

    @property
    def floor(self) -> float:
        return tolerances(self.dual).floor

    @property
    def units(self) -> list[Array]:
        return self.found.units.blocks

    @property
    def per_row(self) -> Array:
        return jnp.where(self.found.is_reached, 1 / self.found.units.rows, 0)

    @property
    def terms(self) -> list[Array]:
        return list(map(jnp.add, self.summands, self.slopes))

    @property
    def has_flat_entry(self) -> Array:
        return largest(self.curvatures[i] == 0 for i in self.leading)

    def as_lengths(self, values: Sequence[Array]) -> list[Array]:
        """Those of the leading blocks, in equilibrated units."""
        return [values[i] / self.units[i] for i in self.leading]

    def as_slopes(self, values: Sequence[Numeric]) -> list[Array]:
        return [values[i] * self.units[i] for i in self.leading]

    def pooled_in_rows(self, values: Array) -> Array:
        for h, is_slack in zip(self.functions, self.found.is_slack, strict=True):
            values = traits.pooled(h, values) if is_slack else values
        return values

    def within(self, block: int, own: Array, typical: Array) -> Array:
        """An entry's own size, but no more than is typical, and no less than a share of that."""
        return traits.pooled(self.functions[block], jnp.clip(own, self.floor * typical, typical))


class _Ceilings(NamedTuple):
    """So high that their floors are a typical entry."""

    longest: Array  # of variables
    widest: Array  # of targets
    steepest: Array  # of gradients
    strongest: Array  # of tilts


def _ceilings(now: _Magnitudes) -> _Ceilings:
    """Entries that should vanish hold noise, and may be most. So each has a second source."""
    spread, eps = 1 / now.floor, epsilon(now.dual)
    points = join_flat(now.as_lengths(now.points))
    centers = join_flat(now.as_lengths(list(map(divide, now.slopes, now.curvatures))))
    is_pressed = now.dual > now.floor * now.pooled_in_rows(now.dual)
    targets = jnp.where(is_pressed, robust.without_residues(now.target) * now.per_row, 0)
    slopes, terms, costs, tilts = (
        join_flat(now.as_slopes(each)) for each in (now.slopes, now.terms, now.costs, now.tilts)
    )

    longest = robust.ceiling(jnp.maximum(points, centers), 1, spread)
    widest = robust.ceiling(targets, 1, spread)
    needs_targets = jnp.any(targets > 0) & (2 * jnp.sum(centers > 0) < centers.size)
    longest = jnp.maximum(longest, jnp.where(needs_targets, widest, 0))
    # A prohibitive cost keeps its entry at zero, so such entries do not count, however many.
    in_use = points > jnp.minimum(jnp.max(points), longest) / spread**2
    counts = in_use * jnp.where(slopes > 0, 1, eps) + eps**2 * (slopes > 0)
    steepest = robust.ceiling(terms, counts, spread, robust.MOST)
    steepest = jnp.maximum(steepest, spread * robust.least_positive(costs))
    if any(now.found.is_tied[i] for i in now.leading):
        spread = min(spread, _SPREAD_IF_TIED)
    strongest = robust.ceiling(tilts, tilts > _ABOVE_NOISE * eps * terms, spread, robust.MOST)
    return _Ceilings(
        longest, jnp.minimum(widest, longest), steepest, jnp.minimum(strongest, steepest)
    )


class _Lengths(NamedTuple):
    extent: Array  # of the ordinary variables, in equilibrated units
    longest: Array  # beyond which one is extreme
    spans: list[Array]


def _lengths(now: _Magnitudes, ceilings: _Ceilings) -> _Lengths:
    floor, strongest, dual = now.floor, ceilings.strongest, now.dual * now.found.units.rows
    # How far the tilt has moved a variable does not grow with an offset, as its value does.
    moves = [
        divide(jnp.minimum(tilt, strongest / unit), curvature)
        for tilt, unit, curvature in zip(now.tilts, now.units, now.curvatures, strict=True)
    ]
    farthest = largest(now.as_lengths(moves))
    longest = jnp.maximum(ceilings.longest, farthest / floor)
    extent = jnp.minimum(largest([now.own * now.per_row, *now.as_lengths(now.points)]), longest)
    # If the active rows all ask for zero, x may vanish, and only its move gives a scale.
    is_active = dual > floor * jnp.minimum(jnp.max(dual), strongest)
    extent = jnp.where(jnp.any(is_active & (now.target > 0)), extent, jnp.maximum(extent, farthest))

    flat = positive_or(jnp.minimum(jnp.max(now.target * now.per_row), ceilings.widest), extent)
    curved = jnp.minimum(farthest, extent)
    curved = jnp.maximum(curved, jnp.where(now.has_flat_entry, floor * flat, 0))

    def span(i: int) -> Array:
        typical = jnp.where(now.curvatures[i] > 0, curved, flat) * now.units[i]
        own = now.within(i, jnp.maximum(now.points[i], moves[i]), typical)
        return jnp.broadcast_to(jnp.max(own) if now.found.is_tied[i] else own, now.points[i].shape)

    return _Lengths(extent, longest, [span(i) for i in range(len(moves))])


def _row_sizes(now: _Magnitudes, lengths: _Lengths) -> RowSizes:
    found, whole = now.found, lengths.extent * now.found.units.rows
    each = (found.parts[i].magnitudes(lengths.spans[i]) for i in now.leading)
    spans = functools.reduce(jnp.add, each)
    spans += jnp.where(found.is_reached, 0, now.floor * whole)  # a row of zeros has none of its own
    # A row's own terms may be an offset as well.
    sizes = spans + jnp.clip(CANCELLATION * spans, now.floor**0.5 * now.own, now.own)
    return RowSizes(
        now.pooled_in_rows(sizes), spans, now.own + jnp.where(found.is_reached, whole, 0)
    )


class _Slopes(NamedTuple):
    """Typical ones, in equilibrated units."""

    net: Array  # of the tilts, which do not grow with an offset as their terms do
    summed: Array  # of those terms
    gross: Array  # of all terms in the gradient


def _typical_slopes(now: _Magnitudes, ceilings: _Ceilings, rows: RowSizes) -> _Slopes:
    def steepest_of(slopes: Sequence[Array]) -> Array:
        return jnp.minimum(largest(now.as_slopes(slopes)), ceilings.steepest)

    net, summed = jnp.minimum(steepest_of(now.tilts), ceilings.strongest), steepest_of(now.summands)
    # A tilt beyond the offset would let it back into the sizes, however many entries have one.
    offset = _offset(join_flat(now.as_slopes(list(map(jnp.multiply, now.curvatures, now.points)))))
    below = robust.largest_below(join_flat(now.as_slopes(now.tilts)), offset)
    net = jnp.minimum(net, jnp.maximum(below, now.floor**_LEAST_TILT * offset))
    # A flat entry, such as an intercept, can take all of the load and leave no net tilt at all.
    net = jnp.maximum(net, jnp.where(now.has_flat_entry, epsilon(net) ** 0.5 * summed, 0))

    gross, parts = jnp.minimum(steepest_of(now.terms), CANCELLATION * offset), now.found.parts
    for part, h, is_slack in zip(parts, now.functions, now.found.is_slack, strict=True):
        if is_slack and h.smooth:  # the rows' rounding passes into its slope
            bend = divide(part.curvature, part.magnitudes(jnp.ones_like(part.curvature)) ** 2)
            gross += steepest_of([each.magnitudes.adjoint(bend * rows.spans) for each in parts])
    return _Slopes(net, summed, gross)


def _offset(sizes: Array) -> Array:
    """The least of them, if all are about as large; else infinite."""
    least = jnp.min(sizes)
    return jnp.where(jnp.max(sizes) < _SAME_LEVEL * least, least, jnp.inf)


def _block_sizes(now: _Magnitudes, typical: _Slopes, lengths: _Lengths) -> list[BlockSizes]:
    floor = now.floor

    def of_block(i: int, terms: Array) -> BlockSizes:
        H, unit, point, span = now.curvatures[i], now.units[i], now.points[i], lengths.spans[i]
        leads, bend = i in now.leading, H * lengths.extent * unit
        size = now.within(i, terms, jnp.where((H > 0) & leads, typical.net, typical.summed) / unit)
        borrowed, most = typical.gross / unit, None
        if leads:
            # A cost and a curvature give an entry its own scale, even if most others are extreme.
            most = jnp.where(
                (now.costs[i] > 0) & (bend > 0), (now.costs[i] + bend) / floor, jnp.inf
            )
            size, borrowed = jnp.minimum(size, most), jnp.minimum(borrowed, most / floor)
        if leads and traits.has_diagonal_hessian(now.functions[i]):
            # An extreme weight or value makes a large error of a negligible move.
            size += floor * H * jnp.where(point > lengths.longest * unit, point, span)
        gradient, gross = now.tilts[i] + size, jnp.maximum(terms, borrowed)
        net = gradient if most is None else now.tilts[i] + jnp.minimum(size, most / CANCELLATION)
        return BlockSizes(span, (H == 0) & leads, gradient, net, terms, gross, bend)

    return [of_block(i, terms) for i, terms in enumerate(now.terms)]
