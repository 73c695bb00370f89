"""Rounds whose unit is a block of rows of x: for groups and for several tasks."""

import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core import control
from jaxsplit.core.control import repeat, select, unless_mapped
from jaxsplit.core.numerics import (
    add_scaled,
    divide,
    epsilon,
    next_momentum,
    positive_or,
    real_scalar,
    reduce_together,
)
from jaxsplit.functions import traits
from jaxsplit.functions.penalties import soft, with_sign
from jaxsplit.functions.smooth import LeastSquares
from jaxsplit.methods.shared.method import Method
from jaxsplit.methods.working_set import tuning, widths
from jaxsplit.operators.dense import Dense, Matrix, contract
from jaxsplit.problems.base import Problem
from jaxsplit.problems.composite import Composite
from jaxsplit.problems.state import Evaluated, Start, State


class _Setup(NamedTuple):
    blocks: traits.Blocks
    units: Array  # of each row of x; a block shares one


_State: TypeAlias = State[None, _Setup]


class BlockSet(Method[Composite, None, _Setup]):
    """A round picks the blocks that are in use or want to be, and runs FISTA on their columns."""

    check_every: ClassVar[int] = 1

    @staticmethod
    def suits(problem: Problem, like: Array) -> bool:
        if not (isinstance(problem, Composite) and problem.K is None and like.ndim <= 2):
            return False
        f = problem.f
        if not (isinstance(f, LeastSquares) and isinstance(f.A, Dense) and f.A.is_dense):
            return False
        return not problem.is_complex and traits.blocks(problem.g, like) is not None

    def init(self, problem: Composite, start: Start = None) -> _State:
        state = start if isinstance(start, Evaluated) else problem.starting_point(start)
        point, found = (
            problem.evaluated(state, cold=start is None),
            traits.blocks(problem.g, state.y),
        )
        assert found is not None
        squares = jnp.broadcast_to(traits.curvatures(problem.f, state.y), state.y.shape)
        squares = traits.pooled(problem.g, squares).reshape(len(squares), -1)[:, :1]
        units = lax.rsqrt(positive_or(squares, positive_or(jnp.max(squares), 1)))
        state = State(point.y, point.y, point.dual, value=point.value, gradient=point.gradient)
        return state.carrying(None, _Setup(found, units))

    def step(self, problem: Composite, state: _State) -> _State:
        f, shape = problem.f, state.y.shape
        assert isinstance(f, LeastSquares) and isinstance(f.A, Dense) and state.gradient is not None
        x, gradient = (each.reshape(shape[0], -1) for each in (state.y, state.gradient))
        weights = jnp.reshape(f.weight, (len(f.b), -1)) if jnp.ndim(f.weight) else f.weight
        tol = real_scalar(0 if state.tol is None else state.tol, x)
        x, z, steps = _round(
            _Model(f.A.replace(trailing=()), weights, *state.setup, x, gradient), tol
        )
        x, z = x.reshape(shape), z.reshape(f.b.shape)
        gradient, steps = f.A.adjoint(f.loss_gradient(z)), state.inner_steps + steps
        return state.replace(
            x=x, y=x, dual=-gradient, value=f.loss(z), gradient=gradient, inner_steps=steps
        )


class _Model(NamedTuple):
    """As `Model`, with a column of x for each task."""

    A: Matrix
    weights: Array
    blocks: traits.Blocks
    units: Array
    x: Array
    gradient: Array

    def norms(self, values: Array) -> Array:
        """Of each row's block."""
        labels = self.blocks.labels
        squares = jnp.zeros(len(labels), values.dtype).at[labels].add(jnp.sum(values**2, 1))
        return jnp.sqrt(squares)[labels, None]

    def restricted(self, indices: Array) -> Self:
        labels, entries, norms = (part[indices] for part in self.blocks)
        labels = jnp.unique(labels, return_inverse=True, size=len(labels))[1]
        A, blocks = self.A.columns(indices, self.x.dtype)[0], traits.Blocks(labels, entries, norms)
        return type(self)(A, self.weights, blocks, *(part[indices] for part in self[3:]))


def _alone(model: _Model, tol: Array) -> tuple[Array, Array, Array]:
    is_used = model.norms(model.x)[:, 0] > 0
    pull = model.norms(soft(jnp.abs(model.gradient), model.blocks.entries))
    excess = ((pull - model.blocks.norms) * model.units)[:, 0]
    used, waiting = jnp.sum(is_used), jnp.sum(~is_used & (excess > 0))

    def on_columns(width: int) -> tuple[Array, Array, Array]:
        indices = model.A.top_columns(jnp.where(is_used, jnp.inf, excess), width)
        picked, z, steps = _fista(
            model.restricted(indices), jnp.where(used + waiting <= width, tol, jnp.inf)
        )
        return model.x.at[indices].set(picked), z, steps

    # A block that is in use is never cut, so the rows left out are zero.
    narrow = widths.for_blocks(model.A)
    largest = jnp.max(jnp.zeros_like(model.blocks.labels).at[model.blocks.labels].add(1))
    needed = used + jnp.minimum(waiting, used // 2 + largest)
    branches: list[Callable[[], tuple[Array, Array, Array]]] = [
        *(functools.partial(on_columns, w) for w in narrow),
        lambda: _fista(model, tol),
    ]
    return control.switch(jnp.sum(needed > jnp.array(narrow, int)), branches)


class _Carry(NamedTuple):
    x: Array
    gradient: Array
    ahead: tuple[Array, Array]  # the extrapolated x, and the gradient there
    alpha: Array
    stiffness: Array
    residual: Array
    first: Array
    steps: Array


def _by_products(model: _Model, v: Array) -> Array:
    A, weights = model.A, model.weights
    if v.shape[1] > 1:
        return A.adjoint(weights * A(v))
    return A.adjoint(weights.ravel() * A(v[:, 0]))[:, None]  # vectors have faster kernels


def _fista(model: _Model, tol: Array) -> tuple[Array, Array, Array]:
    """With restarts, at one product with the Hessian per step. Also gives Ax and the steps."""
    A, (_, entries, norms), squares = model.A, model.blocks, model.units**2
    if len(model.x) <= tuning.GRAM_WIDTH_PER_TASK * model.x.shape[1] and model.weights.shape[
        1:
    ] in ((), (1,)):
        rows = A.A.T
        hessian = functools.partial(contract, contract(rows * model.weights.T, rows, (1, 1)))
    else:
        hessian = functools.partial(_by_products, model)

    def advance(c: _Carry) -> _Carry:
        (point, slope), step = c.ahead, squares / c.stiffness
        v = point - step * slope
        v = with_sign(soft(jnp.abs(v), step * entries), v)
        x = v * jnp.maximum(1 - divide(step * norms, model.norms(v), 1), 0)
        move = x - point
        push = hessian(move)
        bend, length, uphill, residual = reduce_together(
            sums=[move * push, move**2 / squares, move * (c.x - x) / squares],
            maxima=[jnp.abs(move / step) * model.units],
        )
        alpha, theta = next_momentum(jnp.where(uphill > 0, 1, c.alpha))
        new = x, slope + push
        ahead = add_scaled(new, theta, add_scaled(new, -1, (c.x, c.gradient)))
        first = jnp.where(c.first == jnp.inf, residual, c.first)
        taken = _Carry(*new, ahead, alpha, c.stiffness, residual, first, c.steps + 1)
        retry = c._replace(stiffness=tuning.STIFFENING * divide(bend, length), steps=c.steps + 1)
        return select(bend <= c.stiffness * length, taken, retry)

    scale = jnp.max(jnp.abs(model.gradient) * model.units)

    def unfinished(c: _Carry) -> Array:
        deepest = jnp.maximum(tuning.SHARE_OF_TOL / 2 * tol * scale, tuning.DEEPEST_CUT * c.first)
        aim = jnp.minimum(
            jnp.maximum(deepest, 8 * epsilon(tol) * (c.first + scale)), tuning.ENOUGH * c.first
        )
        return ((c.residual > aim) | (c.first == jnp.inf)) & (c.steps < tuning.MAX_STEPS)

    one = jnp.ones_like(tol)
    start = _Carry(
        model.x,
        model.gradient,
        (model.x, model.gradient),
        one,
        one,
        jnp.inf * one,
        jnp.inf * one,
        jnp.int32(0),
    )
    end = repeat(advance, start, while_=unfinished, at_least_once=True)
    return end.x, A(end.x), end.steps


# Lanes share products with the whole matrix, which beats gathering columns for each.
_round = unless_mapped(_alone, _fista)
