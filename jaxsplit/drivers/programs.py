"""The compiled programs that the library keeps."""

import functools
from collections.abc import Callable, Hashable
from typing import TypeAlias, TypeVar

import jax

from jaxsplit.core import backend
from jaxsplit.core.inputs import PyTree
from jaxsplit.core.modes import own_modes
from jaxsplit.drivers.placement import with_automatic_axes

T = TypeVar("T")
_Items: TypeAlias = tuple[tuple[str, Hashable], ...]

# A program holds up to 1,500 memory maps, and Linux ends a process at 65,530.
KEPT = 32


def call(fn: Callable[..., T], *args: PyTree, small_kernels: bool = False, **modes: Hashable) -> T:
    """`jax.jit(fn)(*args, **modes)` with static modes, keeping only the latest programs."""
    options = backend.options_for_many_small_kernels() if small_kernels else {}
    program = _program(fn, tuple(modes.items()), tuple(options.items()), signature(args))
    return with_automatic_axes(program, *args)


def signature(args: PyTree) -> Hashable:
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple((getattr(leaf, "shape", ()), getattr(leaf, "dtype", None)) for leaf in leaves)
    return structure, shapes


@functools.lru_cache(KEPT)
def _program(
    fn: Callable[..., T], modes: _Items, options: _Items, signature: Hashable
) -> Callable[..., T]:
    """A function of its own for each signature: JAX frees a program along with its function."""

    def program(*args: PyTree) -> T:
        return own_modes(fn)(*args, **dict(modes))

    program.__name__ = fn.__name__
    return jax.jit(program, compiler_options=dict(options))
