"""The alternating direction method of multipliers."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core import control
from jaxsplit.core.control import run_if
from jaxsplit.core.inputs import Requirement, check_count
from jaxsplit.core.numerics import divide, epsilon, norm
from jaxsplit.core.pytree import Given, parameter, static
from jaxsplit.linear.sparse.factor import LDL
from jaxsplit.methods.shared import anderson
from jaxsplit.methods.shared.anderson import Anderson
from jaxsplit.methods.shared.method import after
from jaxsplit.methods.shared.splitting import Splittable, Splitting, TwoSolvers
from jaxsplit.problems.state import Start, State
from jaxsplit.problems.two_block import TwoBlock
from jaxsplit.problems.units import gain
from jaxsplit.subproblem.factorized import Factorized
from jaxsplit.subproblem.solvers import Subsolver

_RELAXATION = Requirement("strictly between 0 and 2", lambda v: (v > 0) & (v < 2))
_ADAPT_EVERY = 10
_MAX_CHANGES = 40  # rho ends up fixed, so the convergence theory for a fixed rho applies


class _Adaptation(NamedTuple):
    factor: Array  # a power of 2 that multiplies the initial rho
    changes: Array
    gain: Array  # of A, which turns the rounding of x into a residual


class _Memory(NamedTuple):
    adaptation: _Adaptation | None
    anderson: Anderson | None
    factor: tuple[Array, LDL] | None = None  # a sparse one that follows rho, and its rho


_State: TypeAlias = State[_Memory, TwoSolvers]


class ADMM(Splitting[Splittable, _Memory, TwoSolvers]):
    """ADMM, for a Composite or TwoBlock problem. For sparse regression `WorkingSet` is much faster.

        x⁺ = argmin f(x) + ρ/2‖Ax + By − c + u/ρ‖²
        v  = c − u/ρ − (relaxation·Ax⁺ + (1 − relaxation)(c − By))
        y⁺ = argmin g(y) + ρ/2‖By − v‖²
        u⁺ = ρ(By⁺ − v)

    Args:
        rho: positive. By default it is taken from the data and, if the problem is convex, adapted a
            bounded number of times.
        relaxation: strictly between 0 and 2.
        anderson: the number of past steps from which v is extrapolated.

    References:
        Boyd et al. (2011), Distributed optimization and statistical learning via the alternating
        direction method of multipliers.

    Examples:
        >>> lasso = js.LeastSquares([[1, 0, 1], [0, 1, 1]], [3, 1]) + js.L1(0.5)
        >>> sol = js.solve(lasso, js.ADMM(relaxation=1.6, anderson=5))
        >>> bool(sol.converged)
        True
    """

    relaxation: Given[Array] = parameter(_RELAXATION, default=1.0, scalar=True)
    anderson: int = static(default=0)

    def check(self) -> None:
        check_count(self.anderson, "ADMM: anderson", 0)

    def init(self, problem: Splittable, start: Start = None) -> _State:
        state = problem.starting_point(start)
        setup, adaptation = self.exact_solvers(problem, state), None
        if self.rho is None and problem.f.convex and problem.g.convex:
            setup = setup.for_any_rho()
            adaptation = _Adaptation(
                jnp.ones_like(setup.rho),
                jnp.int32(0),
                gain(lax.stop_gradient(problem.split().A), state.x),
            )
        past = anderson.empty(state.dual, self.anderson) if self.anderson else None
        sparse = Factorized.within(setup.x)
        blank = (setup.rho, sparse.factor) if adaptation and sparse else None
        return state.carrying(_Memory(adaptation, past, jax.tree.map(jnp.zeros_like, blank)), setup)

    def resume(self, fresh: _State, earlier: _State) -> _State:
        memory = earlier.memory._replace(factor=fresh.memory.factor)  # the data may be new
        return super().resume(fresh, earlier.replace(memory=memory))

    def penalty(self, state: _State) -> Array:
        adaptation = state.memory.adaptation
        return super().penalty(state) * (1 if adaptation is None else adaptation.factor)

    def step(self, problem: Splittable, state: _State) -> _State:
        p, rho, (adaptation, past, factor) = problem.split(), self.penalty(state), state.memory
        solver, factor = _refactorized(state.setup.x, factor, rho)
        By, w = p.B(state.y), (1 / rho) * state.dual  # a product fuses where a quotient does not
        x = solver.solve(p.f, p.c - By - w, rho, state.x)
        Ax = p.A(x.x)
        v = p.c - w - (self.relaxation * Ax + (1 - self.relaxation) * (p.c - By))
        if past is not None:
            past = anderson.accelerate(past, v)
            v = past.point
        y = state.setup.y.solve(p.g, v, rho, state.y)
        dual = rho * (p.B(y.x) - v)
        new = after(state, x, y, x=x.x, y=y.x, dual=dual, memory=_Memory(adaptation, past, factor))
        return new if adaptation is None else _adapted(p, rho, adaptation, state.y, new)

    def record(self, state: _State) -> dict[str, Array]:
        return {"rho": self.penalty(state)}


def _refactorized(
    solver: Subsolver, held: tuple[Array, LDL] | None, rho: Array
) -> tuple[Subsolver, tuple[Array, LDL] | None]:
    if held is None or (sparse := Factorized.within(solver)) is None:
        return solver, None
    rho = lax.stop_gradient(rho)
    # A loop of no turns leaves the factor in place, where a branch would copy it.
    new = control.times(jnp.int32(held[0] != rho), lambda *_: (rho, sparse.for_rho(rho)), held)
    return sparse.replace(factor=new[1]).put_into(solver), new


def _adapted(
    problem: TwoBlock, rho: Array, old: _Adaptation, y_before: Array, state: _State
) -> _State:
    """Now and then, move rho so that the relative primal and dual residuals meet."""
    past = state.memory.anderson
    p, rho, x, y, y_before, dual = lax.stop_gradient(
        (problem, rho, state.x, state.y, y_before, state.dual)
    )

    def balanced() -> Array:
        Ax, By, eps = p.A(x), p.B(y), epsilon(x)
        misfit = norm(Ax + By - p.c)
        primal = divide(misfit, jnp.maximum(norm(Ax), norm(By)))
        drift = divide(rho * norm(p.B(y - y_before)), norm(dual), 1)
        octaves = jnp.clip(jnp.round(jnp.log2((primal + eps) / (drift + eps)) / 2), -2, 2)
        # Rho magnifies x's rounding in the multiplier, and cannot cut a misfit made of it.
        is_rounding = misfit <= 2 * eps * old.gain * norm(x)
        octaves = jnp.where(
            is_rounding, jnp.where(old.factor > 1, -1, jnp.minimum(octaves, 0)), octaves
        )
        reach = 2.0 ** round(-0.4 * jnp.finfo(x.dtype).machep)
        return jnp.clip(old.factor * 2**octaves, 1 / reach, reach)

    due = (state.count % _ADAPT_EVERY == _ADAPT_EVERY - 1) & (old.changes < _MAX_CHANGES)
    entries = sum(map(jnp.size, jax.tree.leaves((p.A, p.B, x, y))))
    factor = run_if(jnp.asarray(due), balanced, old.factor, entries)
    changed = factor != old.factor
    past = None if past is None else anderson.forget(past, changed)
    new = old._replace(factor=factor, changes=old.changes + changed)
    return state.replace(memory=state.memory._replace(adaptation=new, anderson=past))
