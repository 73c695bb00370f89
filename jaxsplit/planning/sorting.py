"""Sort a sum's terms by what a method can do with each, and merge those that make one."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxsplit.core.inputs import PyTree
from jaxsplit.core.pytree import fields, nodes
from jaxsplit.functions.base import Function, field_shapes
from jaxsplit.functions.losses import Huber
from jaxsplit.functions.separable import Separable, SquaredDistance, Zero
from jaxsplit.functions.sums import terms_of
from jaxsplit.operators.base import Operator
from jaxsplit.operators.dense import Matrix
from jaxsplit.planning import blocks, merging
from jaxsplit.planning.recipes import Part, made


class Parts(NamedTuple):
    quadratics: list[Part]  # with a diagonal Hessian, which a prox can take up
    smooth: list[Part]  # the other smooth ones
    direct: list[Part]  # with a prox, of x itself
    mapped: list[tuple[Part, Operator]]  # with a prox, of an operator's image

    def all_smooth(self) -> Part:
        return merging.total([*self.smooth, *self.quadratics])

    def with_one_prox(self) -> Part | None:
        """All but the mapped ones as one function, if they merge."""
        part, *others = self.direct or [made(Zero)]
        fits = not (others or self.smooth) and merging.can_fold(part, self.quadratics)
        return merging.folded(part, self.quadratics) if fits else None

    def as_one(self) -> Part | None:
        return self.with_one_prox() if self.direct else self.all_smooth()


def by_block(model: Function) -> tuple[list[Part], dict[str, list[Part]]]:
    """The terms that touch several blocks or all of x, and those of each block alone."""
    terms = (made(merging.as_term, Part(h, index)) for index, h in enumerate(terms_of(model)))
    found: dict[PyTree, list[Part]] = {}
    for part in sorted(terms, key=_rank):
        found.setdefault(blocks.name_of(part.h), []).append(part)
    return found.pop(None, []), dict(sorted(found.items()))


def by_kind(model: Function, losses_as_rows: bool) -> Parts:
    """Each block's terms merge among themselves, and the blocks' last proxes make one."""
    shared, own = by_block(model)
    found = _of_one_argument([made(blocks.with_matrix, part) for part in shared], losses_as_rows)
    on_blocks: dict[str, Part] = {}
    written = {term.position: term for terms in own.values() for term in terms}
    for name, terms in own.items():
        parts = of_one_block(terms, losses_as_rows or bool(found.mapped))
        for kind, of_block in zip(found[:2], parts[:2], strict=True):
            kind.extend(made(blocks.smooth_on_x, h, written[h.position]) for h in of_block)
        rows = [*parts.mapped, *((h, None) for h in parts.direct[:-1])]
        found.mapped.extend((h, blocks.operator_on_x(K, terms[0].h)) for h, K in rows)
        if parts.direct:
            on_blocks[name] = parts.direct[-1]
    if not on_blocks:
        return found
    like = written[next(iter(on_blocks.values())).position]
    each = [on_blocks.get(name, made(Zero)) for name in blocks.all_names(like.h)]
    has_matrix = any(isinstance(node, Matrix) for node in nodes(model))
    is_entrywise = has_matrix and all(isinstance(part.h, Separable) for part in each)
    joined = made(blocks.entrywise_sum if is_entrywise else blocks.block_sum, like, *each)
    return found._replace(direct=merging.merged([*found.direct, joined]))


def of_one_block(terms: list[Part], losses_as_rows: bool) -> Parts:
    return _of_one_argument([made(blocks.of_block, part) for part in terms], losses_as_rows)


def _of_one_argument(terms: list[Part], losses_as_rows: bool) -> Parts:
    kept = [part for part in terms if not isinstance(part.h.h, Zero)]
    rough = [part.h.A for part in kept if not part.h.smooth]
    losses_as_rows |= any(A is not None and not A.is_unitary for A in rough)
    _, smooth, direct, mapped = Parts([], [], [], [])
    for part in kept:
        h, A = part.h.h, part.h.A
        if not h.smooth and not h.has_prox:
            raise TypeError(f"{part.h!r} has neither a gradient nor a prox")
        if A is None:
            (smooth if h.smooth else direct).append(made(merging.shifted, part))
        elif type(h) is SquaredDistance and A.out_shape is not None:
            smooth.append(made(merging.least_squares, part))
        elif isinstance(h, Huber) and A.out_shape is not None and not losses_as_rows:
            smooth.append(made(merging.residual_loss, part))
        elif h.smooth and not isinstance(h, Huber):
            smooth.append(part)
        elif A.is_unitary and h.convex and not h.smooth and len(rough) == 1:
            direct.append(made(merging.in_basis, part))
        else:
            mapped.append((made(merging.shifted, part), A))
    quadratics = [part for part in smooth if merging.is_diagonal_quadratic(part.h)]
    others = [part for part in smooth if not merging.is_diagonal_quadratic(part.h)]
    return Parts(quadratics, merging.with_fits_stacked(others), merging.merged(direct), mapped)


def _rank(part: Part) -> PyTree:
    """By names and shapes, and not by how an operator is spelled. Ties keep their written order."""
    term = part.h
    functions = [node for node in nodes(term.h) if isinstance(node, Function)]
    modes = (
        getattr(h, f.name) for h in functions for f in fields(type(h)) if "static" in f.metadata
    )
    return (
        [type(h).__name__ for h in functions],
        () if term.A is None else (1, *(term.A.out_shape or ())),
        [str(mode) for mode in modes if isinstance(mode, int | str | None)],
        [shape for h in functions for shape in field_shapes(h).values()],
        () if term.b is None else (1, *jnp.shape(term.b)),
    )
