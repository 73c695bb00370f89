"""The shape that functions ask of their argument."""

import functools

import numpy as np

from jaxsplit.core.inputs import NAMED, Shape
from jaxsplit.functions.base import Function


def argument_shape(*functions: Function) -> Shape | None:
    """The shape that one of the functions demands, or else suggests by its parameters."""
    demanded = [h.shape for h in functions if h.shape is not None]
    suggested = (shape for h in functions for shape in h.parameter_shapes().values())
    return next(filter(None, [*demanded, functools.reduce(_broadcast, suggested, ())]), None)


def joint_shapes(*functions: Function) -> dict[str, Shape]:
    """The parameter shapes of a sum, whose terms may be of one class."""
    found: dict[str, Shape] = {}
    for h in functions:
        for name, shape in h.parameter_shapes().items():
            found[name] = _broadcast(found.get(name, ()), shape)
    return found


def _broadcast(first: Shape, second: Shape) -> Shape:
    try:
        return np.broadcast_shapes(first, second) if first and second else first or second
    except ValueError:  # `check_fit` names the parameter
        return first


def fits(h: Function, shape: Shape) -> bool:
    shapes = h.parameter_shapes().values()
    return h.shape in (None, shape) and all(_broadcasts(own, shape) for own in shapes)


def _broadcasts(own: Shape, shape: Shape) -> bool:
    pairs = zip(own[::-1], shape[::-1], strict=False)
    return len(own) <= len(shape) and all(side in (1, wanted) for side, wanted in pairs)


def check_fit(h: Function, shape: Shape, name: str, source: str) -> None:
    if NAMED in (h.shape, shape) and not fits(h, shape):
        raise ValueError(
            f"of {name} and {source}, only one acts on named blocks; give the other its .on(name)"
        )
    if h.shape not in (None, shape):
        raise ValueError(
            f"{name} takes shape {h.shape} but {source} gives it shape {shape}; make them agree, "
            "and check for a transposed matrix"
        )
    for label, own in h.parameter_shapes().items():
        if not _broadcasts(own, shape):
            raise ValueError(
                f"{label} has shape {own} but {source} gives {name} shape {shape}; "
                "pass one number, or one per entry"
            )
