"""A sparse factor of P + ρKᵀK, for the Hessian P of a quadratic f, to precondition with."""

from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.conic import hessians
from jaxsplit.conic.piecewise import Smoothly, after
from jaxsplit.core.inputs import Numeric
from jaxsplit.core.numerics import epsilon, positive_or
from jaxsplit.core.pytree import map_nodes, nodes
from jaxsplit.functions.base import is_quadratic
from jaxsplit.functions.derived import summands
from jaxsplit.linear import krylov
from jaxsplit.linear.sparse.factor import LDL
from jaxsplit.linear.sparse.layout import Layout
from jaxsplit.linear.systems import Preconditioner
from jaxsplit.operators.base import Operator
from jaxsplit.operators.build import join_flat
from jaxsplit.operators.diagonal import selections
from jaxsplit.problems.base import Problem
from jaxsplit.problems.composite import Composite
from jaxsplit.problems.state import State
from jaxsplit.subproblem.solvers import Subsolver

_SHIFT = 0.6  # a power of one rounding, times the diagonal: a flat unknown still needs a pivot


def terms(problem: Problem) -> tuple[list[Smoothly], list[Operator]] | None:
    """Those of f and of K on the flattened x, as `Piecewise` has them; None if they do not suit."""
    if not (isinstance(problem, Composite) and problem.K is not None and problem.K.in_shape):
        return None
    (select,) = selections([problem.K.in_shape])
    smooth = [Smoothly(h, select) for h in summands(problem.f)]
    if problem.is_complex or not (is_quadratic(problem.f) and hessians.has_parts(smooth)):
        return None
    return smooth, [after(K, select) for _, K in problem.pairs()]


class Factorized(Preconditioner):
    layout: Layout
    entries: Array
    diagonal: Array
    weights: Array  # of the rows, with −1 for K's
    factor: LDL | None = None

    @classmethod
    def of(cls, problem: Problem, rho: Numeric, start: State) -> Self | None:
        """None unless the problem has a layout in x alone. One with a smooth g holds y too."""
        if (layout := problem.layout) is None or (parts := terms(problem)) is None:
            return None
        (smooth, rows), z = lax.stop_gradient((parts, start.x.ravel()))
        diagonal, of_models = hessians.varying_parts(smooth, z)
        weights = join_flat([-jnp.ones_like(start.y), *of_models])
        if len(z) + len(weights) != len(layout.pattern.order) or layout.products is not None:
            return None
        units = jnp.ones_like(z, shape=layout.pattern.order.shape)
        entries = layout.entries(layout.values(hessians.blocks_of(smooth, rows), units, z))
        found = cls(layout, entries, diagonal, weights)
        return found.replace(factor=found.for_rho(rho))

    @classmethod
    def within(cls, solver: Subsolver) -> Self | None:
        return next((node for node in nodes(solver) if isinstance(node, cls)), None)

    def put_into(self, solver: Subsolver) -> Subsolver:
        return map_nodes(lambda node: self if isinstance(node, Factorized) else node, solver)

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
