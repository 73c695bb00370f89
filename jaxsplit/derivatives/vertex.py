"""Independent active rows at a degenerate solution, by pivots among its optimal multipliers.

With more active constraints than it needs, a solution cannot follow them all as they move. It
follows those whose multipliers are left at a vertex of the optimal ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsplit.conic.newton import Newton, cheapest_factorization
from jaxsplit.core import control
from jaxsplit.core.inputs import PyTree
from jaxsplit.core.numerics import divide, epsilon, max_abs, positive_or
from jaxsplit.functions.separable import Separable
from jaxsplit.operators.eigenvalues import probe

_WORK = 1e9  # for all pivots, in operations: plateaus in an image would need thousands
_LAUNCH = 1e6  # the operations that a pivot's kernels cost besides
_PROJECTIONS = 3  # after which only rows that are dependent to rounding are left
_ROUNDINGS = 256  # within which their combination must vanish


class _Carry(NamedTuple):
    arguments: Array
    multipliers: Array
    pivots: Array
    has_pivoted: Array


def at_vertex(
    newton: Newton, z: Array, arguments: Array, multipliers: Array
) -> tuple[Array, Array]:
    """The rows' arguments, with those that are not needed just off their kinks, and multipliers."""
    form, x = newton.form, z / newton.columns
    terms = (h for (h, _, _), owner in zip(form.terms, form.owners, strict=True) if owner != "dual")
    if form.cones or not any(isinstance(h, Separable) and _is_bounded(h) for h in terms):
        return arguments, multipliers
    factorization = cheapest_factorization(form)
    assert factorization is not None
    most = max(int(_WORK / (factorization.work + _LAUNCH)), 1)
    nudge = epsilon(x) ** 0.7 * (jnp.abs(arguments) + newton.rows * positive_or(max_abs(x), 1))

    def of_rows(h: Separable, t: Array) -> PyTree:
        return h.is_free(t), *(own + 0 * t for own in h.slopes(t))

    def pivot(old: _Carry) -> _Carry:
        free, left, right = form.each(of_rows, old.arguments)
        is_inequality = ~free & (jnp.isinf(left) != jnp.isinf(right))
        way = _dependence(newton, x, free, is_inequality) / newton.rows
        # The nearest end of any multiplier's range, in either direction.
        lengths = divide(jnp.stack([left, right]) - old.multipliers, way, jnp.inf).ravel()
        nearest = jnp.argmin(jnp.abs(lengths))
        length, has_pivoted = lengths[nearest], jnp.isfinite(lengths[nearest])
        is_left, is_right = (jnp.arange(lengths.size) == nearest).reshape(2, -1) & has_pivoted
        return _Carry(
            old.arguments + jnp.where(is_right, nudge, 0) - jnp.where(is_left, nudge, 0),
            old.multipliers + jnp.where(has_pivoted, length, 0) * way,
            old.pivots + 1,
            has_pivoted,
        )

    first = _Carry(arguments, multipliers, jnp.int32(0), jnp.asarray(True))
    return control.repeat(pivot, first, while_=lambda c: c.has_pivoted & (c.pivots < most))[:2]


def _is_bounded(h: Separable) -> bool:
    return type(h).bounds is not Separable.bounds


def _dependence(newton: Newton, x: Array, free: Array, seeds: Array) -> Array:
    """Weights of active rows, some of the `seeds` among them, that add up to 0; or zeros."""
    stiffness, slack = positive_or(newton.curvature[1], 1), epsilon(x) ** 0.55
    weights = jnp.where(free, 0, stiffness / slack)
    solve = newton.factorized(x, weights, stiffness, epsilon(x))

    def unmet(_: Array, targets: Array) -> Array:
        return jnp.where(free, 0, -solve(jnp.zeros_like(x), targets)[1])

    first = jnp.where(seeds, probe(weights), 0)
    found = control.times(_PROJECTIONS, unmet, first)
    size = max_abs(found)
    is_dependent = max_abs(newton.K.adjoint(found)) <= _ROUNDINGS * epsilon(x) * size
    is_dependent &= size > slack * max_abs(first)
    return jnp.where(is_dependent & (jnp.abs(found) > slack**0.5 * size), found, 0)
