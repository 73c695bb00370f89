"""Second-order cones with the scaling of Nesterov and Todd (Vandenberghe, 2010).

A sum of norms is such a cone whose s has the weight as its head, and a ball one whose z has the
radius. Neither needs a further unknown or row.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsplit.core.inputs import Numeric, PyTree, Shape
from jaxsplit.core.numerics import add_scaled, divide, epsilon, norm, positive_or, scale, sqrt
from jaxsplit.core.pytree import Node, static
from jaxsplit.functions import traits
from jaxsplit.functions.groups import Grouped, GroupL1, L2Norm
from jaxsplit.functions.traits import Piece
from jaxsplit.linear.sparse.mixing import Pattern
from jaxsplit.operators.base import Operator, size_of
from jaxsplit.optimality.cones.base import Cone, Metric, Pair, Scaling, odds

_HALF = 0.5**0.5
_SHORT = 8  # rows that a sparse factor mixes outright: more would fill it, where a link does not


class Element(NamedTuple):
    head: Array  # of each cone
    tail: Array


class _Tails(Node):
    """The Jordan algebra of many cones at once."""

    groups: Grouped
    shape: Shape = static()

    def dot(self, a: Array, b: Array) -> Array:
        return self.groups.reduced(a * b)

    def times(self, factor: Array, tail: Array) -> Array:
        return self.groups.spread(factor, tail) * tail

    @property
    def is_last(self) -> Array:
        """Of each tail's entries."""
        index = lax.iota(jnp.int32, size_of(self.shape)).reshape(self.shape)
        return index == self.groups.spread(self.groups.reduced(index, largest=True), index)

    def last(self, tail: Array) -> Array:
        return self.groups.reduced(jnp.where(self.is_last, tail, 0))

    def with_last(self, last: Array, others: Numeric) -> Array:
        return jnp.where(self.is_last, self.groups.spread(last, self.is_last), others)

    def polar(self, tail: Array) -> tuple[Array, Array]:
        """The lengths, and unit directions."""
        lengths = sqrt(self.dot(tail, tail))
        unit = self.times(divide(1, lengths), tail)
        return lengths, unit + self.with_last((lengths == 0).astype(tail.dtype), 0)

    def normalized(self, x: Element) -> tuple[Array, Element]:
        """The root of the determinant, and x divided by it."""
        length = sqrt(self.dot(x.tail, x.tail))
        root = jnp.sqrt(x.head - length) * jnp.sqrt(x.head + length)
        return root, Element(x.head / root, self.times(1 / root, x.tail))

    def boosted(self, w: Element, factor: Array, x: Element) -> Element:
        """factor·x after the hyperbolic rotation that takes (1, 0) to w."""
        along = self.dot(w.tail, x.tail)
        tail = x.tail + self.times(x.head + along / (1 + w.head), w.tail)
        return Element(factor * (w.head * x.head + along), self.times(factor, tail))


def _mirrored(x: Element) -> Element:
    return Element(x.head, -x.tail)


class _Frame(Operator):
    """A reflection that takes a direction to each tail's last entry, as the cone then mixes it."""

    cone: "_Lorentz"
    normal: Array  # the reflection is I − normal·normalᵀ
    signs: Array

    in_shape = out_shape = property(lambda self: self.cone.shape)

    def reflected(self, tail: Array) -> Array:
        tails = self.cone.tails
        return tail - tails.times(tails.dot(self.normal, tail), self.normal)

    def _forward(self, x: Array) -> Array:
        head, tail = self.cone.element(x)
        return self.cone.mixed(Element(head, self.signs * self.reflected(tail)))

    def _backward(self, y: Array) -> Array:
        head, tail = self.cone.element(self.cone.mixed(self.cone.element(y)))
        return self.cone.rows(Element(head, self.reflected(self.signs * tail)))


class _NesterovTodd(Scaling):
    """G = W², where W is √tangential times the hyperbolic rotation to w."""

    cone: "_Lorentz"
    w: Element
    direction: Array  # of w's tail
    plus: Array  # G's eigenvalue along (1, direction)
    minus: Array  # and along (1, −direction)
    tangential: Array

    def target(self, mu: Array, predictor: Pair) -> Element:
        tails, root = self.cone.tails, jnp.sqrt(self.tangential)
        point, ds = (tails.boosted(self.w, root, x) for x in (self.pair.s, predictor.s))
        dz = tails.boosted(_mirrored(self.w), 1 / root, predictor.z)
        head = mu - ds.head * dz.head - tails.dot(ds.tail, dz.tail)
        tail = -tails.times(ds.head, dz.tail) - tails.times(dz.head, ds.tail)
        # Divided by the scaled point.
        head = point.head * head - tails.dot(point.tail, tail)
        head /= point.head**2 - tails.dot(point.tail, point.tail)
        tail = tails.times(1 / point.head, tail - tails.times(head, point.tail))
        return tails.boosted(self.w, root, Element(head, tail))

    def push(self, target: Element) -> Array:
        return self.cone.push(self, target)

    def move(self, du: Array, target: Element) -> Pair:
        tails, frame = self.cone.tails, self.metric.frame
        assert isinstance(frame, _Frame)
        rest, (plus, minus) = self.cone.element(du).tail, self.cone.extremes(self, du, target)

        def unrotated(plus: Array, minus: Array, rest: Array) -> Element:
            tail = tails.with_last(_HALF * (plus - minus), rest)
            return Element(_HALF * (plus + minus), frame.reflected(frame.signs * tail))

        yielded = unrotated(
            self.plus * plus, self.minus * minus, tails.times(self.tangential, rest)
        )
        dz = add_scaled(add_scaled(target, -1, self.pair.z), 1, yielded)
        return Pair(scale(-1, unrotated(plus, minus, rest)), dz)

    def rate(self, move: Pair) -> Array:
        tails = self.cone.tails

        def towards_boundary(x: Element, dx: Element) -> Array:
            root, unit = tails.normalized(x)
            head, tail = tails.boosted(_mirrored(unit), 1 / root, dx)
            return sqrt(tails.dot(tail, tail)) - head

        return jnp.max(jnp.maximum(*map(towards_boundary, self.pair, move)))


class _Lorentz(Cone):
    """What the three share. As written here, the rows hold the tails alone."""

    @property
    def tails(self) -> _Tails:
        return _Tails(self.h if isinstance(self.h, Grouped) else L2Norm(), self.shape)

    def element(self, rows: Array) -> Element:
        return Element(jnp.zeros_like(rows, shape=()), rows)

    def rows(self, element: Element) -> Array:
        return element.tail

    def mixed(self, element: Element) -> Array:
        """The frame's rows, from the heads and the reflected tails. It is its own inverse."""
        return element.tail

    def give(self, plus: Array, minus: Array, tangential: Array) -> Array:
        """Of the frame's rows, from G's eigenvalues."""
        raise NotImplementedError

    def extremes(self, scaling: _NesterovTodd, du: Array, target: Element) -> tuple[Array, Array]:
        """The whole du along (1, ±direction), from its rows in the frame."""
        raise NotImplementedError

    def push(self, scaling: _NesterovTodd, target: Element) -> Array:
        return self.rows(target)

    def _frame(self, direction: Array) -> _Frame:
        tails = self.tails
        last = tails.last(direction)
        sign = jnp.where(last < 0, -1, jnp.ones_like(last))
        normal = tails.times(lax.rsqrt(1 + sign * last), direction + tails.with_last(sign, 0))
        return _Frame(self, normal, tails.with_last(-sign, 1))

    def _radial(self, radial: Array, tangential: Array) -> Array:
        return self.tails.with_last(
            radial, self.tails.groups.spread(tangential, self.tails.is_last)
        )

    def _on_axis(self, s: Array, z: Array) -> Pair:
        zeros = jnp.zeros_like(s, shape=self.tails.shape)
        heads = self.tails.groups.reduced(zeros)
        return Pair(Element(heads + s, zeros), Element(heads + z, zeros))

    @property
    def degree(self) -> int:
        return getattr(self.h, "count", 0) or size_of(self.shape) // self.length

    def scaling(self, pair: Pair, floor: Array) -> Scaling:
        tails = self.tails
        (of_s, s), (of_z, z) = map(tails.normalized, pair)
        factor = lax.rsqrt(2 + 2 * jnp.maximum(s.head * z.head + tails.dot(s.tail, z.tail), 1))
        length, direction = tails.polar(tail := tails.times(factor, z.tail - s.tail))
        w, middle = Element(jnp.sqrt(1 + length**2), tail), of_z / of_s
        values = middle * (w.head + length) ** 2, middle / (w.head + length) ** 2, middle
        metric = Metric(self._frame(direction), self.give(*values))
        return _NesterovTodd(pair, metric, self, w, direction, *values)

    # In a sparse factor, a long cone's rows stay as sparse as they are. A link holds normalᵀt.

    @property
    def axes(self) -> tuple[int, ...]:
        return super().axes if "axis" in vars(self.h) else tuple(range(len(self.shape)))

    @property
    def _labels(self) -> Array | None:
        return vars(self.h).get("groups")

    @property
    def _is_long(self) -> bool:
        return self._labels is not None or self.length > _SHORT

    @property
    def frame_size(self) -> int:
        return 4 * size_of(self.shape) if self._is_long else super().frame_size

    def _partners(self, index: np.ndarray) -> np.ndarray:
        """The row that each is mixed with."""
        return index

    def frame_pattern(self) -> Pattern:
        if not self._is_long:
            return super().frame_pattern()
        size, count = size_of(self.shape), self.degree
        index, owners = np.arange(size), np.zeros(size, int)
        if self._labels is None:
            owners[self._by_cone(index.reshape(self.shape))] = np.arange(count)
        else:
            owners = np.repeat(np.asarray(self._labels).ravel(), size // self._labels.size)
        partners, links = self._partners(index.reshape(self.shape)).ravel(), size + np.arange(count)
        rows = np.r_[index, index, index, size + owners, links]
        return Pattern(rows, np.r_[index, partners, size + owners, index, links], size, count)

    def frame_entries(self, frame: Operator, like: Array) -> Array:
        if not self._is_long:
            return super().frame_entries(frame, like)
        assert isinstance(frame, _Frame)
        zero, ones = (
            self.element(jnp.zeros_like(like, shape=self.shape)),
            jnp.ones_like(frame.signs),
        )
        of_heads = self.mixed(Element(zero.head + 1, zero.tail))
        of_tails = self.mixed(Element(zero.head, frame.signs))
        is_tail = self.rows(Element(zero.head, ones)) > 0
        parts = (
            jnp.where(is_tail, of_tails, of_heads),
            jnp.where(is_tail, of_heads, of_tails),
            -self.mixed(Element(zero.head, frame.signs * frame.normal)),
            self.rows(Element(zero.head, frame.normal)),
            jnp.full_like(like, -1, shape=self.degree),
        )
        return jnp.concatenate([part.ravel() for part in parts])

    def link_weights(self, weights: Array) -> Array:
        if not self._is_long:
            return super().link_weights(weights)
        head, tail = self.element(weights)
        return jnp.maximum(head, self.tails.groups.reduced(tail, largest=True)).ravel()


class SecondOrder(_Lorentz):
    @property
    def tails(self) -> _Tails:
        (axis,), shape = self.axes, list(self.shape)
        shape[axis] -= 1
        return _Tails(GroupL1(1.0, axis), tuple(shape))

    def element(self, rows: Array) -> Element:
        head, tail = jnp.split(rows, [1], self.axes[0])
        return Element(head.squeeze(self.axes), tail)

    def rows(self, element: Element) -> Array:
        return jnp.concatenate(
            [jnp.expand_dims(element.head, self.axes), element.tail], self.axes[0]
        )

    def mixed(self, element: Element) -> Array:
        head, last = element.head, lax.index_in_dim(element.tail, -1, self.axes[0], False)
        tail = self.tails.with_last(_HALF * (head - last), element.tail)
        return self.rows(Element(_HALF * (head + last), tail))

    def _partners(self, index: np.ndarray) -> np.ndarray:
        return index.take([-1, *range(1, self.length - 1), 0], self.axes[0])

    def give(self, plus: Array, minus: Array, tangential: Array) -> Array:
        return self.rows(Element(plus, self._radial(minus, tangential)))

    def extremes(self, scaling: _NesterovTodd, du: Array, target: Element) -> tuple[Array, Array]:
        head, tail = self.element(du)
        return head, lax.index_in_dim(tail, -1, self.axes[0], False)

    def centred(self, t: Array, reach: Array, mu: Array) -> Pair:
        depth = reach + sqrt(jnp.sum(t**2, self.axes))
        return self._on_axis(mu / depth, depth)

    def tangent(self, v: Array, step: Array) -> Metric:
        head, tail = self.element(v)
        length, direction = self.tails.polar(tail)
        values = jnp.stack([head + length, head - length])
        (a, b), (c, d) = jnp.maximum(values, 0), jnp.maximum(-values, 0)
        give = self.give(odds(a, c), odds(b, d), odds(a + b, c + d))
        return Metric(self._frame(direction), give)


class Norms(_Lorentz):
    """Σ weight·‖t‖₂ over groups. One of weight 0 is idle."""

    needs_contact = True

    def piece(self, like: Array) -> Piece:
        weights = traits.thresholds(self.h, like)
        return Piece(-weights, weights, self.center)

    def give(self, plus: Array, minus: Array, tangential: Array) -> Array:
        return self._radial((plus + minus) / 2, tangential)

    def extremes(self, scaling: _NesterovTodd, du: Array, target: Element) -> tuple[Array, Array]:
        along = _HALF * self.tails.last(du)
        return along, -along

    def centred(self, t: Array, reach: Array, mu: Array) -> Pair:
        weight = positive_or(vars(self.h)["weight"], mu / reach)
        return self._on_axis(weight, mu / weight)

    def tangent(self, v: Array, step: Array) -> Metric:
        (length, direction), threshold = self.tails.polar(v), step * vars(self.h)["weight"]
        beyond = jnp.maximum(length - threshold, 0)
        give = self._radial(odds(beyond, 0 * beyond), odds(beyond, threshold + 0 * beyond))
        return Metric(self._frame(direction), give)

    def support(self, u: Array) -> tuple[Array, Numeric]:
        return jnp.zeros_like(u), 0.0

    def recession(self, dt: Array) -> tuple[Array, Numeric]:
        return jnp.zeros_like(dt), self.h(dt)


class Ball(_Lorentz):
    needs_contact = True

    def give(self, plus: Array, minus: Array, tangential: Array) -> Array:
        return self._radial(2 / (1 / plus + 1 / minus), tangential)

    def extremes(self, scaling: _NesterovTodd, du: Array, target: Element) -> tuple[Array, Array]:
        along, rise = self.tails.last(du), target.head - scaling.pair.z.head
        factor = 1 / (_HALF * (scaling.plus + scaling.minus))
        return factor * (scaling.minus * along - rise), -factor * (scaling.plus * along + rise)

    def push(self, scaling: _NesterovTodd, target: Element) -> Array:
        share = (scaling.plus - scaling.minus) / (scaling.plus + scaling.minus)
        return target.tail - share * (target.head - scaling.pair.z.head) * scaling.direction

    def centred(self, t: Array, reach: Array, mu: Array) -> Pair:
        radius = jnp.maximum(vars(self.h)["radius"], epsilon(t) * reach)  # 0 has no interior
        return self._on_axis(mu / radius, radius)

    def tangent(self, v: Array, step: Array) -> Metric:
        (length, direction), radius = self.tails.polar(v), vars(self.h)["radius"]
        beyond = jnp.maximum(length - radius, 0)
        tangential = odds(radius + 0 * beyond, beyond)
        give = self._radial(jnp.where(beyond > 0, 0, tangential), tangential)
        return Metric(self._frame(direction), give)

    def support(self, u: Array) -> tuple[Array, Numeric]:
        return u, vars(self.h)["radius"] * norm(u)

    def recession(self, dt: Array) -> tuple[PyTree, Numeric]:
        return dt, 0.0
