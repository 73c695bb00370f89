"""A stopping rule that is a function of the user's, traced at each solve like their others."""

import functools

import jax

from jaxsplit.core.closures import as_closure
from jaxsplit.core.inputs import Input, Numeric, PyTree
from jaxsplit.core.program import Program
from jaxsplit.core.settings import with_library_settings
from jaxsplit.drivers.loop import Stop
from jaxsplit.drivers.request import Request
from jaxsplit.drivers.run import Run
from jaxsplit.planning.placement import with_automatic_axes
from jaxsplit.planning.plan import Plan
from jaxsplit.problems.state import State


@with_library_settings
def traced_rule(stop: Input, request: Request) -> Stop:
    rule = as_closure(stop, "stop")
    if request.plan.widens:  # its arguments get their types inside the program, which is then new
        return as_closure(lambda *arguments: rule(*arguments), "stop")
    return Program.of(rule, *jax.eval_shape(_arguments, request.plan, request.start, request.tol))


def _first_arguments(plan: Plan, start: State | None, tol: Numeric) -> PyTree:
    run, state = Run.begin(*plan.prepared(start), start, tol)
    return run.shown_to_rule(state, state)


_arguments = functools.partial(with_automatic_axes, _first_arguments)
