"""Units for rows and columns in which a matrix's entries are about 1."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core import control
from jaxsplit.core.inputs import PyTree
from jaxsplit.core.numerics import divide, geometric_mean, max_abs, positive_or, sqrt
from jaxsplit.operators import entries
from jaxsplit.operators.base import Operator

_PASSES = 10  # each removes at least half of the logarithm of a stray row's or column's scale
_SETTLED = 0.05  # the change in a pass that ends them early: units are rounded to powers of 2


class ColumnBlock(NamedTuple):
    """Some columns of the matrix."""

    magnitudes: Operator
    pattern: Operator
    curvature: Array  # the diagonal of the objective's Hessian; 0 where it is flat
    pooled: Callable[[Array], Array] = lambda units: units  # gives entries that must share one

    @classmethod
    def of(cls, A: Operator, curvature: Array, like: Array) -> Self:
        curvature = jnp.broadcast_to(curvature, like.shape)
        return cls(entries.magnitudes(A, like), entries.pattern(A, like), curvature)


def column_units(
    parts: Sequence[ColumnBlock],
    passes: int = _PASSES,
    summed: Callable[[Array], Array] = lambda v: v,
) -> list[Array]:
    """Sinkhorn's iteration on the mean nonzero entry of each row and column.

    Curvature gives a column its first unit and caps it, so no curved column is steeper than 1.
    `summed` adds up rows that must share a unit, which then count as one.
    """
    parts = [ColumnBlock(*lax.stop_gradient(part[:3]), part.pooled) for part in parts]
    ones = [jnp.ones_like(part.curvature) for part in parts]
    row_counts = summed(_total(part.pattern(one) for part, one in zip(parts, ones, strict=True)))
    counts = [part.pattern.adjoint(jnp.ones_like(row_counts)) for part in parts]
    roots = [sqrt(part.curvature) for part in parts]
    typical = geometric_mean(jnp.concatenate([root.ravel() for root in roots]))

    def balanced(units: list[Array]) -> list[Array]:
        sums = _total(part.magnitudes(unit) for part, unit in zip(parts, units, strict=True))
        per_row = divide(row_counts, summed(sums))
        means = [
            divide(p.magnitudes.adjoint(per_row), n) for p, n in zip(parts, counts, strict=True)
        ]
        each = zip(parts, units, means, roots, strict=True)
        return [
            part.pooled(1 / positive_or(jnp.maximum(mean, root), 1 / unit))
            for part, unit, mean, root in each
        ]

    def advance(carry: PyTree) -> PyTree:
        old, count, _ = carry
        new = balanced(old)
        changes = [(a - b) / jnp.minimum(a, b) for a, b in zip(new, old, strict=True)]
        return new, count + 1, (max_abs(changes) > _SETTLED) & (count + 1 < passes)

    first = [p.pooled(1 / positive_or(root, typical)) for p, root in zip(parts, roots, strict=True)]
    if passes < 2:
        return balanced(first) if passes else first
    start = first, jnp.int32(0), jnp.asarray(True)
    return control.repeat(advance, start, while_=lambda carry: carry[2], block=_PASSES)[0]


def row_lengths(parts: Sequence[ColumnBlock], units: Sequence[Array]) -> Array:
    """About the 2-norm of each row, with its columns in `units`."""
    whole = [jnp.broadcast_to(u, p.curvature.shape) for p, u in zip(parts, units, strict=True)]
    sums = _total(part.magnitudes(unit) for part, unit in zip(parts, whole, strict=True))
    counts = _total(part.pattern(jnp.ones_like(part.curvature)) for part in parts)
    return divide(sums, sqrt(counts))


def symmetric_diagonal(apply: Callable[[Array], Array], like: Array) -> Array:
    """For a self-adjoint map known by its products: the 1/d² that give DMD rows of length 1.

    That is about its diagonal if it is definite, and remains a scale if it is not.
    """

    def balance(_: Array, diagonal: Array) -> Array:
        unit = lax.rsqrt(positive_or(diagonal, geometric_mean(diagonal)))
        return entries.root_mean_square(apply, unit, like) / unit

    return control.times(_PASSES, balance, jnp.ones_like(like.real))


def power_of_two(values: Array) -> Array:
    """The nearest one: multiplying by it rounds nothing, so bounds and zeros stay exact."""
    centred = lax.stop_gradient(values) * (1.5 / 2**0.5)  # rounding goes up from 1.5
    return lax.reduce_precision(centred, jnp.finfo(centred.dtype).nexp, mantissa_bits=0)


def _total(terms: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, terms)
