"""Which test a problem gets."""

import jax.numpy as jnp
from jax import lax

from jaxsplit.convergence.constrained import constrained_test
from jaxsplit.convergence.residual import Residual, Test
from jaxsplit.convergence.unconstrained import unconstrained_test
from jaxsplit.core.inputs import Numeric
from jaxsplit.core.pytree import nodes
from jaxsplit.functions.denoiser import Denoiser
from jaxsplit.problems.base import Problem
from jaxsplit.problems.composite import Composite
from jaxsplit.problems.state import State


def convergence_test(
    problem: Problem, start: State, tol: Numeric, least: float, is_lean: bool = False
) -> Test:
    """No residual is reported below `least`, the rounding of the data and the answer.

    A lean test may take a gap that is seldom needed for infinite.
    """
    problem, start, tol = lax.stop_gradient((problem, start, tol))
    if (
        isinstance(problem, Composite)
        and problem.has_gradient
        and not any(isinstance(node, Denoiser) for node in nodes(problem.g))
    ):
        own = unconstrained_test(problem.f, problem.g, start, tol, is_lean)
    else:
        own = constrained_test(problem, start, tol, least)

    def test(state: State) -> Residual:
        found = own(lax.stop_gradient(state))
        return found._replace(total=jnp.maximum(found.total, least))

    return test
