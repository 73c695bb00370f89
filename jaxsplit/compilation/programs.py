"""The compiled programs that the library keeps."""

import functools
from collections.abc import Callable, Hashable
from typing import TypeAlias, TypeVar

import jax
from jax.sharding import Sharding

from jaxsplit.compilation import cache
from jaxsplit.core import backend
from jaxsplit.core.backend import Options
from jaxsplit.core.inputs import PyTree
from jaxsplit.core.jaxprs import is_outside_traces, trace_settings
from jaxsplit.core.pytree import signature
from jaxsplit.core.settings import with_library_settings
from jaxsplit.planning.placement import with_automatic_axes

T = TypeVar("T")
_Items: TypeAlias = tuple[tuple[str, Hashable], ...]

# A program holds up to 1,500 memory maps, and Linux ends a process at 65,530.
KEPT = 32
# A program that was compiled beforehand would ignore these.
_NEED_JIT = "jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_default_device"


def call(fn: Callable[..., T], *args: PyTree, options: Options = (), **modes: Hashable) -> T:
    """`jax.jit(fn)(*args, **modes)` with static modes, keeping only the latest programs."""
    is_outermost = is_outside_traces()
    leaves, structure = jax.tree.flatten(args)
    is_for_cpu = is_outermost and bool(options) and backend.platform(leaves) == "cpu"
    types = structure, signature(leaves)
    program = _program(fn, tuple(modes.items()), options * is_for_cpu, types)
    if not is_outermost or any(getattr(jax.config, name) for name in _NEED_JIT):
        return with_automatic_axes(program.jitted, *args)
    placed = {x.sharding for x in leaves if getattr(x, "committed", False)}
    return program.compiled_for(args, placed)(*args)


class _Compiled:
    """A function of its own for each signature: JAX frees a program along with its function."""

    def __init__(
        self, fn: Callable[..., PyTree], modes: _Items, options: Options, signature: Hashable
    ) -> None:
        def with_modes(*args: PyTree) -> PyTree:
            return with_library_settings(fn)(*args, **dict(modes))

        with_modes.__name__ = fn.__name__
        self.jitted = jax.jit(with_modes, compiler_options=dict(options))
        self.static = fn, modes, options, signature
        self.compiled: dict[Hashable, Callable[..., PyTree]] = {}

    def compiled_for(self, args: PyTree, placed: set[Sharding]) -> Callable[..., PyTree]:
        """One for each setting and placement, as `jit` would have."""
        if (key := (trace_settings(), frozenset(placed))) not in self.compiled:
            found = cache.load_or_compile(self.jitted, args, self.static, placed)
            self.compiled[key] = found or functools.partial(with_automatic_axes, self.jitted)
        return self.compiled[key]


_program = functools.lru_cache(KEPT)(_Compiled)
