"""Notice data that is spread over devices."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
from jax.sharding import AbstractMesh, AxisType, Mesh, PartitionSpec

from jaxsplit.core.inputs import Numeric, PyTree, is_traced
from jaxsplit.core.pytree import Node, map_nodes
from jaxsplit.operators.dense import Dense

T = TypeVar("T")


def _mesh(leaf: PyTree) -> Mesh | AbstractMesh | None:
    if not isinstance(leaf, jax.Array):
        return None
    sharding = jax.typeof(leaf).sharding if is_traced(leaf) else leaf.sharding
    mesh = getattr(sharding, "mesh", None)
    return mesh if mesh is not None and mesh.size > 1 else None


def with_automatic_axes(program: Callable[..., T], *args: PyTree) -> T:
    """`program(*args)`, leaving it to the compiler to place communication on any mesh."""
    meshes = (_mesh(leaf) for leaf in jax.tree.leaves(args))
    mesh = next((m for m in meshes if m is not None and AxisType.Explicit in m.axis_types), None)
    if mesh is None:
        return program(*args)
    automatic = jax.sharding.auto_axes(program, out_sharding=PartitionSpec())
    if is_traced(args) or isinstance(mesh, AbstractMesh):
        with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
            return automatic(*args)
    with jax.set_mesh(mesh):
        return automatic(*args)


def _marked(node: Node) -> Node:
    if not isinstance(node, Dense) or _mesh(node.A) is None:
        return node
    # A tracer shows its mesh but not how it is divided, so assume that it is.
    return node.replace(sharded=is_traced(node.A) or not node.A.sharding.is_fully_replicated)


def is_spread(tree: PyTree) -> bool:
    return any(_mesh(leaf) is not None for leaf in jax.tree.leaves(tree))


def placed(problem: T) -> T:
    """The problem with sharded matrices marked, so that nothing gathers or factorizes them."""
    return map_nodes(_marked, problem) if is_spread(problem) else problem


def from_shapes(find: Callable[..., T], *args: PyTree) -> T:
    """`find(*args)` under a trace, so that the data's arithmetic is skipped."""
    found = []

    def traced(*args: PyTree) -> Numeric:
        found.append(find(*args))
        return 0

    jax.eval_shape(functools.partial(with_automatic_axes, traced), *args)
    return found[0]
