"""Loops and branches that behave under vmap and shard_map, and suit each device."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsplit.core import backend
from jaxsplit.core.inputs import PyTree

T = TypeVar("T")


def repeat(
    body: Callable[[T], T],
    start: T,
    *,
    while_: Callable[[T], Array],
    at_least_once: bool = False,
    block: int = 1,
) -> T:
    """`lax.while_loop`, with the decision to go on made in the body and carried as a flag.

    Under vmap a predicate is compiled twice: to go on, and to pick the lanes that advance. If
    the copies round differently, the loop goes on with no lane advancing, for ever.

    An accelerator takes `block` turns before each look at the flag. The result is the same.
    """
    first = jnp.asarray(True) if at_least_once else while_(start), start

    def turn(carry: tuple[Array, T]) -> tuple[Array, T]:
        value = body(carry[1])
        return while_(value), value

    def loop(advance: Callable[[tuple[Array, T]], tuple[Array, T]], first: tuple[Array, T]) -> T:
        typed = _typing(advance, first)
        return lax.while_loop(lambda c: c[0], lambda c: typed(advance(c)), typed(first))[1]

    if block == 1:
        return loop(turn, first)
    shared = traced_once(turn)
    turns = traced_once(functools.partial(masked, block, shared, while_=lambda carry: carry[0]))
    return by_device(lambda: loop(shared, first), lambda: loop(turns, turns(first)))


def masked(turns: int, body: Callable[[T], T], start: T, *, while_: Callable[[T], Array]) -> T:
    """`repeat` for at most so many turns, without a wait: those beyond its end are discarded."""
    return scan(lambda old, _: (select(while_(old), body(old), old), None), start, None, turns)[0]


def times(end: int | Array, body: Callable[[Array, T], T], first: T, start: int | Array = 0) -> T:
    typed = _typing(lambda carry: (start, end, body(jnp.int32(0), carry)), first)
    return lax.fori_loop(start, end, lambda index, carry: typed(body(index, carry)), typed(first))


def count(start: Array, end: Array, body: Callable[[Array, T], T], first: T) -> tuple[Array, T]:
    """As `times`, and it gives back its counter, for another loop to go on with."""

    def advance(carry: tuple[Array, T]) -> tuple[Array, T]:
        return carry[0] + 1, body(*carry)

    typed = _typing(lambda carry: (end, advance(carry)), (start, first))
    return lax.while_loop(lambda c: c[0] < end, lambda c: typed(advance(c)), typed((start, first)))


def at_most(limit: int, count: Array, body: Callable[[Array, T], T], first: T) -> T:
    """As `times`, for a count up to `limit`. Reverse mode passes it, and stores 2√limit carries."""
    side = math.isqrt(limit - 1) + 1

    def skipping(advance: Callable[[Array, T], T], starts: Array, carry: T) -> T:
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def turn(carry: T, start: Array) -> tuple[T, None]:
            return run_if(start < count, lambda: advance(start, carry), carry), None

        return scan(turn, carry, starts)[0]

    turns = jnp.arange(side, dtype=jnp.int32)
    return skipping(lambda start, c: skipping(body, start + turns, c), side * turns, first)


def scan(
    body: Callable[[T, PyTree], tuple[T, PyTree]],
    start: T,
    inputs: PyTree,
    length: int | None = None,
    reverse: bool = False,
) -> tuple[T, PyTree]:
    def entry_of(leaf: Array) -> Array:
        return jnp.zeros_like(leaf, shape=leaf.shape[1:])

    def advance(carry: T, entry: PyTree) -> tuple[T, PyTree]:
        carry, output = body(carry, entry)
        return typed(carry), output

    typed = _typing(lambda carry: body(carry, jax.tree.map(entry_of, inputs)), start)
    return lax.scan(advance, typed(start), inputs, length, reverse)


def switch(index: Array, branches: Sequence[Callable[[], T]]) -> T:
    return lax.switch(index, _alike(branches))


def cond(
    condition: Array,
    if_true: Callable[[], T],
    if_false: Callable[[], T],
    entries: int | None = None,
) -> T:
    """If the branches read only a few `entries`, an accelerator computes both and never waits."""
    if entries is None or entries > backend.ENTRIES_PER_WAIT:
        return lax.cond(condition, *_alike([if_true, if_false]))
    first, second = traced_once(if_true), traced_once(if_false)
    return by_device(
        lambda: cond(condition, first, second), lambda: select(condition, first(), second())
    )


def by_device(on_cpu: Callable[[], T], elsewhere: Callable[[], T]) -> T:
    return backend.by_device(*_alike([on_cpu, elsewhere]))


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


def blank(compute: Callable[[], T], like: Array) -> T:
    """Zeros in place of `compute()`, which vary between devices as `like` does."""
    return jax.tree.map(lambda a: jnp.zeros_like(like, a.dtype, a.shape), jax.eval_shape(compute))


def select(condition: Array, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


@jax.custom_batching.custom_vmap
def in_any_lane(flag: Array) -> Array:
    """`flag`; under vmap, one flag for all lanes that says whether any has it."""
    return flag


@in_any_lane.def_vmap
def _(size: int, mapped: list[bool], flags: Array) -> tuple[Array, bool]:
    return in_any_lane(jnp.any(flags, 0)), False


@jax.custom_batching.custom_vmap
def _in_any_and_this_lane(flag: Array) -> tuple[Array, Array]:
    """Without vmap the second is a constant, so that a choice between lanes compiles to nothing."""
    return flag, jnp.ones_like(flag)


@_in_any_and_this_lane.def_vmap
def _(size: int, mapped: list[bool], flags: Array) -> tuple[tuple[Array, Array], tuple[bool, bool]]:
    return (in_any_lane(jnp.any(flags, 0)), flags), (False, True)


def run_if(wanted: Array, compute: Callable[[], T], otherwise: T, entries: int | None = None) -> T:
    """`compute()` if wanted. Under vmap it is skipped when no lane wants it.

    A plain `lax.cond` would always run there, on a copy of its matrices for each lane.
    """
    anywhere, here = _in_any_and_this_lane(wanted)
    return select(here, cond(anywhere, compute, lambda: otherwise, entries), otherwise)


def traced_once(fn: Callable[..., T]) -> Callable[..., T]:
    """For what several branches call, or vmap again and again. The trace dies with it."""
    return jax.jit(functools.partial(fn))


def varying_with(inputs: PyTree, point: T) -> T:
    """Inside `shard_map`, the point typed as differing between devices wherever the inputs do.

    Otherwise JAX would sum a gradient at that point over the devices.
    """
    if not _in_shard_map():
        return point
    zero = sum(jnp.zeros_like(leaf, np.float32, ()) for leaf in jax.tree.leaves(inputs))
    return jax.tree.map(lambda leaf: jnp.where(zero == 0, leaf, leaf), point)
