"""The settings under which the library's code is traced, whatever the caller's are."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from jaxsplit.core import backend

P = ParamSpec("P")
T = TypeVar("T")
_PRECISION = backend.PRECISION.name.lower()


def with_library_settings(fn: Callable[P, T]) -> Callable[P, T]:
    """`fn` with standard promotion, and full precision in the user's own products too.

    Custom rules need it as well: JAX calls them after the driver has returned.
    """

    @functools.wraps(fn)
    def call(*args: P.args, **options: P.kwargs) -> T:
        with (
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
            jax.default_matmul_precision(_PRECISION),
        ):
            return fn(*args, **options)

    return call


def has_library_settings() -> bool:
    return bool(jax.default_matmul_precision.value == _PRECISION)
