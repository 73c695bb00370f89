"""Conjugate gradients that report the residual they reached."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxsplit.core.backend import TURNS_PER_WAIT
from jaxsplit.core.control import repeat, run_if
from jaxsplit.core.inputs import Numeric, PyTree
from jaxsplit.core.numerics import (
    add_scaled,
    conjugate,
    divide,
    epsilon,
    inner,
    is_single,
    norm,
    positive_or,
    scale,
    squared_abs,
    totals,
)
from jaxsplit.core.products import contract

Map: TypeAlias = Callable[[PyTree], PyTree]
_Carry: TypeAlias = tuple[PyTree, PyTree, PyTree, Array, Array]  # x, r, p, a product, steps


_MAX_REFINEMENTS = 100
MAX_DIRECT = 2500  # unknowns: their singular values take some seconds


class Outcome(NamedTuple):
    x: PyTree
    residual: Array  # ‖rhs − apply(x)‖ / ‖rhs‖, computed afresh
    steps: Array


def _step_limit(rhs: PyTree) -> int:
    # Exact arithmetic needs one step per unknown; rounding needs several times that.
    return min(20 * sum(leaf.size for leaf in jax.tree.leaves(rhs)) + 100, 20_000)


def _on_unit_rhs(
    iterate: Callable[[PyTree], tuple[PyTree, Array]], apply: Map, rhs: PyTree
) -> Outcome:
    """Normalise first, so that inner products stay within float32's range."""
    length = norm(rhs)
    unit = scale(divide(1, length), rhs)
    x, steps = iterate(unit)
    misfit = add_scaled(unit, -1, apply(x))
    return Outcome(scale(length, x), jnp.sqrt(inner(misfit, misfit)), steps)


def cg(apply: Map, rhs: Array, tolerance: Numeric, precondition: Map = lambda r: r) -> Outcome:
    """Solve apply(x) = rhs for a positive semidefinite map, to a relative residual."""

    def preconditioned(r: Array) -> tuple[Array, Array]:
        """And ⟨r, z⟩, or 0 once r is small enough."""
        z = precondition(r)
        rz, rr = totals((r.conj() * z).real, squared_abs(r))
        return z, jnp.where(rr > tolerance**2, rz, 0)

    def advance(carry: _Carry) -> _Carry:
        x, r, p, rz, steps = carry
        image = apply(p)
        curvature = inner(p, image)
        length = divide(rz, curvature)
        r = r - length * image
        z, following = preconditioned(r)
        following = jnp.where(curvature == 0, 0, following)
        return x + length * p, r, z + following / rz * p, following, steps + 1

    def iterate(r: Array) -> tuple[Array, Array]:
        start = jnp.zeros_like(r), r, *preconditioned(r), jnp.int32(0)
        x, *_, steps = repeat(
            advance,
            start,
            while_=lambda c: (c[3] != 0) & (c[4] < _step_limit(rhs)),
            block=TURNS_PER_WAIT,
        )
        return x, steps

    return _on_unit_rhs(iterate, apply, rhs)


def cgls(apply: Map, rhs: PyTree, tolerance: float) -> Outcome:
    """The least-norm solution of a square system of norm about 1, symmetric or not."""
    transpose = jax.linear_transpose(apply, rhs)

    def adjoint(r: PyTree) -> PyTree:
        return conjugate(transpose(conjugate(r))[0])

    def unfinished(carry: _Carry) -> Array:
        _, r, _, ss, steps = carry
        reducible = ss > tolerance**2 * inner(r, r)
        return (inner(r, r) > tolerance**2) & reducible & (steps < _step_limit(rhs))

    def advance(carry: _Carry) -> _Carry:
        x, r, p, ss, steps = carry
        image = apply(p)
        length = divide(ss, inner(image, image))
        r = add_scaled(r, -length, image)
        s = adjoint(r)
        following = inner(s, s)
        return add_scaled(x, length, p), r, add_scaled(s, following / ss, p), following, steps + 1

    def iterate(r: PyTree) -> tuple[PyTree, Array]:
        s = adjoint(r)
        start = scale(0, r), r, s, inner(s, s), jnp.int32(0)
        x, *_, steps = repeat(advance, start, while_=unfinished, block=TURNS_PER_WAIT)
        return x, steps

    return _on_unit_rhs(iterate, apply, rhs)


def least_squares(apply: Map, rhs: PyTree, tolerance: float) -> Outcome:
    """`cgls`; where that falls short on a small system, a direct solve with equilibration."""
    found, (flat, unflatten) = cgls(apply, rhs, tolerance), ravel_pytree(rhs)
    if flat.size > MAX_DIRECT or jnp.iscomplexobj(flat):
        return found

    def direct() -> Outcome:
        units = jnp.eye(flat.size, dtype=flat.dtype) + jnp.zeros_like(flat)
        matrix = jax.vmap(lambda unit: ravel_pytree(apply(unflatten(unit)))[0], out_axes=1)(units)
        rows = positive_or(jnp.max(jnp.abs(matrix), 1), 1)
        columns = positive_or(jnp.max(jnp.abs(matrix / rows[:, None]), 0), 1)
        matrix, target = matrix / (rows[:, None] * columns[None]), flat / rows
        x = jnp.linalg.lstsq(matrix, target, rcond=16 * epsilon(flat))[0]
        residual = divide(norm(contract(matrix, x) - target), norm(target))
        return Outcome(unflatten(x / columns), residual, found.steps)

    return run_if(found.residual > 100 * tolerance, direct, found)


def refinement(apply: Map, rhs: PyTree, tolerance: float, precondition: Map) -> Outcome:
    """Iterative refinement with a nearly exact inverse, each step of the best length."""

    def unfinished(carry: _Carry) -> Array:
        _, r, _, before, steps = carry
        return (
            (inner(r, r) > (tolerance / 100) ** 2)
            & (inner(r, r) < 0.98 * before)
            & (steps < _MAX_REFINEMENTS)
        )

    def advance(carry: _Carry) -> _Carry:
        x, r, _, _, steps = carry
        direction = precondition(r)
        image = apply(direction)
        length = divide(inner(image, r), inner(image, image))
        return (
            add_scaled(x, length, direction),
            add_scaled(r, -length, image),
            None,
            inner(r, r),
            steps + 1,
        )

    def iterate(r: PyTree) -> tuple[PyTree, Array]:
        start = scale(0, r), r, None, inner(r, r), jnp.int32(0)
        x, *_, steps = repeat(advance, start, while_=unfinished, at_least_once=True)
        return x, steps

    return _on_unit_rhs(iterate, apply, rhs)


def for_derivative(
    solve: Callable[..., Outcome], apply: Map, rhs: PyTree, **more: Map
) -> tuple[PyTree, Array]:
    """Run one of these to the accuracy of a gradient; also say whether it got there."""
    single = is_single(jax.tree.leaves(rhs)[0])
    aim, enough = (2e-6, 2e-3) if single else (1e-9, 1e-6)
    outcome = solve(apply, rhs, aim, **more)
    return outcome.x, outcome.residual <= enough
