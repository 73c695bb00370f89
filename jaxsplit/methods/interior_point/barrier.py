"""The slacks s of the multipliers' bounds, and their own multipliers z."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxsplit.core.inputs import Numeric
from jaxsplit.core.numerics import divide, mean_where, positive_or, short_sum
from jaxsplit.methods.interior_point.pieces import Pieces

_TO_BOUNDARY = 0.995
_CLEAR = 3  # between the falls of s and z. Less is noise, and sizes mislead where units are odd.


class Barrier(NamedTuple):
    s: Array  # carried, because u − bound would lose its digits; 1 where there is no bound
    z: Array  # 0 there

    @classmethod
    def unit(cls, pieces: Pieces) -> Self:
        return cls(jnp.ones_like(pieces.bound), pieces.is_bounded.astype(pieces.bound.dtype))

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
        return cls(jnp.where(exists, s, 1), jnp.where(exists, z, 0))

    def multipliers(self, pieces: Pieces, u: Array) -> Array:
        """Those that have these slacks, from the nearer bound; `u` where there is none."""
        counts = pieces.is_bounded & ((self.s <= self.s[::-1]) | ~pieces.is_bounded[::-1])
        for is_used, own in zip(counts, pieces.bound + pieces.sign * self.s, strict=True):
            u = jnp.where(is_used, own, u)
        return u

    def mu(self, pieces: Pieces) -> Array:
        return divide(jnp.sum(self.s * self.z), jnp.sum(pieces.is_bounded, dtype=self.s.dtype))

    @property
    def stiffness(self) -> Array:
        return short_sum(self.z / self.s)

    def push(self, pieces: Pieces, products: Array) -> Array:
        """What the bounds add to a row's equation, if s·z is to become `products`."""
        return short_sum(jnp.where(pieces.is_bounded, pieces.sign * products / self.s, 0))

    def rates(self, pieces: Pieces, du: Array, products: Numeric) -> Self:
        """The relative changes of s and z that go with du."""
        ds = jnp.where(pieces.is_bounded, pieces.sign * du / self.s, 0)
        aim = products / jnp.where(pieces.is_bounded, self.s * self.z, 1)
        return type(self)(ds, jnp.where(pieces.is_bounded, aim - ds - 1, 0))

    def room(self, pieces: Pieces) -> Self:
        """Of rates: the longest steps, up to 1, that stay inside. Curvature ties u's to x's."""
        s, z = (_TO_BOUNDARY / jnp.maximum(-jnp.min(rate), _TO_BOUNDARY) for rate in self)
        return type(self)(*(jnp.where(pieces.is_linear, own, jnp.minimum(s, z)) for own in (s, z)))

    def moved(self, lengths: Self, rates: Self) -> Self:
        return type(self)(self.s * (1 + lengths.s * rates.s), self.z * (1 + lengths.z * rates.z))

    def corrector(
        self, pieces: Pieces, du: Array, mu: Array, least_centring: Array
    ) -> tuple[Array, Array]:
        """Mehrotra's aim for s·z and his centring, given the predictor's du, which aims at 0."""
        rates = self.rates(pieces, du, 0.0)
        room = rates.room(pieces)
        share = divide(self.moved(room, rates).mu(pieces), mu)
        # In full it misleads after a short predictor, and scaled by the length it gains too little.
        second_order = jnp.sqrt(jnp.sqrt(room.s * room.z)) * self.s * self.z * rates.s * rates.z
        return jnp.clip(share**3, least_centring, 1) * mu - second_order, share**3

    def closing(self, pieces: Pieces, lengths: Self, rates: Self, balance: Array) -> Array:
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
