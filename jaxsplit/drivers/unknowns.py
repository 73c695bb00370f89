"""Unknowns in a pytree or in named blocks: the methods see one vector, and the user the tree."""

from collections.abc import Mapping, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsplit.core.closures import Callback, Closure, as_arguments, restored
from jaxsplit.core.inputs import NAMED, Input, PyTree, Shape, as_floats
from jaxsplit.core.pytree import Node, map_nodes, nodes, static
from jaxsplit.drivers.block_shapes import block_shapes, named_rows
from jaxsplit.drivers.solution import Solution
from jaxsplit.functions.base import Function
from jaxsplit.functions.smooth import Smooth
from jaxsplit.functions.structured import SeparableSum
from jaxsplit.functions.sums import Model, terms_of
from jaxsplit.operators.base import size_of
from jaxsplit.operators.build import join_flat
from jaxsplit.operators.named import BlockRow
from jaxsplit.problems.base import Problem
from jaxsplit.problems.composite import Composite
from jaxsplit.problems.state import State


class Unknowns(Node):
    """A tree with its floating-point arrays taken out."""

    rest: PyTree
    shapes: tuple[Shape | None, ...] = static()  # of its leaves; None for one that stays

    @classmethod
    def of(cls, tree: Input) -> Self | None:
        """None for what converts to an array."""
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
        """The problem or sum, with its named blocks and its `Smooth` terms taking the vector."""
        paths = (path for path, _ in jax.tree.leaves_with_path(restored(self.rest)))
        names = (jax.tree_util.keystr(path, simple=True, separator="/") for path in paths)
        blocks = tuple((k, v) for k, v in zip(names, self.shapes, strict=True) if v is not None)

        def laid_out(node: Node) -> Node:
            if isinstance(node, BlockRow):
                return node if node.blocks else node.laid_out(blocks)
            has_rows = any(isinstance(A, BlockRow) for A in nodes(node))
            return node.replace(**node.check() or {}) if has_rows else node

        return self._with_trees(map_nodes(laid_out, problem) if named_rows(problem) else problem)

    def _with_trees(self, problem: PyTree) -> PyTree:
        if isinstance(problem, SeparableSum) and isinstance(self.rest, dict):
            raise TypeError(  # JAX sorts a dict's keys, which would swap the functions
                "SeparableSum knows blocks only by position, and start is a dict; write each "
                "function as h.on(name), and add them"
            )
        if isinstance(problem, Smooth):
            return problem.replace(fn=Closure((self, problem.fn), {}, _on_tree))
        if isinstance(problem, Model):
            return problem.replace(terms=tuple(map(self._with_trees, problem.terms)))
        if isinstance(problem, Composite) and problem.K is None:
            problem = problem.replace(g=self._with_trees(problem.g))
        if isinstance(problem, Problem):
            return problem.replace(f=self._with_trees(problem.f))
        return problem

    def answer(self, solution: Solution) -> Solution:
        history: PyTree = solution.history
        if history and "x" in history:
            history = history | {"x": self.tree(history["x"])}
        return solution.replace(x=self.tree(solution.x), history=history)


def with_all_blocks(problem: PyTree, start: Input) -> Input:
    """The start as a dict with every block that the problem names, zero where it is left out."""
    if not (rows := named_rows(problem)):
        return start
    start = {} if start is None or isinstance(start, State) else start
    if not isinstance(start, Mapping):
        raise TypeError("the model has named blocks, so start must be a dict of them")
    names = {name for row in rows for name in row.names}
    if isinstance(problem, Function) and all(h.shape == NAMED for h in terms_of(problem)):
        for name in start.keys() - names:
            raise ValueError(f"start has {name!r}, but the model's blocks are {sorted(names)}")
    given = {name: as_floats(start[name], f"start[{name!r}]") for name in names & start.keys()}
    shapes = block_shapes(problem, {name: block.shape for name, block in given.items()})
    zeros = {name: np.broadcast_to(np.float32(0), shape) for name, shape in shapes.items()}
    return zeros | dict(start) | given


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
