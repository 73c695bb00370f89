"""A stopping rule that is a function of the user's, traced at each solve like their others."""

import functools

import jax

from jaxsplit.core.closures import as_closure
from jaxsplit.core.inputs import Input, PyTree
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
    return Program.of(rule, *jax.eval_shape(_arguments, request.plan, request.start))


def _first_arguments(plan: Plan, start: State | None) -> PyTree:
    plan, point = plan.prepared(start)
    run, state = Run.begin(plan, plan.method, point, start and point)
    return run.shown_to_rule(state, state)


_arguments = functools.partial(with_automatic_axes, _first_arguments)
