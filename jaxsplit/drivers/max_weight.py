"""The top of a path."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core import control, implicit
from jaxsplit.core.control import run_if, select
from jaxsplit.core.inputs import PyTree
from jaxsplit.core.modes import own_modes
from jaxsplit.core.numerics import divide, epsilon, inner, positive_or, real_scalar
from jaxsplit.core.pytree import cast
from jaxsplit.drivers import harness, programs
from jaxsplit.drivers.request import Family, checked
from jaxsplit.functions.base import Function
from jaxsplit.functions.separable import Separable
from jaxsplit.functions.smooth import on_matrix
from jaxsplit.problems.composite import Composite


def max_weight(problem: Composite | Function) -> Array:
    """The smallest weight of g at which the solution is zero: max|∇f(0)| for L1.

    For a nonconvex g it is the smallest at which no single entry gains by leaving zero.

    >>> round(float(js.max_weight(lasso)), 4)
    4.0
    """
    split, _, _, model, *_ = checked(problem, None, None, None)
    if not (isinstance(split, Composite) and split.has_gradient):
        raise TypeError("max_weight needs Composite(f, g) with a smooth f and no K, or such a sum")
    if (family := Family(split, model, None)).varies_f:
        raise TypeError("max_weight varies a sum's last term; put the penalty last")
    return programs.call(_max_weight, family)


def _max_weight(family: Family) -> Array:
    problem, _, point = harness.prepared(family.problem, None, None)
    family = cast(family, point.x.dtype)
    zero = jnp.zeros_like(point.x)
    return least_weight(family, problem.f.gradient(zero), prox_step(problem.f, problem.g, zero))


def least_weight(family: Family, gradient: Array, step: Array) -> Array:
    """At which a prox step from zero stays there."""
    params = family, gradient, step
    family, gradient, step = lax.stop_gradient(params)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = jnp.where(high > 2 * low, jnp.sqrt(low) * jnp.sqrt(high), (low + high) / 2)
        is_zero = jnp.all(family.at(middle).g.prox(-step * gradient, step) == 0)
        return select(is_zero, (low, middle), (middle, high))

    bracket = real_scalar(1e-30, gradient), real_scalar(1e30, gradient)
    weight = control.times(64, halve, bracket)[1]
    found = jnp.where(weight < bracket[1], weight, jnp.nan)
    return implicit.root(_break_even, params, jnp.where(jnp.any(gradient != 0), found, 0))


def prox_step(f: Function, g: Function, zero: Array) -> Array:
    """The step with which a prox finds the best move from zero. A convex g takes any."""
    if g.convex:
        return real_scalar(1, zero)
    if isinstance(g, Separable) and on_matrix(f) and (squares := f.A.gram_diagonal()) is not None:
        return 1 / positive_or(squares * jnp.mean(f.loss_curvature_bound()), 1)
    return 1 / positive_or(f.lipschitz(zero), 1)


def _break_even(_: PyTree, found: Array) -> implicit.Equations:
    """Just below the weight a move from zero gains, and the weight keeps that gain the same."""
    below = found * epsilon(found) ** 0.5

    def invert(slope: implicit.Map, rhs: Array) -> tuple[Array, Array]:
        return divide(rhs, slope(jnp.ones_like(rhs))), jnp.isfinite(found)

    def change(params: tuple[Family, Array, Array], weight: Array) -> Array:
        return _best_change(_AtZero(*params, weight - below))

    return implicit.Equations(change, invert)


class _AtZero(NamedTuple):
    family: Family
    gradient: Array
    step: Array
    weight: Array

    def best_move(self) -> Array:
        def prox() -> Array:
            return self.family.at(self.weight).g.prox(-self.step * self.gradient, self.step)

        # A branch stores it: left after cancellation, two fused copies would differ.
        return run_if(self.weight > 0, prox, jnp.zeros_like(self.gradient))

    def change(self, move: Array) -> Array:
        penalty = self.family.at(self.weight).g(move)
        return inner(move, move / (2 * self.step) + self.gradient) + penalty


@jax.custom_jvp
def _best_change(at: _AtZero) -> Array:
    return at.change(at.best_move())


def _best_change_jvp(primals: tuple[_AtZero], tangents: PyTree) -> tuple[Array, Array]:
    """The best move's own change counts for nothing, and its rounding would drown the rest."""
    (at,), move = primals, primals[0].best_move()
    return _best_change(at), implicit.partial_jvp(lambda p: p.change(move), at, tangents[0])


_best_change.defjvp(own_modes(_best_change_jvp), symbolic_zeros=True)
