"""Look inside traced programs."""

import jax
from jax.extend.core import jaxprs_in_params


def equations(jaxpr):
    """Every equation, those of loops, branches and calls too."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from equations(inner)


def uses_floats(jaxpr):
    inputs = (var for eqn in equations(jaxpr) for var in eqn.invars)
    return any(jax.dtypes.issubdtype(var.aval.dtype, jax.numpy.inexact) for var in inputs)
