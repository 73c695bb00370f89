"""When float32 data is solved in float64."""

import jax
import jax.numpy as jnp

from jaxsplit.core import backend
from jaxsplit.core.closures import Closure
from jaxsplit.core.numerics import is_single
from jaxsplit.core.program import Program
from jaxsplit.core.pytree import Node, nodes
from jaxsplit.functions.base import Foreign
from jaxsplit.functions.denoiser import Denoiser
from jaxsplit.methods.shared.method import Method
from jaxsplit.operators.dense import Matrix
from jaxsplit.problems.base import Problem
from jaxsplit.problems.starting import dtype_of
from jaxsplit.problems.state import State

_FEW_UNKNOWNS = 4096  # and as many rows: on more, as on images, a step waits for memory
_FEW_ENTRIES = 1 << 19  # of data: it then stays in the cache in either precision
# A table of so few columns is fitted through its Gram matrix, which squares the condition number.
_FEW_COLUMNS, _ENTRIES_OF_TABLE = 128, 1 << 24


def is_possible(problem: Problem, method: Method | None, start: State | None) -> bool:
    return (
        is_single(dtype_of(problem, start))
        and backend.has_float64(problem)
        and all(map(_has_any_precision, nodes((problem, method))))
    )


def allowed(
    problem: Problem, method: Method | None, start: State | None, float64: bool | None
) -> bool | None:
    """What is left of the user's wish: None leaves it to the cost."""
    if float64 is False or is_possible(problem, method, start):
        return float64
    if float64 and is_single(dtype_of(problem, start)):
        raise ValueError(
            "float64=True needs a device with float64. It cannot widen a Denoiser, a class of "
            "your own, or a function with a callback, a custom rule or random numbers. Pass "
            'float64 data instead, after jax.config.update("jax_enable_x64", True)'
        )
    return False


def is_cheap(problem: Problem, point: State) -> bool:
    entries = sum(map(jnp.size, jax.tree.leaves(problem.replace(layout=None))))
    if any(isinstance(node, Matrix) for node in nodes(problem)) and point.x.ndim:
        return fits(len(point.x), max(point.x.size, point.dual.size), entries)
    size, rows = point.x.size, point.dual.size
    return size * max(size, rows) <= _FEW_UNKNOWNS**2 and max(entries, rows) <= _FEW_ENTRIES


def fits(columns: int, unknowns: int, entries: int) -> bool:
    most = _ENTRIES_OF_TABLE if columns <= _FEW_COLUMNS else _FEW_ENTRIES
    return unknowns <= _FEW_UNKNOWNS and entries <= most


def _has_any_precision(node: Node) -> bool:
    """A user's own class keeps the precision that it was written for, and so does a network."""
    if isinstance(node, Program):
        return node.code.widened is not None
    is_users = not type(node).__module__.startswith("jaxsplit.")
    return not (is_users or isinstance(node, Closure | Foreign | Denoiser))
