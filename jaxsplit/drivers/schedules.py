"""The ways to tell `unroll` what changes from step to step, as functions of a step's values."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from jax import Array

from jaxsplit.core.inputs import Input, PyTree
from jaxsplit.core.pytree import Node
from jaxsplit.drivers.per_step import PerStep
from jaxsplit.drivers.weights import checked_values, owners_in, with_values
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
    of_method = list(parameters.declarations(method)) if isinstance(method, Method) else []
    owners: dict[str, Input] = owners_in(problem) | dict.fromkeys(of_method, method)
    values = {k: checked_values(k, v, owners, f"per_step[{k!r}]") for k, v in per_step.items()}

    def problem_at(values: dict[str, Array]) -> Input:
        own = {name: value for name, value in values.items() if name not in of_method}
        return with_values(problem, own) if own else problem

    def method_at(values: dict[str, Array]) -> Input:
        own = {name: value for name, value in values.items() if name in of_method}
        return method.replace(**own) if own else method

    return Schedule(PerStep.of(values, steps), problem_at, method_at)
