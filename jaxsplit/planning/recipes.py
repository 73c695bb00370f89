"""How each part of a problem is made from a sum's terms, so that it can be made again."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxsplit.core.inputs import PyTree
from jaxsplit.core.pytree import Node, static
from jaxsplit.functions.base import Function
from jaxsplit.functions.sums import Model

# A term's position, or a function and the recipes of its arguments.
Recipe: TypeAlias = int | tuple[Callable[..., Function], tuple["Recipe", ...]]


class Part(NamedTuple):
    h: PyTree
    recipe: Recipe

    @property
    def position(self) -> int:
        """Of the first term that went into it."""
        return next(_positions(self.recipe))


def made(build: Callable[..., Function], *parts: Part) -> Part:
    """`build` is part of a program's signature, so it must not be a new closure."""
    return Part(build(*(part.h for part in parts)), (build, tuple(part.recipe for part in parts)))


class Sources(Node):
    terms: tuple[Function, ...]
    recipes: tuple[tuple[str, Recipe], ...] = static()  # of the problem's f and g

    def traced_for(self, like: Array) -> Self:
        """A `TwoBlock`'s x is only a part of what its terms take."""
        return super().traced_for(jnp.zeros_like(like, shape=Model(self.terms).shape))

    def positions(self, name: str) -> list[int]:
        """Of the terms that went into a part."""
        return list(_positions(dict(self.recipes)[name]))

    def parts_with(self, position: int, term: Function) -> dict[str, Function]:
        """Those that change with a new term at that position."""
        terms = *self.terms[:position], term, *self.terms[position + 1 :]
        return {k: _built(v, terms) for k, v in self.recipes if position in self.positions(k)}


def _built(recipe: Recipe, terms: Sequence[Function]) -> Function:
    if isinstance(recipe, int):
        return terms[recipe]
    return recipe[0](*(_built(each, terms) for each in recipe[1]))


def _positions(recipe: Recipe) -> Iterator[int]:
    if isinstance(recipe, int):
        yield recipe
    else:
        for each in recipe[1]:
            yield from _positions(each)
