"""Plain Python functions as pytrees."""

from collections.abc import Callable

import jax
from jax import Array
from jax.tree_util import Partial

from jaxsplit.core.inputs import Input, PyTree


def as_closure(fn: Input, name: str) -> Partial:
    if not callable(fn):
        raise TypeError(f"{name} must be a function, got {type(fn).__name__}")
    return fn if isinstance(fn, Partial) else Partial(fn)


def opened(fn: Callable[..., Array], *example: PyTree) -> Callable[..., Array]:
    """Make leaves of the values that `fn` closes over and that are being differentiated.

    Implicit differentiation sees only leaves. A function that closes over none is returned as it
    is, so that its compiled program is found again.
    """
    converted, captured = jax.closure_convert(fn, *example)
    if not captured:
        return fn
    return Partial(lambda values, *args: converted(*args, *values), captured)
