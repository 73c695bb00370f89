"""The ways to tell `unroll` what changes from step to step, as functions of a step's values."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from jax import Array

from jaxsplit.core.inputs import Input, PyTree, as_floats, is_traced
from jaxsplit.core.pytree import Node, fields, require
from jaxsplit.drivers.per_step import PerStep
from jaxsplit.drivers.request import check_model
from jaxsplit.drivers.weights import terms_in, with_terms
from jaxsplit.functions import parameters
from jaxsplit.methods.shared.method import Method


class Schedule(NamedTuple):
    values: PerStep[PyTree]
    problem_at: Callable[[PyTree], Input]
    method_at: Callable[[PyTree], Input]


def of(problem: Input, method: Input, per_step: PyTree, steps: int) -> Schedule:
    if not (_is_function(problem) or _is_function(method)):
        return _by_name(problem, method, {} if per_step is None else per_step, steps)
    if per_step is None:
        raise TypeError(
            "a function in place of the problem or the method needs per_step, from which it gets "
            "each step's values"
        )
    functions = (each if _is_function(each) else lambda _, v=each: v for each in (problem, method))
    return Schedule(PerStep.of(per_step, steps), *functions)


def _is_function(item: Input) -> bool:
    return callable(item) and not isinstance(item, Node | type)


def _by_name(problem: Input, method: Input, per_step: Input, steps: int) -> Schedule:
    if not isinstance(per_step, Mapping):
        raise TypeError(
            "per_step must be a dict of parameters by name, unless the problem or the method is "
            "a function of it"
        )
    check_model(problem)
    terms = terms_in(problem)
    positions = parameters.positions(terms)
    of_method = parameters.requirements(method) if isinstance(method, Method) else {}
    owners: dict[str, Input] = {
        name: parameters.owners(terms[index])[name] for name, index in positions.items()
    }
    owners |= dict.fromkeys(of_method, method)
    values = {name: _checked(name, each, owners) for name, each in per_step.items()}

    def problem_at(values: dict[str, Array]) -> Input:
        changed = list(terms)
        for name in values.keys() - of_method.keys():
            index = positions[name]
            changed[index] = parameters.with_parameter(changed[index], name, values[name])
        return with_terms(problem, changed) if values.keys() - of_method.keys() else problem

    def method_at(values: dict[str, Array]) -> Input:
        own = {name: values[name] for name in values.keys() & of_method.keys()}
        return method.replace(**own) if own else method

    return Schedule(PerStep.of(values, steps), problem_at, method_at)


def _checked(name: str, values: Input, owners: dict[str, Node]) -> Array:
    label = f"per_step[{name!r}]"
    if name not in owners:
        raise ValueError(f"{label} is not a parameter here; choose among {sorted(owners)}")
    values = as_floats(values, label)
    declared = next(field.metadata for field in fields(type(owners[name])) if field.name == name)
    if declared["scalar"] and values.ndim > 1:
        raise ValueError(f"{label} has shape {values.shape}; give one number for each step")
    if not is_traced(values):
        require(values, label, declared["require"])
    return values
