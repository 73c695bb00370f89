"""The rounds of the working-set method."""

from typing import ClassVar, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core import implicit
from jaxsplit.core.control import repeat, select
from jaxsplit.core.inputs import PyTree
from jaxsplit.core.numerics import add_scaled, divide, epsilon, positive_or, real_scalar
from jaxsplit.core.pytree import nodes
from jaxsplit.functions import traits
from jaxsplit.functions.losses import KL
from jaxsplit.functions.separable import Separable
from jaxsplit.functions.smooth import LeastSquares, LinearModel, on_matrix
from jaxsplit.methods.shared.method import Method
from jaxsplit.methods.working_set import rounds, tuning
from jaxsplit.methods.working_set.leaps import leap
from jaxsplit.methods.working_set.model import Model
from jaxsplit.methods.working_set.widths import always_pivots
from jaxsplit.operators.dense import Matrix
from jaxsplit.problems import derivative
from jaxsplit.problems.base import Problem
from jaxsplit.problems.composite import Composite
from jaxsplit.problems.state import Evaluated, Start, State


class _Memory(NamedTuple):
    z: Array | None  # Ax, unless the loss is quadratic
    level: Array  # the weight stands at cooling**level times its target
    damping: Array  # 0 for the loss's own curvature, 1 for a safe one
    stalled: Array  # whether conjugate gradients have proved too slow


_State: TypeAlias = State[_Memory, Array]  # the set-up is the columns' squared lengths


class WorkingSet(Method[Composite, _Memory, Array]):
    """The default for least squares, logistic, Poisson and Huber loss with a separable penalty.

    A step is a round: take the full gradient, pick the columns that are in use or want to be,
    and minimise a quadratic model of the loss over them, by conjugate gradients if it is
    well conditioned and by active-set Newton steps if not. The weight starts high and falls to its
    target over the first rounds. It has no parameters.

    >>> [round(float(v), 3) for v in js.solve(lasso, js.WorkingSet()).x]
    [1.5, 0.0, 1.0]
    """

    check_every: ClassVar[int] = 1

    @staticmethod
    def suits(problem: Problem) -> bool:
        if not (isinstance(problem, Composite) and problem.K is None and on_matrix(problem.f)):
            return False
        is_vector = len(problem.f.A.in_shape or ()) == 1
        is_steep = any(isinstance(node, KL) for node in nodes(problem.g))
        return (
            isinstance(problem.g, Separable)
            and is_vector
            and not is_steep
            and not problem.is_complex
        )

    def init(self, problem: Composite, start: Start = None) -> _State:
        if not self.suits(problem):
            raise TypeError(
                "WorkingSet needs Composite(LeastSquares or Logistic, a separable g) with a real "
                "matrix, one right-hand side and no K, or such a sum; "
                "leave out method to get one that fits"
            )
        state = start if isinstance(start, Evaluated) else problem.starting_point(start)
        fixed, point = lax.stop_gradient((problem, state))
        point = fixed.evaluated(point, cold=start is None)
        (f, A, g), x, gradient = _parts(fixed), point.y, point.gradient
        assert gradient is not None

        at_threshold = (x == 0) & ~g.is_free(x)
        excess = jnp.max(jnp.where(at_threshold, divide(jnp.abs(gradient), g.slopes(x)[1]), 0))
        cooling, head_start = _schedule(A, g)
        fall = jnp.clip(excess / head_start, 1, tuning.MAX_COOLING)
        level = jnp.maximum(jnp.ceil(jnp.log(fall) / jnp.log(cooling) - 1), 0)
        memory = _Memory(
            None if isinstance(f, LeastSquares) else A(x),
            level,
            real_scalar(0, x),
            jnp.asarray(False),
        )
        squares = f.summary().squared_lengths
        squares = positive_or(squares, positive_or(jnp.max(squares), 1))
        state = State(state.y, state.y, state.dual, value=point.value, gradient=gradient)
        return state.carrying(memory, squares)

    def resume(self, fresh: _State, earlier: _State) -> _State:
        memory = earlier.memory._replace(z=fresh.memory.z)  # the data may be new
        return fresh.replace(memory=memory, count=earlier.count)

    def step(self, problem: Composite, state: _State) -> _State:
        f, A, g = _parts(problem)
        boost = _schedule(A, g).cooling ** state.memory.level
        g = g.heavier(boost)
        new = _round(*lax.stop_gradient((f, A, g, state)))
        x = derivative.minimizer(f, g, new.x)
        assert new.gradient is not None
        dual = implicit.same_as(lambda p: p[0].gradient(p[1]), (f, x), new.gradient) / -boost
        return new.replace(x=x, y=x, dual=dual)

    def record(self, state: _State) -> dict[str, Array]:
        return {"nonzeros": jnp.sum(state.x != 0, dtype=jnp.int32)}


def _round(f: LinearModel, A: Matrix, g: Separable, old: _State) -> _State:
    before, level, damping, stalled = old.memory
    assert old.gradient is not None and old.value is not None
    weights = jnp.asarray(f.loss_curvature_bound() if before is None else f.loss_curvature(before))
    if before is not None:
        weights += jnp.maximum(damping, epsilon(old.x)) * (f.safe_curvature(before) - weights)
    model = Model(A, weights, g, old.x, old.gradient, jnp.mean(weights) * old.setup)
    if not (g.convex or always_pivots(A)):
        model = leap(model)
    tol = jnp.where(level > 0, jnp.inf, real_scalar(0 if old.tol is None else old.tol, old.x))
    x, z, steps = rounds.solve(model, stalled, tol)

    if before is not None:  # the model can be wrong
        x, z, share = _shortened(f, g, (old.x, before), (x, z), old.value)
        raised = jnp.clip(tuning.DAMPING_FACTOR * damping, tuning.LEAST_DAMPING, 1)
        damping = jnp.where(share == 1, damping / tuning.DAMPING_FACTOR, raised)
    stalled |= steps >= rounds.patience(g)
    memory = _Memory(None if before is None else z, jnp.maximum(level - 1, 0), damping, stalled)
    gradient, steps = A.adjoint(f.loss_gradient(z)), old.inner_steps + steps
    return old.replace(x=x, value=f.loss(z), gradient=gradient, memory=memory, inner_steps=steps)


def _shortened(
    f: LinearModel, g: Separable, old: tuple[Array, Array], new: tuple[Array, Array], value: Array
) -> tuple[Array, Array, Array]:
    """x, Ax and the share of the move, which is halved until the objective does not rise."""
    before = value + g(old[0])
    limit = before + tuning.RISE_ALLOWED * epsilon(before) * jnp.abs(before)

    def halve(trial: PyTree) -> PyTree:
        share = jnp.where(trial[2] > tuning.SHORTEST_SHARE, trial[2] / 2, 0)
        x, z = select(share == 1, new, add_scaled(old, share, add_scaled(new, -1, old)))
        return *select(share == 0, old, (traits.project(g, x), z)), share

    def rises(trial: PyTree) -> Array:
        return ~(f.loss(trial[1]) + g(trial[0]) <= limit) & (trial[2] > 0)

    return repeat(halve, (*new, real_scalar(2, before)), while_=rises, at_least_once=True)


def _parts(problem: Composite) -> tuple[LinearModel, Matrix, Separable]:
    f, g = problem.f, problem.g
    assert isinstance(f, LinearModel) and isinstance(f.A, Matrix) and isinstance(g, Separable)
    return f, f.A, g


def _schedule(A: Matrix, g: Separable) -> tuning.Schedule:
    if always_pivots(A) and (not g.convex or A.A.size <= tuning.TINY_MATRIX):
        return tuning.GENTLE
    return tuning.CONVEX if g.convex else tuning.NONCONVEX
