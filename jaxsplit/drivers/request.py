"""What the user asked a driver for, checked and made ready for a compiled program."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsplit.core.closures import Closure
from jaxsplit.core.control import varying_with
from jaxsplit.core.inputs import FINITE, NONNEGATIVE, Input, Numeric, as_floats, is_traced
from jaxsplit.core.modes import own_modes
from jaxsplit.core.pytree import Node, fields, nodes, require
from jaxsplit.drivers.default import default_method, ordered
from jaxsplit.drivers.placement import is_spread, placed
from jaxsplit.drivers.solution import Solution
from jaxsplit.drivers.unknowns import Layout
from jaxsplit.functions import traits
from jaxsplit.functions.base import Function
from jaxsplit.functions.shapes import argument_shape
from jaxsplit.functions.sums import brief, terms_of
from jaxsplit.methods.interior_point.method import InteriorPoint
from jaxsplit.methods.shared.method import Method
from jaxsplit.methods.shared.multiplier import Multiplier
from jaxsplit.methods.shared.relay import Relay
from jaxsplit.methods.shared.rewritten import Rewritten
from jaxsplit.methods.working_set.method import WorkingSet, has_small_kernels
from jaxsplit.problems import splitting
from jaxsplit.problems.base import Problem, TwoFunctions
from jaxsplit.problems.starting import dtype_of
from jaxsplit.problems.state import State


class Request(NamedTuple):
    problem: Problem
    start: State | None
    tol: Numeric | None
    model: Function | None  # the sum that the problem was made from
    layout: Layout | None
    small_kernels: bool  # whether the program will consist of them

    def answer(self, solution: Solution) -> Solution:
        return solution if self.layout is None else self.layout.answer(solution)


@own_modes
def checked(problem: Input, method: Input, start: Input, tol: Input) -> Request:
    """Runs outside jit."""
    if not isinstance(problem, Problem | Function):
        raise TypeError(
            f"problem must be a sum of terms, a Composite or the like, got {type(problem).__name__}"
        )
    if method is not None and not isinstance(method, Method):
        raise TypeError(f"method must be an instance, such as ADMM(); got {method!r}")
    if (layout := Layout.of(start)) is not None:
        problem = layout.shown_to(problem)
        start = start if isinstance(start, Solution) else layout.flat(start)
    start, model = _as_state(start), None
    if isinstance(problem, Function):
        model = problem
        if start is not None and argument_shape(model) is None:
            model = splitting.with_shape(model, jnp.shape(start.x))
        problem = as_problem(model, method)
    if any(isinstance(node, Closure) for node in nodes(problem)):
        point = jax.eval_shape(lambda: problem.starting_point(start))
        zeros = functools.partial(jnp.zeros_like, dtype=dtype_of(problem, start))
        x, y = jax.tree.map(zeros, (point.x, point.y))
        x, y = varying_with((problem.opened_at(x, y), method, start, tol), (x, y))
        problem, model = problem.opened_at(x, y), None if model is None else model.opened(x)
    problem = placed(problem)
    in_rounds = isinstance(method, WorkingSet) or method is None and WorkingSet.suits(problem)
    if isinstance(method, InteriorPoint) or method is None and not in_rounds:
        problem = ordered(problem)
    small_kernels = in_rounds and has_small_kernels(problem) and not is_spread(problem)
    return Request(problem, start, _as_tol(tol), model, layout, small_kernels)


def as_problem(model: Function, method: Method | None) -> Problem:
    if isinstance(method, Multiplier):
        return splitting.as_equality_constrained(model)
    return splitting.as_composite(model, losses_as_rows=isinstance(method, InteriorPoint))


def _as_state(start: Input) -> State | None:
    if isinstance(start, Solution):
        return start.state
    if start is not None and not isinstance(start, State):
        start = State(as_floats(start, "start"))
        if not is_traced(start):
            require(start.x, "start", FINITE)
    return start


def _as_tol(tol: Input) -> Numeric | None:
    if tol is None:
        return None
    tol = as_floats(tol, "tol")
    if tol.ndim:
        raise ValueError(f"tol must be one number, got shape {tol.shape}")
    if is_traced(tol):
        return tol
    require(tol, "tol", NONNEGATIVE)
    return float(tol)


class Family(Node):
    """A problem for each weight of its g, or of its sum's last term."""

    problem: TwoFunctions
    model: Function | None
    method: Method | None

    def at(self, weight: Numeric) -> TwoFunctions:
        if self.model is None:
            return self.problem.replace(g=traits.with_weight(self.problem.g, weight))
        new = as_problem(traits.with_weight(self.model, weight), self.method)
        assert isinstance(new, TwoFunctions)
        # What has been found about f holds unless the weight is there.
        return self.problem.replace(f=new.f if self.varies_f else self.problem.f, g=new.g)

    @property
    def varies_f(self) -> bool:
        if self.model is None:
            return False
        return terms_of(self.model)[-1].smooth or not self.problem.f.smooth


def explain(problem: Input, method: Method | None = None, *, start: Input = None) -> str:
    """How `solve` would split a sum, and the method that it would run.

    >>> print(js.explain(js.L1(0.5) + lasso.f))
    Composite
      f       LeastSquares([2×3], [2])
      g       L1(0.5)
      method  WorkingSet
    """
    request, found = checked(problem, method, start, None), []

    def choose() -> None:
        point = request.problem.starting_point(request.start)
        found.append(method or default_method(request.problem, point))

    jax.eval_shape(own_modes(choose))
    names = [field.name for field in fields(type(request.problem)) if field.repr]
    rows = [
        (name, brief(part))
        for name in names
        if (part := getattr(request.problem, name)) is not None
    ]
    lines = (f"  {name:<8}{text}" for name, text in [*rows, ("method", _described(found[0]))])
    return "\n".join([type(request.problem).__name__, *lines])


def _described(method: Method) -> str:
    if isinstance(method, Rewritten):
        return _described(method.method)
    if isinstance(method, Relay):
        return f"{_described(method.first)}, then semismooth Newton steps if it is slow"
    return type(method).__name__
