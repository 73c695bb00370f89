"""The user's own functions as pytrees.

Each solve traces them anew into `Program`s, so they see their variables as they are then. The
values that they capture can be differentiated, and changed without compiling again.
"""

import types
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial

from jaxsplit.core.backend import device_copy
from jaxsplit.core.implicit import partial_jvp
from jaxsplit.core.inputs import Input, PyTree, unmasked
from jaxsplit.core.numerics import conjugate, inner
from jaxsplit.core.program import Program
from jaxsplit.core.pytree import Node, cast, nodes, static
from jaxsplit.core.settings import with_library_settings


class Fixed(Node):
    """A leaf that is no array, such as the activation of a neural network."""

    value: object = static()

    def __setstate__(self, state: dict[str, Input]) -> None:
        """Pickles of releases up to 0.3.0 hold the value in a `Snapshot`."""
        value = state["snapshot"].value if "snapshot" in state else state["value"]
        object.__setattr__(self, "value", value)


def as_arguments(tree: PyTree, name: str = "an argument") -> PyTree:
    """Any pytree as one that jit takes, with its NumPy data copied."""
    # In a module, integers and flags are sizes and modes.
    kinds = (float, complex) if callable(tree) else (float, complex, int)

    def convert(leaf: Input) -> PyTree:
        if isinstance(leaf, (jax.Array, *kinds)):
            return leaf
        if hasattr(type(leaf), "__array__") and np.asarray(leaf).dtype.kind in "biufc":
            return device_copy(np.asarray(unmasked(leaf, name)))
        return Fixed(leaf)

    return jax.tree.map(convert, tree)


def restored(tree: PyTree) -> PyTree:
    def is_whole(item: object) -> bool:
        return isinstance(item, Fixed | Callback)

    return jax.tree.map(lambda v: v.value if isinstance(v, Fixed) else v, tree, is_leaf=is_whole)


class Callback(Node):
    """A function of the user's, traced or not. Its arrays do not decide a problem's dtype."""

    def __call__(self, *args: PyTree) -> Array:
        raise NotImplementedError

    def traced_for(self, like: Array) -> Self:
        """Only its owner knows its arguments."""
        return self


class Closure(Callback):
    """`function(*bound, *args, **keywords)`."""

    bound: tuple[PyTree, ...]
    keywords: dict[str, PyTree]
    function: Callable[..., Array] = static()

    def __call__(self, *args: PyTree) -> Array:
        bound, keywords, args = restored((self.bound, self.keywords, args))
        return self.function(*bound, *args, **keywords)

    def traced(self, use: Callable[..., PyTree], *example: PyTree) -> Program:
        """The program of `use(self, *example)`, which takes the same arguments."""
        return Program.of(with_library_settings(use), self, *example, plain=True)


def has_closures(tree: PyTree) -> bool:
    """Whether it holds a function that has yet to be traced, and so may not enter a program."""
    return any(isinstance(node, Closure) for node in nodes(tree))


def as_closure(fn: Input, name: str) -> Callback:
    if not callable(fn):
        raise TypeError(f"{name} must be a function, got {type(fn).__name__}")
    if isinstance(fn, Callback):
        return fn
    if isinstance(fn, Partial):
        return Closure(as_arguments(fn.args), as_arguments(fn.keywords), fn.func)
    method = type(fn).__call__
    if not jax.tree_util.all_leaves([fn]):
        return Closure((as_arguments(fn),), {}, method)
    # A bound method compares its instance by identity, whatever `==` its class defines.
    is_instance = isinstance(method, types.FunctionType)
    return Closure((), {}, types.MethodType(method, fn) if is_instance else fn)


def _apply(fn: Closure, *args: PyTree) -> Array:
    return jnp.asarray(fn(*args))


def _value(fn: Closure, variables: tuple[Array, ...], others: tuple[PyTree, ...]) -> Array:
    value = jnp.asarray(fn(*variables, *others))
    if value.shape:
        raise ValueError(f"the function must return one number, got shape {value.shape}; sum it")
    return value.astype(variables[0].real.dtype)


def _gradients(fn: Closure, *args: PyTree) -> tuple[Array, ...]:
    return conjugate(jax.grad(_value, 1)(fn, *args))


def _adjoint(fn: Closure, x: Array, y: Array) -> Array:
    image, transpose = jax.vjp(fn, x)
    return transpose(y.conj().astype(image.dtype))[0].conj()


class Scalar(Callback):
    """A traced real function of `count` variables and further arguments."""

    arrays: list[Array]  # the closure's leaves; the function, and all that it holds, is let go
    value: Program
    gradients: Program  # traced apart, so that a custom rule counts and has derivatives itself
    count: int = static()

    @classmethod
    def of(cls, fn: Callback, variables: tuple[Array, ...], *others: PyTree) -> Callback:
        if not isinstance(fn, Closure):
            return fn
        fn, others = cast((fn, others), variables[0].dtype)
        programs = (fn.traced(use, variables, others) for use in (_value, _gradients))
        return cls(jax.tree.leaves(fn), next(programs), next(programs), len(variables))

    def __call__(self, *args: PyTree) -> Array:
        return _scalar((self, args[self.count :]), args[: self.count])


@jax.custom_jvp
def _scalar(fixed: tuple[Scalar, PyTree], variables: tuple[Array, ...]) -> Array:
    return fixed[0].value(fixed[0].arrays, variables, fixed[1])


def _scalar_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    (fixed, variables), (scalar, others) = primals, primals[0]
    change = partial_jvp(lambda moved: _scalar.fun(moved, variables), fixed, tangents[0])
    gradients = scalar.gradients(scalar.arrays, variables, others)
    for gradient, tangent in zip(gradients, tangents[1], strict=True):
        if not isinstance(tangent, SymbolicZero):
            change += inner(gradient, tangent)
    return _scalar(*primals), change


_scalar.defjvp(with_library_settings(_scalar_jvp), symbolic_zeros=True)


class ArrayMap(Callback):
    """A traced function that returns an array."""

    arrays: list[Array]
    forward: Program

    @classmethod
    def of(cls, fn: Callback, x: Array, *others: PyTree) -> Callback:
        if not isinstance(fn, Closure):
            return fn
        fn, others = cast((fn, others), x.dtype)
        return ArrayMap(jax.tree.leaves(fn), fn.traced(_apply, x, *others))

    def __call__(self, *args: PyTree) -> Array:
        return self.forward(self.arrays, *args)


class LinearMap(ArrayMap):
    """A traced linear function, with its adjoint."""

    backward: Program
    dtype: np.dtype = static()  # of the argument that it was traced for

    @classmethod
    def of(cls, fn: Callback, x: Array, *others: PyTree) -> Callback:
        """`others` is an array like the image."""
        if not isinstance(fn, Closure):
            return fn
        fn = cast(fn, x.dtype)
        programs = fn.traced(_apply, x), fn.traced(_adjoint, x, *others)
        return cls(jax.tree.leaves(fn), *programs, x.dtype)

    def adjoint(self, x: Array, y: Array) -> Array:
        return self.backward(self.arrays, x, y)
