"""A sparse factor of P + ρKᵀK, for the Hessian P of a quadratic f, to precondition with."""

from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core.inputs import Numeric
from jaxsplit.core.numerics import epsilon, positive_or
from jaxsplit.functions.base import Function
from jaxsplit.functions.derived import summands
from jaxsplit.linear import krylov
from jaxsplit.linear.sparse.factor import LDL
from jaxsplit.linear.sparse.layout import Layout
from jaxsplit.linear.systems import Preconditioner
from jaxsplit.operators.base import Operator, size_of
from jaxsplit.operators.build import Stack, join_flat
from jaxsplit.operators.diagonal import selections
from jaxsplit.optimality import hessians
from jaxsplit.optimality.piecewise import Smoothly, after

_SHIFT = 0.6  # a power of one rounding, times the diagonal: a flat unknown still needs a pivot


def terms(f: Function, K: Operator) -> tuple[list[Smoothly], list[Operator]]:
    """Of the flattened x, as `Piecewise` has them."""
    (select,) = selections([K.in_shape or ()])
    rows = K.operators if isinstance(K, Stack) else [K]
    return [Smoothly(h, select) for h in summands(f)], [after(part, select) for part in rows]


class Factorized(Preconditioner):
    layout: Layout
    entries: Array
    diagonal: Array
    weights: Array  # of the rows, with −1 for K's
    factor: LDL | None = None

    @classmethod
    def of(cls, layout: Layout, f: Function, K: Operator, rho: Numeric, like: Array) -> Self:
        f, K, rho, z = lax.stop_gradient((f, K, rho, like.ravel()))
        smooth, rows = terms(f, K)
        units = jnp.ones_like(z, shape=layout.pattern.order.shape)
        entries = layout.entries(hessians.blocks_of(smooth, rows), units, z)
        diagonal, of_models = hessians.varying_parts(smooth, z)
        weights = join_flat([-jnp.ones_like(z, shape=size_of(K.out_shape)), *of_models])
        found = cls(layout, entries, diagonal, weights)
        return found.replace(factor=found.for_rho(rho))

    def for_rho(self, rho: Numeric) -> LDL:
        layout, eps = self.layout, epsilon(self.diagonal)
        weights = jnp.where(self.weights < 0, lax.stop_gradient(rho), self.weights)
        squares = jnp.append(0 * self.diagonal, weights)[layout.rows]
        sums = self.diagonal.at[layout.columns].add(squares * self.entries[layout.places] ** 2)
        diagonal = self.diagonal + eps**_SHIFT * positive_or(sums, positive_or(jnp.max(sums), 1))
        return layout.factorized(self.entries, diagonal, weights, 4 * eps)

    def inverse(self, rho: Numeric) -> krylov.Map:
        assert self.factor is not None
        solve = self.layout.solver(self.factor, self.weights)
        return lambda r: solve(r.ravel(), r.ravel()[:0])[0].reshape(r.shape)
