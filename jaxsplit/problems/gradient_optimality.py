"""The verdict on a point of f + g for a smooth f, which needs no multiplier."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsplit.core import backend
from jaxsplit.core.control import run_if
from jaxsplit.core.inputs import Numeric
from jaxsplit.core.numerics import divide, epsilon, positive_or, reduce_together, sqrt
from jaxsplit.functions import traits
from jaxsplit.functions.base import Function
from jaxsplit.functions.smooth import on_matrix
from jaxsplit.problems.optimality import Judge, Verdict, leeway, rounding, share
from jaxsplit.problems.state import State

_WORTH_BRACKETING = 8 * backend.SMALL_MATRIX


def gradient_judge(f: Function, g: Function, start: State, warm: bool) -> Judge:
    """For min f + g with a smooth f: how far each entry of −∇f(x) is from ∂g(x)."""
    eps, form = epsilon(start.y), traits.quadratic(f)

    def gradient_at(state: State) -> Array:
        return f.gradient(state.y) if state.gradient is None else state.gradient

    # The gradient is a difference of terms as large as Hessian·x. Where the solution is 0,
    # only the starting point gives a scale.
    at_zero: Numeric = 0
    if form is not None:
        at_zero = jnp.abs(f.summary().gradient_at_zero if on_matrix(f) else form.q)
        at_zero += eps * jnp.abs(gradient_at(start)) if warm else 0

    lengths = _lengths(f, g, start.y, at_zero if form is not None else gradient_at(start))
    thresholds = traits.thresholds(g, start.y) / lengths

    def verdict_with(state: State, gradient: Array, gross: Numeric) -> Verdict:
        x, gross = state.y, jnp.maximum(gross, jnp.abs(gradient))
        if g.smooth:
            gross = jnp.maximum(gross, jnp.abs(traits.hessian(g, x, x)))
        error = traits.violation(g, x, gradient, gross)
        mismatch = None if g.convex else jnp.abs(gradient + state.dual)
        columns = _Columns(error, jnp.abs(gradient), gross, mismatch)
        verdict = _by_column(
            jax.tree.map(lambda v: v / lengths, columns), jnp.abs(x) * lengths, thresholds
        )
        if traits.has_bounded_curvature(f):
            return verdict
        # The lengths at the start may say little of those here, and x may be outside f's domain.
        plain = _by_column(columns, jnp.zeros_like(error), jnp.zeros_like(error))
        both = jax.tree.map(jnp.maximum, verdict, plain)
        return jax.tree.map(lambda v: jnp.where(jnp.isfinite(v + f(x)), v, jnp.inf), both)

    def judge(state: State) -> Verdict:
        x, with_gross = state.y, functools.partial(verdict_with, state, gradient_at(state))
        if form is not None:
            return with_gross(at_zero)

        def exact() -> Verdict:
            return with_gross(jnp.abs(traits.hessian(f, x, x + eps * start.y)))

        entries = sum(jnp.size(leaf) for leaf in jax.tree.leaves(f))
        if not (on_matrix(f) and f.bounded_curvature and entries > _WORTH_BRACKETING):
            return exact()
        # The gross terms take three passes over A, and mostly bounds on them give one verdict.
        bounds = jnp.stack([0 * lengths, lengths * jnp.sum(lengths * jnp.abs(x + eps * start.y))])
        both = jax.vmap(with_gross)(bounds)
        strict, (most, least) = Verdict(*(each[0] for each in both)), both.residual
        return run_if(most > 1.1 * least, exact, strict)

    return judge


def _lengths(f: Function, g: Function, x: Array, gradient: Numeric) -> Array:
    """Of the columns: the root of f's curvature. Where there is none, the gradient gives a unit."""
    lengths = sqrt(traits.pooled(g, jnp.broadcast_to(traits.curvatures(f, x), x.shape)))
    if not on_matrix(f):
        slopes = traits.pooled(g, jnp.broadcast_to(jnp.abs(gradient), x.shape))
        lengths = positive_or(lengths, slopes / positive_or(jnp.max(divide(slopes, lengths)), 1))
    return positive_or(lengths, positive_or(jnp.max(lengths), 1))


class _Columns(NamedTuple):
    error: Array
    gradient: Array
    gross: Array
    mismatch: Array | None  # of the method's multiplier with −∇f


def _by_column(columns: _Columns, fitted: Array, thresholds: Array) -> Verdict:
    """All per unit of column length. `fitted` is each column's share of the fit."""
    error, gradient, gross, mismatch = columns
    penalised = thresholds > 0
    net, gross, explained, lowest = reduce_together(
        maxima=[gradient, gross, jnp.where(penalised, fitted, 0), -positive_or(thresholds, jnp.inf)]
    )
    # An offset in the data inflates the gross terms, and goes into an unpenalised entry.
    signal = jnp.minimum(gross, jnp.maximum(explained, positive_or(-lowest, 0)))
    signal = positive_or(signal, gross)
    size = jnp.maximum(gradient, jnp.where(penalised, jnp.minimum(net, thresholds), net))
    beyond = share(error - rounding(2 * gross, signal), size + 1e-4 * signal)
    beyond, error, unsettled = reduce_together(
        maxima=[beyond, error, error if mismatch is None else mismatch]
    )
    beyond = jnp.maximum(beyond, share(error, gross))
    if mismatch is not None:
        # Under a nonconvex penalty x = 0 is often stationary, and a poor answer that the method
        # is about to leave. So its multiplier must also have come near −∇f.
        unsettled = divide(unsettled, net + 1e-2 * gross)
        beyond = jnp.where(unsettled < 1e-2, beyond, jnp.maximum(beyond, unsettled))
    return Verdict(
        jnp.maximum(beyond, 3 * leeway(error).doubt * share(error, net + signal)), beyond
    )
