"""What drivers vary in a model: the weight of g or of a sum's last term, or a named parameter."""

import jax
import numpy as np
from jax import Array

from jaxsplit.core.inputs import Input, Numeric, Shape, as_floats, is_traced
from jaxsplit.core.pytree import Node, require
from jaxsplit.core.settings import with_library_settings
from jaxsplit.drivers.request import check_model
from jaxsplit.functions import parameters
from jaxsplit.functions.base import Function
from jaxsplit.functions.sums import Model, terms_of
from jaxsplit.problems.base import Problem, TwoFunctions


@with_library_settings
def to_vary(
    model: Input, shape: Shape, scale: bool | None, driver: str
) -> tuple[Problem | Function, Numeric]:
    """The model to plan with, for weights of `shape`; and what these are to be multiplied by."""
    check_model(model)
    if not isinstance(model, Function | TwoFunctions):
        raise TypeError(f"{driver} varies the weight of g, and {type(model).__name__} has no g")
    h = model if isinstance(model, Function) else model.g
    own = _weight_of(h)
    if scale is None:  # one number must not take the place of many
        scale = not shape and np.ndim(own) > np.ndim(_weight_of(h.with_weight(1.0)))
    shape = np.broadcast_shapes(shape, np.shape(own)) if scale else shape
    ones: Input = np.ones(shape, np.result_type(getattr(own, "dtype", float))) if shape else 1.0
    new = h.with_weight(ones)
    return new if isinstance(model, Function) else model.replace(g=new), own if scale else 1.0


def _weight_of(h: Function) -> Numeric:
    """The leaf that `with_weight` replaces."""
    marker: Input = np.ones(1)
    pairs = zip(jax.tree.leaves(h), jax.tree.leaves(h.with_weight(marker)), strict=False)
    return next((old for old, new in pairs if new is marker), 1.0)


def _terms(model: Input) -> tuple[Function, ...]:
    """A sum's terms, or a problem's f and g."""
    check_model(model)
    if isinstance(model, Function):
        return terms_of(model)
    return (model.f, model.g) if isinstance(model, TwoFunctions) else (model.f,)


def owners_in(model: Input) -> dict[str, Node]:
    """The function that each name refers to."""
    terms = _terms(model)
    return {k: parameters.owners(terms[i])[k] for k, i in parameters.positions(terms).items()}


def with_values(model: Problem | Function, values: dict[str, Array]) -> Problem | Function:
    terms = list(_terms(model))
    positions = parameters.positions(terms)
    for name, value in values.items():
        terms[positions[name]] = parameters.with_parameter(terms[positions[name]], name, value)
    if isinstance(model, Function):
        return Model(tuple(terms))
    changed = model.replace(**dict(zip("fg", terms, strict=False)))
    return changed.replace(**changed.check() or {})


def checked_values(name: str, values: Input, owners: dict[str, Node], label: str) -> Array:
    """Of a parameter, one after another along axis 0."""
    if name not in owners:
        raise ValueError(f"{label} is not a parameter here; choose among {sorted(owners)}")
    values, declared = as_floats(values, label), parameters.declarations(owners[name])[name]
    if declared["scalar"] and values.ndim > 1:
        raise ValueError(f"{label} has shape {values.shape}; give one number at a time")
    if not is_traced(values):
        require(values, label, declared["require"])
    return values
