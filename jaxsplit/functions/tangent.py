"""A convex function to second order, around a point and a subgradient there."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsplit.core.inputs import Input, Numeric
from jaxsplit.core.pytree import map_nodes
from jaxsplit.functions.base import Function, Wrapper
from jaxsplit.functions.separable import SquaredDistance
from jaxsplit.functions.smooth import LeastSquares
from jaxsplit.functions.structured import SeparableSum


class Tangent(Wrapper):
    """A function of the move from `point`. Its prox and gradient are the derivatives of h's.

    It is centred at the move `shift`, where its slope is `tilt`.
    """

    point: Array
    slope: Numeric = 0.0
    shift: Numeric = 0.0
    tilt: Numeric = 0.0
    give: Numeric = 0.0  # by which a kink yields to a unit of slope, as in Moreau's envelope

    def __call__(self, x: Array) -> Array:
        """Only as a guide to its scale."""
        return self.h(self.h.project(x))

    def gradient(self, x: Array) -> Array:
        return self.h.hessian_product(self.point, x - self.shift) + self.tilt

    def lipschitz(self, x: Array) -> Array:
        return self.h.lipschitz(self.point)

    def prox(self, v: Input, step: Numeric) -> Array:
        move, longer = v - self.shift - step * self.tilt, step + self.give
        at = self.point + longer * self.slope
        kept = jax.jvp(lambda v: self.h.prox(v, longer), (at,), (move,))[1]
        return self.shift + (step / longer) * kept + (self.give / longer) * move


def of_smooth(h: Function, point: Array) -> Function:
    """A fit keeps its class, which methods know how to treat."""
    if isinstance(h, LeastSquares):
        return h.replace(b=jnp.zeros_like(h.b))
    if isinstance(h, SquaredDistance):
        return h.replace(center=0.0)
    return Tangent(h, point)


def of_penalty(h: Function, *arrays: Array) -> Function:
    """The arrays are `Tangent`'s."""
    if isinstance(h, SeparableSum):
        return h.replace(functions=tuple(Tangent(*own) for own in h.each(*arrays)))
    return Tangent(h, *arrays)


def yielding(h: Function, give: Array) -> Function:
    return map_nodes(lambda own: own.replace(give=give) if isinstance(own, Tangent) else own, h)
