"""Newton's equations for a smooth function plus weighted rows, and ways to solve them.

    (H + shift·I) dx + KᵀW t = a
    K dx − t = b

Rows that are nearly equalities have huge weights, so a solution needs refining.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxsplit.core.control import repeat
from jaxsplit.core.inputs import Numeric
from jaxsplit.core.numerics import add_scaled, divide, inner, max_abs, real_scalar
from jaxsplit.core.products import contract
from jaxsplit.operators.base import Operator

Pair: TypeAlias = tuple[Array, Array]
Solve: TypeAlias = Callable[[Array, Array], Pair]  # (a, b) -> (dx, t)
Map: TypeAlias = Callable[[Array], Array]


class Equations(NamedTuple):
    hessian: Map  # with the shift
    K: Operator
    weights: Array
    # Solves that mend both equations. Eliminating t meets the second at once.
    plain_passes: int = 1

    def apply(self, dx: Array, t: Array) -> Pair:
        return self.hessian(dx) + self.K.adjoint(self.weights * t), self.K(dx) - t

    def by_columns(self, invert: Map) -> Solve:
        """Given the inverse of the normal matrix H + KᵀWK."""

        def solve(a: Array, b: Array) -> Pair:
            dx = invert(a + self.K.adjoint(self.weights * b))
            return dx, self.K(dx) - b

        return solve

    def by_rows(
        self, diagonal: Array, rows: Array, weights: Array, which: np.ndarray, lift: Numeric
    ) -> Solve:
        """Where H + KᵀWK is diagonal + rowsᵀ·weights·rows. K's rows `which` come first."""
        roots, count = jnp.sqrt(weights), len(which)
        scaled = roots[:, None] * rows
        gram = contract(scaled / diagonal[None], scaled, (1, 1))
        invert = cholesky(gram + jnp.eye(len(rows), dtype=rows.dtype), lift)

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

    def refined(self, solve: Solve, a: Array, b: Array, enough: Array | None) -> Pair:
        """The solution, to a misfit of `enough` in a if that is given.

        Derivatives never pass through `solve`.
        """
        fixed = lax.stop_gradient(self.weights)

        def symmetric(z: Pair) -> Pair:
            first, second = self.apply(*z)
            return first, self.weights * second

        def invert(_: object, rhs: Pair) -> Pair:
            a, b = rhs[0], divide(rhs[1], fixed)
            return solve(a, b) if enough is None else _refine(self, solve, a, b, enough)

        return lax.custom_linear_solve(symmetric, (a, self.weights * b), invert, symmetric=True)


_MAX_REFINEMENTS = 12


class _Carry(NamedTuple):
    z: Pair
    residual: Pair
    direction: Pair
    product: Array
    passes: Array


def _refine(equations: Equations, solve: Solve, a: Array, b: Array, enough: Array) -> Pair:
    """Plain solves, then conjugate gradients on what they leave of the first equation."""
    plain = equations.plain_passes

    def improve(c: _Carry) -> _Carry:
        change = solve(*c.residual)
        product = inner(c.residual[0], change[0])
        direction = add_scaled(
            change, jnp.where(c.passes > plain, divide(product, c.product), 0), c.direction
        )
        bend, force = equations.hessian(direction[0]), equations.weights * direction[1]
        curvature = inner(direction[0], bend) + inner(direction[1], force)
        length = jnp.where(c.passes >= plain, jnp.maximum(divide(product, curvature), 0), 1)
        misfit = jnp.zeros_like(b)
        if plain > 1:
            left = c.residual[1] - (equations.K(direction[0]) - direction[1])
            misfit = jnp.where((c.passes + 1 < plain) & (equations.weights > 0), left, 0)
        residual = c.residual[0] - length * (bend + equations.K.adjoint(force)), misfit
        return _Carry(
            add_scaled(c.z, length, direction), residual, direction, product, c.passes + 1
        )

    def worthwhile(c: _Carry) -> Array:
        is_rough = (max_abs(c.residual[0]) > enough) & (c.passes <= _MAX_REFINEMENTS)
        return is_rough | (c.passes < plain) if plain > 1 else is_rough

    zero = jnp.zeros_like(a), jnp.zeros_like(b)
    start = _Carry(zero, (a, b), zero, real_scalar(1, a), jnp.int32(0))
    return repeat(improve, start, while_=worthwhile, at_least_once=True).z


def cholesky(matrix: Array, lift: Numeric) -> Map:
    """The inverse of a matrix whose diagonal is raised by the share `lift`; NaN if not definite."""
    matrix = jnp.where(jnp.eye(len(matrix), dtype=bool), (1 + lift) * matrix, matrix)
    # LAPACK stores by columns, so these transposes cancel the copies that it would need.
    upper = lax.linalg.cholesky(matrix.T, symmetrize_input=False).T
    return lambda rhs: cho_solve((upper.T, True), rhs)
