"""Frozen dataclasses that are pytrees, and that convert and check their fields when built."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, ClassVar, Generic, Self, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxsplit.core.backend import device_copy
from jaxsplit.core.inputs import FINITE, Input, PyTree, Requirement, as_floats, is_traced

T = TypeVar("T")
Changes: TypeAlias = dict[str, object]
_REQUIRED: Input = dataclasses.MISSING

# Larger data is scanned for NaN only after a solve has met one: a pass over a big matrix
# would be a noticeable share of a fast solve, and a transfer from an accelerator.
_SCANNED_AT_ONCE = 1 << 16


class Given(Generic[T]):
    """The annotation of a field that takes any input and stores it as a T."""

    if TYPE_CHECKING:

        def __get__(self, node: object, owner: object) -> T: ...

        def __set__(self, node: object, value: Input) -> None: ...


def plain(*, default: Input) -> Input:
    """A field whose default only stands in until a method or driver sets it."""
    return dataclasses.field(default=default)


def static(*, default: Input = _REQUIRED) -> Input:
    """Declare a field that is a shape or a mode: not a leaf, and changing it recompiles.

    Args:
        default: the field's value if none is given. By default it is required.

    Returns:
        A dataclass field.

    Examples:
        >>> class Power(js.Function):
        ...     order: int = js.static(default=4)
        >>> jax.tree.leaves(Power())
        []
    """
    return dataclasses.field(default=default, metadata={"static": True})


def parameter(require: Requirement, *, default: Input = _REQUIRED, scalar: bool = False) -> Input:
    """A real number or array that takes on the precision of the problem's data."""
    return dataclasses.field(default=default, metadata={"require": require, "scalar": scalar})


def data(require: Requirement = FINITE, *, default: Input = _REQUIRED) -> Input:
    """An array that helps to set the problem's dtype."""
    return dataclasses.field(default=default, metadata={"require": require, "data": True})


def converted(convert: Callable[[Input, str], object], *, default: Input = _REQUIRED) -> Input:
    """A field passed through `convert(value, name)`."""
    return dataclasses.field(default=default, metadata={"convert": convert})


# Not declared frozen, for then mypy loses the type of an inherited `Given` field.
@dataclass_transform(
    field_specifiers=(dataclasses.field, plain, static, parameter, data, converted),
)
class Node:
    """Subclasses become frozen dataclasses and pytrees.

    JAX rebuilds pytrees around tracers and placeholders, so only a direct call of the class
    converts and checks; unflattening and `replace` do not.
    """

    may_be_empty: ClassVar[bool] = False  # whether its arrays may have no entries

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        fixed = [f.name for f in fields(cls) if f.metadata.get("static")]
        leaves = [f.name for f in fields(cls) if f.name not in fixed]
        keys = [jax.tree_util.GetAttrKey(name) for name in leaves]

        def flatten(node: Node) -> tuple[list[PyTree], tuple[Hashable, ...]]:
            return [getattr(node, n) for n in leaves], tuple(getattr(node, n) for n in fixed)

        def flatten_with_keys(node: Node) -> tuple[list[PyTree], tuple[Hashable, ...]]:
            children, modes = flatten(node)
            return list(zip(keys, children, strict=True)), modes

        def unflatten(modes: tuple[Hashable, ...], children: Iterable[PyTree]) -> Node:
            node = object.__new__(cls)
            vars(node).update(zip(fixed + leaves, (*modes, *children), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __post_init__(self) -> None:
        for field in fields(type(self)):
            value = getattr(self, field.name)
            if value is None and field.default is None:
                continue
            name = f"{type(self).__name__}: {field.name}"
            if "convert" in field.metadata:
                vars(self)[field.name] = field.metadata["convert"](value, name)
            elif "require" in field.metadata:
                vars(self)[field.name] = _stored(value, name, field, self.may_be_empty)
        vars(self).update(self.check() or {})

    def check(self) -> Changes | None:
        """Raise if the fields do not fit together; return any that need a tidier form."""
        return None

    def holds(self) -> jax.Array | bool:
        """Whether the conditions that `check` can test only on concrete values are met."""
        return True

    def precomputed(self) -> "Node":
        """An equivalent node with the work done that a loop should not repeat."""
        return self

    def traced_for(self, like: jax.Array) -> Self:
        """The node with the user's functions traced, for an argument like `like`."""
        children = {name: getattr(self, name) for name in _children(self)}
        return self.replace(**traced_for(children, like))

    def replace(self, **changes: object) -> Self:
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed


def fields(cls: type[Node]) -> tuple[dataclasses.Field[object], ...]:
    return dataclasses.fields(cls)  # type: ignore[arg-type]


def _stored(value: Input, name: str, field: dataclasses.Field[object], may_be_empty: bool) -> Input:
    array, is_data = as_floats(value, name, may_be_empty), field.metadata.get("data")
    if field.metadata.get("scalar") and array.ndim:
        raise ValueError(f"{name} must be one number, got shape {array.shape}; sweep with jax.vmap")
    if not is_data and jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real")
    if is_traced(array):
        return array
    if not is_data or array.size <= _SCANNED_AT_ONCE:
        require(array, name, field.metadata["require"])
    # Python numbers are weakly typed: they never raise the precision of the data they meet.
    return array.item() if array.ndim == 0 else device_copy(array)


def require(value: Input, name: str, requirement: Requirement) -> None:
    """Raise unless a concrete value meets the requirement."""
    if not getattr(value, "is_fully_addressable", True):
        met = bool(jnp.all(requirement.holds(value)))
    else:
        met = bool(np.all(requirement.holds(np.asarray(value))))
    if not met:
        got = f", got {value}" if np.ndim(value) == 0 else ""
        raise ValueError(f"{name} must be {requirement.wording}{got}")


def nodes(tree: PyTree) -> Iterator[Node]:
    """Every node of a pytree, parents first."""
    for node in jax.tree.leaves(tree, is_leaf=lambda item: isinstance(item, Node)):
        if isinstance(node, Node):
            yield node
            yield from nodes([v for k, v in vars(node).items() if k in _children(node)])


def traced_for(tree: T, like: jax.Array) -> T:
    def visit(item: PyTree) -> PyTree:
        return item.traced_for(like) if isinstance(item, Node) else item

    return jax.tree.map(visit, tree, is_leaf=lambda item: isinstance(item, Node))


def map_nodes(change: Callable[[Node], Node | None], tree: T) -> T:
    """Apply `change` to every node of a pytree, children first."""

    def visit(item: PyTree) -> PyTree:
        if not isinstance(item, Node):
            return item
        children = {name: getattr(item, name) for name in _children(item)}
        return change(item.replace(**map_nodes(change, children)))

    return jax.tree.map(visit, tree, is_leaf=lambda item: isinstance(item, Node))


def filled(tree: PyTree, other: PyTree) -> PyTree:
    """The tree, with the other's part in place of each None."""
    return jax.tree.map(
        lambda a, b: b if a is None else a, tree, other, is_leaf=lambda a: a is None
    )


def _children(node: Node) -> tuple[str, ...]:
    cls: Input = type(node)  # mypy does not know that a class is hashable
    return _children_of_class(cls)


@functools.cache  # every call of a driver asks many times
def _children_of_class(cls: Input) -> tuple[str, ...]:
    return tuple(f.name for f in fields(cls) if not {"static", "require"} & f.metadata.keys())


def _numbers(tree: PyTree) -> Iterator[tuple[str, jax.Array, Mapping[str, Input]]]:
    for node in nodes(tree):
        for field in fields(type(node)):
            value = getattr(node, field.name)
            if "require" in field.metadata and value is not None:
                yield f"{type(node).__name__}: {field.name}", value, field.metadata


def raise_on_bad_values(tree: PyTree) -> None:
    """The checks of construction again, on concrete values of any size."""
    for name, value, metadata in _numbers(tree):
        require(value, name, metadata["require"])
    for node in nodes(tree):
        node.check()


def parameters_valid(tree: PyTree) -> jax.Array:
    """The checks of construction under a trace. NaN in data shows in the residual instead."""
    met = [
        metadata["require"].holds(value)
        for _, value, metadata in _numbers(tree)
        if not (metadata.get("data") and metadata["require"] is FINITE)
    ]
    met += [node.holds() for node in nodes(tree)]
    return jnp.all(jnp.array([jnp.all(each) for each in met]))


def data_arrays(tree: PyTree) -> list[jax.Array]:
    return [v for _, v, metadata in _numbers(tree) if metadata.get("data") and np.ndim(v)]


def cast(tree: T, dtype: DTypeLike) -> T:
    """Give every floating-point leaf the precision of `dtype`; real leaves stay real."""
    real = jnp.finfo(dtype).dtype

    def convert(leaf: jax.Array) -> jax.Array:
        if not jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
            return leaf
        wanted = jnp.promote_types(real, jnp.complex64) if jnp.iscomplexobj(leaf) else real
        return jax.lax.convert_element_type(leaf, wanted)

    return jax.tree.map(convert, tree)


def signature(tree: PyTree) -> Hashable:
    """All that a trace can see of it."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(_type_of, leaves))


def _type_of(leaf: Input) -> object:
    if not hasattr(leaf, "dtype"):
        return type(leaf)
    return getattr(leaf, "shape", ()), leaf.dtype, getattr(leaf, "weak_type", False)
