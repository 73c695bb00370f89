"""What the drivers share: preparing a run, advancing it, and judging where it ended."""

import functools
import warnings
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsplit.core import implicit
from jaxsplit.core.implicit import Trust
from jaxsplit.core.inputs import Numeric, PyTree, is_traced
from jaxsplit.core.numerics import all_finite, epsilon, is_single, real_scalar
from jaxsplit.core.pytree import (
    cast,
    map_nodes,
    nodes,
    parameters_valid,
    raise_on_bad_values,
)
from jaxsplit.drivers.default import default_method
from jaxsplit.drivers.solution import Solution, Status
from jaxsplit.functions.denoiser import Denoiser
from jaxsplit.methods.shared.method import Method
from jaxsplit.problems.base import Problem
from jaxsplit.problems.optimality import Judge, Verdict
from jaxsplit.problems.starting import dtype_of
from jaxsplit.problems.state import Evaluated, State

P = TypeVar("P", bound=Problem)
Conditions: TypeAlias = dict[str, Array]  # whether each holds, by the message for when it does not


class ConvergenceWarning(UserWarning):
    """A solve outside jit and vmap ended without converging."""


def default_tol(like: Array) -> float:
    return 1e-5 if is_single(like) else 1e-7


class Run(NamedTuple):
    """A problem and a method in one dtype, with the constants of their iteration."""

    problem: Problem
    method: Method
    setup: PyTree
    verdict: Judge
    conditions: Conditions
    valid: Array
    tol: Numeric | None = None

    def advance(self, state: State) -> State:
        """One step. Constants stay out of the state, where vmap would copy them for each lane."""
        new = self.method.step(self.problem, state.replace(setup=self.setup, tol=self.tol))
        new = new.replace(setup=None, tol=None, count=state.count + 1)
        return jax.tree.map(lambda leaf, old: lax.convert_element_type(leaf, old.dtype), new, state)

    def residual(self, state: State) -> Array:
        return self.verdict(state).residual

    def objective(self, state: State) -> Array:
        return self.problem.objective_at(state)

    def record(self, state: State) -> dict[str, Array]:
        measures = {"objective": self.objective(state), "residual": self.residual(state)}
        return measures | self.method.record(state.replace(setup=self.setup))

    def prox_step(self, state: State) -> Array:
        step = self.method.prox_step(state.replace(setup=self.setup))
        return real_scalar(jnp.nan if step is None else step, state.x)

    def status(self, state: State, residual: Array, done: Array | bool) -> Array:
        finite = ~jnp.isnan(residual) & all_finite((state.x, state.y, state.dual))
        status = jnp.where(state.inner_failed, Status.INNER_SOLVE_FAILED, Status.STEP_LIMIT)
        if (proofs := self.method.proofs(state)) is not None:
            status = jnp.where(proofs.unbounded, Status.UNBOUNDED, status)
            status = jnp.where(proofs.infeasible, Status.INFEASIBLE, status)
        status = jnp.where(finite, jnp.where(done, Status.CONVERGED, status), Status.NON_FINITE)
        return jnp.where(self.valid, status, Status.INVALID_PARAMETER).astype(jnp.int32)


def with_step(problem: P, prox_step: Array) -> P:
    """The problem with each denoiser told its step, on which a fixed point depends."""
    return map_nodes(
        lambda node: node.replace(step=prox_step) if isinstance(node, Denoiser) else node, problem
    )


def explained(status: Array, verdict: Verdict, tol: Numeric) -> Array:
    """The final status: a run that ended short of tol may have had only rounding in its way."""
    residual, beyond_rounding = verdict
    fell_short = (status == Status.STEP_LIMIT) | (status == Status.INNER_SOLVE_FAILED)
    undecided = (beyond_rounding <= tol) & (residual > default_tol(residual))
    return jnp.where(fell_short & undecided, Status.PRECISION_LIMIT, status).astype(jnp.int32)


def without_derivative(inputs: PyTree, value: PyTree) -> PyTree:
    """A result that was computed with gradients stopped: its derivative is NaN, and not 0."""
    return implicit.undefined_unless(Trust(jnp.asarray(False), jnp.asarray(True)), inputs, value)


def prepared(
    problem: P, method: Method | None, start: State | None, unrolled: bool = False
) -> tuple[P, Method, State]:
    """Everything in the data's dtype, with the default method if there is none."""
    dtype = dtype_of(problem, start)
    problem = cast(problem, dtype).summarized()
    point = start if isinstance(start, Evaluated) else problem.starting_point(start)
    method = cast(default_method(problem, point, unrolled) if method is None else method, dtype)
    return problem, method, point


def begin(problem: Problem, method: Method, point: State, start: State | None) -> tuple[Run, State]:
    """Set up a run from the output of `prepared`, resuming `start` if this method made it."""
    valid = parameters_valid((problem, method))
    problem, method = map_nodes(lambda node: node.precomputed(), (problem, method))
    state = method.init(problem, None if start is None else point)
    conditions = lax.stop_gradient(method.conditions(problem, state))
    valid = functools.reduce(jnp.logical_and, conditions.values(), valid)
    judge = lax.stop_gradient(problem).judge(lax.stop_gradient(point), start is not None)

    has_denoiser = any(isinstance(node, Denoiser) for node in nodes(problem))

    def verdict(state: State) -> Verdict:
        residual, beyond_rounding = judge(lax.stop_gradient(state))
        if has_denoiser:  # only a multiplier that the method made says anything
            residual = jnp.where(state.count > first_count, residual, jnp.inf)
        # No residual below one rounding can be vouched for.
        return Verdict(jnp.maximum(residual, epsilon(state.x)), beyond_rounding)

    run = Run(problem, method, state.setup, verdict, conditions, valid)
    state = state.replace(setup=None, count=jnp.int32(0), inner_steps=jnp.int32(0))
    if start is not None and start.memory is not None and _alike(start.memory, state.memory):
        state = method.resume(state, start)
    first_count = state.count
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
    if warn:
        # Under `grad` only the status has a value.
        details = Status(int(status.max())).advice if is_traced(solution) else solution
        message = f"jaxsplit did not converge. {precision}\n{details}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
