"""The slacks s of the multipliers' bounds and cones, and their own multipliers z."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.conic.cones.base import ConeScaling, Pair
from jaxsplit.core.inputs import Numeric, PyTree
from jaxsplit.core.numerics import add_scaled, divide, inner, short_sum
from jaxsplit.methods.interior_point.pieces import Pieces

_TO_BOUND = 0.99
_TO_CONE = 0.9, 0.99  # for a short step and a full one: a curved boundary that is too near jams
_CLEAR = 3  # between the falls of s and z. Less is noise, and sizes mislead where units are odd.


class Aim(NamedTuple):
    products: Numeric  # for s·z at the bounds
    targets: list[PyTree]  # for the cones' z
    kappa: Numeric


class Barrier(NamedTuple):
    """A point, or a move of one: relative for the bounds, and absolute for the cones."""

    s: Array  # carried, because u − bound would lose its digits; 1 where there is no bound
    z: Array  # 0 there
    pairs: list[Pair]
    embedding: Pair  # τ and κ

    def slacks(self, pieces: Pieces) -> Array:
        """What the z add to each row's equation."""
        own = [cone.rows(pair.z) for cone, pair in zip(pieces.cones, self.pairs, strict=True)]
        return pieces.cones.put(-short_sum(pieces.sign * self.z), own)

    @property
    def gap(self) -> Array:
        pairs = [*self.pairs, self.embedding]
        return sum((inner(*pair) for pair in pairs), jnp.sum(self.s * self.z))

    def aim(self, factor: Numeric) -> Aim:
        """At so many times the products as they are."""
        targets = [jax.tree.map(lambda leaf: factor * leaf, pair.z) for pair in self.pairs]
        return Aim(factor * self.s * self.z, targets, factor * self.embedding.z)

    def corrected_aim(self, scalings: list[ConeScaling], predictor: Self, mu: Array) -> Aim:
        """At the central path's point for mu, less the predictor's second-order terms."""
        each = zip(scalings, predictor.pairs, strict=True)
        targets = [scaling.target(mu, move) for scaling, move in each]
        kappa = mu - predictor.embedding.s * predictor.embedding.z
        return Aim(mu - self.s * self.z * predictor.s * predictor.z, targets, kappa)

    def gap_at(self, pieces: Pieces, aim: Aim) -> Array:
        at_bounds = jnp.sum(jnp.where(pieces.is_bounded, aim.products, 0))
        each = zip(self.pairs, aim.targets, strict=True)
        return sum((inner(pair.s, target) for pair, target in each), at_bounds + aim.kappa)

    def push(self, pieces: Pieces, scalings: list[ConeScaling], aim: Aim) -> Array:
        """What the slacks take from a row's equation, if they are to meet the aim."""
        push = short_sum(jnp.where(pieces.is_bounded, pieces.sign * aim.products / self.s, 0))
        each = zip(scalings, aim.targets, strict=True)
        return pieces.cones.put(push, [-scaling.push(target) for scaling, target in each])

    def rates(
        self, pieces: Pieces, scalings: list[ConeScaling], du: Array, dtau: Array, aim: Aim
    ) -> Self:
        """The move that goes with du, whose cones' rows are in their frames."""
        own, exists = add_scaled(aim, 1, self.aim(-2 * dtau)), pieces.is_bounded
        ds = pieces.sign * du / self.s
        dz = own.products / jnp.where(exists, self.s * self.z, 1) - ds - 1
        each = zip(scalings, pieces.cones.of(du), own.targets, strict=True)
        moves = [scaling.move(rows, target) for scaling, rows, target in each]
        return type(self)(
            jnp.where(exists, ds + dtau, 0),
            jnp.where(exists, dz + dtau, 0),
            add_scaled(moves, dtau, self.pairs),
            Pair(dtau, aim.kappa - (1 + dtau) * self.embedding.z),
        )

    def room(self, scalings: list[ConeScaling], rates: Self) -> Array:
        """The longest step, up to 1, that stays well inside."""
        of_tau = jnp.minimum(rates.embedding.s, rates.embedding.z / self.embedding.z)
        fall = -jnp.minimum(jnp.min(jnp.minimum(rates.s, rates.z)), of_tau)
        length = _TO_BOUND / jnp.maximum(fall, _TO_BOUND)
        for scaling, move in zip(scalings, lax.stop_gradient(rates.pairs), strict=True):
            rate = scaling.rate(move)
            share = _TO_CONE[0] + (_TO_CONE[1] - _TO_CONE[0]) / jnp.maximum(rate, 1)
            length = jnp.minimum(length, share / jnp.maximum(rate, share))
        return length

    def moved(self, pieces: Pieces, length: Array, rates: Self) -> Self:
        """And divided by τ."""
        s, z = self.s * (1 + length * rates.s), self.z * (1 + length * rates.z)
        new = type(self)(s, z, *add_scaled(self[2:], length, rates[2:]))
        divided = jax.tree.map(lambda leaf: leaf / new.embedding.s, new)
        return divided._replace(s=jnp.where(pieces.is_bounded, divided.s, 1))

    def closing(self, pieces: Pieces, last: Self, balance: Array) -> Array:
        """Tapia's guess at the bounds that will be met: their s has fallen faster than z.

        Where both have fallen alike, the smaller is taken to vanish.
        """
        ratio = divide(self.s / last.s, divide(self.z, last.z))
        is_unclear = (ratio < _CLEAR) & (ratio > 1 / _CLEAR)
        ratio = jnp.where(is_unclear, divide(self.s, balance * self.z), ratio)
        ratio = jnp.where(pieces.is_bounded, ratio, 1)
        if len(ratio) == 1:
            return ratio < 1
        return (ratio < 1) & jnp.stack([ratio[0] <= ratio[1], ratio[1] < ratio[0]])
