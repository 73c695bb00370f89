"""Notice data that is spread over devices."""

from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding

from jaxsplit.core.inputs import is_traced
from jaxsplit.core.pytree import Node, map_nodes
from jaxsplit.operators.dense import Dense


def _mesh(leaf: Any) -> Any:
    if not isinstance(leaf, jax.Array):
        return None
    sharding = jax.typeof(leaf).sharding if is_traced(leaf) else leaf.sharding
    mesh = getattr(sharding, "mesh", None)
    return mesh if mesh is not None and mesh.size > 1 else None


def _with_automatic_axes(leaf: Any) -> Any:
    """The same shards, on a mesh that leaves it to the compiler to place the communication."""
    mesh = _mesh(leaf)
    if mesh is None or AxisType.Explicit not in mesh.axis_types:
        return leaf
    if is_traced(leaf):
        raise TypeError(
            "under jit, sharded data needs a mesh with automatic axes: build it with "
            "jax.sharding.Mesh(devices, names)"
        )
    automatic = Mesh(np.asarray(mesh.devices), mesh.axis_names)
    return jax.device_put(leaf, NamedSharding(automatic, leaf.sharding.spec))


def _marked(node: Node) -> Node:
    if not isinstance(node, Dense) or _mesh(node.A) is None:
        return node
    # A tracer shows its mesh but not how it is divided, so assume that it is.
    return node.replace(sharded=is_traced(node.A) or not node.A.sharding.is_fully_replicated)


def placed(problem: Any) -> Any:
    """The problem with sharded matrices marked, so that nothing gathers or factorizes them."""
    if all(_mesh(leaf) is None for leaf in jax.tree.leaves(problem)):
        return problem
    return map_nodes(_marked, jax.tree.map(_with_automatic_axes, problem))
