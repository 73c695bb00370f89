"""Turn a sum of terms into one of the problems, from its structure alone."""

from typing import cast

import jax.numpy as jnp
from jax import Array

from jaxsplit.core.closures import Closure, Fixed
from jaxsplit.core.inputs import Shape
from jaxsplit.functions.affine import Equal
from jaxsplit.functions.base import Function
from jaxsplit.functions.fits import as_fit
from jaxsplit.functions.ordered import Simplex
from jaxsplit.functions.separable import Box, Separable, Zero
from jaxsplit.functions.shapes import argument_shape
from jaxsplit.functions.smooth import Smooth
from jaxsplit.functions.structured import SeparableSum
from jaxsplit.functions.sums import Model, Term, terms_of
from jaxsplit.operators.base import Operator
from jaxsplit.operators.build import Stack, join_flat
from jaxsplit.operators.diagonal import Identity, Itself
from jaxsplit.operators.named import BlockRow
from jaxsplit.planning import merging
from jaxsplit.planning.recipes import Part, Sources, made
from jaxsplit.planning.sorting import Parts, by_block, by_kind, of_one_block
from jaxsplit.problems.composite import Composite
from jaxsplit.problems.equality import EqualityConstrained
from jaxsplit.problems.two_block import TwoBlock


def as_composite(
    model: Function, losses_as_rows: bool = False, keeps_penalty: bool = False
) -> tuple[Composite, Sources]:
    """Gather the smooth terms, merge those whose joint prox is known, and stack the rest."""
    f, g, K = _arranged(model, by_kind(model, losses_as_rows), keeps_penalty)
    return Composite(f.h, g.h, K), Sources(terms_of(model), (("f", f.recipe), ("g", g.recipe)))


def _arranged(
    model: Function, parts: Parts, keeps_penalty: bool
) -> tuple[Part, Part, Operator | None]:
    quadratics, smooth, direct, mapped = parts
    if not mapped and len(direct) <= 1:
        g = direct[0] if direct else made(Zero)
        is_fit = len(smooth) == 1 and as_fit(smooth[0].h) and isinstance(g.h, Separable)
        if is_fit and not keeps_penalty:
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
    parts = by_kind(model, losses_as_rows=False)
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
    parts = by_kind(model, losses_as_rows=False)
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
    shared, own = by_block(model)
    smooth = tuple(part.h for part in shared if isinstance(part.h.h, Smooth))
    match [part.h for part in shared if not isinstance(part.h.h, Smooth)]:
        case [Term(h=Equal(), A=BlockRow(operators=(A, B), blocks=(first, _)) as row) as equation]:
            sides = [of_one_block(own.get(name, []), losses_as_rows=False) for name in row.names]
        case _:
            return None
    f, g = (None if side.mapped else side.as_one() for side in sides)
    if f is None or g is None:
        return None
    joining = 1 if row.names[0] == first[0] else -1
    coupling = Closure((Model(smooth), Fixed(joining)), {}, _of_both) if smooth else None
    target = cast(Equal, merging.shifted(equation)).value
    target = jnp.broadcast_to(target, row.out_shape or ()) if jnp.ndim(target) else target
    problem = TwoBlock(f.h, g.h, A, B, target, coupling, joining=joining)
    return problem, Sources(terms_of(model), (("f", f.recipe), ("g", g.recipe)))


def _of_both(h: Function, joining: int, x: Array, y: Array) -> Array:
    return h(join_flat([x, y][::joining]))
