"""Guess a run of a path's solutions on a small problem, so that the real one only checks them."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core import backend, control
from jaxsplit.core.control import unless_mapped
from jaxsplit.core.inputs import Numeric
from jaxsplit.core.numerics import epsilon, positive_or
from jaxsplit.core.pytree import cast
from jaxsplit.drivers.request import Family
from jaxsplit.drivers.solve import run_to_end
from jaxsplit.functions.separable import Separable
from jaxsplit.functions.smooth import LeastSquares, LinearModel, on_matrix
from jaxsplit.methods.shared.method import Method
from jaxsplit.methods.working_set.method import WorkingSet
from jaxsplit.operators.dense import Dense, contract, gram_of_columns
from jaxsplit.problems.state import State

RUN = 10  # weights: their gradients share one product, and their supports mostly one set of columns
_COLUMNS_PER_ROW = 2.5  # a support has at most one for each row; the rest are for newcomers
_LEAST_SAVING = 4  # how many times smaller the small problem must be, to repay solving twice
_MAX_ROUNDS = 30


class Guess(NamedTuple):
    start: dict[str, Array]  # the fields of an `Evaluated`
    steps: Array
    is_usable: Array


class Shortcut(NamedTuple):
    family: Family
    square: LeastSquares | None  # of a tall problem: the same, on the Gram matrix's root

    @classmethod
    def of(cls, family: Family, method: Method, weights: Array) -> Self | None:
        family = lax.stop_gradient(family)
        f, g = family.problem.f, family.problem.g
        if not (isinstance(method, WorkingSet) and g.convex and len(weights) >= RUN):
            return None
        if family.varies_f or not (on_matrix(f) and isinstance(f.A, Dense) and f.A.is_dense):
            return None
        height, width = f.A.A.shape
        if height * width <= _LEAST_SAVING * backend.SMALL_MATRIX:
            return None
        if width >= _LEAST_SAVING * _COLUMNS_PER_ROW * height:
            return cls(family, None)
        is_tall = height >= _LEAST_SAVING * width and width <= backend.MAX_FACTORED_SIDE // 4
        return cls(family, _squared(f, f.A)) if is_tall and type(f) is LeastSquares else None

    def guesses(self, last: State, weights: Array, tol: Numeric | None) -> Guess:
        return _guesses(self, *lax.stop_gradient((last, weights, tol)))


def _squared(f: LeastSquares, A: Dense) -> LeastSquares:
    rows = jnp.reshape(jnp.sqrt(f.weight), (-1, 1)) * A.A if jnp.ndim(f.weight) else A.A
    gram = gram_of_columns(rows) * (1 if jnp.ndim(f.weight) else f.weight)
    diagonal = jnp.diagonal(gram)
    lifted = positive_or(diagonal * (1 + 16 * epsilon(gram)), positive_or(jnp.max(diagonal), 1))
    lower = jnp.linalg.cholesky(jnp.where(jnp.eye(len(gram), dtype=bool), lifted, gram))
    target = lax.linalg.triangular_solve(
        lower, -f.summary().gradient_at_zero[:, None], left_side=True, lower=True
    )
    return LeastSquares(lower.T, target[:, 0])


def _alone(shortcut: Shortcut, last: State, weights: Array, tol: Numeric | None) -> Guess:
    (family, square), size = shortcut, len(last.y)
    f, g = family.problem.f, family.at(weights[0]).g
    assert on_matrix(f) and isinstance(f.A, Dense) and isinstance(g, Separable)
    assert last.gradient is not None
    small: LinearModel
    if square is None:
        left, right = g.slopes(last.y)
        nearness = jnp.maximum(left + last.gradient, -(right + last.gradient))
        nearness /= jnp.sqrt(positive_or(f.summary().squared_lengths, jnp.inf))
        priority = jnp.where(
            last.y != 0, jnp.inf, jnp.where(f.summary().squared_lengths > 0, nearness, -jnp.inf)
        )
        indices = f.A.top_columns(priority, int(_COLUMNS_PER_ROW * len(f.A.A)))
        small = f.replace(A=f.A.columns(indices, last.y.dtype)[0], known=None)
    else:
        indices, small = jnp.arange(size), cast(square, last.y.dtype)
    small = small.replace(known=small.summary())

    def solve_at(x: Array, weight: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        g = family.at(weight).g
        assert isinstance(g, Separable)
        problem = family.problem.replace(f=small, g=g.take(indices, size))
        found, _ = run_to_end(problem, WorkingSet(), State(x), tol, _MAX_ROUNDS, None)
        return jnp.where(found.converged, found.x, x), (found.x, found.steps, found.converged)

    picked, steps, converged = control.scan(solve_at, last.y[indices], weights)[1]
    xs = jnp.zeros_like(last.y, shape=(len(weights), size)).at[:, indices].set(picked)
    zs = contract(picked, (small if square is None else f).A.to_matrix(picked[0]), (1, 1))
    gradients = contract(jax.vmap(f.loss_gradient)(zs), f.A.A)
    start = {
        "x": xs,
        "y": xs,
        "dual": -gradients,
        "value": jax.vmap(f.loss)(zs),
        "gradient": gradients,
    }
    return Guess(start, steps, converged)


def _in_lane(shortcut: Shortcut, last: State, weights: Array, tol: Numeric | None) -> Guess:
    """Lanes share products with the whole matrix already, and could not each hold a copy."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(_alone, shortcut, last, weights, tol))


_guesses = unless_mapped(_alone, _in_lane)
