"""The closed forms in which a function may describe itself."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsplit.core.inputs import Numeric
from jaxsplit.core.numerics import divide
from jaxsplit.operators.base import Operator


class QuadraticForm(NamedTuple):
    """½⟨x, Px⟩ − ⟨q, x⟩, up to a constant."""

    P: Operator
    q: Numeric


class Piece(NamedTuple):
    """t ↦ sup over lower ≤ u ≤ upper of u·(t − center) − softness·u²/2, entry by entry."""

    lower: Numeric
    upper: Numeric
    center: Numeric = 0.0
    softness: Numeric = 0.0

    @classmethod
    def quadratic(cls, weight: Numeric, center: Numeric = 0.0, delta: Numeric = np.inf) -> "Piece":
        """weight/2·(t − center)², and linear beyond `delta` from the centre."""
        slope = jnp.where(weight > 0, delta if delta is np.inf else weight * delta, 0)
        return cls(-slope, slope, center, divide(1, weight))
