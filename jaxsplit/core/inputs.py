"""Turn what users pass into floating-point arrays, or say what is wrong with it."""

from collections.abc import Callable
from numbers import Number
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

Input: TypeAlias = Any  # not yet converted: a number, array, nested list, data frame or the like
Numeric: TypeAlias = jax.Array | float
Shape: TypeAlias = tuple[int, ...]
PyTree: TypeAlias = Any  # Python's types cannot describe one

NAMED: Shape = (-1,)  # stands for that of an x in named blocks, until they are laid out


class Requirement(NamedTuple):
    """An entrywise test that works on NumPy arrays and on tracers, and the words for it."""

    wording: str
    holds: Callable[[Input], Input]


def above(bound: float) -> Requirement:
    return Requirement(f"finite and greater than {bound:g}", lambda v: (v > bound) & (v < np.inf))


FINITE = Requirement("finite: remove or fill its NaN and inf entries", lambda v: abs(v) < np.inf)
NOT_NAN = Requirement("a number or ±inf, not NaN", lambda v: v == v)
NONNEGATIVE = Requirement("finite and non-negative", lambda v: (v >= 0) & (v < np.inf))
THRESHOLD = Requirement("non-negative", lambda v: v >= 0)  # an infinite one holds its entry at 0
POSITIVE = Requirement("finite and positive", lambda v: (v > 0) & (v < np.inf))


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def as_floats(value: Input, name: str, may_be_empty: bool = False) -> jax.Array:
    """A floating-point array; host data stays on the host, where it is cheap to check."""
    if isinstance(value, list | tuple) and is_traced(value):
        value = jnp.asarray(value)
    if not isinstance(value, jax.Array):
        value = _host_array(value, name)
    if value.size == 0 and not may_be_empty:
        raise ValueError(f"{name} is empty (shape {value.shape}); pass at least one entry")
    if not jnp.issubdtype(value.dtype, jnp.inexact):
        return value.astype(float)
    return value.astype(np.float32) if value.dtype.itemsize < 4 else value


def unmasked(value: Input, name: str) -> Input:
    """The value, unless it or a row of it has masked entries, which NumPy would take as data."""
    rows = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(row, np.ma.MaskedArray) and np.ma.is_masked(row) for row in rows):
        raise ValueError(f"{name} has masked entries; fill them or drop their rows")
    return value


def _host_array(value: Input, name: str) -> np.ndarray:
    unmasked(value, name)
    if hasattr(type(value), "tocoo"):
        raise TypeError(f"{name} must be dense here; pass {name}.toarray()")
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} is ragged; give every row the same length") from None
    has_text = array.dtype == object and any(isinstance(v, str | bytes) for v in array.flat)
    if has_text or array.dtype.kind in "SUTMm":
        raise TypeError(f"{name} holds strings or dates; convert them to numbers")
    if array.dtype == object and not array.ndim and not isinstance(value, Number | None):
        raise TypeError(f"{name} must be a number or an array, got {type(value).__name__}")
    if array.dtype == object:  # a data frame of mixed columns, say
        try:
            return array.astype(float)
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} has missing or non-numeric entries; fill them or drop their rows"
            ) from None
    if array.dtype in (np.longdouble, np.clongdouble):
        return array.astype(complex if array.dtype.kind == "c" else float)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def as_shape(shape: Input, name: str) -> Shape:
    sides = tuple(np.atleast_1d(shape).tolist())
    if not sides or not all(isinstance(side, int) and side > 0 for side in sides):
        raise ValueError(f"{name} must be a tuple of positive integers, got {shape!r}")
    return sides


def check_count(value: Input, name: str, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be a Python integer, got {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")


def as_array(value: Input, name: str) -> jax.Array:
    """The argument of a public call, as a floating-point JAX array."""
    return jnp.asarray(as_floats(value, name))


def as_step_limit(max_steps: Input) -> int | jax.Array:
    """Steps are counted in 32 bits, which no run exhausts."""
    if is_traced(max_steps):
        return max_steps
    max_steps = max_steps.item() if isinstance(max_steps, jax.Array) else max_steps
    check_count(max_steps, "max_steps", 0)
    return min(int(max_steps), 1 << 30)
