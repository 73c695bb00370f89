"""The homogeneous embedding (Andersen and Ye, 1999), which steps on cones need.

Without it mu may fall faster than the residuals, and the iterate then creeps along a curved
boundary. The iterate is always divided by τ, so the embedding only adds to Newton's direction a
multiple dτ of one further direction: that which removes the residuals, and s·z twice.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxsplit.core.control import select
from jaxsplit.core.numerics import add_scaled, divide, inner
from jaxsplit.linear.saddle import Pair


class Embedding(NamedTuple):
    growth: Pair | None = None  # the dx and du that go with dτ = 1; None where there are no cones
    residuals: Pair | None = None  # the gradient's, and the rows' in their frames
    resistance: Array | float = 0.0  # to dτ; 0 if τ is to stay

    @classmethod
    def of(cls, growth: Pair, residuals: Pair, gap: Array, is_used: Array) -> Self:
        """`gap` is Σ s·z + τκ."""
        resistance = jnp.maximum(gap - _cost(residuals, growth), 0)
        return cls(growth, residuals, jnp.where(is_used, resistance, 0))

    def completed(self, direction: Pair, excess: Array | float = 0.0) -> tuple[Pair, Array | None]:
        """The direction along which the duality gap falls with the residuals, and its dτ.

        `excess` is how much more of Σ s·z it aims to leave than of the residuals.
        """
        if self.growth is None or self.residuals is None:
            return direction, None
        dtau = divide(excess + _cost(self.residuals, direction), self.resistance)
        return select(dtau == 0, direction, add_scaled(direction, dtau, self.growth)), dtau


def _cost(residuals: Pair, direction: Pair) -> Array:
    """What the residuals add to the duality gap along a direction."""
    return inner(direction[1], residuals[1]) - inner(direction[0], residuals[0])
