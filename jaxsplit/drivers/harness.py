"""What the drivers share: preparing a run, advancing it, and judging where it ended."""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsplit.core.inputs import FINITE, NONNEGATIVE, Input, Numeric, PyTree, as_floats, is_traced
from jaxsplit.core.numerics import epsilon, max_abs
from jaxsplit.core.pytree import cast, map_nodes, parameters_valid, raise_on_bad_values, require
from jaxsplit.drivers.default import default_method
from jaxsplit.drivers.placement import placed
from jaxsplit.drivers.solution import Solution, Status
from jaxsplit.methods.shared.method import Method
from jaxsplit.problems.base import Problem
from jaxsplit.problems.state import Evaluated, State

P = TypeVar("P", bound=Problem)
Conditions: TypeAlias = dict[str, Array]  # whether each holds, by the message for when it does not


class ConvergenceWarning(UserWarning):
    """A solve outside jit and vmap ended without converging."""


def default_tol(like: Array) -> float:
    return 1e-5 if epsilon(like) > 1e-10 else 1e-7


def checked_inputs(
    problem: P, method: Input, start: Input, tol: Input
) -> tuple[P, State | None, Numeric | None]:
    """The problem, start and tol as a compiled program takes them. Runs outside jit."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Composite or the like, got {type(problem).__name__}")
    if method is not None and not isinstance(method, Method):
        raise TypeError(f"method must be an instance, such as ADMM(); got {method!r}")
    if isinstance(start, Solution):
        start = start.state
    elif start is not None and not isinstance(start, State):
        start = State(as_floats(start, "start"))
        if not is_traced(start):
            require(start.x, "start", FINITE)
    if tol is not None:
        tol = as_floats(tol, "tol")
        if tol.ndim:
            raise ValueError(f"tol must be one number, got shape {tol.shape}")
        if not is_traced(tol):
            require(tol, "tol", NONNEGATIVE)
            tol = float(tol)
    leaves = jax.tree.leaves(problem, is_leaf=lambda item: isinstance(item, jax.tree_util.Partial))
    if any(isinstance(leaf, jax.tree_util.Partial) for leaf in leaves):
        point = jax.eval_shape(Problem.starting_point, problem, start)
        problem = problem.opened_at(*jax.tree.map(jnp.zeros_like, (point.x, point.y)))
    return placed(problem), start, tol


class Run(NamedTuple):
    """A problem and a method in one dtype, with the constants of their iteration."""

    problem: Problem
    method: Method
    setup: PyTree
    residual: Callable[[State], Array]
    conditions: Conditions
    valid: Array
    tol: Numeric | None = None

    def advance(self, state: State) -> State:
        """One step. Constants stay out of the state, where vmap would copy them for each lane."""
        new = self.method.step(self.problem, state.replace(setup=self.setup, tol=self.tol))
        new = new.replace(setup=None, tol=None, count=state.count + 1)
        return jax.tree.map(lambda leaf, old: lax.convert_element_type(leaf, old.dtype), new, state)

    def objective(self, state: State) -> Array:
        return self.problem.objective_at(state)

    def record(self, state: State) -> dict[str, Array]:
        measures = {"objective": self.objective(state), "residual": self.residual(state)}
        return measures | self.method.record(state.replace(setup=self.setup))

    def status(self, state: State, residual: Array, done: Array | bool) -> Array:
        finite = ~jnp.isnan(residual) & jnp.isfinite(max_abs((state.x, state.y, state.dual)))
        status = jnp.where(state.inner_failed, Status.INNER_SOLVE_FAILED, Status.STEP_LIMIT)
        status = jnp.where(finite, jnp.where(done, Status.CONVERGED, status), Status.NON_FINITE)
        return jnp.where(self.valid, status, Status.INVALID_PARAMETER).astype(jnp.int32)


def prepared(problem: P, method: Method | None, start: State | None) -> tuple[P, Method, State]:
    """Everything in the data's dtype, with the default method if there is none."""
    dtype = jax.eval_shape(Problem.starting_point, problem, start).x.dtype
    problem = cast(problem, dtype).summarized()
    point = start if isinstance(start, Evaluated) else problem.starting_point(start)
    method = cast(default_method(problem, point) if method is None else method, dtype)
    return problem, method, point


def begin(problem: Problem, method: Method, point: State, start: State | None) -> tuple[Run, State]:
    """Set up a run from the output of `prepared`, resuming `start` if this method made it."""
    valid = parameters_valid((problem, method))
    problem, method = map_nodes(lambda node: node.precomputed(), (problem, method))
    state = method.init(problem, None if start is None else point)
    conditions = lax.stop_gradient(method.conditions(problem, state))
    valid = functools.reduce(jnp.logical_and, conditions.values(), valid)
    measure = lax.stop_gradient(problem).optimality(lax.stop_gradient(point), start is not None)

    def residual(state: State) -> Array:
        # No residual below one rounding can be vouched for.
        return jnp.maximum(measure(lax.stop_gradient(state)), epsilon(state.x))

    run = Run(problem, method, state.setup, residual, conditions, valid)
    state = state.replace(setup=None, count=jnp.int32(0), inner_steps=jnp.int32(0))
    if start is not None and start.memory is not None and _alike(start.memory, state.memory):
        state = method.resume(state, start)
    return run, jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


def _alike(first: PyTree, second: PyTree) -> bool:
    def signature(tree: PyTree) -> object:
        leaves, structure = jax.tree.flatten(tree)
        return structure, [(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves]

    return bool(signature(first) == signature(second))


def report(
    solution: Solution, conditions: Conditions, inputs: PyTree, tol: Numeric | None, warn: bool
) -> None:
    """Outside a trace, raise for bad input and warn of a solve that did not converge."""
    precision = ""
    if isinstance(tol, float) and 0 < tol < epsilon(solution.x):
        precision = (
            f"tol={tol} is below what {solution.x.dtype} resolves; pass float64 data, after "
            'jax.config.update("jax_enable_x64", True). '
        )
    if is_traced(solution.status):
        if precision:
            warnings.warn(precision, ConvergenceWarning, stacklevel=3)
        return
    status = np.asarray(solution.status)
    if not status.any():
        return
    if np.isin(status, (Status.NON_FINITE, Status.INVALID_PARAMETER)).any() and not is_traced(
        inputs
    ):
        raise_on_bad_values(inputs)
        for message, met in conditions.items():
            if not np.all(met):
                raise ValueError(message)
    if warn and not is_traced(solution):
        message = f"jaxsplit did not converge. {precision}\n{solution}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
