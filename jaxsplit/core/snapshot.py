"""A Python function as it stands now, with copies of the variables that it reads.

A function cannot be traced until the shape of its argument is known, and by then a loop may have
rebound its variables or written to its arrays.
"""

import builtins
import contextlib
import copy
import functools
import hashlib
import numbers
import sys
import sysconfig
import types
from collections.abc import Callable, Hashable
from typing import TypeAlias

import jax
import numpy as np

from jaxsplit.core.inputs import Input

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_Parts: TypeAlias = tuple[object, list[Input], Callable[[list[Input]], Input]]


class Snapshot:
    """Two are equal if they have the same code and read the same values."""

    def __init__(self, value: Input) -> None:
        self.value = _copied(value, {})
        self.programs: dict[Hashable, Input] = {}  # what has been traced from it

    @functools.cached_property
    def _key(self) -> object:
        return _described(self.value, {})

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return self is other or isinstance(other, Snapshot) and self._key == other._key


def contents(array: Input) -> Hashable:
    array = np.asarray(array)
    return array.shape, array.dtype, hashlib.blake2b(array.tobytes()).digest()


def _is_host_data(value: object) -> bool:
    kind = type(value)
    has_data = hasattr(kind, "__array__") and hasattr(kind, "copy") or hasattr(kind, "tocsc")
    return has_data and not isinstance(value, jax.Array | jax.core.Tracer)


def _copied(value: Input, done: dict[int, Input]) -> Input:
    if id(value) not in done:
        done[id(value)] = value, value  # what a cycle finds
        if _is_host_data(value):
            done[id(value)] = value, value.copy()
        elif parts := _parts(value):
            done[id(value)] = value, parts[2]([_copied(part, done) for part in parts[1]])
    return done[id(value)][1]


def _described(value: Input, done: dict[int, Input]) -> object:
    if value is None or isinstance(value, numbers.Number | str):
        return type(value), value
    if id(value) not in done:
        done[id(value)] = value, id(value)
        if isinstance(value, np.ndarray):
            done[id(value)] = value, contents(value)
        elif not _is_host_data(value) and (parts := _parts(value)):
            done[id(value)] = value, (parts[0], *(_described(part, done) for part in parts[1]))
        elif isinstance(value, jax.tree_util.PyTreeDef):
            done[id(value)] = value, value
    return done[id(value)][1]


def _parts(value: Input) -> _Parts | None:
    """What kind of thing it is, what it holds, and how to make another; None if it is opaque."""
    kind = type(value)
    if kind in (list, tuple):
        return kind, list(value), kind
    if isinstance(value, tuple) and hasattr(kind, "_make"):
        return kind, list(value), kind._make
    if kind is dict:
        return tuple(value), list(value.values()), lambda new: dict(zip(value, new, strict=True))
    if kind is types.MethodType:
        return kind, [value.__func__, value.__self__], lambda new: kind(*new)
    if kind is functools.partial:
        held = [value.func, value.args, value.keywords]
        return kind, held, lambda new: kind(new[0], *new[1], **new[2])
    if kind is types.FunctionType:
        return None if value.__code__.co_filename.startswith(_INSTALLED) else _function_parts(value)
    if kind is types.SimpleNamespace or _is_users_class(kind) and hasattr(value, "__dict__"):
        return (kind, *vars(value)), list(vars(value).values()), functools.partial(_like, value)
    return None


def _is_users_class(kind: type) -> bool:
    file = getattr(sys.modules.get(kind.__module__), "__file__", None)
    if file is None:  # built in, or defined interactively
        return kind.__module__ not in sys.builtin_module_names and kind.__new__ is object.__new__
    return not file.startswith(_INSTALLED) and kind.__new__ is object.__new__


def _like(instance: object, attributes: list[Input]) -> object:
    twin = copy.copy(instance)
    vars(twin).update(zip(vars(instance), attributes, strict=True))
    return twin


class _Globals(dict[str, Input]):
    """The copied globals. One that was defined later is read from the module."""

    module: dict[str, Input]

    def __missing__(self, name: str) -> Input:
        return self.module[name]


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(each) for each in code.co_consts if isinstance(each, types.CodeType))
    return set(code.co_names).union(*inner)


def _function_parts(fn: types.FunctionType) -> _Parts:
    names = _names(fn.__code__)
    cells = dict(zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True))
    read = {name: fn.__globals__[name] for name in sorted(names) if name in fn.__globals__}
    for name, cell in cells.items():
        with contextlib.suppress(ValueError):  # not yet assigned
            read[name] = cell.cell_contents
    # A list that the function appends to is its log, and stays shared.
    logs = {k: id(v) for k, v in read.items() if "append" in names and isinstance(v, list)}
    read = {name: value for name, value in read.items() if name not in logs}

    def rebuild(new: list[Input]) -> types.FunctionType:
        values, defaults, keyword_defaults = new
        scope = _Globals({k: v for k, v in fn.__globals__.items() if k in names & logs.keys()})
        scope.update(values, __builtins__=vars(builtins), __name__=fn.__globals__.get("__name__"))
        scope.module = getattr(fn.__globals__, "module", fn.__globals__)
        closure = tuple(types.CellType(values[k]) if k in values else c for k, c in cells.items())
        twin = types.FunctionType(fn.__code__, scope, fn.__name__, defaults, closure)
        twin.__kwdefaults__ = keyword_defaults
        vars(twin).update(vars(fn))
        return twin

    return (fn.__code__, *logs.values()), [read, fn.__defaults__, fn.__kwdefaults__], rebuild
