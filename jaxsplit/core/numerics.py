"""Arithmetic that stays finite, with finite derivatives, at zero and at extreme scales."""

import functools
from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsplit.core import backend
from jaxsplit.core.inputs import Numeric, PyTree

T = TypeVar("T")
_SHORT = 4  # terms that are written out: more would take longer to compile than a reduction


def epsilon(x: ArrayLike | np.dtype) -> float:
    return float(jnp.finfo(jnp.result_type(x)).eps)


def is_single(x: ArrayLike | np.dtype) -> bool:
    return epsilon(x) > 1e-10


def real_scalar(value: ArrayLike, like: Array) -> Array:
    return lax.convert_element_type(value, jnp.finfo(like.dtype).dtype)


def squared_abs(x: Numeric) -> Array:
    return jnp.asarray(x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x * x)


def squared_norm(x: Array) -> Array:
    return jnp.sum(squared_abs(x))


def inner(x: PyTree, y: PyTree) -> Array:
    """The real inner product of two arrays or pytrees; complex numbers count as pairs."""
    pairs = zip(jax.tree.leaves(x), jax.tree.leaves(y), strict=True)
    first, *others = (jnp.sum((a.conj() * b).real) for a, b in pairs)
    return sum(others, first)


def max_abs(x: PyTree) -> Array:
    first, *others = (jnp.max(jnp.abs(leaf)) for leaf in jax.tree.leaves(x))
    return jnp.max(jnp.stack([first, *others])) if others else first


def all_finite(x: PyTree) -> Array:
    """By a sum, which keeps NaN where XLA's maximum may skip it."""
    zeros = (0 * leaf for leaf in jax.tree.leaves(lax.stop_gradient(x)))
    return jnp.asarray(sum(totals(*zeros)) == 0)


def totals(*arrays: Array) -> list[Array]:
    """The sum of each, with no derivative. Several short ones of one shape take one kernel."""
    is_alike = len({array.shape for array in arrays}) == 1 and arrays[0].size <= backend.SHORT_SUM
    return reduce_together(sums=arrays) if is_alike and arrays[1:] else list(map(jnp.sum, arrays))


def reduce_together(*, sums: Sequence[Array] = (), maxima: Sequence[Array] = ()) -> list[Array]:
    """The sums, then the maxima, of arrays of one shape, in a single pass.

    On short vectors the number of kernels, not the arithmetic, sets the run and compile time.
    """

    joins = [lax.add] * len(sums) + [lax.max] * len(maxima)

    def combine(a: list[Array], b: list[Array]) -> list[Array]:
        """The trace keeps this function, so it must hold none of the arrays."""
        return [join(*pair) for join, *pair in zip(joins, a, b, strict=True)]

    starts = [np.zeros((), s.dtype) for s in sums] + [np.full((), -np.inf, m.dtype) for m in maxima]
    arrays = [*sums, *maxima]
    return lax.reduce(arrays, starts, combine, range(arrays[0].ndim))


def short_sum(terms: Array) -> Array:
    """Over axis 0. Written out, a short sum fuses with its neighbours, unlike a reduction."""
    return sum(terms[1:], terms[0]) if len(terms) <= _SHORT else jnp.sum(terms, axis=0)


def short_max(terms: Array) -> Array:
    """Likewise. XLA would also spend seconds on folding the reduction of a constant image."""
    return functools.reduce(jnp.maximum, terms) if len(terms) <= _SHORT else jnp.max(terms, axis=0)


def mean_where(values: Array, where: Array) -> Array:
    return divide(jnp.sum(jnp.where(where, values, 0)), jnp.sum(where, dtype=values.dtype))


def sqrt(x: Array) -> Array:
    """The square root, with value and derivative 0 where x ≤ 0."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def divide(top: Numeric, bottom: Numeric, otherwise: Numeric = 0) -> Array:
    """top / bottom, or `otherwise` where bottom is 0."""
    return jnp.where(bottom == 0, otherwise, top / jnp.where(bottom == 0, 1, bottom))


def norm(x: PyTree) -> Array:
    """The 2-norm, scaled first so that float32 squares neither overflow nor vanish."""
    largest = lax.stop_gradient(max_abs(x))
    scaled = scale(divide(1, largest), x)
    return largest * sqrt(inner(scaled, scaled))


def positive_or(value: Numeric, fallback: Numeric) -> Array:
    return jnp.where((value > 0) & (value < jnp.inf), value, fallback)


def geometric_mean(values: Array) -> Array:
    """Of the positive values; 1 if there are none."""
    logs = jnp.log(positive_or(values, 1))
    return jnp.exp(divide(jnp.sum(logs), jnp.sum(values > 0).astype(logs.dtype)))


def positive_root(values: Array, mass: Array) -> tuple[Array, Array]:
    """The root t ≥ 0 of t² − value·t − mass, without cancellation, and the discriminant's root."""
    roots = sqrt(values**2 + 4 * mass)
    return jnp.where(values > 0, (values + roots) / 2, divide(2 * mass, roots - values)), roots


def direction(x: Array) -> Array:
    """x / |x| entrywise, and 0 at 0."""
    return divide(x, jnp.abs(x)) if jnp.iscomplexobj(x) else jnp.sign(x)


def soft(a: Array, threshold: Numeric) -> Array:
    return jnp.where(a < threshold, 0, a - threshold)


def with_sign(magnitude: Array, v: Array) -> Array:
    if jnp.iscomplexobj(v):
        return magnitude * direction(v)
    return jnp.where(v < 0, 0 - magnitude, magnitude)  # 0 − 0 is +0, where −0 would print oddly


def scale(factor: Numeric, x: T) -> T:
    return jax.tree.map(lambda leaf: factor * leaf, x)


def add_scaled(x: T, factor: Numeric, y: T) -> T:
    return jax.tree.map(lambda a, b: a + factor * b, x, y)


def conjugate(x: T) -> T:
    return jax.tree.map(jnp.conj, x)


def next_momentum(alpha: Array) -> tuple[Array, Array]:
    """Nesterov's sequence: the next α, and the extrapolation weight θ = (α − 1)/α⁺."""
    following = (1 + jnp.sqrt(1 + 4 * alpha**2)) / 2
    return following, (alpha - 1) / following
