"""A traced function whose values are leaves, and whose structure alone picks the compiled code."""

import functools
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Self, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxsplit.core.backend import device_copy
from jaxsplit.core.control import varying_with
from jaxsplit.core.inputs import Input, PyTree
from jaxsplit.core.pytree import Node, static
from jaxsplit.core.snapshot import contents

_RULES = ("custom_jvp_call", "custom_vjp_call")


class Program(Node):
    captured: tuple[Array, ...]
    code: "_Code" = static()

    @classmethod
    def of(cls, fn: Callable[..., PyTree], *example: PyTree, plain: bool = False) -> Self:
        """`plain` drops `custom_vjp` rules, which forward mode cannot pass."""
        # JAX's caches keep the structure of arguments, and all that its static parts hold.
        leaves, tree = jax.tree.flatten(example)
        flat = jax.make_jaxpr(lambda *flat: fn(*jax.tree.unflatten(tree, flat)), return_shape=True)
        closed, result = flat(*leaves)
        literals = [a for eqn in closed.eqns for a in eqn.invars if _is_number(a)]
        numbers = [np.asarray(a.val, a.aval.dtype) for a in literals]  # type: ignore[attr-defined]
        with jax.ensure_compile_time_eval():
            captured = tuple(map(_on_device, [*closed.consts, *numbers]))

        def lifted(values: Sequence[Array], args: Sequence[Array]) -> list[Array]:
            consts, numbers = values[: len(closed.consts)], iter(values[len(closed.consts) :])
            return _evaluate(closed.jaxpr, [*consts, *args], plain, numbers)

        pure = jax.make_jaxpr(lifted)(captured, leaves)
        return cls(captured, _Code(pure, jax.tree.structure(result)))

    def __call__(self, *args: PyTree) -> PyTree:
        closed = self.code.closed
        given = zip(jax.tree.leaves((self.captured, args)), closed.in_avals, strict=True)
        inputs = [x if jnp.result_type(x) == a.dtype else jnp.asarray(x, a.dtype) for x, a in given]
        outputs = _evaluate(closed.jaxpr, [*closed.consts, *inputs])
        return jax.tree.unflatten(self.code.result, map(jnp.asarray, outputs))


class _Code:
    def __init__(self, closed: ClosedJaxpr, result: PyTree) -> None:
        self.closed, self.result = closed, result
        self.structure = _structure(closed, rules=True), result
        self.hash = hash(self.structure)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return self is other or isinstance(other, _Code) and self.structure == other.structure


def _is_number(atom: Var | Literal) -> TypeGuard[Literal]:
    return isinstance(atom, Literal) and jnp.issubdtype(np.asarray(atom.val).dtype, jnp.inexact)


def _on_device(value: Input) -> Array:
    return value if isinstance(value, jax.Array) else device_copy(np.asarray(value))


def _evaluate(
    jaxpr: Jaxpr, inputs: list[Array], plain: bool = False, numbers: Iterator[Array] | None = None
) -> list[Array]:
    """Run a jaxpr, with `numbers` in place of its floating-point literals."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Var | Literal) -> Array:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for eqn in jaxpr.eqns:
        values = [next(numbers) if numbers and _is_number(a) else read(a) for a in eqn.invars]
        if plain and _hides_reverse_rule(eqn):
            inner = eqn.params.get("call_jaxpr") or eqn.params["jaxpr"]
            results = _evaluate(inner.jaxpr, [*inner.consts, *values], plain)
        else:
            results = _bind(eqn, *values)
        known.update(zip(eqn.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _bind(eqn: JaxprEqn, *values: Array) -> list[Array]:
    # Inside shard_map, inputs may differ between devices that did not when they were traced.
    if eqn.primitive.name == "pvary":
        return list(values)
    values = varying_with(values, values)
    with eqn.ctx.manager:
        result = eqn.primitive.bind(*values, **eqn.primitive.get_bind_params(eqn.params))
    return result if eqn.primitive.multiple_results else [result]


def _hides_reverse_rule(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name == "jit":
        return any(map(_hides_reverse_rule, eqn.params["jaxpr"].eqns))
    return eqn.primitive.name == "custom_vjp_call"


# Jitted functions come back as the same object, and may be as large as a whole solve.
_jitted: weakref.WeakKeyDictionary[ClosedJaxpr, Hashable] = weakref.WeakKeyDictionary()


def _structure(item: Input, rules: bool) -> Hashable:
    """All that decides what `item` computes. `rules` includes its custom derivatives."""
    if isinstance(item, ClosedJaxpr):
        return _structure(item.jaxpr, rules), _structure(item.consts, rules)
    if isinstance(item, list | tuple):
        return tuple(_structure(each, rules) for each in item)
    if isinstance(item, np.ndarray | jax.Array):
        return contents(item)
    if not isinstance(item, Jaxpr):
        return item if isinstance(item, Hashable) else id(item)
    variables = [*item.constvars, *item.invars, *(v for eqn in item.eqns for v in eqn.outvars)]
    position = {variable: index for index, variable in enumerate(variables)}

    def atoms(found: Sequence[Var | Literal]) -> Hashable:
        return tuple(contents(a.val) if isinstance(a, Literal) else position[a] for a in found)

    steps = tuple((e.primitive, atoms(e.invars), _parameters(e, rules)) for e in item.eqns)
    return tuple(variable.aval for variable in variables), steps, atoms(item.outvars)


def _parameters(eqn: JaxprEqn, rules: bool) -> Hashable:
    if eqn.primitive.name == "jit":
        if (called := eqn.params["jaxpr"]) not in _jitted:
            _jitted[called] = _structure(called, rules=False)
        return _jitted[called]
    if eqn.primitive.name not in _RULES:
        return _structure(sorted(eqn.params.items()), rules)
    called = eqn.params["call_jaxpr"]

    def pulled_back(*values: Array) -> PyTree:
        fixed, moving = values[: eqn.params["num_consts"]], values[eqn.params["num_consts"] :]
        results, pull_back = jax.vjp(functools.partial(_bind, eqn, *fixed), *moving)
        return pull_back(results)

    # A rule is a Python function: only its trace tells whether two are the same.
    rule = jax.make_jaxpr(pulled_back)(*called.in_avals) if rules else None
    return _structure((called, rule), rules=False)
