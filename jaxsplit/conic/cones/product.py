"""Which terms are cones, and all those of a problem side by side."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsplit.conic.cones.base import ConeTerm
from jaxsplit.conic.cones.nonsymmetric import Exponential, Power
from jaxsplit.conic.cones.second_order import Ball, Groups, Norms, SecondOrder
from jaxsplit.conic.cones.semidefinite import Semidefinite
from jaxsplit.core.inputs import Numeric, PyTree, Shape
from jaxsplit.core.pytree import Node, static
from jaxsplit.functions.base import Function
from jaxsplit.functions.cones import ExponentialCone, PowerCone, SecondOrderCone
from jaxsplit.functions.groups import Grouped, GroupL1, L2Norm
from jaxsplit.functions.spectral import PSD
from jaxsplit.functions.structured import L2Ball
from jaxsplit.functions.transformed import Transformed
from jaxsplit.operators.base import Operator, size_of

T = TypeVar("T")
_KINDS: dict[type[Function], type[ConeTerm]] = {
    SecondOrderCone: SecondOrder,
    GroupL1: Groups,
    L2Norm: Norms,
    L2Ball: Ball,
    PSD: Semidefinite,
    ExponentialCone: Exponential,
    PowerCone: Power,
}


@functools.partial(jax.jit, static_argnums=1)  # so that each kind and shape is traced once
def _check_shape(h: Function, shape: Shape) -> None:
    h.prox(jnp.zeros(shape), 1.0)


def cone_of(h: Function, shape: Shape, center: Numeric = 0.0) -> ConeTerm | None:
    """None for a function that is no cone. It raises if h does not take that shape."""
    if isinstance(h, Transformed):
        if (inside := cone_of(h.h, shape)) is None:
            return None
        own = inside.h.in_units(jnp.asarray(h.unit))
        own = own.replace(weight=h.factor * own.weight) if isinstance(own, Grouped) else own
        return inside.replace(h=own, center=(inside.center + h.shift) / h.unit)
    kind = next((kind for base, kind in _KINDS.items() if isinstance(h, base)), None)
    if kind is None:
        return None
    _check_shape.trace(h, shape)
    cone = kind(h, center, shape)
    return None if kind is SecondOrder and cone.length < 2 else cone


class Cones(Node):
    """Arrays of rows have them on the last axis. With an axis of pieces, cones use the first."""

    cones: tuple[ConeTerm, ...]
    starts: tuple[int, ...] = static()

    @classmethod
    def among(cls, terms: Sequence[object], shapes: Sequence[Shape]) -> Self:
        starts = itertools.accumulate(map(size_of, shapes), initial=0)
        found = [(h, at) for h, at in zip(terms, starts, strict=False) if isinstance(h, ConeTerm)]
        return cls(tuple(h for h, _ in found), tuple(at for _, at in found))

    def __iter__(self) -> Iterator[ConeTerm]:
        return iter(self.cones)

    def __len__(self) -> int:
        return len(self.cones)

    def _spans(self) -> Iterator[tuple[int, int]]:
        return ((at, at + size_of(cone.shape)) for at, cone in zip(self.starts, self, strict=True))

    def of(self, rows: Array) -> list[Array]:
        """Each cone's own."""
        each = zip(self, self._spans(), strict=True)
        return [(rows[0] if rows.ndim > 1 else rows)[a:b].reshape(c.shape) for c, (a, b) in each]

    def put(self, rows: Array, parts: Sequence[Numeric]) -> Array:
        """The rows with each cone's own replaced."""
        if not self.cones:
            return rows
        if rows.ndim > 1:
            return jnp.concatenate([self.put(rows[0], parts)[None], rows[1:]])
        found, last = [], 0
        for cone, part, (start, end) in zip(self, parts, self._spans(), strict=True):
            found += [rows[last:start], jnp.full(cone.shape, part, rows.dtype).ravel()]
            last = end
        return jnp.concatenate([*found, rows[last:]])

    def each(self, fn: Callable[..., T], *rows: Array) -> list[T]:
        """`fn(cone, *its rows)`."""
        return list(map(fn, self, *map(self.of, rows)))

    def changed(self, fn: Callable[[ConeTerm, Array], PyTree], rows: Array) -> Array:
        return self.put(rows, self.each(fn, rows))

    def in_units(self, units: Array) -> Self:
        return self.replace(cones=tuple(self.each(lambda cone, unit: cone.in_units(unit), units)))


class Rotation(Operator):
    """Each cone's rows in its frame, and the others as they are."""

    cones: Cones
    frames: list[Operator]

    in_shape = out_shape = None

    def _takes(self, given: Shape, shape: Shape) -> bool:
        return True

    def _forward(self, x: Array) -> Array:
        parts = zip(self.frames, self.cones.of(x), strict=True)
        return self.cones.put(x, [frame(part) for frame, part in parts])

    def _backward(self, y: Array) -> Array:
        parts = zip(self.frames, self.cones.of(y), strict=True)
        return self.cones.put(y, [frame.adjoint(part) for frame, part in parts])
