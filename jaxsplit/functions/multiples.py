"""Multiples of terms. Where a class can hold the factor it does, and so keeps its fast methods."""

import jax.numpy as jnp
from jax import Array

from jaxsplit.core.closures import Callback, Closure
from jaxsplit.core.inputs import FINITE, NONNEGATIVE, Input, Numeric, PyTree, as_floats, is_traced
from jaxsplit.core.pytree import require
from jaxsplit.functions.affine import Equal, Linear
from jaxsplit.functions.base import Function, multiplied
from jaxsplit.functions.cones import ExponentialCone, PowerCone, SecondOrderCone
from jaxsplit.functions.denoiser import Denoiser
from jaxsplit.functions.glm import Multinomial, Poisson
from jaxsplit.functions.groups import GroupL1, GroupPenalty, L2Norm
from jaxsplit.functions.losses import KL, Hinge, Huber, Pinball
from jaxsplit.functions.ordered import L1Ball, Simplex, SortedL1
from jaxsplit.functions.parameters import times
from jaxsplit.functions.penalties import L0, L1, MCP, ElasticNet, LogSum
from jaxsplit.functions.separable import Bounded, Box, SquaredDistance, Zero
from jaxsplit.functions.smooth import LeastSquares, Logistic, Quadratic, Smooth
from jaxsplit.functions.spectral import PSD, NegLogDet, Nuclear
from jaxsplit.functions.structured import L2Ball
from jaxsplit.functions.sums import Model, Term
from jaxsplit.functions.transformed import transformed
from jaxsplit.operators.dense import Matrix

_FITS = LeastSquares, Logistic, Poisson, Multinomial, SquaredDistance, Huber, Pinball, Hinge, KL
_PENALTIES = L1, L0, LogSum, MCP, GroupL1, L2Norm, Nuclear, NegLogDet
_CONES = PSD, SecondOrderCone, ExponentialCone, PowerCone

# The fields that a factor multiplies. A subclass is not listed, for it may use them otherwise.
_FIELDS: dict[type[Function], tuple[str, ...]] = {
    **dict.fromkeys((*_FITS, *_PENALTIES), ("weight",)),
    **dict.fromkeys((Zero, Equal, Box, L2Ball, L1Ball, Simplex, *_CONES), ()),
    ElasticNet: ("l1", "l2"),
    SortedL1: ("weights",),
    Linear: ("c",),
    Quadratic: ("c",),
}


@multiplied.register
def _(h: Function, factor: Input) -> Function:
    factor, name = as_floats(factor, "a term's factor"), f"the factor of {type(h).__name__}"
    if factor.ndim or jnp.iscomplexobj(factor):
        raise ValueError(f"{name} must be one real number; give a weight for each entry instead")
    if not is_traced(factor):
        inside = h.h if isinstance(h, Term) else h
        require(factor, name, FINITE if isinstance(inside, Linear | Smooth) else NONNEGATIVE)
    return _multiple(factor if is_traced(factor) else float(factor), h)


def _multiple(factor: Numeric, h: Function) -> Function:
    if isinstance(h, Model):
        return h.replace(terms=tuple(_multiple(factor, term) for term in h.terms))
    if isinstance(h, Term | Bounded | GroupPenalty):
        return h.replace(h=_multiple(factor, h.h))
    if isinstance(h, Smooth | Denoiser):
        scaled = _scaled_value if isinstance(h, Smooth) else _scaled_step
        return h.replace(fn=Closure((factor, h.fn), {}, scaled))
    if type(h) not in _FIELDS:
        return transformed(h, 1.0, 0.0, factor)
    if isinstance(h, MCP):  # its slope falls as much faster as it is steeper
        h = h.replace(gamma=h.gamma / (factor + (factor == 0)))
    if isinstance(h, Quadratic):
        h = h.replace(Q=h.Q.replace(A=factor * h.Q.A) if isinstance(h.Q, Matrix) else factor * h.Q)
    return h.replace(**{name: times(factor, getattr(h, name)) for name in _FIELDS[type(h)]})


def _scaled_value(factor: Numeric, fn: Callback, *args: PyTree) -> Array:
    return factor * fn(*args)


def _scaled_step(factor: Numeric, fn: Callback, v: Array, step: Array, *others: PyTree) -> Array:
    return fn(v, factor * step, *others)
