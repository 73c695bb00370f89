"""A pytree with a value for each step, of which the steps share what does not change."""

from collections.abc import Callable
from typing import Generic, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsplit.core.inputs import Input, PyTree, unmasked
from jaxsplit.core.pytree import Node, filled

T = TypeVar("T")
U = TypeVar("U")


class PerStep(Node, Generic[T]):
    """Two copies of one tree. Each leaf is in one of them, and None in the other."""

    shared: PyTree
    stacked: PyTree  # with the steps on axis 0

    @classmethod
    def of(cls, tree: Input, steps: int) -> Self:
        """Arrays and lists of numbers have a value for each step. Other leaves are settings."""

        def converted(path: jax.tree_util.KeyPath, leaf: Input) -> PyTree:
            if not (_is_listed(leaf) or hasattr(type(leaf), "__array__")):
                return leaf
            name = f"per_step{jax.tree_util.keystr(path)}"
            array = jnp.asarray(leaf if _holds_arrays(leaf) else np.asarray(unmasked(leaf, name)))
            if array.shape[:1] != (steps,) or not steps:
                raise ValueError(
                    f"{name} has shape {array.shape}; give one value for each of {steps} steps"
                )
            return array

        tree = jax.tree.map_with_path(converted, tree, is_leaf=_is_listed)
        return cls(*_parted(tree, [isinstance(leaf, Array) for leaf in jax.tree.leaves(tree)]))

    @property
    def varies(self) -> bool:
        return bool(jax.tree.leaves(self.stacked))

    def joined(self, own: PyTree) -> T:
        """The tree of one step, from its slice of `stacked`."""
        return filled(self.shared, own)

    def at(self, step: int) -> T:
        return self.joined(jax.tree.map(lambda leaf: leaf[step], self.stacked))

    def part(self, pick: Callable[[T], U]) -> "PerStep[U]":
        return PerStep(pick(self.shared), pick(self.stacked))

    def map(self, fn: Callable[[T], U]) -> "PerStep[U]":
        """What `fn` computes from the shared leaves alone is computed once, and stays shared."""

        def of_one_step(own: PyTree) -> tuple[PyTree, PyTree]:
            result = fn(self.joined(own))
            return _parted(result, _are_mapped(jax.tree.leaves(result), jax.tree.leaves(own)))

        if not self.varies:
            return PerStep(*of_one_step(self.stacked))
        return PerStep(*jax.vmap(of_one_step, out_axes=(None, 0))(self.stacked))


def _is_listed(item: Input) -> bool:
    """Whether it is a sequence of numbers, or a list of such sequences."""
    if type(item) not in (list, tuple) or not item:
        return False
    return all(map(jnp.isscalar, item)) or type(item) is list and all(map(_is_listed, item))


def _holds_arrays(item: Input) -> bool:
    return any(isinstance(leaf, Array) for leaf in jax.tree.leaves(item))


def _parted(tree: PyTree, is_stacked: list[bool]) -> tuple[PyTree, PyTree]:
    leaves, structure = jax.tree.flatten(tree)
    pairs = list(zip(leaves, is_stacked, strict=True))
    shared = jax.tree.unflatten(structure, [None if flag else leaf for leaf, flag in pairs])
    return shared, jax.tree.unflatten(structure, [leaf if flag else None for leaf, flag in pairs])


def _are_mapped(leaves: list[PyTree], mapped: list[Array]) -> list[bool]:
    """Which leaves differ between the lanes of the innermost vmap, as those in `mapped` do."""
    traced = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
    found: dict[int, bool] = {}
    ask = jax.custom_batching.custom_vmap(lambda *_: ())

    @ask.def_vmap
    def _(size: int, flags: PyTree, *_: PyTree) -> tuple[tuple[()], tuple[()]]:
        found.update(flags[0])
        return (), ()

    if mapped:
        ask(traced, mapped[0])
    return [found.get(index, False) for index in range(len(leaves))]
