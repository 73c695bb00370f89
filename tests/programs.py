"""Look inside traced programs."""

import re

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


def loops_are_one_kernel(compiled):
    """By the two conditions in `core/scalars.py`. The second holds from jax 0.12.2."""
    text = compiled.as_text()
    entry = text.partition("\nENTRY")[2]
    parts = dict(re.findall(r"^(%\S+) \(.*?\{\n(.*?)^\}", text, re.M | re.S))
    bodies = [parts[name] for name in re.findall(r"body=(%[\w.-]+)", text)]
    kernels = max(len(re.findall(r" (?:fusion|copy|call)\(", body)) for body in bodies)
    is_short = kernels <= 8 or jax.__version_info__ < (0, 12, 2)
    return "xla_cpu_small_call" in entry and " while(" not in entry and is_short
