"""Relative optimality residuals, which do not change when the data is rescaled."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core.inputs import Numeric
from jaxsplit.core.numerics import divide, epsilon, norm, positive_or, reduce_together
from jaxsplit.functions import traits
from jaxsplit.functions.base import Function
from jaxsplit.functions.separable import Separable
from jaxsplit.operators.base import Gram, Operator
from jaxsplit.operators.eigenvalues import mean_eigenvalue, probe


class Block(NamedTuple):
    """A variable of a constrained problem, which is optimal when 0 ∈ ∂h(point) + pull."""

    h: Function
    K: Operator  # how the variable enters the constraint
    point: Array
    pull: Array


def relative(error: Array, size: Array, gross: Array) -> Array:
    """The error relative to the `size` of the terms that must balance.

    Those terms may be what is left after `gross` ones cancel, and may vanish at the solution.
    So the size has a floor, and rounding in the gross terms is forgiven; but the result is
    never below error / gross.
    """
    gross = jnp.maximum(gross, size)
    beyond_rounding = (error - 64 * epsilon(error) * gross) / (size + 1e-4 * gross)
    return jnp.where(error == 0, 0, jnp.maximum(error / gross, beyond_rounding))


def gradient_residual(
    g: Function, x: Array, gradient: Array, gross: Array, diagonal: Numeric | None, dual: Array
) -> Array:
    """For min f + g with smooth f: the distance from −∇f(x) to ∂g(x), in the max norm."""
    violation = traits.violation(g, x, gradient, norm(gross))
    # A short column has a small gradient however wrong its coefficient is, so the violation is
    # also measured per unit of column length.
    per_length: Numeric = 1
    if diagonal is not None and isinstance(g, Separable):
        per_length = lax.rsqrt(positive_or(diagonal, jnp.inf))
    entrywise = (
        violation,
        gradient,
        gross,
        violation * per_length,
        gross * per_length,
        gradient + dual,
    )
    error, size, gross, column_error, column_gross, mismatch = reduce_together(
        maxima=[jnp.abs(each) for each in entrywise]
    )
    residual = jnp.maximum(relative(error, size, gross), divide(column_error, column_gross))
    if g.convex:
        return residual
    # Under a nonconvex penalty x = 0 is often stationary, and a poor answer that the method is
    # about to leave. So its multiplier must also have come near −∇f.
    unsettled = divide(mismatch, size + 1e-2 * gross)
    return jnp.where(unsettled < 1e-2, residual, jnp.maximum(residual, unsettled))


def gain(K: Operator, like: Array) -> Array:
    """‖Kx‖ / ‖x‖ for a typical x."""
    return jnp.sqrt(positive_or(mean_eigenvalue(Gram(K), like), 1))


class Yardstick(NamedTuple):
    """What `kkt_residual` needs to know about a block, found once."""

    gain: Array
    curvature: Array  # typical, at the start
    at_zero: Numeric | None  # ∇h(0) of a quadratic h


def yardstick(block: Block) -> Yardstick:
    h, K, point, _ = block
    form = traits.quadratic(h)
    curvature = norm(traits.hessian(h, point, probe(point)))
    return Yardstick(gain(K, point), curvature, None if form is None else -form.q)


def kkt_residual(
    blocks: Sequence[Block], yardsticks: Sequence[Yardstick], terms: Sequence[Array], dual: Array
) -> Array:
    """The larger of the constraint's and the blocks' residuals, in the 2-norm."""
    pairs = list(zip(blocks, yardsticks, strict=True))
    pulls = jnp.stack([norm(block.pull) for block in blocks])
    gains = jnp.stack([stick.gain for stick in yardsticks])
    curvatures = jnp.stack([stick.curvature for stick in yardsticks])
    cancelling = [
        traits.hessian(b.h, b.point, b.point)
        if s.at_zero is None
        else b.h.gradient(b.point) - s.at_zero
        for b, s in pairs
    ]
    multiplier = jnp.maximum(norm(dual), jnp.max(jnp.stack([norm(c) for c in cancelling]) / gains))

    def worst(with_pull: bool) -> Array:
        each = zip(blocks, gains * multiplier, strict=True)
        errors = jnp.stack(
            [norm(traits.violation(b.h, b.point, with_pull * b.pull, s)) for b, s in each]
        )
        return jnp.max(relative(errors, pulls, gains * multiplier))

    stationarity = worst(with_pull=True)
    if not any(block.h.smooth for block in blocks):
        # In a feasibility problem the multiplier only tends to 0, which is itself a certificate.
        stationarity = jnp.minimum(stationarity, worst(with_pull=False))

    sizes = jnp.stack([norm(term) for term in terms])
    reach = jnp.stack([norm(block.point) for block in blocks])
    # One term alone must tend to 0: measure it by how far the pull has moved its block.
    reach = jnp.where(jnp.sum(sizes > 0) == 1, jnp.maximum(reach, divide(pulls, curvatures)), reach)
    feasibility = relative(norm(sum(terms[1:], terms[0])), jnp.max(sizes), jnp.max(gains * reach))
    return jnp.maximum(feasibility, stationarity)


def natural_rho(blocks: Sequence[Block], constraint_size: Array) -> Array:
    """The ratio of multiplier to constraint units at which the two sides of a splitting balance."""
    curvatures, slopes = [], []
    for h, K, point, _ in blocks:
        k, unit = gain(K, point), probe(point)
        curvatures.append(
            mean_eigenvalue(functools.partial(traits.hessian, h, point), point) / k**2
        )  # type: ignore[misc]
        if not h.smooth:
            reach = positive_or(constraint_size, 1) / k
            rise = h(traits.project(h, reach * unit)) - h(traits.project(h, 0 * unit))
            slopes.append(positive_or(rise, 0) / (k * reach) ** 2)
    known = jnp.stack([positive_or(curvature, 0) for curvature in curvatures])
    if slopes:
        # Slopes count only where no smooth term sets the scale.
        has_smooth = any(block.h.smooth for block in blocks) & jnp.any(known > 0)
        known = jnp.where(
            has_smooth, known, jnp.maximum(jnp.max(known), jnp.max(jnp.stack(slopes)))
        )
    logs = jnp.log(positive_or(known, 1))
    return jnp.exp(divide(jnp.sum(logs), jnp.sum(known > 0).astype(logs.dtype)))
