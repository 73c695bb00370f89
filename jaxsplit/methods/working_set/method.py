"""The rounds of the working-set method."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit import sensitivity
from jaxsplit.core import implicit
from jaxsplit.core.control import select
from jaxsplit.core.numerics import divide, epsilon, positive_or, real_scalar
from jaxsplit.functions.penalties import Penalty
from jaxsplit.functions.separable import Separable
from jaxsplit.functions.smooth import LeastSquares, LinearModel
from jaxsplit.methods.base import Method
from jaxsplit.methods.working_set import rounds
from jaxsplit.methods.working_set.leaps import leap
from jaxsplit.methods.working_set.model import Model
from jaxsplit.methods.working_set.widths import always_pivots
from jaxsplit.operators.dense import Matrix
from jaxsplit.problems import Composite, Problem
from jaxsplit.state import Evaluated, State

_TINY = 1024  # entries


class _Memory(NamedTuple):
    curvature: Array  # of the loss at Ax
    level: Array  # the weight stands at cooling**level times its target
    damping: Array  # 0 for the loss's own curvature, 1 for its upper bound
    stalled: Array  # whether conjugate gradients have proved too slow


class WorkingSet(Method):
    """The default for least squares and logistic loss with a separable penalty.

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
        if not (isinstance(problem, Composite) and problem.K is None):
            return False
        f, g = problem.f, problem.g
        if not (
            isinstance(f, LinearModel) and isinstance(f.A, Matrix) and isinstance(g, Separable)
        ):
            return False
        return len(f.A.in_shape or ()) == 1 and not problem.is_complex

    def init(self, problem: Any, start: Any = None) -> State:
        if not self.suits(problem):
            raise TypeError(
                "WorkingSet needs Composite(LeastSquares or Logistic, a separable g) with a real "
                "matrix, one right-hand side and no K; leave out method to get one that fits"
            )
        state = problem.starting_point(start)
        f, g, x = lax.stop_gradient((problem.f, problem.g, state.y))
        f = f.summarized()
        at_zero = start is None and isinstance(g, Penalty)
        z = jnp.zeros(f.A.out_shape, x.dtype) if at_zero else f.A(x)
        # Passes over A are most of an easy solve, so none is made for what is already known.
        value, gradient = f.loss(z), f.A.adjoint(f.loss_gradient(z))
        if isinstance(start, Evaluated):
            value, gradient = start.value, start.gradient
        elif at_zero and (form := f.quadratic()) is not None:
            gradient = -form.q
        at_threshold = (x == 0) & ~g.is_free(x)
        excess = jnp.max(jnp.where(at_threshold, divide(jnp.abs(gradient), g.slopes(x)[1]), 0))
        cooling, head_start = _schedule(problem)
        level = jnp.ceil(jnp.log(jnp.clip(excess / head_start, 1, 1e12)) / jnp.log(cooling) - 1)
        memory = _Memory(
            f.loss_curvature(z), jnp.maximum(level, 0), real_scalar(0, x), jnp.asarray(False)
        )
        squares = f.hessian_diagonal()
        squares = positive_or(squares, positive_or(jnp.max(squares), 1))
        return state.replace(
            x=state.y, value=value, gradient=gradient, memory=memory, setup=squares
        )

    def resume(self, fresh: State, earlier: State) -> State:
        memory = earlier.memory._replace(curvature=fresh.memory.curvature)  # the data may be new
        return fresh.replace(memory=memory, count=earlier.count)

    def step(self, problem: Any, state: State) -> State:
        boost = _schedule(problem)[0] ** state.memory.level
        exact = problem.f, problem.g.heavier(boost)
        (f, g), old = lax.stop_gradient((exact, state))
        curvature, level, damping, stalled = old.memory

        bound = f.loss_curvature_bound()
        weights = curvature + jnp.maximum(damping, epsilon(old.x)) * (bound - curvature)
        model = Model(f.A, weights, g, old.x, old.gradient, jnp.mean(weights) * old.setup)
        if not (g.convex or always_pivots(f.A)):
            model = leap(model)
        tol = jnp.where(level > 0, jnp.inf, real_scalar(0 if old.tol is None else old.tol, old.x))
        x, z, steps = rounds.solve(model, stalled, tol)
        stalled |= steps >= rounds.patience(g)
        reached = x, f.loss(z), f.A.adjoint(f.loss_gradient(z)), f.loss_curvature(z)
        if not isinstance(f, LeastSquares):  # the model can be wrong; with full damping it cannot
            before, now = old.value + g(old.x), f.loss(z) + g(x)
            improved = (now <= before + 16 * epsilon(z) * jnp.abs(before)) | (damping == 1)
            reached = select(improved, reached, (old.x, old.value, old.gradient, curvature))
            damping = jnp.where(improved, damping / 8, jnp.clip(8 * damping, 1e-3, 1))

        x, value, gradient, curvature = reached
        x = sensitivity.minimizer(*exact, x)
        dual = implicit.same_as(lambda p: p[0].gradient(p[1]), (problem.f, x), gradient) / -boost
        return state.replace(
            x=x,
            y=x,
            dual=dual,
            value=value,
            gradient=gradient,
            memory=_Memory(curvature, jnp.maximum(level - 1, 0), damping, stalled),
            inner_steps=state.inner_steps + steps,
        )

    def record(self, state: State) -> dict[str, Array]:
        return {"nonzeros": jnp.sum(state.x != 0, dtype=jnp.int32)}


def _schedule(problem: Any) -> tuple[float, float]:
    """How much the weight falls in a round, and at least before the first.

    A gentle fall finds better local minima, and is used where it costs next to nothing.
    """
    A = problem.f.A
    convex = problem.g.convex
    if always_pivots(A) and (not convex or A.A.size <= _TINY):
        return 1.8, 1.0
    return (8.0, 2.0) if convex else (4.0, 4.0)
