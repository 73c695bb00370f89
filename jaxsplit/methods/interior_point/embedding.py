"""The homogeneous embedding (Andersen and Ye, 1999), with a quadratic objective as in Clarabel.

It makes the residuals fall with the gap, and turns the iterates of a problem without a solution
into a certificate. The iterate is always divided by τ, so the embedding only adds to Newton's
direction a multiple dτ of one further direction: that which removes the residuals, and s·z twice.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxsplit.core.inputs import Numeric
from jaxsplit.core.numerics import add_scaled, divide, inner
from jaxsplit.linear.saddle import Pair


class Embedding(NamedTuple):
    growth: Pair  # the dx and du that go with dτ = 1
    prices: Pair  # what they add to the duality gap, for each unit
    resistance: Array  # to dτ

    @classmethod
    def of(cls, growth: Pair, prices: Pair, gap: Array) -> Self:
        return cls(growth, prices, jnp.maximum(gap - inner(prices, growth), 0))

    def completed(self, direction: Pair, excess: Numeric = 0.0) -> tuple[Pair, Array]:
        """The direction along which the duality gap falls with the residuals, and its dτ.

        `excess` is how much more of Σ s·z it aims to leave than of the residuals.
        """
        dtau = divide(excess + inner(self.prices, direction), self.resistance)
        return add_scaled(direction, dtau, self.growth), dtau
