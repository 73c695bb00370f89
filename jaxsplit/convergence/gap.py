"""A bound on how far f + g is above its minimum.

For any d it is ½⟨d, Hd⟩ + ⟨r, x − x*⟩, where r is the error in stationarity that the gradient
∇f + Hd would leave. A Newton step d takes up all of r, and so makes the bound of second order.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsplit.convergence.residual import allowed_gap, share
from jaxsplit.core.backend import TURNS_PER_WAIT
from jaxsplit.core.control import repeat
from jaxsplit.core.inputs import Numeric
from jaxsplit.core.numerics import divide, norm, positive_or, reduce_together, squared_abs
from jaxsplit.functions.base import Function
from jaxsplit.functions.groups import Grouped, GroupPenalty, SparseGroups
from jaxsplit.functions.named import BlockSum
from jaxsplit.functions.separable import Separable

_STEPS = 100  # of conjugate gradients towards d: more would prove more, at two products each


def harmless(gradient: Array, weights: Array, tol: Numeric) -> Array:
    """An error of some share of g's slope costs no more than that share of g."""
    return allowed_gap(gradient, tol) * jnp.maximum(jnp.abs(gradient), weights)


class _Carry(NamedTuple):
    push: Array  # Hd
    direction: Array
    squared: Array  # the last residual's length
    decrement: Array  # ½⟨d, Hd⟩
    bound: Array  # the least so far
    steps: Array


class Gap(NamedTuple):
    f: Function
    g: Function
    x: Array
    gradient: Array
    lengths: Array  # of the columns
    weights: Array  # of the penalty
    moves: Array  # whether d may move each entry; the others' errors are harmless already
    tol: Numeric

    def relative_to(self, objective: Array, floor: Array) -> Array:
        """Beyond the `floor`, which is the objective of a fit that is exact but for rounding."""
        g, x = self.g, self.x
        lengths = self.lengths if _has_known_slopes(g) else g.pooled(self.lengths)
        allowed = allowed_gap(x, self.tol) * objective + floor
        radius = jnp.sqrt(jnp.sum(squared_abs(lengths * x)))

        def advance(c: _Carry) -> _Carry:
            gradient = self.gradient + c.push
            signed, error = _least_subgradient(g, x, gradient)
            left = jnp.where(error > harmless(gradient, self.weights, self.tol), error / lengths, 0)
            residual = jnp.where(self.moves, signed, 0) / lengths
            squared, left = reduce_together(sums=[squared_abs(residual), left**2])
            direction = divide(squared, c.squared) * c.direction - residual / lengths
            bend = self._hessian(direction)
            slope, curvature, overlap = reduce_together(
                sums=[(direction.conj() * v).real for v in (residual * lengths, bend, c.push)]
            )
            # x* is taken to be no farther from x than 0 is, or than one gradient step.
            bound = jnp.fmin(c.bound, c.decrement + left + jnp.sqrt(left) * radius)
            length = -slope / curvature
            decrement = c.decrement + length * (overlap + length * curvature / 2)
            return _Carry(c.push + length * bend, direction, squared, decrement, bound, c.steps + 1)

        def is_open(c: _Carry) -> Array:
            may_close = (c.decrement >= 0) & (c.decrement <= allowed) & (c.steps < _STEPS)
            return (c.bound > allowed) & may_close

        zero, none = jnp.zeros_like(x), jnp.zeros_like(objective)
        start = _Carry(zero, zero, none, none, none + jnp.inf, jnp.int32(0))
        bound = repeat(
            advance, start, while_=is_open, at_least_once=True, block=TURNS_PER_WAIT
        ).bound
        return jnp.where(objective <= floor, 0, share(bound - floor, objective))

    def _hessian(self, v: Array) -> Array:
        """With a concave penalty's tangent in its place."""
        f, g, x = self.f, self.g, self.x
        own = g.hessian_diagonal(x) * v if isinstance(g, Separable) else g.hessian_product(x, v)
        return f.hessian_product(x, v) + own


def _has_known_slopes(g: Function) -> bool:
    if isinstance(g, BlockSum):
        return all(map(_has_known_slopes, g.functions))
    return g.smooth or isinstance(g, Separable | Grouped | SparseGroups | GroupPenalty)


def _least_subgradient(g: Function, x: Array, gradient: Array) -> tuple[Array, Array]:
    """Of the objective, and each entry's error."""
    if not _has_known_slopes(g):  # a shorter step would magnify the rounding of the prox
        step = positive_or(divide(norm(x), norm(gradient)), 1)
        signed = g.stationarity(x, gradient, step) / step
        return signed, jnp.abs(signed)

    def squared_distance(gradient: Array) -> tuple[Array, Array]:
        error = g.violation(x, gradient, jnp.abs(gradient))
        return jnp.sum(error**2) / 2, error

    signed, error = jax.grad(squared_distance, has_aux=True)(gradient)
    return signed.conj(), error
