"""Plain Python functions as pytrees."""

from collections.abc import Callable
from typing import Any

import jax
from jax.tree_util import Partial


def as_closure(fn: Any, name: str) -> Partial:
    if not callable(fn):
        raise TypeError(f"{name} must be a function, got {type(fn).__name__}")
    return fn if isinstance(fn, Partial) else Partial(fn)


def opened(fn: Callable[..., Any], *example: Any) -> Callable[..., Any]:
    """Make leaves of the values that `fn` closes over and that are being differentiated.

    Implicit differentiation sees only leaves. A function that closes over none is returned as it
    is, so that its compiled program is found again.
    """
    converted, captured = jax.closure_convert(fn, *example)
    if not captured:
        return fn
    return Partial(lambda values, *args: converted(*args, *values), captured)
