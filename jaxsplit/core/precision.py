"""float64 inside a float32 program, whether or not x64 is on.

`jax.enable_x64` alone does not last: vmap, grad and lowering revisit a trace after the context has
ended. So the traced function is held in a primitive, whose every rule enters the context again.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir

from jaxsplit.core.inputs import Input, PyTree
from jaxsplit.core.program import Program
from jaxsplit.core.pytree import Node, cast, map_nodes
from jaxsplit.core.settings import with_library_settings

T = TypeVar("T")


def in_float64(fn: Callable[..., T]) -> Callable[..., T]:
    """`fn` on its arguments in float64, with its results rounded to float32.

    It may not close over tracers. Results that are `packed` keep all their digits.
    """

    def widened(*args: PyTree) -> T:
        wide = map_nodes(_with_wide_code, cast(unpacked(args), np.float64))
        return jax.tree.map(_narrowed, fn(*wide))

    return functools.partial(_with_x64, widened)


def _with_wide_code(node: Node) -> Node:
    return node.replace(code=node.code.widened or node.code) if isinstance(node, Program) else node


class _Packed(Node):
    """A 64-bit array in a form that JAX leaves alone while x64 is off."""

    rounded: Array  # which carries the derivative
    bits: Array


def packed(tree: PyTree) -> PyTree:
    def pack(leaf: Array) -> PyTree:
        if (rounded := _narrowed(leaf)) is leaf:
            return leaf
        exact = lax.stop_gradient(leaf)
        exact = jnp.stack([exact.real, exact.imag]) if jnp.iscomplexobj(leaf) else exact
        return _Packed(rounded, lax.bitcast_convert_type(exact, np.uint32))

    return jax.tree.map(pack, tree)


def unpacked(tree: PyTree) -> PyTree:
    def is_packed(item: object) -> bool:
        return isinstance(item, _Packed)

    return jax.tree.map(
        lambda v: _exact(v.rounded, v.bits) if is_packed(v) else v, tree, is_leaf=is_packed
    )


_WIDE = {np.dtype(a): np.dtype(b) for a, b in (("f4", "f8"), ("c8", "c16"), ("i4", "i8"))}
_NARROW = {wide: narrow for narrow, wide in _WIDE.items()}


def _narrowed(leaf: Array) -> Array:
    dtype = _NARROW.get(jax.typeof(leaf).dtype)
    return leaf if dtype is None else lax.convert_element_type(leaf, dtype)


@jax.custom_jvp
def _exact(rounded: Array, bits: Array) -> Array:
    if jnp.iscomplexobj(rounded):
        return lax.complex(*lax.bitcast_convert_type(bits, np.float64))
    return lax.bitcast_convert_type(bits, _WIDE[rounded.dtype])


_exact.defjvps(lambda tangent, exact, *_: tangent.astype(exact.dtype), None)

_primitive = Primitive("with_x64")
_primitive.multiple_results = True


def _with_x64(fn: Callable[..., T], *args: PyTree) -> T:
    """`fn(*args)` with x64 on. Neither arguments nor results may have 64 bits, unless it is on."""
    leaves, structure = jax.tree.flatten(args)
    leaves = list(map(jnp.asarray, leaves))
    flat = jax.jit(with_library_settings(lambda *flat: fn(*jax.tree.unflatten(structure, flat))))
    with jax.enable_x64(True):
        traced, result = jax.make_jaxpr(flat, return_shape=True)(*leaves)
    return jax.tree.unflatten(jax.tree.structure(result), _primitive.bind(*leaves, traced=traced))


def _replacing(traced: ClosedJaxpr, args: Sequence[Array], some: dict[int, Array]) -> list[Array]:
    return jaxpr_as_fun(traced)(*(some.get(index, arg) for index, arg in enumerate(args)))


@_primitive.def_impl
def _evaluate(*args: Array, traced: ClosedJaxpr) -> list[Array]:
    with jax.enable_x64(True):
        return jaxpr_as_fun(traced)(*args)


def _lower(context: Input, *args: Input, traced: ClosedJaxpr) -> Input:
    # An export for several platforms passes their index to each call, as the default integer.
    wide = ir.RankedTensorType.get((), ir.IntegerType.get_signless(64))
    context.dim_var_values = [stablehlo.convert(wide, value) for value in context.dim_var_values]
    with jax.enable_x64(True):
        return mlir.lower_fun(jaxpr_as_fun(traced), multiple_results=True)(context, *args)


def _batch(args: Sequence[Array], axes: Sequence[int | None], traced: ClosedJaxpr) -> PyTree:
    results = _with_x64(jax.vmap(jaxpr_as_fun(traced), tuple(axes)), *args)
    return results, [0] * len(results)


def _jvp(args: Sequence[Array], tangents: Sequence[Input], traced: ClosedJaxpr) -> PyTree:
    """In two calls, so that a reverse pass does not repeat the first."""
    moving = {index: v for index, v in enumerate(tangents) if not isinstance(v, ad.Zero)}
    floats = [i for i, a in enumerate(traced.out_avals) if jnp.issubdtype(a.dtype, jnp.inexact)]

    def linearized(args: Sequence[Array]) -> PyTree:
        def of_moving(some: dict[int, Array]) -> PyTree:
            results = _replacing(traced, args, some)
            return {index: results[index] for index in floats}, results

        _, linear, results = jax.linearize(of_moving, {i: args[i] for i in moving}, has_aux=True)
        return results, packed(linear)

    results, linear = _with_x64(linearized, args)
    moved = _with_x64(lambda linear, moving: unpacked(linear)(moving), linear, moving)
    zeros = (ad.Zero(aval.to_tangent_aval()) for aval in traced.out_avals)
    return results, [moved.get(index, zero) for index, zero in enumerate(zeros)]


def _transpose(cotangents: Sequence[Input], *args: Input, traced: ClosedJaxpr) -> list[PyTree]:
    linear = {index: v.aval for index, v in enumerate(args) if ad.is_undefined_primal(v)}
    given = {index: v for index, v in enumerate(cotangents) if not isinstance(v, ad.Zero)}

    def transposed(known: Sequence[Array], given: dict[int, Array]) -> dict[int, Array]:
        def of_linear(some: dict[int, Array]) -> dict[int, Array]:
            results = _replacing(traced, known, some)
            return {index: results[index] for index in given}

        return jax.linear_transpose(of_linear, linear)(given)[0]

    found = _with_x64(transposed, [None if i in linear else v for i, v in enumerate(args)], given)
    return [found.get(index) for index in range(len(args))]


_primitive.def_effectful_abstract_eval(lambda *_, traced: (traced.out_avals, traced.effects))
_primitive.is_high = lambda *_, **__: False  # type: ignore  # `lower_fun` expands such parts
mlir.register_lowering(_primitive, _lower)
batching.primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
