"""Find parameters among a model's terms, and give them new values."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit.core.inputs import THRESHOLD, Input, Numeric
from jaxsplit.core.pytree import Node, fields, map_nodes, nodes
from jaxsplit.functions.base import Function

T = TypeVar("T")


def declarations(node: Node) -> dict[str, Mapping[str, Input]]:
    """Of each of its own parameters, as `parameter` made them."""
    return {f.name: f.metadata for f in fields(type(node)) if "scalar" in f.metadata}


def owners(term: Function) -> dict[str, Function]:
    """For each name, the last function within the term that has such a parameter."""
    return {name: h for h in nodes(term) if isinstance(h, Function) for name in declarations(h)}


def positions(terms: Sequence[Function]) -> dict[str, int]:
    """For each name, the last term that has it. A penalty goes before a smooth term."""
    ranked = sorted(range(len(terms)), key=lambda index: not terms[index].smooth)
    return {name: index for index in ranked for name in owners(terms[index])}


def with_parameter(term: Function, name: str, value: Numeric) -> Function:
    owner = owners(term)[name]
    return jax.tree.map(
        lambda item: owner.replace(**{name: value}) if item is owner else item,
        term,
        is_leaf=lambda item: item is owner,
    )


def times(factor: Numeric, weight: Numeric) -> Numeric:
    """An infinite weight stays so, even for the factor 0, and out of derivatives."""
    if isinstance(weight, float):
        return weight if weight == np.inf else factor * weight
    is_infinite = jnp.isinf(weight)
    return jnp.where(is_infinite, weight, factor * jnp.where(is_infinite, 0, weight))


def with_finite_weights(tree: T, dtype: np.dtype) -> T:
    """Each infinite one is replaced by one above any gradient that this precision can square."""
    largest = float(jnp.finfo(dtype).max) ** 0.47

    def capped(node: Node) -> Node:
        names = (name for name, own in declarations(node).items() if own["require"] is THRESHOLD)
        weights = {name: getattr(node, name) for name in names}
        return node.replace(**{k: jnp.minimum(v, largest) for k, v in weights.items()})

    return map_nodes(capped, tree)
