"""Terms in the forms that methods have shortcuts for, and pairs that make one function."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import cast

import jax.numpy as jnp
from jax import lax

from jaxsplit.core.numerics import positive_or
from jaxsplit.functions.affine import Equal, Linear
from jaxsplit.functions.base import Function
from jaxsplit.functions.derived import Plus
from jaxsplit.functions.glm import ResidualLoss
from jaxsplit.functions.groups import Grouped, SparseGroups
from jaxsplit.functions.losses import Huber
from jaxsplit.functions.merged import InBasis, tilted
from jaxsplit.functions.penalties import L1
from jaxsplit.functions.separable import Bounded, Box, Separable, SquaredDistance, Zero
from jaxsplit.functions.smooth import LeastSquares
from jaxsplit.functions.spectral import NegLogDet
from jaxsplit.functions.sums import Term
from jaxsplit.functions.transformed import transformed
from jaxsplit.operators.dense import Dense
from jaxsplit.operators.diagonal import Identity
from jaxsplit.planning.recipes import Part, made

# Single terms


def as_term(h: Function) -> Term:
    term = h if isinstance(h, Term) else Term(h)
    return term.replace(A=None) if isinstance(term.A, Identity) else term


def shifted(term: Term) -> Function:
    """t ↦ h(t − b)."""
    h, b = term.h, term.b
    if b is None:
        return h
    if type(h) is Box:
        return h.replace(lower=h.lower + b, upper=h.upper + b)
    if type(h) is Equal:
        return h.replace(value=h.value + b)
    if type(h) is SquaredDistance:
        return h.replace(center=h.center + b)
    return transformed(h, 1.0, b)


def least_squares(term: Term) -> Function:
    h, A = shifted(term), term.A
    assert isinstance(h, SquaredDistance) and A is not None
    weight = jnp.broadcast_to(h.weight, A.out_shape) if jnp.ndim(h.weight) else h.weight
    return LeastSquares(A, jnp.broadcast_to(h.center, A.out_shape)).replace(weight=weight)


def residual_loss(term: Term) -> Function:
    return ResidualLoss(term.A, 0.0 if term.b is None else term.b, cast(Huber, term.h))


def in_basis(term: Term) -> Function:
    assert term.A is not None
    return InBasis(shifted(term), term.A)


# Smooth terms


def total(smooth: Sequence[Part]) -> Part:
    return functools.reduce(functools.partial(made, Plus), smooth) if smooth else made(Zero)


def with_fits_stacked(smooth: list[Part]) -> list[Part]:
    """Least squares on several dense matrices is least squares on one."""
    fits = [part for part in smooth if _is_dense_fit(part.h)]
    if len(fits) < 2:
        return smooth
    return [made(_stacked_fit, *fits), *(part for part in smooth if not _is_dense_fit(part.h))]


def _is_dense_fit(h: Function) -> bool:
    return type(h) is LeastSquares and isinstance(h.A, Dense) and h.A.is_dense


def _stacked_fit(*fits: LeastSquares) -> Function:
    rows = [(cast(Dense, h.A).A, h.b, jnp.broadcast_to(h.weight, h.b.shape)) for h in fits]
    return LeastSquares(*map(jnp.concatenate, zip(*rows, strict=True)))


# Terms with a prox


def merged(direct: list[Part]) -> list[Part]:
    """With each pair joined whose prox is known. Coupled ones come first, and boxes last."""
    direct = sorted(direct, key=lambda p: (isinstance(p.h, Separable), isinstance(p.h, Box)))
    for i, j in itertools.combinations(range(len(direct)), 2):
        if (join := _joining(direct[i].h, direct[j].h)) is not None:
            rest = (part for k, part in enumerate(direct) if k not in (i, j))
            return merged([made(join, direct[i], direct[j]), *rest])
    return direct


def _joining(first: Function, second: Function) -> Callable[..., Function] | None:
    if type(first) is L1 and type(second) is L1:
        return _both_l1
    if isinstance(first, Grouped) and type(second) is L1:
        return _sparse_groups
    return _bounded if isinstance(first, Separable) and type(second) is Box else None


def _both_l1(first: L1, second: L1) -> Function:
    return first.replace(weight=first.weight + second.weight)


def _sparse_groups(groups: Grouped, entries: L1) -> Function:
    return SparseGroups(entries, groups)


def _bounded(h: Separable, box: Box) -> Function:
    return Bounded(h, box.lower, box.upper)


def is_diagonal_quadratic(h: Function) -> bool:
    return isinstance(h, Linear | SquaredDistance)


def can_fold(part: Part, quadratics: Sequence[Part]) -> bool:
    """A prox that couples entries takes one step for all, so the curvature must be isotropic."""
    weights = (q.h.weight for q in quadratics if isinstance(q.h, SquaredDistance))
    return isinstance(part.h, Separable) or not any(map(jnp.ndim, weights))


def folded(part: Part, quadratics: Sequence[Part]) -> Part:
    return functools.reduce(functools.partial(made, tilted), quadratics, part)


def with_units(f: Part, g: Part, quadratics: Sequence[Part]) -> Part:
    """A log-determinant takes its units from the slopes that it has to balance."""
    costs = [q for q in quadratics if isinstance(q.h, Linear) and jnp.ndim(q.h.c) == 2]
    return made(_with_slopes, f, g, *costs) if isinstance(f.h, NegLogDet) and costs else f


def _with_slopes(f: NegLogDet, g: Function, *costs: Linear) -> Function:
    cost = functools.reduce(jnp.add, (h.c for h in costs))
    slopes = jnp.abs(cost) + positive_or(g.zero_thresholds(cost), 0)
    return f.replace(slopes=lax.stop_gradient(jnp.diagonal(slopes)))
