"""Give a computed solution the derivative that the implicit function theorem assigns it."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxsplit.core.control import varying_with
from jaxsplit.core.inputs import PyTree
from jaxsplit.core.numerics import add_scaled, conjugate, max_abs
from jaxsplit.core.settings import with_library_settings

Z = TypeVar("Z")
Map = Callable[[PyTree], PyTree]
Invert = Callable[[Map, PyTree], tuple[PyTree, Array]]  # (Jacobian, rhs) -> (dz, ok)


class Equations(NamedTuple):
    """Equations that hold at the solution z, and a way to solve with their Jacobian in z."""

    residual: Callable[[PyTree, PyTree], PyTree]  # (params, z) -> an array or pytree shaped like z
    invert: Invert
    units: PyTree = None  # typical sizes of z's leaves, where they differ
    invert_adjoint: Invert | None = None  # if `invert` does not serve the adjoint too


class Trust(NamedTuple):
    """Whether a result is a solution, and so has a derivative."""

    solved: Array
    among_others: Array  # then a failure that the caller masks out must not spoil the others


def root(
    equations: Callable[[PyTree, Z], Equations], params: PyTree, z: Z, trust: Trust | None = None
) -> Z:
    """`z` itself, differentiable in `params` in any mode and to any order.

    `equations(params, z)` runs only if a derivative is asked for, and may not close over
    tracers. The derivative is NaN where the linear solve fails, or z is not a solution.
    """
    z = _root(equations, params, lax.stop_gradient(z))
    return z if trust is None else undefined_unless(trust, params, z)


@jax.custom_jvp
def undefined_unless(trust: Trust, params: PyTree, z: Z) -> Z:
    """`z`, with a NaN derivative in every one of `params` unless it is trusted."""
    return z


def _undefined_jvp(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    z = primals[2]
    trust = varying_with(primals, primals[0])

    def alarm(quiet: Array, v: Array) -> Array:
        return jnp.where(quiet, jnp.zeros_like(v), jnp.nan)

    def alarmed(leaf: Array, tangent: PyTree) -> PyTree:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return tangent
        # Linear only in name: a solve is JAX's way to give a map its own transpose.
        nans = lax.custom_linear_solve(
            lambda v: v,
            (moved * jnp.ones_like(leaf)).astype(leaf.dtype),
            lambda _, v: alarm(trust.solved, v),
            lambda _, v: alarm(trust.solved | trust.among_others & jnp.all(v == 0), v),
        )
        return nans if isinstance(tangent, SymbolicZero) else tangent + nans

    moved = sum(jnp.sum(tangent.real) for tangent in _moving(tangents[1]).values())
    return undefined_unless(*primals), jax.tree.map(alarmed, z, tangents[2])


undefined_unless.defjvp(with_library_settings(_undefined_jvp), symbolic_zeros=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def refusing_derivatives(message: str, inputs: Z) -> Z:
    """The inputs, which raise a TypeError if anyone differentiates in them."""
    return inputs


@refusing_derivatives.defjvp
def _(message: str, primals: PyTree, tangents: PyTree) -> PyTree:
    raise TypeError(message)


def same_as(compute: Callable[[PyTree], Z], params: PyTree, value: Z) -> Z:
    """`value`, with the derivative of `compute(params)`."""
    equations = Equations(
        lambda p, z: add_scaled(z, -1, compute(p)), lambda _, rhs: (rhs, jnp.asarray(True))
    )
    return root(lambda *_: equations, params, value)


def lazily(attach: Callable[[PyTree, Z], Z], params: PyTree, z: Z) -> Z:
    """`attach(params, z)`, which only gives z a derivative, traced once one is asked for."""
    return _lazily(attach, params, lax.stop_gradient(z))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _lazily(attach: Callable[..., PyTree], params: PyTree, z: PyTree) -> PyTree:
    return z


def _lazily_jvp(attach: Callable[..., PyTree], primals: PyTree, tangents: PyTree) -> PyTree:
    params, z = primals
    return _lazily(attach, params, z), partial_jvp(lambda p: attach(p, z), params, tangents[0])


_lazily.defjvp(with_library_settings(_lazily_jvp), symbolic_zeros=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(equations: Callable[..., Equations], params: PyTree, z: PyTree) -> PyTree:
    return z


def _root_jvp(
    equations: Callable[..., Equations], primals: PyTree, tangents: PyTree
) -> tuple[PyTree, PyTree]:
    params, z = varying_with(primals, primals)  # JAX's solve needs all it reads to be of one type
    residual, invert, units, invert_adjoint = equations(*lax.stop_gradient((params, z)))
    z = _root(equations, params, z)

    def in_units(dz: PyTree) -> PyTree:
        return dz if units is None else jax.tree.map(jnp.multiply, units, dz)

    def solve(jacobian: Map, rhs: PyTree, invert: Invert = invert) -> PyTree:
        dz, ok = invert(jacobian, rhs)
        usable = ok | (max_abs(rhs) == 0)
        return jax.tree.map(lambda leaf: jnp.where(usable, leaf, jnp.nan), dz)

    def solve_transposed(transpose: Map, rhs: PyTree) -> PyTree:
        def adjoint(v: PyTree) -> PyTree:
            return conjugate(transpose(conjugate(v)))

        return conjugate(solve(adjoint, conjugate(rhs), invert_adjoint or invert))

    push = partial_jvp(lambda p: residual(p, z), primals[0], tangents[0])
    if len(leaves := jax.tree.leaves(push)) > 1:  # JAX needs all to depend on the tangents
        tie = sum(0 * jnp.sum(leaf.real) for leaf in leaves)
        push = jax.tree.map(lambda leaf: leaf + tie, push)
    _, jacobian = jax.linearize(lambda point: residual(params, point), z)
    dz = lax.custom_linear_solve(lambda v: jacobian(in_units(v)), push, solve, solve_transposed)
    return z, jax.tree.map(jnp.negative, in_units(dz))


_root.defjvp(with_library_settings(_root_jvp), symbolic_zeros=True)


def partial_jvp(fn: Map, params: PyTree, tangents: PyTree) -> PyTree:
    """Differentiate in the perturbed leaves alone: a zero tangent for A would be as large as A."""
    leaves, structure = jax.tree.flatten(params)
    moving = _moving(tangents)

    def of_moving(values: dict[int, PyTree]) -> PyTree:
        return fn(
            jax.tree.unflatten(structure, [values.get(i, leaf) for i, leaf in enumerate(leaves)])
        )

    return jax.jvp(of_moving, ({index: leaves[index] for index in moving},), (moving,))[1]


def _moving(tangents: PyTree) -> dict[int, Array]:
    return {
        index: direction
        for index, direction in enumerate(jax.tree.leaves(tangents))
        if not isinstance(direction, SymbolicZero) and direction.dtype != jax.dtypes.float0
    }
