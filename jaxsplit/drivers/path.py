"""Warm-started solves along a sequence of penalty weights."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core.control import select
from jaxsplit.core.inputs import NONNEGATIVE, Input, Numeric, as_floats, check_count, is_traced
from jaxsplit.core.numerics import positive_or, real_scalar
from jaxsplit.core.pytree import cast, require
from jaxsplit.drivers import harness
from jaxsplit.drivers.placement import with_automatic_axes
from jaxsplit.drivers.solution import Solution, Status
from jaxsplit.drivers.solve import MAX_STEPS, run_to_end
from jaxsplit.functions import traits
from jaxsplit.functions.separable import Separable
from jaxsplit.functions.smooth import LinearModel
from jaxsplit.methods.shared.method import Method
from jaxsplit.problems.base import Problem, TwoFunctions
from jaxsplit.problems.composite import Composite
from jaxsplit.problems.starting import check_fit
from jaxsplit.problems.state import State


def path(
    problem: Problem,
    weights: Input,
    method: Method | None = None,
    *,
    tol: Numeric | None = None,
    max_steps: int = MAX_STEPS,
    start: Input = None,
) -> Solution:
    """Solve with g's weight set to each of `weights` in turn, starting from the last solution.

    Results are stacked on axis 0. Falling weights, from `max_weight`, are the fastest order.

    >>> js.path(lasso, [5.0, 3.0, 1.0]).x.round(3).tolist()
    [[0.0, 0.0, 0.0], [0.0, 0.0, 0.5], [1.0, 0.0, 1.0]]
    """
    problem, start, tol = harness.checked_inputs(problem, method, start, tol)
    if not isinstance(problem, TwoFunctions):
        raise TypeError(f"path varies the weight of g, and {type(problem).__name__} has no g")
    if not is_traced(max_steps):
        check_count(max_steps, "max_steps", 0)
    weights = as_floats(weights, "weights")
    if not weights.ndim:
        raise ValueError("weights must be a sequence; use solve for one weight")
    if not is_traced(weights):
        require(weights, "weights", NONNEGATIVE)
    solutions, conditions = with_automatic_axes(
        _path, problem, weights, method, start, tol, max_steps
    )
    harness.report(solutions, conditions, (problem, method, start), tol, warn=True)
    return solutions


@jax.jit
def _path(
    problem: TwoFunctions,
    weights: Array,
    method: Method | None,
    start: State | None,
    tol: Numeric | None,
    max_steps: int,
) -> tuple[Solution, harness.Conditions]:
    problem, method, point = harness.prepared(problem, method, start)
    check_fit(traits.with_weight(problem.g, weights[0]), point.y.shape, "g", "f")

    def start_from(end: State, cold: bool = False) -> State:
        if isinstance(problem, Composite) and problem.has_gradient:
            return problem.evaluated(end, cold)  # the compiler drops what the method does not use
        return State(end.x, end.y, end.dual)

    def solve_at(point: State, weight: Array) -> tuple[State, tuple[Solution, harness.Conditions]]:
        weighted = problem.replace(g=traits.with_weight(problem.g, weight))
        solution, conditions = run_to_end(
            weighted, method, point, tol, max_steps, None, None, False
        )
        end = lax.stop_gradient(solution.state)
        usable = solution.status <= Status.STEP_LIMIT  # a failure must not spread down the path
        # Under a nonconvex g the last solution may be stationary, yet no longer the best nearby.
        # An unsettled multiplier makes the method take a step.
        dual = end.dual if problem.g.convex else 0.9 * end.dual
        return select(usable, start_from(end.replace(dual=dual)), point), (solution, conditions)

    first = jax.tree.map(jnp.asarray, lax.stop_gradient(start_from(point, cold=start is None)))
    return lax.scan(solve_at, first, cast(weights, point.x.dtype))[1]


def max_weight(problem: Composite) -> Array:
    """The smallest weight of g at which the solution is zero: max|∇f(0)| for L1.

    For a nonconvex g it is the smallest at which no single entry gains by leaving zero.

    >>> round(float(js.max_weight(lasso)), 4)
    4.0
    """
    if not (isinstance(problem, Composite) and problem.has_gradient):
        raise TypeError("max_weight needs Composite(f, g) with a smooth f and no K")
    return with_automatic_axes(_max_weight, harness.checked_inputs(problem, None, None, None)[0])


@jax.jit
def _max_weight(problem: Composite) -> Array:
    problem, _, point = harness.prepared(lax.stop_gradient(problem), None, None)
    f, g, zero = problem.f, problem.g, jnp.zeros_like(point.x)
    gradient, step = f.gradient(zero), real_scalar(1, zero)
    if not g.convex:
        diagonal = traits.hessian_diagonal(f) if isinstance(f, LinearModel) else None
        if diagonal is None or not isinstance(g, Separable):
            step = 1 / positive_or(f.lipschitz(zero), 1)
        else:
            step = 1 / positive_or(diagonal * jnp.mean(f.loss_curvature_bound()), 1)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = jnp.where(high > 2 * low, jnp.sqrt(low) * jnp.sqrt(high), (low + high) / 2)
        is_zero = jnp.all(traits.with_weight(g, middle).prox(-step * gradient, step) == 0)
        return select(is_zero, (low, middle), (middle, high))

    bracket = real_scalar(1e-30, zero), real_scalar(1e30, zero)
    weight = lax.fori_loop(0, 64, halve, bracket)[1]
    return jnp.where(jnp.any(gradient != 0), jnp.where(weight < bracket[1], weight, jnp.nan), 0)
