"""Functions whose proximal map couples entries."""

from collections.abc import Iterator, Sequence
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core.inputs import NONNEGATIVE, Input, Numeric, PyTree, Shape
from jaxsplit.core.modes import own_modes
from jaxsplit.core.numerics import divide, epsilon, norm, short_sum, sqrt, squared_abs
from jaxsplit.core.pytree import Given, converted, parameter, static
from jaxsplit.functions import traits
from jaxsplit.functions.base import Function, as_function
from jaxsplit.functions.penalties import soft
from jaxsplit.operators.build import join_flat, split_flat
from jaxsplit.operators.dense import contract


class GroupL1(Function):
    """Σ weight·‖x‖₂, the norms taken along `axis`. On stacked differences: isotropic TV.

    The weight may be an array with an entry per group: x's shape without `axis`.
    """

    weight: Given[Array] = parameter(NONNEGATIVE)
    axis: int = static(default=0)

    def parameter_shapes(self) -> dict[str, Shape]:
        return {}

    def _squares(self, x: Array) -> Array:
        if not -x.ndim <= self.axis < x.ndim:
            raise ValueError(f"GroupL1: axis {self.axis} does not exist in shape {x.shape}")
        squares = jnp.moveaxis(squared_abs(x), self.axis, 0)
        total = short_sum(squares)
        if jnp.shape(self.weight) not in ((), total.shape):
            raise ValueError(f"GroupL1: weight must be one number or have shape {total.shape}")
        return total

    def __call__(self, x: Array) -> Array:
        return jnp.sum(self.weight * sqrt(self._squares(jnp.asarray(x))))

    def prox(self, v: Input, step: Numeric) -> Array:
        v = jnp.asarray(v)
        squares, threshold = self._squares(v * 1.0), step * self.weight
        shrunk = 1 - threshold * lax.rsqrt(jnp.where(squares > 0, squares, 1))
        kept = jnp.where(squares < threshold**2, 0, shrunk)
        return jnp.expand_dims(kept, self.axis) * v

    def pooled(self, values: Array) -> Array:
        if not values.ndim:
            return values
        return jnp.broadcast_to(jnp.max(values, self.axis, keepdims=True), values.shape)

    def in_units(self, unit: Array) -> Self:
        return self.replace(weight=self.weight * (jnp.max(unit, self.axis) if unit.ndim else unit))

    def violation(self, x: Array, pull: Array, scale: Array) -> Array:
        def per_entry(values: Array) -> Array:
            return jnp.expand_dims(values, self.axis)

        lengths = sqrt(self._squares(x))
        at_zero = per_entry(soft(sqrt(self._squares(pull)), self.weight))
        away = jnp.abs(per_entry(divide(self.weight, lengths)) * x + pull)
        return jnp.where(per_entry(lengths) == 0, at_zero, away)


class L2Ball(Function):
    """The indicator of ‖x‖₂ ≤ radius."""

    radius: Given[Array] = parameter(NONNEGATIVE, scalar=True)

    def __call__(self, x: Array) -> Array:
        length = norm(jnp.asarray(x) * 1.0)
        inside = length <= self.radius * (1 + 64 * epsilon(length))  # projections round
        return jnp.where(inside, jnp.zeros_like(length), jnp.inf)

    def project(self, x: Array) -> Array:
        length = norm(x)
        return jnp.where(length > self.radius, divide(self.radius, length), 1) * x

    def prox(self, v: Input, step: Numeric) -> Array:
        return self.project(jnp.asarray(v) * 1.0)


class Nuclear(Function):
    """weight times the sum of a matrix's singular values."""

    weight: Given[Array] = parameter(NONNEGATIVE, scalar=True)

    def _matrix(self, x: Input) -> Array:
        x = jnp.asarray(x) * 1.0
        if x.ndim != 2:
            raise ValueError(f"Nuclear needs a matrix, and its argument has shape {x.shape}")
        return x

    def __call__(self, x: Array) -> Array:
        return self.weight * jnp.sum(jnp.linalg.svd(self._matrix(x), compute_uv=False))

    def prox(self, v: Input, step: Numeric) -> Array:
        v = self._matrix(v)
        return _shrink_singular_values(v, jnp.asarray(step * self.weight, v.real.dtype))


@jax.custom_jvp
def _shrink_singular_values(v: Array, threshold: Array) -> Array:
    U, s, Vh = jnp.linalg.svd(v, full_matrices=False)
    return contract(U * soft(s, threshold)[None], Vh)


@_shrink_singular_values.defjvp
@own_modes
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """By divided differences: the SVD's own derivative is infinite at repeated values."""
    (v, threshold), (dv, dthreshold) = primals, tangents
    U, s, Vh = jnp.linalg.svd(v, full_matrices=False)
    shrunk, active = soft(s, threshold), (s >= threshold).astype(s.dtype)
    on_left, on_right = contract(U.conj(), dv, (0, 0)), contract(dv, Vh.conj(), (1, 1))
    core = contract(on_left, Vh.conj(), (1, 1))
    slope = divide(shrunk[:, None] - shrunk[None], s[:, None] - s[None])
    slope = jnp.where(active[:, None] == active[None], active[:, None], slope)
    turn = divide(shrunk[:, None] + shrunk[None], s[:, None] + s[None], active[:, None])
    ratio = divide(shrunk, s, active)
    inside = (slope * (core + core.T.conj()) + turn * (core - core.T.conj())) / 2
    inside -= (ratio[:, None] + ratio[None]) * core + jnp.diag(active) * dthreshold
    change = contract(U, contract(inside, Vh) + ratio[:, None] * on_left)
    return contract(U * shrunk[None], Vh), change + contract(on_right * ratio[None], Vh)


def _as_functions(parts: Sequence[Input], name: str) -> tuple[Function, ...]:
    if not isinstance(parts, list | tuple) or not parts:
        raise TypeError(f"{name} must be a non-empty list of functions")
    functions = tuple(as_function(part, f"{name}[{index}]") for index, part in enumerate(parts))
    if not all(function.has_prox for function in functions):
        raise TypeError(f"{name} must all have a proximal map; move smooth terms into f")
    return functions


class SeparableSum(Function):
    """One function for each operator of a `Stack`: several penalties at once.

    `shapes`, of the consecutive pieces of the argument, is filled in from the `Stack`.
    """

    functions: Given[tuple[Function, ...]] = converted(_as_functions)
    shapes: tuple[Shape, ...] | None = static(default=None)

    convex = property(lambda self: all(h.convex for h in self.functions))

    def pieces(self, *vectors: Array) -> Iterator[tuple[PyTree, ...]]:
        if self.shapes is None or len(self.shapes) != len(self.functions):
            raise ValueError("SeparableSum needs a Stack as K, with one operator per function")
        return zip(self.functions, *(split_flat(v, self.shapes) for v in vectors), strict=True)

    def __call__(self, x: Array) -> Array:
        return jnp.sum(jnp.stack([h(piece) for h, piece in self.pieces(x)]))

    def prox(self, v: Input, step: Numeric) -> Array:
        return join_flat([h.prox(piece, step) for h, piece in self.pieces(v)])

    def project(self, x: Array) -> Array:
        return join_flat([traits.project(h, piece) for h, piece in self.pieces(x)])

    def concavity(self) -> Numeric:
        return jnp.max(jnp.array([jnp.max(traits.concavity(h)) for h in self.functions]))

    def stationarity(self, x: Array, pull: Array, step: Numeric) -> Array:
        return join_flat([traits.stationarity(h, a, b, step) for h, a, b in self.pieces(x, pull)])

    def violation(self, x: Array, pull: Array, scale: Array) -> Array:
        return join_flat([traits.violation(*each) for each in self.pieces(x, pull, scale)])

    def pooled(self, values: Array) -> Array:
        if not values.ndim:
            return values
        pieces = self.pieces(values)
        return join_flat([jnp.broadcast_to(traits.pooled(h, v), v.shape) for h, v in pieces])

    def in_units(self, unit: Array) -> Self:
        pieces = self.pieces(unit) if unit.ndim else ((h, unit) for h in self.functions)
        return self.replace(functions=tuple(traits.in_units(h, own) for h, own in pieces))
