"""The shapes and the dtype of a problem's variables."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxsplit.core.closures import Callback
from jaxsplit.core.inputs import PyTree, Shape
from jaxsplit.core.pytree import Node, data_arrays
from jaxsplit.operators.base import Operator
from jaxsplit.problems.state import State


class Shapes(NamedTuple):
    x: Shape
    y: Shape | None  # None where there is one block
    dual: Shape


def dtype_of(problem: Node, start: State | None) -> np.dtype:
    """The data's dtype. The start, then other arrays, decide only if there is no data."""
    own = jax.tree.leaves(problem, is_leaf=lambda part: isinstance(part, Callback))
    others = [leaf for leaf in own if not isinstance(leaf, Callback) and np.ndim(leaf)]
    others = [leaf for leaf in others if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    given = [] if start is None else [start.x]
    dtype = jnp.result_type(*(data_arrays(problem) or given or others), float)
    return jnp.result_type(dtype, complex) if holds_complex((problem, given)) else dtype


def holds_complex(tree: PyTree) -> bool:
    parts = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, Operator | Callback))
    return any(
        part.is_complex if isinstance(part, Operator) else jnp.iscomplexobj(part)
        for part in parts
        if not isinstance(part, Callback)
    )


def start_part(given: Array | None, name: str, shape: Shape, dtype: DTypeLike) -> Array:
    if given is None:
        return jnp.zeros(shape, dtype)
    if jnp.shape(given) not in ((), shape, (*shape, 1)):
        raise ValueError(
            f"start has {name} of shape {jnp.shape(given)}, but the problem's is {shape}; "
            "pass that shape, or no start"
        )
    given = jax.lax.convert_element_type(given, dtype)
    return given.reshape(shape) if given.ndim else jnp.broadcast_to(given, shape)
