"""Relative optimality residuals, which do not change when the data is rescaled."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsplit.core.numerics import divide, epsilon, max_abs, norm, positive_or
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
    g: Function, x: Array, gradient: Array, gross: Array, diagonal: Array | None
) -> Array:
    """For min f + g with smooth f: the distance from −∇f(x) to ∂g(x), in the max norm."""
    violation = g.violation(x, gradient)
    residual = relative(max_abs(violation), max_abs(gradient), max_abs(gross))
    if diagonal is None or not isinstance(g, Separable):
        return residual
    # A short column has a small gradient however wrong its coefficient is.
    lengths = jnp.sqrt(positive_or(diagonal, positive_or(jnp.max(diagonal), 1)))
    return jnp.maximum(residual, divide(max_abs(violation / lengths), max_abs(gross / lengths)))


def unsettled(gradient: Array, dual: Array, gross: Array) -> Array:
    """Positive while a method's multiplier is still far from −∇f, and then exactly 0.

    Under a nonconvex penalty x = 0 is often stationary, and a poor answer that every method
    would leave within a few steps.
    """
    gap = divide(max_abs(gradient + dual), max_abs(gradient) + 1e-2 * max_abs(gross))
    return jnp.where(gap < 1e-2, 0, gap)


def gain(K: Operator, like: Array) -> Array:
    """‖Kx‖ / ‖x‖ for a typical x."""
    return jnp.sqrt(positive_or(mean_eigenvalue(Gram(K), like), 1))


def kkt_residual(
    blocks: Sequence[Block], gains: Sequence[Array], terms: Sequence[Array], dual: Array
) -> Array:
    """The larger of the constraint's and the blocks' residuals, in the 2-norm."""
    pairs = list(zip(blocks, gains, strict=True))
    multiplier = jnp.max(
        jnp.stack([norm(dual), *(norm(b.h.hessian(b.point, b.point)) / k for b, k in pairs)])
    )

    def worst(with_pull: bool) -> Array:
        errors = [norm(b.h.violation(b.point, with_pull * b.pull)) for b in blocks]
        each = zip(errors, pairs, strict=True)
        return jnp.max(jnp.stack([relative(e, norm(b.pull), k * multiplier) for e, (b, k) in each]))

    stationarity = worst(with_pull=True)
    if not any(block.h.smooth for block in blocks):
        # In a feasibility problem the multiplier only tends to 0, which is itself a certificate.
        stationarity = jnp.minimum(stationarity, worst(with_pull=False))

    sizes = jnp.stack([norm(term) for term in terms])
    gross = jnp.max(jnp.stack([k * norm(b.point) for b, k in pairs]))
    for block, k in pairs:
        if block.h.smooth:
            # One term alone must tend to 0: measure it by how far the pull has moved its block.
            curvature = norm(block.h.hessian(block.point, probe(block.point)))
            moved = k * divide(norm(block.pull), curvature)
            gross = jnp.where(jnp.sum(sizes > 0) == 1, jnp.maximum(gross, moved), gross)
    feasibility = relative(norm(sum(terms[1:], terms[0])), jnp.max(sizes), gross)
    return jnp.maximum(feasibility, stationarity)


def natural_rho(blocks: Sequence[Block], constraint_size: Array) -> Array:
    """The ratio of multiplier to constraint units at which the two sides of a splitting balance."""
    curvatures, slopes = [], []
    for h, K, point, _ in blocks:
        k, unit = gain(K, point), probe(point)
        curvatures.append(mean_eigenvalue(lambda v, h=h, x=point: h.hessian(x, v), point) / k**2)  # type: ignore[misc]
        if not h.smooth:
            reach = positive_or(constraint_size, 1) / k
            rise = h(h.project(reach * unit)) - h(h.project(0 * unit))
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
