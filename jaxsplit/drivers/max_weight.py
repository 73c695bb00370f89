"""The smallest weight that gives x = 0."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.compilation import programs
from jaxsplit.core import control, implicit
from jaxsplit.core.control import run_if, select
from jaxsplit.core.inputs import Numeric, PyTree
from jaxsplit.core.numerics import divide, epsilon, inner, positive_or, real_scalar
from jaxsplit.core.pytree import cast
from jaxsplit.core.settings import with_library_settings
from jaxsplit.drivers.request import checked
from jaxsplit.drivers.solve import solve
from jaxsplit.drivers.weights import to_vary
from jaxsplit.functions.base import Function
from jaxsplit.functions.parameters import times, with_finite_weights
from jaxsplit.functions.separable import Box, Separable
from jaxsplit.functions.smooth import on_matrix
from jaxsplit.functions.sums import Term, terms_of
from jaxsplit.planning import blocks
from jaxsplit.planning.plan import Plan
from jaxsplit.problems.composite import Composite

_BRACKET = 1e-30, 1e30  # all that float32 holds with room for a product


def max_weight(problem: Composite | Function, *, scale: bool | None = None) -> Array:
    """The smallest weight of g at which the solution is zero: max|∇f(0)| for L1.

    For a nonconvex g it is the smallest at which no single entry gains by leaving zero.

    Args:
        problem: as for `path`.
        scale: whether the result multiplies the term's own weights; entries with weight 0 are then
            fitted first. By default it does if the term has a weight for each entry.

    Returns:
        One number, with its derivative; NaN if no weight gives zero.

    Examples:
        >>> lasso = js.LeastSquares([[1, 0, 1], [0, 1, 1]], [3, 1]) + js.L1(0.5)
        >>> round(float(js.max_weight(lasso)), 4)
        4.0
    """
    model, factor = to_vary(problem, (), scale, "max_weight")
    plan = checked(model, None, None, None, keeps_sources=True).plan
    if not (isinstance(plan.problem, Composite) and plan.problem.has_gradient):
        raise TypeError("max_weight needs Composite(f, g) with a smooth f and no K, or such a sum")
    if isinstance(model, Function) and terms_of(model)[-1].smooth:
        raise TypeError("max_weight varies a sum's last term; put the penalty last")
    return programs.call(_max_weight, plan, factor)


def _max_weight(plan: Plan, factor: Numeric) -> Array:
    plan, point = plan.prepared(None)
    f, zero, factor = plan.problem.f, jnp.zeros_like(point.x), cast(factor, point.x.dtype)
    step = prox_step(f, plan.g, zero)
    *rest, last = (f, plan.g) if plan.sources is None else plan.sources.terms
    if not (jnp.ndim(factor) or isinstance(last, Term) and blocks.name_of(last)):
        return least_weight(FromZero(plan, f.gradient(zero), step, factor))
    penalised = blocks.zero_thresholds(last.with_weight(factor), zero) > 0
    if isinstance(last.h if isinstance(last, Term) else last, Separable):  # it may hold bounds
        rest.append(last.with_weight(0.0))
    fitted = solve(sum(rest, zero_where(penalised, zero)), start=zero)
    top = least_weight(FromZero(plan, f.gradient(fitted.x), step, factor, penalised))
    return jnp.where(fitted.converged, top, jnp.nan)


def zero_where(penalised: Array, like: Array) -> Function:
    """The constraint that leaves only the unpenalised entries to be fitted."""
    reach = jnp.where(penalised, 0, jnp.full_like(like.real, jnp.inf))
    return Box(-reach, reach)


def prox_step(f: Function, g: Function, zero: Array) -> Array:
    """The step with which a prox finds the best move from zero. A convex g takes any."""
    if g.convex:
        return real_scalar(1, zero)
    if isinstance(g, Separable) and on_matrix(f) and (squares := f.A.gram_diagonal()) is not None:
        return 1 / positive_or(squares * jnp.mean(f.loss_curvature_bound()), 1)
    return 1 / positive_or(f.lipschitz(zero), 1)


class FromZero(NamedTuple):
    """A prox step from zero in the penalised entries, for any weight."""

    plan: Plan
    gradient: Array
    step: Array
    factor: Numeric = 1.0
    penalised: Array | bool = True

    def penalty(self, weight: Array) -> Function:
        return with_finite_weights(self.plan.at(times(weight, self.factor)).g, weight.dtype)

    def move(self, weight: Array) -> Array:
        g = self.penalty(weight)
        return jnp.where(self.penalised, g.prox(-self.step * self.gradient, self.step), 0)

    def change(self, weight: Array, move: Array) -> Array:
        g = self.penalty(weight)
        return inner(move, move / (2 * self.step) + self.gradient) + g(move) - g(0 * move)


def least_weight(step: FromZero) -> Array:
    """At which the step stays at zero."""
    fixed = lax.stop_gradient(step)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = jnp.where(high > 2 * low, jnp.sqrt(low) * jnp.sqrt(high), (low + high) / 2)
        return select(jnp.all(fixed.move(middle) == 0), (low, middle), (middle, high))

    least, most = (real_scalar(end, step.gradient) for end in _BRACKET)
    weight = control.times(64, halve, (least, most))[1]
    found = jnp.where(weight < 2 * least, 0, jnp.where(weight < most, weight, jnp.nan))
    return implicit.root(_break_even, step, found)


def _break_even(_: PyTree, found: Array) -> implicit.Equations:
    """Just below the weight a move from zero gains, and the weight keeps that gain the same."""
    below = found * epsilon(found) ** 0.5

    def invert(slope: implicit.Map, rhs: Array) -> tuple[Array, Array]:
        return divide(rhs, slope(jnp.ones_like(rhs))), jnp.isfinite(found)

    return implicit.Equations(lambda step, weight: _best_change((step, weight - below)), invert)


def _best_move(step: FromZero, weight: Array) -> Array:
    # A branch stores it: left after cancellation, two fused copies would differ.
    return run_if(weight > 0, lambda: step.move(weight), jnp.zeros_like(step.gradient))


@jax.custom_jvp
def _best_change(at: tuple[FromZero, Array]) -> Array:
    return FromZero.change(*at, _best_move(*at))


def _best_change_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """The best move's own change counts for nothing, and its rounding would drown the rest."""
    (at,), move = primals, _best_move(*primals[0])
    slope = implicit.partial_jvp(lambda p: p[0].change(p[1], move), at, tangents[0])
    return at[0].change(at[1], lax.stop_gradient(move)), slope


_best_change.defjvp(with_library_settings(_best_change_jvp), symbolic_zeros=True)
