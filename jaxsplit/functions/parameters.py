"""Find a parameter among a model's terms by its name, and give it a new value."""

from collections.abc import Mapping, Sequence

import jax

from jaxsplit.core.inputs import Input, Numeric
from jaxsplit.core.pytree import Node, fields, nodes
from jaxsplit.functions.base import Function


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
