"""A problem as one smooth function of a vector z, plus pieces and cones of affine maps of z."""

import typing
from collections.abc import Callable, Iterable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsplit.conic.cones.base import ConeTerm
from jaxsplit.conic.cones.product import Cones, cone_of
from jaxsplit.core.inputs import Numeric, PyTree, Shape
from jaxsplit.core.numerics import real_scalar
from jaxsplit.core.pytree import Node, static
from jaxsplit.functions.base import Function, is_quadratic
from jaxsplit.functions.derived import Plus, summands
from jaxsplit.functions.forms import Piece
from jaxsplit.functions.named import BlockSum
from jaxsplit.functions.separable import Box, Separable
from jaxsplit.functions.structured import SeparableSum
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
    """h(K(z) − offset), for an h that is made of pieces or is a cone."""

    h: Separable | ConeTerm
    K: Operator
    offset: Numeric = 0.0
    is_entrywise: bool = False  # whether each row has one entry


class Piecewise(Node):
    smooth: list[Smoothly]
    terms: list[tuple[Separable | ConeTerm, Operator, Numeric]]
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
        factor, rows = None, second and _eliminated(second[0][0], A, parts.target, shapes.dual)
        if rows:
            factor = multiple_of_identity(second[0][1])
        blocks = parts.blocks if factor is None else parts.blocks[:1]
        selects = selections([shape for shape in shapes[: len(blocks)] if shape is not None])
        smooth: list[Smoothly] = []
        segments: list[tuple[str, Segment]] = []

        for name, (h, _), select in zip("xy", blocks, selects, strict=False):
            if h.smooth:
                smooth += [Smoothly(term, select) for term in summands(h)]
                continue
            while isinstance(h, Plus) and not isinstance(h, Separable):
                smooth.append(Smoothly(h.extra, select))
                h = h.h
            if (own := _rough(h, select.out_shape or ())) is None:
                return None
            segments.append((name, Segment(own, select, 0.0, isinstance(own, Separable))))
        if factor is None:
            first, *others = (
                after(K, select) for (_, K), select in zip(blocks, selects, strict=True)
            )
            segments.append(("dual", Segment(Box(0.0, 0.0), sum(others, first), parts.target)))
        else:
            for own, K, target, is_entrywise in rows or []:
                K = after(K if parts.is_plain else (-1 / factor) * K, selects[0])
                segments.append(("y", Segment(own, K, -target / factor, is_entrywise)))
        owners, found = zip(*segments, strict=True)
        flags = tuple(segment.is_entrywise for segment in found)
        return cls(smooth, [s[:3] for s in found], factor, problem.layout, shapes, flags, owners)

    @property
    def K(self) -> Stack:
        return Stack([K for _, K, _ in self.terms])

    @property
    def cones(self) -> Cones:
        return Cones.among([h for h, _, _ in self.terms], self.K.shapes)

    @property
    def is_quadratic(self) -> bool:
        return all(is_quadratic(h) for h, _ in self.smooth)

    def value(self, z: Array) -> Array:
        return sum((h(select(z)) for h, select in self.smooth), real_scalar(0, z))

    def gradient(self, z: Array) -> Array:
        parts = (select.adjoint(h.gradient(select(z))) for h, select in self.smooth)
        return sum(parts, jnp.zeros_like(z))

    def hessian(self, z: Array, v: Array) -> Array:
        parts = (S.adjoint(h.hessian_product(S(z), S(v))) for h, S in self.smooth)
        return sum(parts, jnp.zeros_like(z))

    def curvatures(self, z: Array) -> Array:
        parts = (S.adjoint(h.hessian_diagonal(S(z)) * S(jnp.ones_like(z))) for h, S in self.smooth)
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

        def own(h: Separable | ConeTerm, rows: Array) -> list[Piece]:
            return [h.piece(rows)] if isinstance(h, ConeTerm) else h.pieces() or []

        rows = split_flat(self.offsets(like), self.K.shapes)
        count = max(1, *map(len, map(own, (h for h, _, _ in self.terms), rows)))

        def padded(h: Separable | ConeTerm, rows: Array) -> list[Piece]:
            found = own(h, rows)
            found += [Piece(0.0, 0.0)] * (count - len(found))
            return jax.tree.map(lambda leaf: jnp.full_like(rows, leaf), found)

        return jax.tree.map(lambda *slots: jnp.stack(slots), *self.each(padded, self.offsets(like)))

    def lifted(self, point: Point) -> tuple[Array, Array, Array]:
        """z, and each row's argument and multiplier."""
        x, y, dual = point
        z = join_flat([x] if y is None or self.factor is not None else [x, y])
        own = {"x": (x, 0 * x), "dual": (0 * dual, dual)}
        if y is not None:
            own["y"] = y, 0 * y if self.factor is None else -self.factor * dual
        rows = [own[name] for name in dict.fromkeys(self.owners)]
        arguments, multipliers = (join_flat([row[part] for row in rows]) for part in (0, 1))
        return z, arguments, self._with_blocks_multipliers(z, multipliers)

    def _with_blocks_multipliers(self, z: Array, multipliers: Array) -> Array:
        """A term on a block itself takes up all the slope that the other terms leave."""
        names = ("x", "y") if self.factor is None else ("x",)
        is_lacking = [owner in names for owner in self.owners]
        if not any(is_lacking):
            return multipliers
        left = -self.gradient(z) - self.K.adjoint(multipliers)
        parts = zip(
            is_lacking, self.K.operators, split_flat(multipliers, self.K.shapes), strict=True
        )
        return join_flat([K(left) if lacks else own for lacks, K, own in parts])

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


def _rough(h: Function, shape: Shape) -> Separable | ConeTerm | None:
    is_pieces = isinstance(h, Separable) and h.pieces() is not None
    return typing.cast(Separable, h) if is_pieces else cone_of(h, shape)


def _eliminated(g: Function, A: Operator, c: Numeric, shape: Shape) -> list[Segment] | None:
    """Each term of g, with its rows of A and c. None if one is neither pieces nor a cone."""
    parts: Iterable[tuple[Function, Operator, Numeric, Shape]] = [(g, A, c, shape)]
    if isinstance(g, SeparableSum) and isinstance(A, Stack):
        targets = split_flat(jnp.asarray(c), A.shapes) if jnp.ndim(c) else [c] * len(A.shapes)
        parts = zip(g.functions, A.operators, targets, A.shapes, strict=True)
    found = []
    for h, K, target, own in parts:
        is_diagonal, terms = K.spectrum(Basis.ENTRIES) is not None, [(h, K, own)]
        if isinstance(h, BlockSum) and h.shapes:
            each = zip(h.functions, selections(h.shapes), h.shapes, strict=True)
            terms = [(part, select @ K, block) for part, select, block in each]
        for part, rows, block in terms:
            if (term := _rough(part, block)) is None:
                return None
            found.append(Segment(term, rows, target, is_diagonal and isinstance(term, Separable)))
    return found
