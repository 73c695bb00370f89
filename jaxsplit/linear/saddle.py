"""Newton's equations for a smooth function plus weighted rows, and ways to solve them.

    (H + shift·I) dx + KᵀW t = a
    K dx − t = b

Rows that are nearly equalities have huge weights, so a solution needs refining.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxsplit.core.control import repeat, select
from jaxsplit.core.inputs import Numeric
from jaxsplit.core.numerics import divide, max_abs, real_scalar
from jaxsplit.core.products import contract
from jaxsplit.operators.base import Operator

Pair: TypeAlias = tuple[Array, Array]
Solve: TypeAlias = Callable[[Array, Array], Pair]  # (a, b) -> (dx, t)
Map: TypeAlias = Callable[[Array], Array]


class SaddleSystem(NamedTuple):
    hessian: Map  # with the shift
    K: Operator
    weights: Array

    def apply(self, dx: Array, t: Array) -> Pair:
        return self.hessian(dx) + self.K.adjoint(self.weights * t), self.K(dx) - t

    def by_columns(self, invert: Map) -> Solve:
        """Given the inverse of the normal matrix H + KᵀWK."""

        def solve(a: Array, b: Array) -> Pair:
            dx = invert(a + self.K.adjoint(self.weights * b))
            return dx, self.K(dx) - b

        return solve

    def by_rows(
        self,
        diagonal: Array,
        rows: Array,
        weights: Array,
        which: np.ndarray,
        regularization: Numeric,
    ) -> Solve:
        """Where H + KᵀWK is diagonal + rowsᵀ·weights·rows. K's rows `which` come first."""
        roots, count = jnp.sqrt(weights), len(which)
        scaled = roots[:, None] * rows
        gram = contract(scaled / diagonal[None], scaled, (1, 1))
        invert = cholesky(gram + jnp.eye(len(rows), dtype=rows.dtype), regularization)

        def solve(a: Array, b: Array) -> Pair:
            a = a + self.K.adjoint((self.weights * b).at[which].set(0))
            own = jnp.pad(b[which], (0, len(rows) - count))
            response = invert(contract(scaled, a / diagonal) - roots * own)
            dx = (a - contract(response, scaled, (0, 0))) / diagonal
            t = self.K(dx) - b
            # Where the weight is large, the difference above has lost its digits.
            exact = jnp.where(roots[:count] > 0, divide(response, roots)[:count], t[which])
            return dx, t.at[which].set(exact)

        return solve

    def refined(self, solve: Solve, a: Array, b: Array, limits: Pair) -> Pair:
        """The solution, with each equation's misfit within its limit if rounding allows.

        Derivatives never pass through `solve`.
        """
        fixed = lax.stop_gradient(self.weights)

        def symmetric(z: Pair) -> Pair:
            first, second = self.apply(*z)
            return first, self.weights * second

        def invert(_: object, rhs: Pair) -> Pair:
            return _refine(self, solve, (rhs[0], divide(rhs[1], fixed)), limits)

        return lax.custom_linear_solve(symmetric, (a, self.weights * b), invert, symmetric=True)


_MAX_PASSES = 10


class _Carry(NamedTuple):
    z: Pair
    residual: Pair
    error: Array  # relative to the limits
    passes: Array
    goes_on: Array


def _refine(equations: SaddleSystem, solve: Solve, rhs: Pair, limits: Pair) -> Pair:
    """Iterative refinement, while each pass halves the error.

    The residual is updated and not recomputed, for the weights would magnify its new rounding.
    """

    def improve(old: _Carry) -> _Carry:
        change = solve(*old.residual)
        a, b = map(jnp.subtract, old.residual, equations.apply(*change))
        b = jnp.where(equations.weights > 0, b, 0)
        error, passes = max_abs(jnp.append(a / limits[0], b / limits[1])), old.passes + 1
        z = select((passes == 1) | (error < old.error), jax.tree.map(jnp.add, old.z, change), old.z)
        goes_on = (error > 1) & (error < old.error / 2) & (passes < _MAX_PASSES)
        return _Carry(z, (a, b), error, passes, goes_on)

    zero, never = (jnp.zeros_like(rhs[0]), jnp.zeros_like(rhs[1])), real_scalar(jnp.inf, rhs[0])
    start = _Carry(zero, rhs, never, jnp.int32(0), jnp.asarray(True))
    return repeat(improve, start, while_=lambda carry: carry.goes_on, block=2).z


def cholesky(matrix: Array, regularization: Numeric) -> Map:
    """The inverse, with the diagonal raised by the share `regularization`; NaN if not definite."""
    matrix = jnp.where(jnp.eye(len(matrix), dtype=bool), (1 + regularization) * matrix, matrix)
    # LAPACK stores by columns, so these transposes cancel the copies that it would need.
    upper = lax.linalg.cholesky(matrix.T, symmetrize_input=False).T
    return lambda rhs: cho_solve((upper.T, True), rhs)
