"""Extreme and mean eigenvalues of a self-adjoint map that is known only by its products."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsplit.core import control
from jaxsplit.core.backend import SMALL_MATRIX
from jaxsplit.core.inputs import Input
from jaxsplit.core.numerics import divide, epsilon, inner, max_abs, norm
from jaxsplit.core.products import contract

Map = Callable[[Array], Array]
_Pair = tuple[Array, Array]

# Lanczos approaches an eigenvalue from inside: by 0.3% after 32 steps on Gaussian matrices.
_LANCZOS_STEPS = 32
NORM_MARGIN = 1.01
_EXACT_UP_TO = 1024


def probe(like: Array) -> Array:
    """A fixed vector of length about 1 with no structure, the same in float32 and float64."""
    # Of 24 bits, which float32 holds exactly.
    if like.size <= SMALL_MATRIX:  # a constant needs no kernel
        on_host = (scrambled(np.arange(1, like.size + 1, dtype=np.uint32)) >> 8) / 2**23 - 1
        vector = jnp.asarray(on_host / np.linalg.norm(on_host), like.dtype)
    else:
        integers = scrambled(jnp.arange(1, like.size + 1, dtype=jnp.uint32)) >> 8
        length = (like.size / 3) ** 0.5  # of so many uniform entries, to within 1%
        vector = ((integers.astype(like.real.dtype) / 2**23 - 1) / length).astype(like.dtype)
    return jnp.zeros_like(like) + vector.reshape(like.shape)


def scrambled(integers: Input) -> Input:
    """A bijection of the 32-bit integers that spreads each bit over all."""
    for multiplier in (2654435761, 2246822519):
        integers = integers * np.uint32(multiplier)
        integers = integers ^ (integers >> 15)
    return integers


def _rayleigh(apply: Map, vector: Array) -> Array:
    return inner(vector, apply(vector)) / inner(vector, vector)


def mean_eigenvalue(apply: Map, like: Array) -> Array:
    return _rayleigh(apply, probe(like))


def largest_eigenvalue(apply: Map, like: Array) -> Array:
    """The eigenvalue of largest magnitude. Its derivative is that of the estimate."""
    steps = min(_LANCZOS_STEPS, like.size)

    def extend(carry: _Pair, index: Array) -> tuple[_Pair, _Pair]:
        basis, vector = carry
        basis = basis.at[index].set(vector)
        image = apply(vector.reshape(like.shape)).ravel()
        column = contract(basis, image.conj()).conj()
        rest = image - contract(column, basis, (0, 0))
        again = contract(basis, rest.conj()).conj()
        rest -= contract(again, basis, (0, 0))
        length = norm(rest)
        exhausted = length <= 16 * epsilon(like) * norm(image)
        return (basis, jnp.where(exhausted, 0, divide(rest, length))), (column, length)

    start = jnp.zeros((steps, like.size), like.dtype), probe(like).ravel()
    (basis, _), found = control.scan(extend, start, jnp.arange(steps))
    columns, lengths = lax.stop_gradient(found)
    weights = _dominant_vector(jnp.tril(columns, -1).conj() + jnp.triu(columns.T))
    vector = contract(weights, basis, (0, 0)).reshape(like.shape)
    # Once it is an eigenvector its change does not count, and would only amplify rounding.
    misfit, size = lengths[-1] * abs(weights[-1]), max_abs(columns) * max_abs(weights)
    is_open = misfit > epsilon(like) ** 0.5 * size
    return _rayleigh(apply, jnp.where(is_open, vector, lax.stop_gradient(vector)))


def _dominant_vector(matrix: Array) -> Array:
    """By repeated squaring, which compiles much faster than an eigensolver."""

    def square(_: Array, power: Array) -> Array:
        power = divide(power, max_abs(power), 1)
        return contract(power, power)

    return control.times(20, square, matrix)[:, 0]


def smallest_eigenvalue(apply: Map, like: Array) -> Array:
    """Exact for up to 1024 unknowns; beyond that an estimate from above. Not differentiable."""
    if like.size <= _EXACT_UP_TO:
        units = jnp.eye(like.size, dtype=like.dtype).reshape(-1, *like.shape)
        matrix = jax.vmap(apply)(units).reshape(like.size, like.size)
        return jnp.linalg.eigvalsh(lax.stop_gradient(matrix))[0]
    top = jnp.abs(largest_eigenvalue(apply, like))
    return lax.stop_gradient(top - largest_eigenvalue(lambda v: top * v - apply(v), like))
