"""Unknowns that are a pytree: the methods see one vector, and the user's functions the tree."""

from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsplit.core.closures import Callback, Closure, as_arguments, restored
from jaxsplit.core.inputs import Input, PyTree, Shape
from jaxsplit.core.pytree import Node, nodes, static
from jaxsplit.drivers.solution import Solution
from jaxsplit.functions.smooth import Smooth
from jaxsplit.functions.structured import SeparableSum
from jaxsplit.functions.sums import Model
from jaxsplit.operators.base import size_of
from jaxsplit.operators.build import join_flat
from jaxsplit.problems.base import Problem
from jaxsplit.problems.state import State


class Unknowns(Node):
    """A tree with its floating-point arrays taken out."""

    rest: PyTree
    shapes: tuple[Shape | None, ...] = static()  # of its leaves; None for one that stays

    @classmethod
    def of(cls, start: Input) -> Self | None:
        """None for what converts to an array."""
        tree = start.x if isinstance(start, Solution) else start
        if tree is None or isinstance(tree, State) or jax.tree_util.all_leaves([tree]):
            return None
        leaves, structure = jax.tree.flatten(tree)
        if isinstance(tree, list | tuple) and not hasattr(tree, "_fields") and _is_array(tree):
            return None
        shapes = tuple(np.shape(leaf) if _is_unknown(leaf, tree) else None for leaf in leaves)
        if all(shape is None for shape in shapes):
            raise ValueError("start holds no floating-point array to solve for")
        kept = [leaf if shape is None else 0.0 for leaf, shape in zip(leaves, shapes, strict=True)]
        return cls(as_arguments(jax.tree.unflatten(structure, kept)), shapes)

    def flat(self, tree: PyTree) -> Array:
        pairs = zip(jax.tree.leaves(tree), self.shapes, strict=True)
        return join_flat([jnp.asarray(leaf) for leaf, shape in pairs if shape is not None])

    def tree(self, vector: Array) -> PyTree:
        """Leading axes of the vector, as on a path, stay in front of every array."""
        leaves, structure = jax.tree.flatten(restored(self.rest))
        start = 0
        for index, shape in enumerate(self.shapes):
            if shape is not None:
                part, start = vector[..., start : start + size_of(shape)], start + size_of(shape)
                leaves[index] = part.reshape(vector.shape[:-1] + shape)
        return jax.tree.unflatten(structure, leaves)

    def shown_to(self, problem: PyTree) -> PyTree:
        """The problem or sum, with each `Smooth` term of x itself taking the vector."""
        if isinstance(problem, Smooth):
            return problem.replace(fn=Closure((self, problem.fn), {}, _on_tree))
        if isinstance(problem, Model):
            return problem.replace(terms=tuple(map(self.shown_to, problem.terms)))
        return (
            problem.replace(f=self.shown_to(problem.f)) if isinstance(problem, Problem) else problem
        )

    def answer(self, solution: Solution) -> Solution:
        history: PyTree = solution.history
        if history and "x" in history:
            history = history | {"x": self.tree(history["x"])}
        return solution.replace(x=self.tree(solution.x), history=history)


def check_order(problem: PyTree, start: Input) -> None:
    """JAX sorts a dict's keys, which would silently swap the functions of its blocks."""
    is_unsorted = type(start) is dict and list(start) != sorted(start)
    if is_unsorted and any(isinstance(node, SeparableSum) for node in nodes(problem)):
        raise ValueError(
            f"SeparableSum takes the blocks of start in the order {sorted(start)}; write both so"
        )


def _on_tree(unknowns: Unknowns, fn: Callback, vector: Array, *others: PyTree) -> Array:
    return fn(unknowns.tree(vector), *others)


def _is_array(sequence: Sequence[Input]) -> bool:
    """Whether its items are numbers, or arrays or sequences of one shape."""

    def shape(item: Input) -> Shape | None:
        if not isinstance(item, list | tuple):
            return np.shape(item) if jax.tree_util.all_leaves([item]) else None
        shapes = set(map(shape, item))
        return (
            (len(item), *inner)
            if len(shapes) == 1 and (inner := shapes.pop()) is not None
            else None
        )

    return not sequence or shape(sequence) is not None


def _is_unknown(leaf: Input, tree: PyTree) -> bool:
    """In a module, plain numbers are settings."""
    if isinstance(leaf, float | complex) and not isinstance(leaf, np.generic):
        return not callable(tree)
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)
