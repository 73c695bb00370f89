"""Turn a sum of terms into one of the problems, from its structure alone."""

from typing import NamedTuple, cast

import jax.numpy as jnp

from jaxsplit.core.closures import Closure
from jaxsplit.core.inputs import PyTree, Shape
from jaxsplit.core.pytree import fields, nodes
from jaxsplit.functions.affine import Equal
from jaxsplit.functions.base import Function, field_shapes
from jaxsplit.functions.fits import as_fit
from jaxsplit.functions.losses import Huber
from jaxsplit.functions.ordered import Simplex
from jaxsplit.functions.separable import Box, Separable, SquaredDistance, Zero
from jaxsplit.functions.shapes import argument_shape
from jaxsplit.functions.smooth import Smooth
from jaxsplit.functions.structured import SeparableSum
from jaxsplit.functions.sums import Model, Term, terms_of
from jaxsplit.operators.base import Operator
from jaxsplit.operators.build import Stack, join_flat
from jaxsplit.operators.dense import Matrix
from jaxsplit.operators.diagonal import Identity, Itself
from jaxsplit.planning import blocks, merging
from jaxsplit.planning.recipes import Part, Sources, made
from jaxsplit.problems.composite import Composite
from jaxsplit.problems.equality import EqualityConstrained
from jaxsplit.problems.two_block import TwoBlock


class _Parts(NamedTuple):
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


def as_composite(model: Function, losses_as_rows: bool = False) -> tuple[Composite, Sources]:
    """Gather the smooth terms, merge those whose joint prox is known, and stack the rest."""
    f, g, K = _arranged(model, _sorted(model, losses_as_rows))
    return Composite(f.h, g.h, K), Sources(terms_of(model), (("f", f.recipe), ("g", g.recipe)))


def _arranged(model: Function, parts: _Parts) -> tuple[Part, Part, Operator | None]:
    quadratics, smooth, direct, mapped = parts
    if not mapped and len(direct) <= 1:
        g = direct[0] if direct else made(Zero)
        if len(smooth) == 1 and as_fit(smooth[0].h) and isinstance(g.h, Separable):
            return smooth[0], merging.folded(g, quadratics), None  # keeps a working set
        return parts.all_smooth(), g, None

    if not (smooth or mapped) and len(direct) == 2:
        f, g = direct  # the answer is g's output, and so has its zeros and bounds
        is_piecewise = all(part.h.pieces() is not None for part in direct)
        if not is_piecewise and merging.can_fold(f, quadratics):
            return merging.folded(merging.with_units(f, g, quadratics), quadratics), g, None

    if not direct and len(mapped) == 1:
        return parts.all_smooth(), *mapped[0]
    if (shape := argument_shape(model)) is None:
        raise ValueError(f"nothing tells the shape of x in {model!r}; pass start=jnp.zeros(shape)")
    functions, operators = zip(*mapped, *((part, Itself(shape)) for part in direct), strict=True)
    if not any(K.in_shape for K in operators):
        operators = tuple(K @ Identity(shape) for K in operators)
    return parts.all_smooth(), made(_side_by_side, *functions), Stack(operators)


def _side_by_side(*functions: Function) -> Function:
    return SeparableSum(functions)


def as_equality_constrained(model: Function) -> tuple[EqualityConstrained, Sources]:
    parts = _sorted(model, losses_as_rows=False)
    f = parts.as_one()
    if f is None or {type(part.h) for part, _ in parts.mapped} != {Equal}:
        raise TypeError(
            "this method needs smooth terms or one with a prox, plus Equal().of(A, b); "
            f"for {model!r} use ADMM, or leave out method"
        )
    operators = [K for _, K in parts.mapped]
    targets = [
        jnp.broadcast_to(part.h.value, K.out_shape or jnp.shape(part.h.value))
        for part, K in parts.mapped
    ]
    A, b = (Stack(operators), join_flat(targets)) if targets[1:] else (operators[0], targets[0])
    return EqualityConstrained(f.h, A, b), Sources(terms_of(model), (("f", f.recipe),))


def with_joint_prox(model: Function) -> Function | None:
    """The sum as one function with a prox, if its terms merge."""
    parts = _sorted(model, losses_as_rows=False)
    return None if parts.mapped or (part := parts.with_one_prox()) is None else part.h


def with_simplex_rows(model: Function) -> Function | None:
    """The sum with each simplex as equations and bounds, if it shares x with another prox."""
    terms = terms_of(model)
    simplices = [h for h in terms if isinstance(h, Simplex)]
    if not simplices or sum(not h.smooth for h in terms) < 2:
        return None
    if (shape := argument_shape(model)) is None:
        return None
    rest = [h for h in terms if not isinstance(h, Simplex)]
    equations = [Equal(h.total).of(h.totals(shape)) for h in simplices]
    return Model((*equations, Box(0.0, jnp.inf), *rest))


def with_shape(model: Function, shape: Shape) -> Function:
    """The model, told x's shape by a term that adds nothing, if no other tells it."""
    return Term(Zero(), Identity(shape)) + model if argument_shape(model) is None else model


def with_shape_kept(problem: Composite, model: Function) -> Composite:
    """The problem, told x's shape by K if only an identity or a zero term had told it."""
    if (shape := model.shape) is None or problem.f.shape or problem.K and problem.K.in_shape:
        return problem
    if argument_shape(problem.f, problem.g) == shape:
        return problem
    return problem.replace(K=Identity(shape) if problem.K is None else problem.K @ Identity(shape))


def as_two_block(model: Function) -> tuple[TwoBlock, Sources] | None:
    """If it has two blocks, each with one function, that only an equation and smooth terms join."""
    shared, own = _by_block(model)
    equations = [part.h for part in shared if isinstance(part.h.h, Equal) and blocks.row_of(part.h)]
    smooth = tuple(part.h for part in shared if part.h.smooth)
    if len(equations) != 1 or len(shared) > 1 + len(smooth):
        return None
    row, parts = equations[0].A, []
    for name in row.names:
        found = _sorted_on_block(own.get(name, []), losses_as_rows=False)
        parts.append(None if found.mapped else found.as_one())
    if len(row.blocks) != 2 or None in parts or not all(isinstance(h.h, Smooth) for h in smooth):
        return None
    (f, g), is_swapped = cast(list[Part], parts), row.names[0] != row.blocks[0][0]
    coupling = Closure((Model(smooth),), {}, _COUPLINGS[is_swapped]) if smooth else None
    target = cast(Equal, merging.shifted(equations[0])).value
    target = jnp.broadcast_to(target, row.out_shape) if jnp.ndim(target) else target
    A, B = row.operators
    problem = TwoBlock(f.h, g.h, A, B, target, coupling, joining=(-1) ** is_swapped)
    return problem, Sources(terms_of(model), (("f", f.recipe), ("g", g.recipe)))


_COUPLINGS = (lambda h, x, y: h(join_flat([x, y]))), (lambda h, x, y: h(join_flat([y, x])))


def _by_block(model: Function) -> tuple[list[Part], dict[str, list[Part]]]:
    """The terms that touch several blocks or all of x, and those of each block alone."""
    terms = (made(merging.as_term, Part(h, index)) for index, h in enumerate(terms_of(model)))
    found: dict[PyTree, list[Part]] = {}
    for part in sorted(terms, key=_rank):
        found.setdefault(blocks.name_of(part.h), []).append(part)
    return found.pop(None, []), dict(sorted(found.items()))


def _sorted(model: Function, losses_as_rows: bool) -> _Parts:
    shared, own = _by_block(model)
    found = _by_kind([made(blocks.with_matrix, part) for part in shared], losses_as_rows)
    on_blocks: dict[str, Part] = {}
    written = {term.position: term for terms in own.values() for term in terms}
    for name, terms in own.items():
        parts = _sorted_on_block(terms, losses_as_rows or bool(found.mapped))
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


def _sorted_on_block(terms: list[Part], losses_as_rows: bool) -> _Parts:
    return _by_kind([made(blocks.of_block, part) for part in terms], losses_as_rows)


def _by_kind(terms: list[Part], losses_as_rows: bool) -> _Parts:
    kept = [part for part in terms if not isinstance(part.h.h, Zero)]
    rough = [part.h.A for part in kept if not part.h.smooth]
    losses_as_rows |= any(A is not None and not A.is_unitary for A in rough)
    _, smooth, direct, mapped = _Parts([], [], [], [])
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
    return _Parts(quadratics, merging.with_fits_stacked(others), merging.merged(direct), mapped)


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
