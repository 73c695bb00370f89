"""Loops over single entries, for sparse work that is sequential by nature.

XLA's CPU backend compiles such a loop, with those inside it, into one plain kernel, provided that
a turn touches under a kilobyte, and from jax 0.12.2 that it has at most eight fused operations.
Otherwise it is twenty times slower. It copies a whole array in each turn if an entry may be read
after the array has been written, so read what you need from the array as it is last.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core import control

T = TypeVar("T")


def loop(start: Array | int, end: Array | int, body: Callable[[Array, T], T], carry: T) -> T:
    """`body(index, carry)` for each index from `start` up to `end`."""
    return control.times(jnp.int32(end), body, carry, start=jnp.int32(start))


def read(vector: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(vector, index, 0, False, allow_negative_indices=False)


def write(vector: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(vector, value, index, 0, allow_negative_indices=False)


def add(vector: Array, index: Array, value: Array) -> Array:
    return write(vector, index, read(vector, index) + value)


def readers(*vectors: Array) -> Sequence[Callable[[Array], Array]]:
    """`read` for each, from one array: a loop is charged for every array that it is given."""
    joined, offsets = jnp.concatenate(vectors), itertools.accumulate(map(len, vectors), initial=0)

    def from_offset(offset: int, index: Array) -> Array:
        return read(joined, index + offset)

    return [functools.partial(from_offset, offset) for offset in offsets][:-1]
