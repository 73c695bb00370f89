"""The shape of each named block, from the terms that touch it."""

from collections.abc import Iterator

import numpy as np

from jaxsplit.core.inputs import PyTree, Shape
from jaxsplit.core.pytree import nodes
from jaxsplit.functions.shapes import argument_shape
from jaxsplit.functions.smooth import LinearModel
from jaxsplit.functions.sums import Term
from jaxsplit.operators.base import Product
from jaxsplit.operators.dense import Matrix
from jaxsplit.operators.diagonal import Identity
from jaxsplit.operators.named import BlockRow
from jaxsplit.problems.composite import Composite
from jaxsplit.problems.equality import EqualityConstrained


def named_rows(problem: PyTree) -> list[BlockRow]:
    """Those that have yet to be laid out."""
    return [A for A in nodes(problem) if isinstance(A, BlockRow) and A.blocks is None]


def block_shapes(problem: PyTree, given: dict[str, Shape]) -> dict[str, Shape]:
    """A shape that is given or demanded goes before one that parameters only broadcast to."""
    rows, shapes = named_rows(problem), dict(given)
    images = list(_images(problem))
    parts: list[PyTree] = [item for row in rows for item in row.items() if item[1].in_shape]
    firm = [(name, A.in_shape) for name, A in parts if not _may_widen(A)]
    firm += [pair for row, shape, is_firm in images if is_firm for pair in _through(row, shape)]
    loose = [(name, A.in_shape) for name, A in parts]
    loose += [pair for row, shape, _ in images for pair in _through(row, shape)]
    rows_of = {name: A.in_shape[:1] for name, A in parts}
    loose = [(name, shape) for name, shape in loose if rows_of.get(name) in (None, shape[:1])]
    for found in (firm, sorted(loose, key=lambda pair: (-len(pair[1]), -np.prod(pair[1])))):
        for name, shape in found:
            shapes.setdefault(name, shape)
        for row in rows * len(rows):  # blocks that are added as they are have one shape
            alike = [name for name, _ in _through(row, (1,))]
            if known := [shapes[name] for name in alike if name in shapes]:
                shapes = dict.fromkeys(alike, known[0]) | shapes
    for name in (name for row in rows for name in row.names if name not in shapes):
        raise ValueError(
            f"nothing tells the shape of block {name!r}; check its spelling, or pass "
            f"start={{{name!r}: jnp.zeros(shape)}}"
        )
    return shapes


def _may_widen(A: object) -> bool:
    """A matrix may act on all columns of its block."""
    return isinstance(A, Matrix) and len(A.in_shape) == 1


def _through(row: BlockRow, image: Shape | None) -> list[tuple[str, Shape]]:
    """The blocks that have the shape of its image."""
    return [(name, image) for name, A in row.items() if image and A.in_shape is None]


def _images(problem: PyTree) -> Iterator[tuple[BlockRow, Shape | None, bool]]:
    """What each row's reader says of its image, and whether it takes no other shape."""
    for row in named_rows(problem):
        yield row, row.out_shape, not all(_may_widen(A) for A in row.operators if A.out_shape)
    for node in nodes(problem):
        match node:
            case Term(A=BlockRow() as row):
                yield row, argument_shape(node.replace(A=None)), node.h.shape is not None
            case LinearModel(A=BlockRow() as row):
                yield row, node.replace(A=Identity()).shape, True
            case Product(right=BlockRow() as row):
                yield row, node.left.in_shape, not _may_widen(node.left)
            case Composite(K=BlockRow() as row):
                yield row, argument_shape(node.g), False
            case EqualityConstrained(A=BlockRow() as row):
                yield row, np.shape(node.b), True
