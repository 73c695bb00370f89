"""Loops and branches that behave under vmap and shard_map."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsplit.core import backend
from jaxsplit.core.inputs import PyTree
from jaxsplit.core.modes import own_modes

T = TypeVar("T")
P = ParamSpec("P")


def repeat(
    body: Callable[[T], T], start: T, *, while_: Callable[[T], Array], at_least_once: bool = False
) -> T:
    """`lax.while_loop`, with the decision to go on made in the body and carried as a flag.

    Under vmap a predicate is compiled twice: to go on, and to pick the lanes that advance. If
    the copies round differently, the loop goes on with no lane advancing, for ever.
    """

    def advance(carry: tuple[Array, T]) -> tuple[Array, T]:
        value = body(carry[1])
        return while_(value), value

    first = jnp.asarray(True) if at_least_once else while_(start)
    typed = _typing(advance, (first, start))
    return lax.while_loop(lambda c: c[0], lambda c: typed(advance(c)), typed((first, start)))[1]


def times(count: int | Array, body: Callable[[Array, T], T], start: T) -> T:
    typed = _typing(lambda carry: (count, body(jnp.int32(0), carry)), start)
    return lax.fori_loop(0, count, lambda index, carry: typed(body(index, carry)), typed(start))


def scan(
    body: Callable[[T, PyTree], tuple[T, PyTree]],
    start: T,
    inputs: PyTree,
    length: int | None = None,
    reverse: bool = False,
) -> tuple[T, PyTree]:
    def blank(leaf: Array) -> Array:
        return jnp.zeros_like(leaf, shape=leaf.shape[1:])

    def advance(carry: T, entry: PyTree) -> tuple[T, PyTree]:
        carry, output = body(carry, entry)
        return typed(carry), output

    typed = _typing(lambda carry: body(carry, jax.tree.map(blank, inputs)), start)
    return lax.scan(advance, typed(start), inputs, length, reverse)


def switch(index: Array, branches: Sequence[Callable[[], T]]) -> T:
    return lax.switch(index, _alike(branches))


def cond(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    return lax.cond(condition, *_alike([if_true, if_false]))


def _typing(body: Callable[[T], PyTree], start: T) -> Callable[[T], T]:
    """What gives all of a loop's carries one type, if they differ between devices."""
    if not _in_shard_map():
        return lambda carry: carry
    return functools.partial(varying_with, (start, jax.eval_shape(body, start)))


def _alike(branches: Sequence[Callable[[], T]]) -> Sequence[Callable[[], T]]:
    if not _in_shard_map():
        return branches
    results = [jax.eval_shape(branch) for branch in branches]
    return [functools.partial(lambda run: varying_with(results, run()), each) for each in branches]


def _in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def select(condition: Array, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


@jax.custom_batching.custom_vmap
def in_any_lane(flag: Array) -> Array:
    """`flag`; under vmap, one flag for all lanes that says whether any has it."""
    return flag


@in_any_lane.def_vmap
def _(size: int, mapped: list[bool], flags: Array) -> tuple[Array, bool]:
    return in_any_lane(jnp.any(flags)), False


def run_if(wanted: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if wanted. Under vmap it is skipped when no lane wants it.

    A plain `lax.cond` would always run there, on a copy of its matrices for each lane.
    """
    return select(wanted, cond(in_any_lane(wanted), compute, lambda: otherwise), otherwise)


def unless_mapped(single: Callable[P, T], lane: Callable[P, T]) -> Callable[P, T]:
    """A function that is `single` when called plainly and `lane` under vmap."""
    chosen = jax.custom_batching.custom_vmap(single)

    @chosen.def_vmap
    @own_modes
    def _(size: int, mapped: PyTree, *args: PyTree) -> tuple[T, PyTree]:
        axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, tuple(mapped))
        result = jax.vmap(cast(Callable[..., T], lane), in_axes=axes, axis_size=size)(*args)
        return result, jax.tree.map(lambda _: True, result)

    return chosen


def in_turn_if_faster(fn: Callable[..., T]) -> Callable[..., T]:
    """`fn`, which under vmap runs lane after lane where lockstep would gain nothing."""
    traced_once = jax.jit(fn)
    chosen = jax.custom_batching.custom_vmap(traced_once)

    @chosen.def_vmap
    @own_modes
    def _(size: int, mapped: PyTree, *args: PyTree) -> tuple[T, PyTree]:
        (leaves, structure), flags = jax.tree.flatten(args), jax.tree.leaves(mapped)
        own = {index: leaf for index, leaf in enumerate(leaves) if flags[index]}

        def lane(parts: dict[int, Array]) -> T:
            merged = [parts.get(index, leaf) for index, leaf in enumerate(leaves)]
            return traced_once(*jax.tree.unflatten(structure, merged))

        entries = sum(math.prod(leaf.shape[1:]) for leaf in own.values())
        shared = sum(jnp.size(leaf) for index, leaf in enumerate(leaves) if index not in own)
        if backend.maps_lanes_in_turn(entries, shared):
            result = lax.map(lane, own)
        else:
            result = jax.vmap(lane)(own)
        return result, jax.tree.map(lambda _: True, result)

    return chosen


def is_mapped(value: Array) -> Array:
    return unless_mapped(lambda _: jnp.asarray(False), lambda _: jnp.asarray(True))(value)


def varying_with(inputs: PyTree, point: T) -> T:
    """Inside `shard_map`, the point typed as differing between devices wherever the inputs do.

    Otherwise JAX would sum a gradient at that point over the devices.
    """
    if not _in_shard_map():
        return point
    zero = sum(jnp.zeros_like(leaf, np.float32, ()) for leaf in jax.tree.leaves(inputs))
    return jax.tree.map(lambda leaf: jnp.where(zero == 0, leaf, leaf), point)
