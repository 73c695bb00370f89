"""The weight that `path` and `max_weight` vary: that of g, or of a sum's last term."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxsplit.core.inputs import Input, Numeric, Shape
from jaxsplit.core.settings import with_library_settings
from jaxsplit.drivers.request import check_model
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


def terms_in(model: Problem | Function) -> tuple[Function, ...]:
    """A sum's terms, or a problem's f and g."""
    if isinstance(model, Function):
        return terms_of(model)
    return (model.f, model.g) if isinstance(model, TwoFunctions) else (model.f,)


def with_terms(model: Problem | Function, terms: Sequence[Function]) -> Problem | Function:
    if isinstance(model, Function):
        return Model(tuple(terms))
    changed = model.replace(**dict(zip("fg", terms, strict=False)))
    return changed.replace(**changed.check() or {})
