"""A name for a compiled program that changes with anything that could change the program."""

import enum
import functools
import hashlib
import importlib.metadata
import os
import platform
import sys
import types
from pathlib import Path

import jax
import jaxlib
import numpy as np
from jax.tree_util import PyTreeDef

_PACKAGE = Path(__file__).parent.parent
_TRUSTED = ("jaxsplit", "jax")  # their code is in the key, by its text or version
_BUILT_IN = (bool, int, float, complex, tuple, list, dict, types.NoneType)
_TRACED = ("optax", "PyWavelets")  # packages whose code or tables enter our programs
_FLAGS = ("XLA_FLAGS", "LIBTPU_INIT_ARGS")
_CPU_LINES = ("model name", "flags", "Features", "CPU part")


class _UnknownCodeError(Exception):
    """Something may behave differently in another process, and we could not tell."""


def key_of(*static: object) -> str | None:
    """None if it involves the user's own classes or functions, or our source is not at hand."""
    try:
        code = _described(static), _SOURCE, _versions()
    except _UnknownCodeError:
        return None
    # XLA reads its flags once, which may be before or after we are imported.
    whole = code, _FLAGS_AT_IMPORT, _flags(), _machine()
    return _SOURCE and hashlib.sha256(repr(whole).encode()).hexdigest()


def is_source_unchanged() -> bool:
    """After an upgrade, a running process may hold some modules of each version."""
    return _source() == _SOURCE


def _described(item: object) -> object:
    """As nested tuples and strings."""
    if item is None or type(item) in (bool, int, float, str) or isinstance(item, np.number):
        return repr(item)
    if isinstance(item, np.dtype):
        return item.name
    if isinstance(item, enum.Enum):
        return _described(type(item)), item.name
    if isinstance(item, PyTreeDef):
        return item.num_leaves, _described(item.node_data()), _described(item.children())
    if isinstance(item, tuple | list):
        return _described(type(item)), *map(_described, item)
    if isinstance(item, type | types.FunctionType) and (item in _BUILT_IN or _is_trusted(item)):
        return f"{item.__module__}.{item.__qualname__}"
    raise _UnknownCodeError


def _is_trusted(code: type | types.FunctionType) -> bool:
    """Any code can bear any name, so the name must lead back to it."""
    found: object = sys.modules.get(code.__module__)
    for name in code.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is code and code.__module__.split(".")[0] in _TRUSTED


def _source() -> str | None:
    digest, files = hashlib.sha256(), sorted(_PACKAGE.rglob("*.py"))
    try:
        for file in files:
            digest.update(file.relative_to(_PACKAGE).as_posix().encode() + file.read_bytes())
    except OSError:
        return None
    return digest.hexdigest() if files else None


def _flags() -> list[str | None]:
    return [os.environ.get(name) for name in _FLAGS]


@functools.cache
def _versions() -> list[object]:
    """Of some from their metadata, for importing them would slow down every start."""
    others = [[each.version for each in importlib.metadata.distributions(name=n)] for n in _TRACED]
    return [sys.version, jax.__version__, jaxlib.__version__, np.__version__, others]


@functools.cache
def _machine() -> tuple[object, ...]:
    """Machines may share a home. Where the CPU's features are unknown, each has its own keys."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    cpu = sorted({line for line in lines if line.startswith(_CPU_LINES)}) or platform.node()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    device = jax.local_devices()[0]
    devices = device.id, device.device_kind, device.client.platform_version, jax.device_count()
    return sys.platform, platform.machine(), cpu, cores, devices


# Read now, so that they describe the code that was loaded.
_SOURCE, _FLAGS_AT_IMPORT = _source(), _flags()
