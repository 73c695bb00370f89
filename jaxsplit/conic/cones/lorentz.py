"""The algebra of second-order cones, and the scaling of Nesterov and Todd (Vandenberghe, 2010)."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsplit.conic.cones.base import ConeScaling, ConeTerm, Metric, Pair
from jaxsplit.conic.cones.sparse_frame import SparseFrame
from jaxsplit.core.inputs import Numeric, Shape
from jaxsplit.core.numerics import add_scaled, divide, scale, sqrt
from jaxsplit.core.pytree import Node, static
from jaxsplit.functions.groups import Grouped, L2Norm
from jaxsplit.linear.sparse.mixing import Pattern
from jaxsplit.operators.base import Operator, size_of

HALF = 0.5**0.5
_SHORT = 8  # rows that a sparse factor mixes outright: more would fill it, where a link does not


class Element(NamedTuple):
    head: Array  # of each cone
    tail: Array


class Tails(Node):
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

    cone: "Lorentz"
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


class NesterovTodd(ConeScaling):
    """G = W², where W is √tangential times the hyperbolic rotation to w."""

    cone: "Lorentz"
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
            tail = tails.with_last(HALF * (plus - minus), rest)
            return Element(HALF * (plus + minus), frame.reflected(frame.signs * tail))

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


class Lorentz(ConeTerm):
    """As written here, the rows hold one cone's tail alone."""

    @property
    def tails(self) -> Tails:
        return Tails(L2Norm(), self.shape)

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

    def extremes(self, scaling: NesterovTodd, du: Array, target: Element) -> tuple[Array, Array]:
        """The whole du along (1, ±direction), from its rows in the frame."""
        raise NotImplementedError

    def push(self, scaling: NesterovTodd, target: Element) -> Array:
        return self.rows(target)

    def frame(self, direction: Array) -> _Frame:
        tails = self.tails
        last = tails.last(direction)
        sign = jnp.where(last < 0, -1, jnp.ones_like(last))
        normal = tails.times(lax.rsqrt(1 + sign * last), direction + tails.with_last(sign, 0))
        return _Frame(self, normal, tails.with_last(-sign, 1))

    def radial(self, radial: Array, tangential: Array) -> Array:
        return self.tails.with_last(
            radial, self.tails.groups.spread(tangential, self.tails.is_last)
        )

    def on_axis(self, s: Array, z: Array) -> Pair:
        zeros = jnp.zeros_like(s, shape=self.tails.shape)
        heads = self.tails.groups.reduced(zeros)
        return Pair(Element(heads + s, zeros), Element(heads + z, zeros))

    @property
    def degree(self) -> int:
        return size_of(self.shape) // self.length

    def scaling(self, pair: Pair, floor: Array) -> ConeScaling:
        tails = self.tails
        (of_s, s), (of_z, z) = map(tails.normalized, pair)
        factor = lax.rsqrt(2 + 2 * jnp.maximum(s.head * z.head + tails.dot(s.tail, z.tail), 1))
        length, direction = tails.polar(tail := tails.times(factor, z.tail - s.tail))
        w, middle = Element(jnp.sqrt(1 + length**2), tail), of_z / of_s
        values = middle * (w.head + length) ** 2, middle / (w.head + length) ** 2, middle
        metric = Metric(self.frame(direction), self.give(*values))
        return NesterovTodd(pair, metric, self, w, direction, *values)

    def partners(self, index: np.ndarray) -> np.ndarray:
        """The row that `mixed` mixes each with."""
        return index

    @property
    def sparse_frame(self) -> SparseFrame:
        return self.linked_frame() if self.length > _SHORT else super().sparse_frame

    def linked_frame(self, labels: Array | None = None) -> SparseFrame:
        return _LinkedFrame(self.shape, self.axes, self.length, self, labels)


@dataclasses.dataclass(frozen=True)
class _LinkedFrame(SparseFrame):
    """The rows stay as sparse as they are, and a link holds each cone's normalᵀt."""

    cone: Lorentz
    labels: Array | None  # each row's cone, if they do not lie along axes

    @property
    def size(self) -> int:
        return 4 * size_of(self.shape)

    def pattern(self) -> Pattern:
        size, count = size_of(self.shape), self.cone.degree
        index, owners = np.arange(size), np.zeros(size, int)
        if self.labels is None:
            owners[self.by_cone(index.reshape(self.shape))] = np.arange(count)
        else:
            owners = np.repeat(np.asarray(self.labels).ravel(), size // self.labels.size)
        partners = self.cone.partners(index.reshape(self.shape)).ravel()
        links = size + np.arange(count)
        rows = np.r_[index, index, index, size + owners, links]
        return Pattern(rows, np.r_[index, partners, size + owners, index, links], size, count)

    def entries(self, frame: Operator, like: Array) -> Array:
        assert isinstance(frame, _Frame)
        cone = self.cone
        zero = cone.element(jnp.zeros_like(like, shape=self.shape))
        of_heads = cone.mixed(Element(zero.head + 1, zero.tail))
        of_tails = cone.mixed(Element(zero.head, frame.signs))
        is_tail = cone.rows(Element(zero.head, jnp.ones_like(frame.signs))) > 0
        parts = (
            jnp.where(is_tail, of_tails, of_heads),
            jnp.where(is_tail, of_heads, of_tails),
            -cone.mixed(Element(zero.head, frame.signs * frame.normal)),
            cone.rows(Element(zero.head, frame.normal)),
            jnp.full_like(like, -1, shape=cone.degree),
        )
        return jnp.concatenate([part.ravel() for part in parts])

    def link_weights(self, weights: Array) -> Array:
        head, tail = self.cone.element(weights)
        return jnp.maximum(head, self.cone.tails.groups.reduced(tail, largest=True)).ravel()
