"""Results that are traced only if the program goes on to use them."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxsplit.core.control import varying_with
from jaxsplit.core.inputs import Input, PyTree
from jaxsplit.core.settings import with_library_settings

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class _Call:
    """Equal calls compute the same, as a program's key needs."""

    fn: Callable[..., PyTree]
    structure: PyTree  # of the blank result and the arguments
    results: int
    axes: tuple[tuple[int | None, ...], ...] = ()  # of each vmap around it, the innermost first

    def __call__(self, *operands: Array) -> list[Array]:
        def flat(*operands: Array) -> list[Array]:
            like, args = jax.tree.unflatten(self.structure, operands)
            return jax.tree.leaves(varying_with(like, with_library_settings(self.fn)(*args)))

        return functools.reduce(jax.vmap, self.axes, flat)(*operands)


def deferred(fn: Callable[..., T], like: T, *args: PyTree) -> T:
    """`fn(*args)`, which has the shapes and dtypes of `like`, and no derivative.

    `fn` may close over nothing. It is traced when the program is lowered, after JAX has dropped
    what is not used.
    """
    operands, structure = jax.tree.flatten(lax.stop_gradient((varying_with(args, like), args)))
    call = _Call(fn, structure, len(jax.tree.leaves(like)))
    results = _primitive.bind(*map(jnp.asarray, operands), call=call)
    return jax.tree.unflatten(jax.tree.structure(like), results)


def _evaluate(*operands: Array, call: _Call) -> list[Array]:
    return call(*operands)


def _batch(operands: Sequence[Array], axes: Sequence[int | None], call: _Call) -> Input:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    count = call.results
    likes = map(functools.partial(batching.bdim_at_front, size=size), operands[:count], axes)
    mapped = dataclasses.replace(call, axes=(*call.axes, (0,) * count + tuple(axes[count:])))
    return _primitive.bind(*likes, *operands[count:], call=mapped), [0] * count


_primitive = Primitive("deferred")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(lambda *avals, call: avals[: call.results])
mlir.register_lowering(_primitive, mlir.lower_fun(_evaluate, multiple_results=True))
batching.primitive_batchers[_primitive] = _batch
