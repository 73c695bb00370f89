"""Functions whose prox sorts the entries."""

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsplit.core.control import repeat, times
from jaxsplit.core.inputs import NONNEGATIVE, Input, Numeric, Shape, as_array, is_traced
from jaxsplit.core.numerics import divide, epsilon, real_scalar, with_sign
from jaxsplit.core.pytree import Given, parameter, static
from jaxsplit.functions.base import Function
from jaxsplit.operators import sparse
from jaxsplit.operators.base import Operator
from jaxsplit.operators.diagonal import Reshape


def _onto_simplex(v: Array, total: Numeric) -> Array:
    """Along the last axis."""
    v = v - lax.stop_gradient(jnp.max(v, -1, keepdims=True))  # an offset would swallow the total
    total, falling = jnp.asarray(total)[..., None], -jnp.sort(-lax.stop_gradient(v))
    levels = (jnp.cumsum(falling, -1) - lax.stop_gradient(total)) / jnp.arange(1, v.shape[-1] + 1)
    kept = v >= jnp.max(levels, -1, keepdims=True).clip(max=0)
    level = (jnp.sum(jnp.where(kept, v, 0), -1, keepdims=True) - total) / jnp.sum(
        kept, -1, v.dtype, keepdims=True
    )
    return jnp.where(kept & (v >= level), v - level, 0)


def indicator(is_inside: Array, like: Array) -> Array:
    return jnp.where(is_inside, real_scalar(0, like), jnp.inf)


def _rounding(x: Array) -> float:
    """Of a sum over a projection's entries."""
    return 64 * epsilon(x) * math.sqrt(x.size)


class Simplex(Function):
    """The indicator of x ≥ 0 with Σ x = total.

    Args:
        total: at least 0; one number, or one for each line along `axis`.
        axis: the sums are taken along it; by default there is one, over all entries.

    Examples:
        >>> js.Simplex().prox([1, 0.5, -2], 1.0).tolist()
        [0.75, 0.25, 0.0]
    """

    total: Given[Array] = parameter(NONNEGATIVE, default=1.0)
    axis: int | None = static(default=None)

    def parameter_shapes(self) -> dict[str, Shape]:
        return {}

    def _lines(self, x: Array) -> Array:
        if jnp.iscomplexobj(x):
            raise TypeError("Simplex needs real data, and this problem is complex")
        if self.axis is not None and not -x.ndim <= self.axis < x.ndim:
            raise ValueError(f"Simplex: axis {self.axis} does not exist in shape {x.shape}")
        lines = x.ravel() if self.axis is None else jnp.moveaxis(x, self.axis, -1)
        if jnp.shape(self.total) not in ((), lines.shape[:-1]):
            raise ValueError(f"Simplex: total must be one number or have shape {lines.shape[:-1]}")
        return lines

    def __call__(self, x: Input) -> Array:
        lines = self._lines(as_array(x, "x"))
        adds_up = jnp.abs(jnp.sum(lines, -1) - self.total) <= _rounding(lines) * self.total
        return indicator(jnp.all(adds_up) & jnp.all(lines >= 0), lines)

    def totals(self, shape: Shape) -> Operator:
        """The map from x to the sums that it holds at `total`."""
        lines = jax.eval_shape(lambda: self._lines(jnp.zeros(shape))).shape[:-1]
        labels = np.arange(math.prod(lines)).reshape(lines)
        if self.axis is not None:
            labels = np.expand_dims(labels, self.axis)
        sums = sparse.by_label(np.broadcast_to(labels, shape).ravel()) @ Reshape(
            shape, math.prod(shape)
        )
        return sums if len(lines) < 2 else Reshape(math.prod(lines), lines) @ sums

    def _from_lines(self, lines: Array, like: Array) -> Array:
        if self.axis is None:
            return lines.reshape(like.shape)
        return jnp.moveaxis(lines, -1, self.axis)

    def project(self, x: Array) -> Array:
        return self._from_lines(_onto_simplex(self._lines(x), self.total), x)

    def prox(self, v: Input, step: Numeric) -> Array:
        return self.project(as_array(v, "v"))

    def violation(self, x: Array, other_gradient: Array, scale: Array) -> Array:
        """The entries in use share one gradient, and no other has less."""
        lines, gradients = self._lines(x), self._lines(other_gradient)
        mass = jnp.sum(lines, -1, keepdims=True)
        level = jnp.sum(divide(lines, mass) * gradients, -1, keepdims=True)
        error = jnp.where(lines > 0, jnp.abs(gradients - level), jnp.maximum(level - gradients, 0))
        return self._from_lines(jnp.where(mass > 0, error, 0), x) + self(x)


class L1Ball(Function):
    """The indicator of ‖x‖₁ ≤ radius.

    Args:
        radius: one number, at least 0.

    Examples:
        >>> js.L1Ball(2.0).prox([3, -2], 1.0).tolist()
        [1.5, -0.5]
    """

    radius: Given[Array] = parameter(NONNEGATIVE, scalar=True)

    def __call__(self, x: Input) -> Array:
        x = as_array(x, "x")
        return indicator(jnp.sum(jnp.abs(x)) <= self.radius * (1 + _rounding(x)), x)

    def project(self, x: Array) -> Array:
        shrunk = _onto_simplex(jnp.abs(x).ravel(), self.radius).reshape(x.shape)
        return jnp.where(jnp.sum(jnp.abs(x)) > self.radius, with_sign(shrunk, x), x)

    def prox(self, v: Input, step: Numeric) -> Array:
        return self.project(as_array(v, "v"))


class SortedL1(Function):
    """Σ weightsᵢ·(the i-th largest |x|): SLOPE.

    Args:
        weights: one for each entry of x, at least 0 and never rising. `path` scales them so that
            the first is its weight.

    References:
        Bogdan et al. (2015), SLOPE: adaptive variable selection via convex optimization.

    Examples:
        >>> float(js.SortedL1([2, 1])([1, -5]))
        11.0
    """

    weights: Given[Array] = parameter(NONNEGATIVE)

    def check(self) -> None:
        if jnp.ndim(self.weights) > 1:
            raise ValueError("SortedL1: weights must be a vector, with one for each entry of x")
        if not is_traced(self.weights) and np.any(np.diff(np.ravel(self.weights)) > 0):
            raise ValueError("SortedL1: weights must not rise; sort them in falling order")

    def holds(self) -> Array:
        return jnp.diff(jnp.ravel(self.weights)) <= 0

    def parameter_shapes(self) -> dict[str, Shape]:
        return {}

    def with_weight(self, weight: Numeric) -> Self:
        factor = divide(weight, jnp.max(self.weights))
        return self.replace(weights=weight if jnp.ndim(weight) else factor * self.weights)

    def in_units(self, unit: Array) -> Self:
        return self.replace(weights=jnp.max(unit) * self.weights)

    def _magnitudes(self, x: Array) -> Array:
        if jnp.size(self.weights) not in (1, x.size):
            raise ValueError(f"SortedL1 has {self.weights.size} weights for {x.size} entries")
        return jnp.abs(x).ravel()

    def __call__(self, x: Input) -> Array:
        return -jnp.sum(self.weights * jnp.sort(-self._magnitudes(as_array(x, "x"))))

    def prox(self, v: Input, step: Numeric) -> Array:
        v = as_array(v, "v")
        magnitudes = self._magnitudes(v)
        order = jnp.argsort(-magnitudes)
        shrunk = _never_rising(magnitudes[order] - step * self.weights)
        magnitudes = jnp.zeros_like(shrunk).at[order].set(jnp.where(shrunk < 0, 0, shrunk))
        return with_sign(magnitudes.reshape(v.shape), v)


def _never_rising(values: Array) -> Array:
    """The nearest sequence that never rises, by pooling violators on both sides of every rise."""

    def means(values: Array, is_joined: Array) -> Array:
        pools, zeros = jnp.pad(jnp.cumsum(~is_joined), (1, 0)), jnp.zeros_like(values)
        return zeros.at[pools].add(values)[pools] / zeros.at[pools].add(1)[pools]

    def pool(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        level = means(lax.stop_gradient(values), carry[0])
        left, right = jax.vmap(_lifted)(jnp.stack([level, -level[::-1]]))
        is_joined = carry[0] | left | right[::-1]
        return is_joined, jnp.any(is_joined & ~carry[0])

    start = jnp.zeros_like(values[1:], bool), jnp.asarray(True)
    return means(values, repeat(pool, start, while_=lambda carry: carry[1])[0])


def _lifted(level: Array) -> Array:
    """Whether each entry lies below the mean of those after it, through the next higher pool.

    It must then join its successor. Comparing neighbours alone would take a pass for each entry.
    """
    size, index = len(level), jnp.arange(len(level) - 1, dtype=jnp.int32)
    change = jnp.diff(level)

    def next_where(is_found: Array) -> Array:
        return lax.cummin(jnp.where(is_found, index, size - 1), reverse=True)

    rise = next_where(change > 0)
    end = jnp.append(next_where(change != 0), size - 1).at[rise + 1].get(mode="clip")

    def doubled(power: Array, sums: Array) -> Array:
        ahead = lax.dynamic_slice_in_dim(jnp.pad(sums, (0, size)), 1 << power, size - 1)
        return sums + jnp.where(index + (1 << power) <= rise, ahead, 0)

    # What falls between two entries counts once for each entry from there to the pool's end.
    excess = times(size.bit_length(), doubled, change * (end - index))
    return (excess > 0) & (rise < size - 1)
