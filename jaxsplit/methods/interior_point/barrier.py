"""The slacks s of the multipliers' bounds and cones, and their own multipliers z."""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core.inputs import Numeric, PyTree
from jaxsplit.core.numerics import (
    add_scaled,
    divide,
    inner,
    mean_where,
    positive_or,
    real_scalar,
    scale,
    short_sum,
)
from jaxsplit.methods.interior_point.pieces import Pieces
from jaxsplit.optimality.cones.base import Pair, Scaling

_TO_BOUNDARY = 0.995
_TO_CONE = 0.9, 0.99  # for a short step and a full one: a curved boundary that is too near jams
_CLEAR = 3  # between the falls of s and z. Less is noise, and sizes mislead where units are odd.


class Lengths(NamedTuple):
    s: Array
    z: Array


class Aim(NamedTuple):
    products: Numeric  # for s·z at the bounds
    targets: list[PyTree]  # for the cones' z
    kappa: Numeric


class Barrier(NamedTuple):
    """A point, or a move of one: relative for the bounds, and absolute for the cones."""

    s: Array  # carried, because u − bound would lose its digits; 1 where there is no bound
    z: Array  # 0 there
    pairs: list[Pair]
    embedding: Pair | None  # τ and κ, if there are cones

    @classmethod
    def unit(cls, pieces: Pieces) -> Self:
        one, zeros = real_scalar(1, pieces.bound), jnp.zeros_like(pieces.center)
        pairs = pieces.cones.each(lambda cone, t: cone.centred(t, one, one), zeros)
        return cls(
            jnp.ones_like(pieces.bound),
            pieces.is_bounded.astype(one.dtype),
            pairs,
            Pair(one, one) if pairs else None,
        )

    @classmethod
    def centred(cls, pieces: Pieces, beyond: Array, force: Array, reach: Array) -> Self:
        """Well inside, given how far each row is `beyond` its centre, and the size of a large
        multiplier and of a long move.
        """
        exists = pieces.is_bounded
        is_interval = jnp.sum(exists, 0) == 2
        half = jnp.where(is_interval, (pieces.bound[-1] - pieces.bound[0]) / 2, 1)
        mu = jnp.where(jnp.any(exists & ~is_interval), reach * force, 0)
        is_remote, is_steep = pieces.extremes.is_remote, pieces.extremes.is_steep
        is_ordinary = is_interval & ~is_remote & ~is_steep
        mu = jnp.maximum(mu, mean_where(half * jnp.abs(beyond), is_ordinary))
        mu = positive_or(mu, reach * force)
        pressure = jnp.maximum(-pieces.sign * beyond, 0)
        z = pressure + jnp.where(is_interval & (is_remote | ~is_steep), mu / half, reach)
        # An outlier's multiplier starts next to the bound that it presses on.
        inside = jnp.where(pressure > 0, mu / z, 2 * half - mu / z[::-1])
        s = jnp.where(is_interval, jnp.where(is_remote, inside, half), mu / z)
        # Under a prohibitive weight it starts near zero, as that of a constraint would.
        to_zero, margin = -pieces.sign * pieces.bound, jnp.minimum(mu / z, half)
        near_zero = jnp.maximum(to_zero - jnp.maximum(margin - to_zero, 0)[::-1], margin)
        s = jnp.where(is_steep & ~is_remote, near_zero, s)
        z = jnp.where(is_steep & ~is_remote, mu / s, z)
        mu = jnp.maximum(mu, reach * force)
        pairs = pieces.cones.each(lambda cone, t: cone.centred(t, reach, mu), beyond)
        return cls(
            jnp.where(exists, s, 1),
            jnp.where(exists, z, 0),
            pairs,
            Pair(jnp.ones_like(mu), mu) if pairs else None,
        )

    def multipliers(self, pieces: Pieces, u: Array) -> Array:
        """Those that have these slacks, from the nearer bound; `u` where there is none."""
        counts = pieces.is_bounded & ((self.s <= self.s[::-1]) | ~pieces.is_bounded[::-1])
        for is_used, own in zip(counts, pieces.bound + pieces.sign * self.s, strict=True):
            u = jnp.where(is_used, own, u)
        each = zip(pieces.cones, self.pairs, strict=True)
        return pieces.cones.put(u, [-cone.rows(pair.s) for cone, pair in each])

    def mu(self, pieces: Pieces) -> Array:
        pairs = [*self.pairs, self.embedding] if self.embedding else []
        gap = sum((inner(*pair) for pair in pairs), jnp.sum(self.s * self.z))
        return divide(gap, pieces.degree)

    @property
    def stiffness(self) -> Array:
        return short_sum(self.z / self.s)

    def scalings(self, pieces: Pieces, floor: Array) -> list[Scaling]:
        each = zip(*lax.stop_gradient((pieces.cones, self.pairs)), strict=True)
        return [cone.scaling(pair, lax.stop_gradient(floor)) for cone, pair in each]

    def aim(self, share: Numeric) -> Aim:
        """At that share of s·z as it is."""
        kappa = share * self.embedding.z if self.embedding else 0.0
        return Aim(share * self.s * self.z, [scale(share, pair.z) for pair in self.pairs], kappa)

    def no_aim(self) -> Aim:
        return Aim(0.0, [jax.tree.map(jnp.zeros_like, pair.z) for pair in self.pairs], 0.0)

    def gap_at(self, pieces: Pieces, aim: Aim) -> Array:
        at_bounds = jnp.sum(jnp.where(pieces.is_bounded, aim.products, 0))
        each = zip(self.pairs, aim.targets, strict=True)
        return sum((inner(pair.s, target) for pair, target in each), at_bounds + aim.kappa)

    def push(self, pieces: Pieces, scalings: list[Scaling], aim: Aim) -> Array:
        """What the slacks take from a row's equation, if they are to meet the aim."""
        push = short_sum(jnp.where(pieces.is_bounded, pieces.sign * aim.products / self.s, 0))
        each = zip(scalings, aim.targets, strict=True)
        return pieces.cones.put(push, [-scaling.push(target) for scaling, target in each])

    def slacks(self, pieces: Pieces, scalings: list[Scaling]) -> Array:
        """What they add to a row's equation as they are."""
        own = [cone.rows(pair.z) for cone, pair in zip(pieces.cones, self.pairs, strict=True)]
        return pieces.cones.put(-self.push(pieces, scalings, self.aim(1)), own)

    def rates(
        self, pieces: Pieces, scalings: list[Scaling], du: Array, dtau: Array | None, aim: Aim
    ) -> Self:
        """The move that goes with du, whose cones' rows are in their frames."""
        own = aim if dtau is None else add_scaled(aim, 1, self.aim(-2 * dtau))
        ds = jnp.where(pieces.is_bounded, pieces.sign * du / self.s, 0)
        ratio = own.products / jnp.where(pieces.is_bounded, self.s * self.z, 1)
        dz = jnp.where(pieces.is_bounded, ratio - ds - 1, 0)
        if dtau is None or self.embedding is None:
            return type(self)(ds, dz, [], None)
        each = zip(scalings, pieces.cones.of(du), own.targets, strict=True)
        moves = [scaling.move(rows, target) for scaling, rows, target in each]
        growth, dkappa = dtau * pieces.is_bounded, aim.kappa - (1 + dtau) * self.embedding.z
        moves = add_scaled(moves, dtau, self.pairs)
        return type(self)(ds + growth, dz + growth, moves, Pair(dtau, dkappa))

    def room(self, pieces: Pieces, scalings: list[Scaling], rates: Self) -> Lengths:
        """The longest steps, up to 1, that stay inside. Curvature ties u's to x's."""
        s, z = (_TO_BOUNDARY / jnp.maximum(-jnp.min(rate), _TO_BOUNDARY) for rate in rates[:2])
        both = jnp.minimum(s, z)
        if self.embedding and rates.embedding:
            moves = lax.stop_gradient(rates.pairs)
            falls = [own.rate(move) for own, move in zip(scalings, moves, strict=True)]
            falls += [-rates.embedding.s, -rates.embedding.z / self.embedding.z]
            rate = functools.reduce(jnp.maximum, falls)
            share = _TO_CONE[0] + (_TO_CONE[1] - _TO_CONE[0]) / jnp.maximum(rate, 1)
            both = jnp.minimum(both, share / jnp.maximum(rate, share))
        return Lengths(*(jnp.where(pieces.is_linear, own, both) for own in (s, z)))

    def moved(self, lengths: Lengths, rates: Self) -> Self:
        s, z = self.s * (1 + lengths.s * rates.s), self.z * (1 + lengths.z * rates.z)
        return type(self)(s, z, *add_scaled(self[2:], lengths.s, rates[2:]))

    def divided_by_tau(self, pieces: Pieces) -> Self:
        if self.embedding is None:
            return self
        divided = jax.tree.map(lambda leaf, tau=self.embedding.s: leaf / tau, self)
        return divided._replace(s=jnp.where(pieces.is_bounded, divided.s, 1))

    def corrector(
        self, pieces: Pieces, scalings: list[Scaling], rates: Self, mu: Array, least_centring: Array
    ) -> tuple[Aim, Array]:
        """Mehrotra's aim and his centring, given the predictor's move, which aims at 0."""
        room = self.room(pieces, scalings, rates)
        share = divide(self.moved(room, rates).mu(pieces), mu)
        mu = jnp.clip(share**3, least_centring, 1) * mu
        # In full it misleads after a short predictor, unless the embedding keeps its sum at 0.
        damping = 1.0 if self.embedding else jnp.sqrt(jnp.sqrt(room.s * room.z))
        each = zip(scalings, rates.pairs, strict=True)
        targets = [scaling.target(mu, move) for scaling, move in each]
        kappa = mu - rates.embedding.s * rates.embedding.z if rates.embedding else 0.0
        return Aim(mu - damping * self.s * self.z * rates.s * rates.z, targets, kappa), share**3

    def closing(self, pieces: Pieces, lengths: Lengths, rates: Self, balance: Array) -> Array:
        """Tapia's guess at the bounds that will be met: their s has fallen faster than z.

        Where both have fallen alike, the smaller is taken to vanish.
        """
        ratio = (1 + lengths.s * rates.s) / (1 + lengths.z * rates.z)
        is_unclear = (ratio < _CLEAR) & (ratio > 1 / _CLEAR)
        ratio = jnp.where(is_unclear, divide(self.s, balance * self.z), ratio)
        ratio = jnp.where(pieces.is_bounded, ratio, 1)
        if len(ratio) == 1:
            return ratio < 1
        return (ratio < 1) & jnp.stack([ratio[0] <= ratio[1], ratio[1] < ratio[0]])
