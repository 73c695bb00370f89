"""Functions whose proximal map couples entries."""

from collections.abc import Iterator, Sequence
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxsplit.core.inputs import NONNEGATIVE, Input, Numeric, PyTree, Shape, as_array
from jaxsplit.core.numerics import divide, epsilon, norm
from jaxsplit.core.pytree import Given, converted, parameter, static
from jaxsplit.functions.base import Function, as_function
from jaxsplit.functions.groups import Grouped, GroupL1, L2Norm
from jaxsplit.functions.ordered import indicator
from jaxsplit.operators.build import join_flat, split_flat


class L2Ball(Function):
    """The indicator of ‖x‖₂ ≤ radius.

    Args:
        radius: at least 0; one number, or one for each line along `axis`.
        axis: the norms are taken along it; by default there is one, over all entries.

    Examples:
        >>> js.L2Ball(2.5).prox([3, 4], 1.0).tolist()
        [1.5, 2.0]
    """

    radius: Given[Array] = parameter(NONNEGATIVE)
    axis: int | None = static(default=None)

    def check(self) -> None:
        if self.axis is None and jnp.ndim(self.radius):
            raise ValueError("L2Ball: radius must be one number, unless there is an axis")

    @property
    def support(self) -> Grouped:
        """The largest ⟨u, x⟩ in the ball, as a function of u."""
        norms = L2Norm() if self.axis is None else GroupL1(1.0, self.axis)
        return norms.replace(weight=self.radius)

    def parameter_shapes(self) -> dict[str, Shape]:
        return {}

    def _lengths(self, x: Array) -> Array:
        return norm(x) if self.axis is None else self.support.lengths(x)

    def __call__(self, x: Input) -> Array:
        lengths = self._lengths(as_array(x, "x"))
        inside = lengths <= self.radius * (1 + 64 * epsilon(lengths))  # projections round
        return indicator(jnp.all(inside), lengths)

    def project(self, x: Array) -> Array:
        lengths = self._lengths(x)
        kept = jnp.where(lengths > self.radius, divide(self.radius, lengths), 1)
        return self.support.spread(kept, x) * x

    def prox(self, v: Input, step: Numeric) -> Array:
        return self.project(as_array(v, "v"))

    def pooled(self, values: Array) -> Array:
        return jnp.max(values) if self.axis is None else self.support.pooled(values)

    def violation(self, x: Array, other_gradient: Array, scale: Array) -> Array:
        if self.axis is None:
            return super().violation(x, other_gradient, scale)

        def of_line(radius: Array, *own: Array) -> Array:  # so that none hides behind another
            return self.replace(radius=radius, axis=None).violation(*own)

        arrays = (
            jnp.moveaxis(jnp.broadcast_to(v, x.shape), self.axis, -1)
            for v in (x, other_gradient, scale)
        )
        each = jnp.vectorize(of_line, signature="(),(n),(n),(n)->(n)")(self.radius, *arrays)
        return jnp.moveaxis(each, -1, self.axis)

    def in_units(self, unit: Array) -> Self:
        return self.replace(
            radius=self.radius / (self.support.reduced(unit, True) if unit.ndim else unit)
        )


def _as_functions(parts: Sequence[Input], name: str) -> tuple[Function, ...]:
    if not isinstance(parts, list | tuple) or not parts:
        raise TypeError(f"{name} must be a non-empty list of functions")
    functions = tuple(as_function(part, f"{name}[{index}]") for index, part in enumerate(parts))
    if not all(function.has_prox for function in functions):
        raise TypeError(f"{name} must all have a proximal map; move smooth terms into f")
    return functions


class SeparableSum(Function):
    """One function for each operator of a `Stack`: several penalties at once, as a `Composite`'s g.

    Args:
        functions: a list of functions with a prox.
        shapes: of the consecutive pieces of the argument; by default filled in from the `Stack`.

    Examples:
        >>> both = js.SeparableSum([js.L1(1.0), js.Box(0, 1)], shapes=((1,), (1,)))
        >>> both.prox(jnp.array([3.0, 3.0]), 1.0).tolist()
        [2.0, 1.0]
    """

    functions: Given[tuple[Function, ...]] = converted(_as_functions)
    shapes: tuple[Shape, ...] | None = static(default=None)

    convex = property(lambda self: all(h.convex for h in self.functions))

    def each(self, *vectors: Array) -> Iterator[tuple[PyTree, ...]]:
        if self.shapes is None or len(self.shapes) != len(self.functions):
            raise ValueError("SeparableSum needs a Stack as K, with one operator per function")
        return zip(self.functions, *(split_flat(v, self.shapes) for v in vectors), strict=True)

    def __call__(self, x: Array) -> Array:
        return jnp.sum(jnp.stack([h(piece) for h, piece in self.each(x)]))

    def prox(self, v: Input, step: Numeric) -> Array:
        return join_flat([h.prox(piece, step) for h, piece in self.each(v)])

    def project(self, x: Array) -> Array:
        return join_flat([h.project(piece) for h, piece in self.each(x)])

    def weak_convexity(self) -> Numeric:
        return jnp.max(jnp.array([jnp.max(h.weak_convexity()) for h in self.functions]))

    def stationarity(self, x: Array, other_gradient: Array, step: Numeric) -> Array:
        return join_flat([h.stationarity(a, b, step) for h, a, b in self.each(x, other_gradient)])

    def violation(self, x: Array, other_gradient: Array, scale: Array) -> Array:
        return join_flat([h.violation(*own) for h, *own in self.each(x, other_gradient, scale)])

    def zero_thresholds(self, like: Array) -> Array:
        return join_flat([h.zero_thresholds(piece) for h, piece in self.each(like)])

    def held_to(self, x: Array) -> Array:
        return join_flat([h.held_to(piece) for h, piece in self.each(x)])

    def complementarity(self, x: Array, other_gradient: Array) -> Array | None:
        found = [(h.complementarity(a, b), a) for h, a, b in self.each(x, other_gradient)]
        if all(own is None for own, _ in found):
            return None
        return join_flat(
            [jnp.full_like(a.real, jnp.inf) if own is None else own for own, a in found]
        )

    def traced_for(self, like: Array) -> Self:
        return self.replace(functions=tuple(h.traced_for(piece) for h, piece in self.each(like)))

    def pooled(self, values: Array) -> Array:
        if not values.ndim:
            return values
        pieces = self.each(values)
        return join_flat([jnp.broadcast_to(h.pooled(v), v.shape) for h, v in pieces])

    def in_units(self, unit: Array) -> Self:
        pieces = self.each(unit) if unit.ndim else ((h, unit) for h in self.functions)
        return self.replace(functions=tuple(h.in_units(own) for h, own in pieces))
