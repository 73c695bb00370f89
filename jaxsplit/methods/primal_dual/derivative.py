"""The derivative of a large convex problem's solution, by the steps that would find a solution.

The linearized optimality conditions are those of a quadratic problem with the same operators.
They are symmetric but for the right-hand side, so forward and reverse mode solve the same one.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsplit.core import control, implicit
from jaxsplit.core.inputs import Numeric
from jaxsplit.core.numerics import divide, epsilon, norm, scale, squared_norm
from jaxsplit.core.pytree import nodes
from jaxsplit.functions import tangent
from jaxsplit.functions.affine import Linear
from jaxsplit.functions.derived import Plus, summands
from jaxsplit.functions.separable import Zero
from jaxsplit.linear.krylov import MAX_DIRECT
from jaxsplit.methods.primal_dual.method import PrimalDual
from jaxsplit.methods.shared.method import Method
from jaxsplit.operators.dense import Matrix
from jaxsplit.problems.base import Problem
from jaxsplit.problems.composite import Composite
from jaxsplit.problems.state import Point, State
from jaxsplit.problems.units import gain, natural_rho, units_to_solve_in

_MAX_STEPS = 20_000
_AIM = 0.15  # times √tol: the solution tells its active set no better, and the steps are a solve's
_PATIENCE = 1500  # steps, after which kinks yield ever more, or nearly dependent rows would not end
_ENOUGH = 5e-4  # the residual that still gives three digits, if the steps run out
_OSCILLATION = 10  # the dual residual counts so much less: it is mostly noise that sums to nothing


def suits(problem: Problem, point: State, method: Method) -> bool:
    """A small system has a direct solve, and a matrix may be too ill-conditioned for such steps."""
    if not (PrimalDual.suits(problem) and problem.K is not None and problem.f.smooth):
        return False
    has_matrix = any(isinstance(node, Matrix) for node in nodes(problem))
    is_convex = problem.f.convex and problem.g.convex
    is_easy = is_convex and (isinstance(method, PrimalDual) or not has_matrix)
    return is_easy and point.x.size + 2 * point.y.size > MAX_DIRECT


def equations(params: tuple[Composite, Numeric], solution: Point) -> implicit.Equations:
    """Of a problem, with the `tol` that it was solved to."""
    problem, tol = params
    units = units_to_solve_in(problem, State(*solution))
    scaled, at = problem.in_units(units), units.forward(solution)
    rho, k = natural_rho(scaled, *at), gain(scaled.split().A, at[0])

    def residual(params: tuple[Composite, Numeric], point: Point) -> Point:
        """Scaled so that the Jacobian's norm is about 1."""
        problem, (x, y, dual) = params[0].in_units(units), units.forward(point)
        descent, misfit = _residuals(problem, State(x, y, dual))
        return descent / (rho * k), y - problem.g.prox(y + dual / rho, 1 / rho), misfit

    system = _System(scaled, at, rho, k, jnp.maximum(tol, epsilon(k)))
    sizes = units.backward((1 / k, jnp.ones_like(k), rho))
    return implicit.Equations(residual, system.invert, sizes, system.invert_adjoint)


def _residuals(problem: Composite, at: State) -> tuple[Array, Array]:
    K = problem.split().A
    return problem.f.gradient(at.x) + K.adjoint(at.dual), K(at.x) - at.y


class _System(NamedTuple):
    problem: Composite
    at: Point
    rho: Array
    gain: Array
    tol: Array

    def invert(self, _: implicit.Map, rhs: Point) -> tuple[Point, Array]:
        (x, y, dual), ok = self._solved((rhs[0], rhs[1] + rhs[2], -rhs[1]))
        return (x, y - rhs[2], dual), ok

    def invert_adjoint(self, _: implicit.Map, rhs: Point) -> tuple[Point, Array]:
        (x, y, dual), ok = self._solved((rhs[0], rhs[2], -rhs[1]))
        return (x, y - rhs[2] + dual + rhs[1], dual), ok

    def _quadratic(self, push: Array, shift: Array, tilt: Array) -> Composite:
        problem, (x, y, dual) = self.problem, self.at
        curved = (h for h in summands(problem.f) if not isinstance(h, Linear | Zero))
        terms = [Linear(-self.rho * self.gain * push), *(tangent.of_smooth(h, x) for h in curved)]
        g = tangent.of_penalty(problem.g, y, dual, shift, self.rho * tilt)
        return problem.replace(f=functools.reduce(Plus, terms), g=g)

    def _solved(self, data: Point) -> tuple[Point, Array]:
        length, method, aim = norm(data), PrimalDual(), _AIM * jnp.sqrt(self.tol)
        problem = self._quadratic(*scale(divide(1, length), data))
        first = method.init(problem, State(*jax.tree.map(jnp.zeros_like, data)))

        def step(state: State) -> State:
            # A row within tol of a kink may not be on it, and holding it there biases a gradient.
            g = tangent.yielding(
                problem.g, self.tol / self.rho * (1 + (state.count / _PATIENCE) ** 2)
            )
            new = method.step(problem.replace(g=g), state.replace(setup=first.setup))
            return new.replace(setup=None, count=state.count + 1)

        def unseen_step(_: Array, old: State) -> State:
            return step(old).replace(x=old.x, y=old.y, dual=old.dual)

        def steps_then_check(carry: tuple[State, Array]) -> tuple[State, Array]:
            state = step(control.times(method.check_every - 1, unseen_step, carry[0]))
            descent, misfit = _residuals(problem, state)
            descent /= _OSCILLATION * self.rho * self.gain
            return state, jnp.sqrt(squared_norm(descent) + squared_norm(misfit))

        end, residual = control.repeat(
            steps_then_check,
            (first.replace(setup=None, count=jnp.int32(0)), jnp.zeros_like(length)),
            while_=lambda c: (c[1] > aim) & (c[0].count < _MAX_STEPS),
            at_least_once=True,
        )
        found = scale(length, (self.gain * end.x, end.y, end.dual / self.rho))
        return found, residual <= jnp.maximum(aim, _ENOUGH)
