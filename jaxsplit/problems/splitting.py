"""Turn a sum of terms into one of the problems, from its structure alone."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core.inputs import Shape
from jaxsplit.core.numerics import positive_or
from jaxsplit.functions import traits
from jaxsplit.functions.affine import Equal, Linear
from jaxsplit.functions.base import Function
from jaxsplit.functions.derived import Plus
from jaxsplit.functions.glm import ResidualLoss
from jaxsplit.functions.groups import Grouped, SparseGroups
from jaxsplit.functions.losses import Huber
from jaxsplit.functions.merged import InBasis, tilted
from jaxsplit.functions.penalties import L1
from jaxsplit.functions.separable import Bounded, Box, Separable, SquaredDistance, Zero
from jaxsplit.functions.shapes import argument_shape
from jaxsplit.functions.smooth import LeastSquares, on_matrix
from jaxsplit.functions.spectral import NegLogDet
from jaxsplit.functions.structured import SeparableSum
from jaxsplit.functions.sums import Term, terms_of
from jaxsplit.functions.transformed import transformed
from jaxsplit.operators.base import Operator
from jaxsplit.operators.build import Stack, join_flat
from jaxsplit.operators.dense import Dense
from jaxsplit.operators.diagonal import Identity, Itself
from jaxsplit.problems.composite import Composite
from jaxsplit.problems.equality import EqualityConstrained


class _Parts(NamedTuple):
    smooth: list[Function]
    direct: list[Function]  # with a prox, of x itself
    mapped: list[tuple[Function, Operator]]  # with a prox, of an operator's image


def as_composite(model: Function, losses_as_rows: bool = False) -> Composite:
    """Gather the smooth terms, merge those whose joint prox is known, and stack the rest."""
    smooth, direct, mapped = _sorted(model, losses_as_rows)
    bowls: list[Function] = [h for h in smooth if isinstance(h, Linear | SquaredDistance)]
    others = [h for h in smooth if h not in bowls]
    if not mapped and len(direct) <= 1:
        g = direct[0] if direct else Zero()
        if len(others) == 1 and on_matrix(others[0]) and isinstance(g, Separable):
            return Composite(others[0], _with_bowls(g, bowls))  # keeps a working set
        return Composite(_total(smooth), g)

    is_piecewise = all(traits.pieces(h) is not None for h in (*direct, *(h for h, _ in mapped)))
    if (
        not others
        and not mapped
        and len(direct) == 2
        and not is_piecewise
        and all(map(_is_round, bowls))
    ):
        f, g = direct  # the answer is g's output, and so has its zeros and bounds
        return Composite(_with_bowls(_informed(f, bowls, g), bowls), g)

    if not direct and len(mapped) == 1:
        return Composite(_total(smooth), *mapped[0])
    shape = argument_shape(model)
    pairs = [*mapped, *((h, Itself(shape)) for h in direct)]
    if shape is None:
        raise ValueError(f"nothing tells the shape of x in {model!r}; pass start=jnp.zeros(shape)")
    return Composite(
        _total(smooth), SeparableSum([h for h, _ in pairs]), Stack([K for _, K in pairs])
    )


def as_equality_constrained(model: Function) -> EqualityConstrained:
    smooth, direct, mapped = _sorted(model, losses_as_rows=False)
    equations = [(h, K) for h, K in mapped if isinstance(h, Equal)]
    f = _folded(smooth, direct) if direct else _total(smooth)
    if f is None or not equations or len(equations) < len(mapped):
        raise TypeError(
            "this method needs smooth terms or one with a prox, plus Equal().of(A, b); "
            f"for {model!r} use ADMM, or leave out method"
        )
    targets = [jnp.broadcast_to(h.value, K.out_shape or jnp.shape(h.value)) for h, K in equations]
    if len(equations) == 1:
        return EqualityConstrained(f, equations[0][1], targets[0])
    return EqualityConstrained(f, Stack([K for _, K in equations]), join_flat(targets))


def with_joint_prox(model: Function) -> Function | None:
    """The sum as one function with a prox, if its terms merge."""
    smooth, direct, mapped = _sorted(model, losses_as_rows=False)
    return None if mapped else _folded(smooth, direct)


def _folded(smooth: Sequence[Function], direct: Sequence[Function]) -> Function | None:
    h = direct[0] if direct else Zero()
    are_bowls = all(isinstance(each, Linear | SquaredDistance) for each in smooth)
    fit = are_bowls and (isinstance(h, Separable) or all(map(_is_round, smooth)))
    return _with_bowls(h, smooth) if fit and len(direct) <= 1 else None


def with_shape(model: Function, shape: Shape) -> Function:
    """The model, told x's shape by a term that adds nothing."""
    return Term(Zero(), Identity(shape)) + model


def _sorted(model: Function, losses_as_rows: bool) -> _Parts:
    """By kind, and within a kind by name, so that the order of terms does not matter."""
    terms = [h if isinstance(h, Term) else Term(h) for h in terms_of(model)]
    terms = sorted((_plain(t) for t in terms if not isinstance(t.h, Zero)), key=_order)
    losses_as_rows |= any(not t.h.smooth and t.A is not None and not t.A.is_unitary for t in terms)
    parts = _Parts([], [], [])
    for term in terms:
        h, A, b = term.h, term.A, 0.0 if term.b is None else term.b
        if not h.smooth and not h.has_prox:
            raise TypeError(f"{term!r} has neither a gradient nor a prox")
        if A is None:
            (parts.smooth if h.smooth else parts.direct).append(_shifted(h, term.b))
        elif isinstance(h, SquaredDistance) and A.out_shape is not None:
            weight = jnp.broadcast_to(h.weight, A.out_shape) if jnp.ndim(h.weight) else h.weight
            fit = LeastSquares(A, jnp.broadcast_to(b + h.center, A.out_shape))
            parts.smooth.append(fit.replace(weight=weight))
        elif isinstance(h, Huber) and A.out_shape is not None and not losses_as_rows:
            parts.smooth.append(ResidualLoss(A, b, h))
        elif h.smooth and not isinstance(h, Huber):
            parts.smooth.append(term)
        elif A.is_unitary and h.convex and len([t for t in terms if not t.h.smooth]) == 1:
            parts.direct.append(InBasis(_shifted(h, term.b), A))
        else:
            parts.mapped.append((_shifted(h, term.b), A))
    return _Parts(_stacked_fits(parts.smooth), _merged(parts.direct), parts.mapped)


def _plain(term: Term) -> Term:
    return term.replace(A=None) if isinstance(term.A, Identity) else term


def _order(term: Term) -> tuple[str, ...]:
    return tuple(
        str(jax.tree.structure(part)) + str(jax.tree.map(jnp.shape, jax.tree.leaves(part)))
        for part in (term.h, term.A, term.b)
    )


def _shifted(h: Function, b: Array | None) -> Function:
    if b is None:
        return h
    if isinstance(h, Box):
        return h.replace(lower=h.lower + b, upper=h.upper + b)
    if isinstance(h, Equal):
        return h.replace(value=h.value + b)
    if isinstance(h, SquaredDistance):
        return h.replace(center=h.center + b)
    return transformed(h, 1.0, b)


def _stacked_fits(smooth: list[Function]) -> list[Function]:
    """Least squares on several dense matrices is least squares on one."""
    fits = [
        h for h in smooth if type(h) is LeastSquares and isinstance(h.A, Dense) and h.A.is_dense
    ]
    if len(fits) < 2:
        return smooth
    rows = [(vars(h.A)["A"], h.b, jnp.broadcast_to(h.weight, h.b.shape)) for h in fits]
    return [
        LeastSquares(*map(jnp.concatenate, zip(*rows, strict=True))),
        *(h for h in smooth if h not in fits),
    ]


def _merged(direct: list[Function]) -> list[Function]:
    """Terms whose prox couples entries come first, and boxes last."""
    direct = sorted(direct, key=lambda h: (isinstance(h, Separable), isinstance(h, Box)))
    for first, second in itertools.combinations(direct, 2):
        if (joint := _joint(first, second)) is not None:
            return _merged([joint, *(h for h in direct if h is not first and h is not second)])
    return direct


def _joint(first: Function, second: Function) -> Function | None:
    match first, second:
        case L1(), L1():
            return first.replace(weight=first.weight + second.weight)
        case Grouped(), L1():
            return SparseGroups(second, first)
        case Separable(), Box():
            return Bounded(first, second.lower, second.upper)
    return None


def _with_bowls(h: Function, bowls: Sequence[Function]) -> Function:
    return functools.reduce(tilted, bowls, h)


def _is_round(bowl: Function) -> bool:
    return not (isinstance(bowl, SquaredDistance) and jnp.ndim(bowl.weight))


def _informed(f: Function, bowls: Sequence[Function], g: Function) -> Function:
    """A log-determinant takes its units from the slopes that it has to balance."""
    costs = [h.c for h in bowls if isinstance(h, Linear) and jnp.ndim(h.c) == 2]
    if not (isinstance(f, NegLogDet) and costs):
        return f
    slopes = jnp.abs(sum(costs)) + positive_or(traits.thresholds(g, costs[0]), 0)
    return f.replace(slopes=lax.stop_gradient(jnp.diagonal(slopes)))


def _total(smooth: Sequence[Function]) -> Function:
    return functools.reduce(Plus, smooth) if smooth else Zero()
