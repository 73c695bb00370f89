"""A problem as one smooth function of a vector z, plus separable terms of affine maps of z."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsplit.core.inputs import Numeric, PyTree, Shape
from jaxsplit.core.numerics import real_scalar
from jaxsplit.core.pytree import Node, static
from jaxsplit.functions import traits
from jaxsplit.functions.base import Function
from jaxsplit.functions.derived import summands
from jaxsplit.functions.separable import Box, Separable
from jaxsplit.functions.structured import SeparableSum
from jaxsplit.functions.traits import Piece
from jaxsplit.linear.sparse.layout import Layout
from jaxsplit.operators.base import Basis, Operator, multiple_of_identity
from jaxsplit.operators.build import Stack, join_flat, split_flat
from jaxsplit.operators.diagonal import Identity, selections
from jaxsplit.problems.base import Problem
from jaxsplit.problems.starting import Shapes
from jaxsplit.problems.state import Point


class Smoothly(NamedTuple):
    """h(select(z)), for a smooth h."""

    h: Function
    select: Operator


class Segment(NamedTuple):
    """h(K(z) − offset), for an h that is made of pieces."""

    h: Separable
    K: Operator
    offset: Numeric = 0.0
    is_entrywise: bool = False  # whether each row has one entry


class Piecewise(Node):
    smooth: list[Smoothly]
    terms: list[tuple[Separable, Operator, Numeric]]
    factor: Numeric | None  # B, where y has been eliminated from Ax + By = c
    layout: Layout | None
    shapes: Shapes = static()
    is_entrywise: tuple[bool, ...] = static()
    owners: tuple[str, ...] = static()  # which of x, y and dual each term's rows stand for

    @classmethod
    def of(cls, problem: Problem, x_shape: Shape | None = None) -> Self | None:
        """None if the problem does not have this form."""
        shapes, parts = problem.shapes(x_shape), problem.linear_parts()
        if shapes is None or parts is None or problem.is_complex:
            return None
        (f, A), *second = parts.blocks
        factor = None
        if second and _pieces_of(second[0][0]) is not None:
            factor = multiple_of_identity(second[0][1])
        blocks = parts.blocks if factor is None else parts.blocks[:1]
        selects = selections([shape for shape in shapes[: len(blocks)] if shape is not None])
        smooth: list[Smoothly] = []
        segments: list[tuple[str, Segment]] = []

        for name, (h, _), select in zip("xy", blocks, selects, strict=False):
            if h.smooth:
                smooth += [Smoothly(term, select) for term in summands(h)]
            elif isinstance(h, Separable) and traits.pieces(h) is not None:
                segments.append((name, Segment(h, select, is_entrywise=True)))
            else:
                return None
        if factor is None:
            first, *others = (
                after(K, select) for (_, K), select in zip(blocks, selects, strict=True)
            )
            segments.append(("dual", Segment(Box(0.0, 0.0), sum(others, first), parts.target)))
        else:
            for h, K, target in _eliminated(second[0][0], A, parts.target):
                is_entrywise = K.spectrum(Basis.ENTRIES) is not None
                K = after(K if parts.is_plain else (-1 / factor) * K, selects[0])
                segments.append(("y", Segment(h, K, -target / factor, is_entrywise)))
        owners, found = zip(*segments, strict=True)
        flags = tuple(segment.is_entrywise for segment in found)
        return cls(smooth, [s[:3] for s in found], factor, problem.layout, shapes, flags, owners)

    @property
    def K(self) -> Stack:
        return Stack([K for _, K, _ in self.terms])

    @property
    def is_quadratic(self) -> bool:
        return all(traits.is_quadratic(h) for h, _ in self.smooth)

    def value(self, z: Array) -> Array:
        return sum((h(select(z)) for h, select in self.smooth), real_scalar(0, z))

    def gradient(self, z: Array) -> Array:
        parts = (select.adjoint(h.gradient(select(z))) for h, select in self.smooth)
        return sum(parts, jnp.zeros_like(z))

    def hessian(self, z: Array, v: Array) -> Array:
        parts = (S.adjoint(traits.hessian(h, S(z), S(v))) for h, S in self.smooth)
        return sum(parts, jnp.zeros_like(z))

    def curvatures(self, z: Array) -> Array:
        parts = (
            S.adjoint(traits.curvatures(h, S(z)) * S(jnp.ones_like(z))) for h, S in self.smooth
        )
        return sum(parts, jnp.zeros_like(z))

    def offsets(self, like: Array) -> Array:
        each = zip(self.terms, self.K.shapes, strict=True)
        return join_flat([jnp.full(shape, term[2], like.dtype) for term, shape in each])

    def each(self, fn: Callable[..., PyTree], *rows: Array) -> PyTree:
        """`fn(h, *rows)` for each term on its own rows, joined again."""
        split = zip(*(split_flat(vector, self.K.shapes) for vector in rows), strict=True)
        found = [fn(h, *own) for (h, _, _), own in zip(self.terms, split, strict=True)]
        return jax.tree.map(lambda *parts: join_flat(parts), *found)

    def pieces(self, like: Array) -> Piece:
        """On axis 0, for each row; a row with fewer has idle ones."""
        count = max(1, *(len(traits.pieces(h) or ()) for h, _, _ in self.terms))

        def padded(h: Separable, rows: Array) -> list[Piece]:
            found = traits.pieces(h) or []
            found += [Piece(0.0, 0.0)] * (count - len(found))
            return jax.tree.map(lambda leaf: jnp.full_like(rows, leaf), found)

        return jax.tree.map(lambda *slots: jnp.stack(slots), *self.each(padded, self.offsets(like)))

    def lifted(self, point: Point) -> tuple[Array, Array, Array]:
        """z, and each row's argument and multiplier; 0 for one that the point does not hold."""
        x, y, dual = point
        z = join_flat([x] if y is None or self.factor is not None else [x, y])
        own = {"x": (x, 0 * x), "dual": (0 * dual, dual)}
        if y is not None:
            own["y"] = y, 0 * y if self.factor is None else -self.factor * dual
        rows = [own[name] for name in dict.fromkeys(self.owners)]
        return z, join_flat([row[0] for row in rows]), join_flat([row[1] for row in rows])

    def point(self, z: Array, arguments: Array, multipliers: Array) -> Point:
        """The reverse of `lifted`. A block that is a term's argument is taken from there."""

        def rows_of(name: str, rows: Array, shape: Shape) -> Array:
            each = zip(self.owners, split_flat(rows, self.K.shapes), strict=True)
            return join_flat([part for owner, part in each if owner == name]).reshape(shape)

        x, y, dual = self.shapes
        blocks: PyTree = [
            *split_flat(z, [x] if y is None or self.factor is not None else [x, y]),
            None,
        ]
        for index, (name, shape) in enumerate((("x", x), ("y", y))):
            if name in self.owners and shape is not None:
                blocks[index] = rows_of(name, arguments, shape)
        if self.factor is None:
            return blocks[0], blocks[1], rows_of("dual", multipliers, dual)
        return blocks[0], blocks[1], rows_of("y", multipliers, dual) / -self.factor


def after(K: Operator, select: Operator) -> Operator:
    return K if isinstance(select, Identity) and K.in_shape else K @ select


def _pieces_of(g: Function) -> list[Separable] | None:
    parts = g.functions if isinstance(g, SeparableSum) else (g,)
    found = [h for h in parts if isinstance(h, Separable) and traits.pieces(h) is not None]
    return found if len(found) == len(parts) else None


def _eliminated(
    g: Function, A: Operator, c: Numeric
) -> Iterator[tuple[Separable, Operator, Numeric]]:
    """Each term of g, with its rows of A and c."""
    functions = _pieces_of(g) or []
    if isinstance(g, SeparableSum) and isinstance(A, Stack):
        targets = split_flat(jnp.asarray(c), A.shapes) if jnp.ndim(c) else [c] * len(functions)
        yield from zip(functions, A.operators, targets, strict=True)
    else:
        yield functions[0], A, c
