"""Compiled programs on disk, so that a later process neither traces nor compiles them."""

import functools
import logging
import pickle
import re
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.sharding import Sharding

from jaxsplit.compilation.cache_folder import Folder
from jaxsplit.compilation.cache_key import is_source_unchanged, key_of
from jaxsplit.core.inputs import PyTree
from jaxsplit.core.jaxprs import can_pickle_types

_log = logging.getLogger("jaxsplit")


def load_or_compile(
    program: jax.stages.Wrapped, args: PyTree, static: Hashable, placements: set[Sharding]
) -> Callable[..., PyTree] | None:
    """The program for arguments like these, by way of the cache; None if it cannot be kept."""
    is_elsewhere = placements and placements != {jax.device_put(0, jax.local_devices()[0]).sharding}
    if is_elsewhere or not jax.sharding.get_abstract_mesh().empty:
        return None
    if (folder := Folder.find()) is None:
        return None
    if (key := key_of(static, bool(placements), sorted(jax.config.values.items()))) is None:
        return None
    if (content := folder.read(key)) is not None:
        try:
            return _loaded(content, args)
        except Exception as error:  # JAX does not say which it raises
            _log.info("could not load a program from the cache on disk: %r", error)
    traced = program.trace(*args)
    if traced.jaxpr.effects:  # a callback belongs to this process
        return None
    compiled, is_fresh = _compiled(traced.lower())
    if is_fresh and can_pickle_types() and is_source_unchanged():
        try:
            executable, _, results = serialize_executable.serialize(compiled)
            folder.write(key, pickle.dumps((_without_tuning_hints(executable), results)))
        except Exception as error:
            _log.info("could not store a program in the cache on disk: %r", error)
    return compiled


def _compiled(lowered: jax.stages.Lowered) -> tuple[jax.stages.Compiled, bool]:
    """And whether it was compiled afresh: one from JAX's own cache is stored without its code."""
    events = set()

    def listen(event: str, **_: object) -> None:
        events.add(event.rpartition("/")[2])

    jax.monitoring.register_event_listener(listen)
    try:
        compiled = lowered.compile()
    finally:
        jax.monitoring.unregister_event_listener(listen)
    has_missed = "cache_misses" in events or not jax.config.values["jax_compilation_cache_dir"]
    return compiled, has_missed and "cache_hits" not in events


def _without_tuning_hints(executable: bytes) -> bytes:
    """With AVX-512, jaxlib 0.10 takes them for missing features, and logs errors at each load.

    Only the list of features changes, and our key has checked those.
    https://github.com/jax-ml/jax/issues/38445
    """
    if jax.__version_info__ >= (0, 11):
        return executable
    return re.sub(rb",\+(?=avx512|prefer-no-)", b",-", executable)


def _loaded(content: bytes, args: PyTree) -> Callable[..., PyTree]:
    executable, results = pickle.loads(content)
    if b"lapack_" in executable:
        _initialise_lapack()
    return serialize_executable.deserialize_and_load(
        executable, jax.tree.structure((args, {})), results, None, jax.local_devices()[:1]
    )


@functools.cache
def _initialise_lapack() -> None:
    """JAX does so only when it lowers a call, and a loaded program would crash without it.

    https://github.com/jax-ml/jax/issues/28908
    """
    jax.jit(jnp.linalg.cholesky).lower(np.ones((1, 1), np.float32))
