"""The alternating direction method of multipliers."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core.control import run_if
from jaxsplit.core.inputs import Numeric, Requirement, check_count
from jaxsplit.core.numerics import divide, epsilon, norm
from jaxsplit.core.pytree import parameter, static
from jaxsplit.methods import anderson
from jaxsplit.methods.base import after
from jaxsplit.methods.splitting import Splitting, for_any_rho
from jaxsplit.state import State

_RELAXATION = Requirement("strictly between 0 and 2", lambda v: (v > 0) & (v < 2))
_ADAPT_EVERY = 10
_MAX_CHANGES = 40  # rho ends up fixed, so the convergence theory for a fixed rho applies


class _Adaptation(NamedTuple):
    factor: Array  # a power of 2 that multiplies the initial rho
    changes: Array


class _Memory(NamedTuple):
    adaptation: _Adaptation | None
    anderson: anderson.Anderson | None


class ADMM(Splitting):
    """ADMM for a Composite or TwoBlock problem (Boyd et al., 2011).

        x⁺ = argmin f(x) + ρ/2‖Ax + By − c + u/ρ‖²
        v  = c − u/ρ − (relaxation·Ax⁺ + (1 − relaxation)(c − By))
        y⁺ = argmin g(y) + ρ/2‖By − v‖²
        u⁺ = ρ(By⁺ − v)

    Without `rho`, it is taken from the data and, if the problem is convex, adapted a bounded
    number of times. `anderson` is the number of past steps from which v is extrapolated.
    For sparse regression `WorkingSet` is much faster.

    >>> sol = js.solve(lasso, js.ADMM(relaxation=1.6, anderson=5))
    >>> bool(sol.converged)
    True
    """

    relaxation: Numeric = parameter(_RELAXATION, default=1.0, scalar=True)
    anderson: int = static(default=0)

    def check(self) -> None:
        check_count(self.anderson, "ADMM: anderson", 0)

    def init(self, problem: Any, start: Any = None) -> State:
        state, adaptation = super().init(problem, start), None
        if self.rho is None and problem.f.convex and problem.g.convex:
            state = for_any_rho(state)
            adaptation = _Adaptation(jnp.ones_like(state.setup.rho), jnp.int32(0))
        past = anderson.empty(state.dual, self.anderson) if self.anderson else None
        return state.replace(memory=_Memory(adaptation, past))

    def penalty(self, state: State) -> Array:
        adaptation = state.memory.adaptation
        return super().penalty(state) * (1 if adaptation is None else adaptation.factor)

    def step(self, problem: Any, state: State) -> State:
        p, rho, (adaptation, past) = problem.split(), self.penalty(state), state.memory
        By, w = p.B(state.y), (1 / rho) * state.dual  # a product fuses where a quotient does not
        x = state.setup.x.solve(p.f, p.c - By - w, rho, state.x)
        Ax = p.A(x.x)
        v = p.c - w - (self.relaxation * Ax + (1 - self.relaxation) * (p.c - By))
        if past is not None:
            past = anderson.accelerate(past, v)
            v = past.point
        y = state.setup.y.solve(p.g, v, rho, state.y)
        dual = rho * (p.B(y.x) - v)
        new = after(state, x, y, x=x.x, y=y.x, dual=dual, memory=_Memory(adaptation, past))
        return new if adaptation is None else _adapted(p, rho, state.y, new)

    def record(self, state: State) -> dict[str, Array]:
        return {"rho": self.penalty(state)}


def _adapted(problem: Any, rho: Array, y_before: Array, state: State) -> State:
    """Now and then, move rho so that the relative primal and dual residuals meet."""
    old, past = state.memory
    p, rho, x, y, y_before, dual = lax.stop_gradient(
        (problem, rho, state.x, state.y, y_before, state.dual)
    )

    def balanced() -> Array:
        Ax, By, eps = p.A(x), p.B(y), epsilon(x)
        primal = divide(norm(Ax + By - p.c), jnp.maximum(norm(Ax), norm(By)))
        drift = divide(rho * norm(p.B(y - y_before)), norm(dual), 1)
        octaves = jnp.clip(jnp.round(jnp.log2((primal + eps) / (drift + eps)) / 2), -2, 2)
        reach = 2.0 ** round(-0.4 * jnp.finfo(x.dtype).machep)
        return jnp.clip(old.factor * 2**octaves, 1 / reach, reach)

    due = (state.count % _ADAPT_EVERY == _ADAPT_EVERY - 1) & (old.changes < _MAX_CHANGES)
    factor = run_if(jnp.asarray(due), balanced, old.factor)
    changed = factor != old.factor
    past = None if past is None else anderson.forget(past, changed)
    return state.replace(memory=_Memory(_Adaptation(factor, old.changes + changed), past))
