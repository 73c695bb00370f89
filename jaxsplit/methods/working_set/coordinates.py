"""Coordinate descent on a round's model, for a sparse matrix and a box, on the CPU.

A sweep costs less than one pair of products, and needs no columns gathered.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsplit.core import scalars
from jaxsplit.core.control import repeat
from jaxsplit.core.lanes import in_turn
from jaxsplit.core.numerics import epsilon, positive_or
from jaxsplit.core.pytree import nodes
from jaxsplit.core.scalars import read
from jaxsplit.functions.penalties import Penalty
from jaxsplit.methods.working_set import tuning
from jaxsplit.methods.working_set.model import QuadraticModel, is_entrywise
from jaxsplit.operators.sparse import Sparse

# Their multiples visit all entries, in an order for each sweep. A fixed one is far slower.
_PRIMES = np.array([2147483647, 1500450271, 1000000007, 1234567891], np.int32)


class _Carry(NamedTuple):
    x: Array
    image: Array  # of the change in x, times the weights
    first: Array  # the largest move of the first sweep, on columns of unit length
    largest: Array
    steps: Array


def suits(model: QuadraticModel) -> bool:
    """Under a sparsity penalty, conjugate gradients on the few columns in use are faster."""
    if any(isinstance(node, Penalty) for node in nodes(model.g)):
        return False
    is_sparse = isinstance(model.A, Sparse) and is_entrywise(model.A, model.g)
    return is_sparse and model.g.convex and model.coupling is None


def solve(model: QuadraticModel, priority: Array, tol: Array) -> tuple[Array, Array]:
    """A better x, and the number of sweeps over the entries that are free or want to move."""
    return in_turn(_solve)(model, priority > 0, tol)


def _solve(model: QuadraticModel, is_active: Array, tol: Array) -> tuple[Array, Array]:
    A, size = model.A, len(model.x)
    assert isinstance(A, Sparse)
    diagonal = model.diagonal
    if model.weights.ndim:
        squares = A.replace(A=A.A**2).adjoint(model.weights)
        diagonal = jnp.maximum(squares, epsilon(squares) * diagonal)
    lengths, count = jnp.sqrt(diagonal), jnp.sum(is_active, dtype=jnp.int32)
    active = jnp.nonzero(is_active, size=size)[0].astype(jnp.int32)
    scale = jnp.max(jnp.abs(model.gradient) / lengths)
    rounding = epsilon(model.x) * jnp.max(jnp.abs(model.x) * lengths)

    def sweep(c: _Carry) -> _Carry:
        x, image = _sweep(model._replace(x=c.x, diagonal=diagonal), c.image, active, count, c.steps)
        largest = jnp.max(jnp.abs(x - c.x) * lengths)
        return _Carry(x, image, jnp.where(c.steps == 0, largest, c.first), largest, c.steps + 1)

    def unfinished(c: _Carry) -> Array:
        wanted = jnp.where(c.steps < tuning.CHEAP_SWEEPS, tuning.SHARE_OF_TOL * tol * scale, np.inf)
        aim = jnp.maximum(jnp.fmin(wanted, tuning.ENOUGH * c.first), rounding)
        return (c.largest > aim) & (c.steps < tuning.CONVEX_PATIENCE)

    start = _Carry(model.x, jnp.zeros_like(model.x, shape=A.out_shape), tol, tol, jnp.int32(0))
    end = repeat(sweep, start, while_=unfinished, at_least_once=True)
    return end.x, end.steps


def _sweep(
    model: QuadraticModel, image: Array, active: Array, count: Array, number: Array
) -> tuple[Array, Array]:
    A, steps = model.A, 1 / positive_or(model.diagonal, 1)
    assert isinstance(A, Sparse)
    weighted = A.A * (model.weights[A.rows] if model.weights.ndim else model.weights)
    stride = jnp.asarray(_PRIMES)[number % len(_PRIMES)] % jnp.maximum(count, 1)

    def visit(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, image, place = carry
        j = read(active, place)
        start, end, old = read(A.starts, j), read(A.starts, j + 1), read(model.x, j)

        def gathered(k: Array, slope: Array) -> Array:
            return slope + read(A.A, k) * read(image, read(A.rows, k))

        slope, step = scalars.loop(start, end, gathered, read(model.gradient, j)), read(steps, j)
        new = model.g.take(j, model.x.shape).prox(old - step * slope, step)

        def spread(k: Array, image: Array) -> Array:
            return scalars.add(image, read(A.rows, k), (new - old) * read(weighted, k))

        image = scalars.loop(start, jnp.where(new == old, start, end), spread, image)
        return scalars.write(x, j, new), image, lax.rem(place + stride, count)

    return scalars.loop(0, count, visit, (model.x, image, stride))[:2]
