"""What an interior step, a polish, a derivative and a certificate ask of a cone.

A term's rows t lie in the cone, and their multipliers u in its polar. Near any pair, the two move
together by dt = G du. Each cone gives G in a frame where it is diagonal, so that its rows become
ordinary weighted ones. Formed as a matrix, G would lose its small eigenvalues to its large ones.
"""

from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsplit.conic.cones.sparse_frame import SparseFrame
from jaxsplit.core.inputs import Numeric, PyTree, Shape
from jaxsplit.core.numerics import divide
from jaxsplit.core.pytree import Node, static
from jaxsplit.functions.base import Function
from jaxsplit.functions.forms import Piece
from jaxsplit.operators.base import Operator, size_of


class Pair(NamedTuple):
    """Points inside the dual cone and the cone, or moves of them."""

    s: PyTree
    z: PyTree


class Metric(NamedTuple):
    """G⁻¹ = frameᵀ·frame / give."""

    frame: Operator
    give: Array


class Contact(NamedTuple):
    """Rows and multipliers that are complementary, and how they move if they stay so."""

    t: Array
    u: Array
    metric: Metric


class ConeScaling(Node):
    """The central path's equation at a pair, made linear: dz + G ds = target − z."""

    pair: Pair
    metric: Metric

    def target(self, mu: Array, predictor: Pair) -> PyTree:
        """For the point of the path at mu, less the predictor's second-order term."""
        raise NotImplementedError

    def push(self, target: PyTree) -> Array:
        """The rows after a step in which the multipliers stay."""
        return target

    def move(self, du: Array, target: PyTree) -> Pair:
        """For a du that is given in the frame."""
        raise NotImplementedError

    def rate(self, move: Pair) -> Array:
        """The inverse of the longest step that stays inside; at most 0 if there is none."""
        raise NotImplementedError


class ConeTerm(Node):
    """Cones of one kind and size, for the term h(t − center)."""

    h: Function
    center: Numeric
    shape: Shape = static()

    needs_contact: ClassVar[bool] = False  # whether an answer must be complementary exactly

    def in_units(self, unit: Array) -> Self:
        return self.replace(h=self.h.in_units(unit), center=self.center / unit)

    def pooled(self, values: Array) -> Array:
        """Each cone's largest, of magnitudes or of flags."""
        pooled = self.h.pooled(values.astype(jnp.result_type(values, np.float32)))
        return jnp.broadcast_to(pooled, values.shape)

    def summed(self, values: Array) -> Array:
        """Each cone's sum, in each of its rows."""
        return jnp.broadcast_to(jnp.sum(values, self.axes, keepdims=True), values.shape)

    def piece(self, like: Array) -> Piece:
        """The rows are equations, but for the slack z."""
        return Piece(-np.inf, np.inf, self.center)

    def given(self, image: Array, center: Array) -> Self:
        """Knowing the rows' constants, and their image of a random x."""
        return self

    # Interior steps

    @property
    def degree(self) -> int:
        """The barrier's parameter: ⟨s, z⟩ is so many times mu."""
        raise NotImplementedError

    def centred(self, t: Array, primal_scale: Array, mu: Array) -> Pair:
        """On the central path, and deeper inside than `primal_scale` and the rows t."""
        raise NotImplementedError

    def rows(self, element: PyTree) -> Array:
        """The part of s or z that the term's rows hold."""
        return element

    def scaling(self, pair: Pair, floor: Array) -> ConeScaling:
        """Its frame must also suit G + floor·I."""
        raise NotImplementedError

    # The solution

    def contact(self, t: Array, u: Array, balance: Array) -> Contact:
        """By Moreau's decomposition. `balance` is the ratio of multipliers to rows."""
        v, step = t + u / balance, 1 / balance
        frame, ratio = lax.stop_gradient(self).tangent(*lax.stop_gradient((v, step)))
        slope = self.h.slope_at_prox(v, step)
        return Contact(self.h.prox(v, step), slope, Metric(frame, ratio * lax.stop_gradient(step)))

    def tangent(self, v: Array, step: Array) -> Metric:
        """The eigenvectors of the prox's Jacobian, and d/(1 − d) for each eigenvalue d."""
        raise NotImplementedError

    # Certificates

    def support(self, u: Array) -> Numeric:
        """The largest ⟨u, t⟩ on the domain, for multipliers u of a constraint."""
        return 0.0

    def recession(self, dt: Array, z: Array) -> tuple[Array, Numeric]:
        """The part of a direction that may leave the domain, and the term's slope along the rest.

        z is inside the cone, and is near dt if that is a ray.
        """
        return dt - z, 0.0

    # Where the cones lie

    @property
    def axes(self) -> tuple[int, ...]:
        """Those along which one cone lies: the function's `axis`, or all if it has none."""
        axis, rank = getattr(self.h, "axis", None), len(self.shape)
        return tuple(range(rank)) if axis is None else (axis % rank,)

    @property
    def length(self) -> int:
        return size_of(tuple(self.shape[axis] for axis in self.axes))

    @property
    def sparse_frame(self) -> SparseFrame:
        return SparseFrame(self.shape, self.axes, self.length)


def odds(inside: Array, outside: Array) -> Array:
    """Their ratio, which is infinite where nothing is outside, and 0 where there is nothing."""
    return divide(inside, outside, jnp.where(inside > 0, jnp.full_like(inside, jnp.inf), 0))
