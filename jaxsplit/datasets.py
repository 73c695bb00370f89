"""Synthetic problems."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsplit.core.inputs import check_count
from jaxsplit.operators.dense import Dense


def sparse_recovery(
    key: Array,
    m: int = 720,
    n: int = 2560,
    nonzeros: int = 80,
    noise: float = 0.01,
    dtype: DTypeLike = float,
) -> tuple[Array, Array, Array]:
    """A, b and the true x of the experiment in Zeng, Huang and Li (2025).

    A is Gaussian with unit columns, x has `nonzeros` standard normal entries, and
    b = Ax + noise·(standard normal).

    Args:
        key: of JAX's random numbers.
        m: the rows of A.
        n: its columns.
        nonzeros: at most n.
        noise: its standard deviation.
        dtype: by default JAX's.

    Returns:
        A of shape (m, n), b of shape (m,) and x of shape (n,).

    Examples:
        >>> A, b, x = js.datasets.sparse_recovery(jax.random.key(0), m=40, n=100, nonzeros=5)
        >>> A.shape, int(jnp.count_nonzero(x))
        ((40, 100), 5)
    """
    check_count(m, "m", 1)
    check_count(n, "n", 1)
    check_count(nonzeros, "nonzeros", 0)
    if nonzeros > n:
        raise ValueError(f"nonzeros must be at most n = {n}, got {nonzeros}")
    return _sparse_recovery(key, noise, m, n, nonzeros, dtype)


@functools.partial(jax.jit, static_argnums=(2, 3, 4, 5))
def _sparse_recovery(
    key: Array, noise: float, m: int, n: int, nonzeros: int, dtype: DTypeLike
) -> tuple[Array, Array, Array]:
    for_A, for_values, for_positions, for_noise = jax.random.split(key, 4)
    # A row at a time: drawing the whole matrix at once takes several times its memory.
    A = jax.lax.map(lambda k: jax.random.normal(k, (n,), dtype), jax.random.split(for_A, m))
    A = A / jnp.sqrt(Dense(A).gram_diagonal())[None]
    positions = jax.random.choice(for_positions, n, (nonzeros,), replace=False)
    truth = (
        jnp.zeros(n, A.dtype).at[positions].set(jax.random.normal(for_values, (nonzeros,), dtype))
    )
    return A, Dense(A)(truth) + noise * jax.random.normal(for_noise, (m,), dtype), truth
