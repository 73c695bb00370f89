"""Loops and branches that behave under vmap."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core.inputs import PyTree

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
    return lax.while_loop(lambda carry: carry[0], advance, (first, start))[1]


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
    return select(wanted, lax.cond(in_any_lane(wanted), compute, lambda: otherwise), otherwise)


def unless_mapped(single: Callable[P, T], lane: Callable[P, T]) -> Callable[P, T]:
    """A function that is `single` when called plainly and `lane` under vmap."""
    chosen = jax.custom_batching.custom_vmap(single)

    @chosen.def_vmap
    def _(size: int, mapped: PyTree, *args: PyTree) -> tuple[T, PyTree]:
        axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, tuple(mapped))
        result = jax.vmap(cast(Callable[..., T], lane), in_axes=axes, axis_size=size)(*args)
        return result, jax.tree.map(lambda _: True, result)

    return chosen
