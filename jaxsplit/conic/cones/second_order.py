"""The terms that are second-order cones.

A sum of norms is such a cone whose s has the weight as its head, and a ball one whose z has the
radius. Neither needs a further unknown or row.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsplit.conic.cones.base import Metric, Pair, odds
from jaxsplit.conic.cones.lorentz import HALF, Element, Lorentz, NesterovTodd, Tails
from jaxsplit.conic.cones.sparse_frame import SparseFrame
from jaxsplit.core.inputs import Numeric
from jaxsplit.core.numerics import epsilon, positive_or, sqrt
from jaxsplit.functions.forms import Piece
from jaxsplit.functions.groups import Grouped, GroupL1
from jaxsplit.functions.structured import L2Ball


class SecondOrder(Lorentz):
    @property
    def tails(self) -> Tails:
        (axis,), shape = self.axes, list(self.shape)
        shape[axis] -= 1
        return Tails(GroupL1(1.0, axis), tuple(shape))

    def element(self, rows: Array) -> Element:
        head, tail = jnp.split(rows, [1], self.axes[0])
        return Element(head.squeeze(self.axes), tail)

    def rows(self, element: Element) -> Array:
        return jnp.concatenate(
            [jnp.expand_dims(element.head, self.axes), element.tail], self.axes[0]
        )

    def mixed(self, element: Element) -> Array:
        head, last = element.head, lax.index_in_dim(element.tail, -1, self.axes[0], False)
        tail = self.tails.with_last(HALF * (head - last), element.tail)
        return self.rows(Element(HALF * (head + last), tail))

    def partners(self, index: np.ndarray) -> np.ndarray:
        return index.take([-1, *range(1, self.length - 1), 0], self.axes[0])

    def give(self, plus: Array, minus: Array, tangential: Array) -> Array:
        return self.rows(Element(plus, self.radial(minus, tangential)))

    def extremes(self, scaling: NesterovTodd, du: Array, target: Element) -> tuple[Array, Array]:
        head, tail = self.element(du)
        return head, lax.index_in_dim(tail, -1, self.axes[0], False)

    def centred(self, t: Array, primal_scale: Array, mu: Array) -> Pair:
        depth = primal_scale + sqrt(jnp.sum(t**2, self.axes))
        return self.on_axis(mu / depth, depth)

    def tangent(self, v: Array, step: Array) -> Metric:
        head, tail = self.element(v)
        length, direction = self.tails.polar(tail)
        values = jnp.stack([head + length, head - length])
        (a, b), (c, d) = jnp.maximum(values, 0), jnp.maximum(-values, 0)
        give = self.give(odds(a, c), odds(b, d), odds(a + b, c + d))
        return Metric(self.frame(direction), give)


class Norms(Lorentz):
    """Σ weight·‖t‖₂ over groups, by default one. One of weight 0 is idle."""

    h: Grouped

    needs_contact = True

    @property
    def tails(self) -> Tails:
        return Tails(self.h, self.shape)

    def summed(self, values: Array) -> Array:
        return jnp.broadcast_to(self.h.spread(self.h.reduced(values), values), values.shape)

    def piece(self, like: Array) -> Piece:
        weights = self.h.zero_thresholds(like)
        return Piece(-weights, weights, self.center)

    def give(self, plus: Array, minus: Array, tangential: Array) -> Array:
        return self.radial((plus + minus) / 2, tangential)

    def extremes(self, scaling: NesterovTodd, du: Array, target: Element) -> tuple[Array, Array]:
        along = HALF * self.tails.last(du)
        return along, -along

    def centred(self, t: Array, primal_scale: Array, mu: Array) -> Pair:
        weight = positive_or(self.h.weight, mu / primal_scale)
        return self.on_axis(weight, mu / weight)

    def tangent(self, v: Array, step: Array) -> Metric:
        (length, direction), threshold = self.tails.polar(v), step * self.h.weight
        beyond = jnp.maximum(length - threshold, 0)
        give = self.radial(odds(beyond, 0 * beyond), odds(beyond, threshold + 0 * beyond))
        return Metric(self.frame(direction), give)

    def recession(self, dt: Array, z: Array) -> tuple[Array, Numeric]:
        return jnp.zeros_like(dt), self.h(dt)


class Groups(Norms):
    """Along an axis, or by labels."""

    h: GroupL1

    @property
    def degree(self) -> int:
        return self.h.count or super().degree

    @property
    def sparse_frame(self) -> SparseFrame:
        return super().sparse_frame if self.h.groups is None else self.linked_frame(self.h.groups)


class Ball(Lorentz):
    h: L2Ball

    needs_contact = True

    @property
    def tails(self) -> Tails:
        return Tails(self.h.support, self.shape)

    def give(self, plus: Array, minus: Array, tangential: Array) -> Array:
        return self.radial(2 / (1 / plus + 1 / minus), tangential)

    def extremes(self, scaling: NesterovTodd, du: Array, target: Element) -> tuple[Array, Array]:
        along, rise = self.tails.last(du), target.head - scaling.pair.z.head
        factor = 1 / (HALF * (scaling.plus + scaling.minus))
        return factor * (scaling.minus * along - rise), -factor * (scaling.plus * along + rise)

    def push(self, scaling: NesterovTodd, target: Element) -> Array:
        share = (scaling.plus - scaling.minus) / (scaling.plus + scaling.minus)
        return target.tail - self.tails.times(
            share * (target.head - scaling.pair.z.head), scaling.direction
        )

    def centred(self, t: Array, primal_scale: Array, mu: Array) -> Pair:
        radius = jnp.maximum(self.h.radius, epsilon(t) * primal_scale)  # 0 has no interior
        return self.on_axis(mu / radius, radius)

    def tangent(self, v: Array, step: Array) -> Metric:
        (length, direction), radius = self.tails.polar(v), self.h.radius
        beyond = jnp.maximum(length - radius, 0)
        tangential = odds(radius + 0 * beyond, beyond)
        give = self.radial(jnp.where(beyond > 0, 0, tangential), tangential)
        return Metric(self.frame(direction), give)

    def support(self, u: Array) -> Numeric:
        return self.h.support(u)

    def recession(self, dt: Array, z: Array) -> tuple[Array, Numeric]:
        return dt, 0.0
