"""Safeguarded Anderson acceleration of a fixed-point iteration v ← T(v)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsplit.core import control
from jaxsplit.core.numerics import divide, epsilon, norm, real_scalar
from jaxsplit.core.products import contract


class Anderson(NamedTuple):
    point: Array  # the v that was last proposed
    image: Array  # T and T(v) − v at the last accepted v
    residual: Array
    image_changes: Array  # a ring of their recent differences, scaled to unit residual change
    residual_changes: Array
    gram: Array
    seen: Array  # how many images the ring has been built from


def empty(v: Array, depth: int) -> Anderson:
    flat, ring = jnp.zeros_like(v).ravel(), jnp.zeros((depth, v.size), v.dtype)
    gram = jnp.zeros((depth, depth), v.real.dtype)
    return Anderson(v, flat, flat, ring, ring, gram, jnp.int32(-1))


def forget(memory: Anderson, when: Array) -> Anderson:
    """Start afresh, for when T has changed."""
    return memory._replace(seen=jnp.where(when, -1, memory.seen))


def accelerate(memory: Anderson, mapped: Array) -> Anderson:
    """Given T(memory.point), propose the next point.

    A proposal whose residual is larger than that of the point before is dropped for the plain
    step from there. For a nonexpansive T the residuals of accepted points therefore never rise.
    """
    image = mapped.ravel()
    residual = image - memory.point.ravel()
    depth, seen = len(memory.gram), memory.seen
    rejected = (seen > 1) & ~(norm(residual) <= norm(memory.residual))

    slot = (seen - 1) % depth
    change = residual - memory.residual
    unit = divide(1, norm(change))
    residual_changes = memory.residual_changes.at[slot].set(unit * change)
    image_changes = memory.image_changes.at[slot].set(unit * (image - memory.image))
    overlaps = contract(residual_changes, (unit * change).conj()).real
    gram = memory.gram.at[slot].set(overlaps).at[:, slot].set(overlaps)

    filled = jnp.arange(depth) < seen
    ridge = real_scalar(epsilon(image) ** (2 / 3), image) * jnp.eye(depth, dtype=gram.dtype)
    system = jnp.where(filled[:, None] & filled[None], gram, 0) + ridge
    target = jnp.where(filled, contract(residual_changes, residual.conj()).real, 0)
    jump = contract(jnp.linalg.solve(system, target), image_changes, (0, 0))
    # Where T only translates, as for an infeasible problem, the fit asks for an endless jump.
    proposal = jnp.where(norm(jump) <= 1e4 * norm(residual), image - jump, image)

    point, seen = control.cond(
        rejected, lambda: (memory.image, jnp.int32(0)), lambda: (proposal, seen + 1), image.size
    )
    point = point.reshape(mapped.shape)
    return Anderson(point, image, residual, image_changes, residual_changes, gram, seen)
