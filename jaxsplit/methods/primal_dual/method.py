"""The steps of the primal–dual hybrid gradient method."""

from typing import ClassVar, NamedTuple, TypeAlias, TypeGuard

import jax.numpy as jnp
from jax import Array

from jaxsplit.core.inputs import POSITIVE
from jaxsplit.core.numerics import add_scaled, positive_or, real_scalar
from jaxsplit.core.pytree import Given, parameter
from jaxsplit.methods.primal_dual.balance import Balance, PrimalAndDuals
from jaxsplit.methods.primal_dual.parts import Parts
from jaxsplit.methods.shared.method import Method
from jaxsplit.operators.base import output_shape
from jaxsplit.operators.build import join_flat, split_flat
from jaxsplit.problems.base import Problem
from jaxsplit.problems.composite import Composite
from jaxsplit.problems.state import Start, State
from jaxsplit.problems.units import natural_rho

_RELAXATION_WITH_GRADIENT = 1.4  # for our τ, Condat's (2013) limit is 1.5


class _Memory(NamedTuple):
    relaxed: PrimalAndDuals
    balance: Balance | None


class _Setup(NamedTuple):
    norms: Array  # of each block's operator
    first_sigmas: Array
    curvature: Array  # a bound on that of the smooth part


_State: TypeAlias = State[_Memory, _Setup]


class PrimalDual(Method[Composite, _Memory, _Setup]):
    """The primal–dual hybrid gradient method (Chambolle and Pock, 2011), over-relaxed.

        x⁺ = prox of τf at x − τKᴴu
        u⁺ = prox of σg* at u + σK(2x⁺ − x)
        (x, u) ← (x, u) + 1.8·(x⁺ − x, u⁺ − u)

    with τ = balance/‖K‖ and σ = 1/(balance·‖K‖). A least-squares term is a further block of K,
    so a step needs only products. Without `balance`, each block's σ is adapted.

    Args:
        balance: √(primal step / dual step); by default adapted.

    Examples:
        >>> lasso = js.LeastSquares([[1, 0, 1], [0, 1, 1]], [3, 1]) + js.L1(0.5)
        >>> bool(js.solve(lasso, js.PrimalDual()).converged)
        True
    """

    check_every: ClassVar[int] = 20
    first_stretch: ClassVar[int] = 3
    reads_point: ClassVar[bool] = False
    _relaxation: ClassVar[float] = 1.8  # nearly halves the steps; at 2 they need not converge
    _update_every: ClassVar[int] = 5  # steps or more: an update costs about as much as one

    balance: Given[Array | None] = parameter(POSITIVE, default=None, scalar=True)

    @staticmethod
    def suits(problem: Problem) -> TypeGuard[Composite]:
        """Whether it is sure of a step that is safe for f."""
        if not (isinstance(problem, Composite) and problem.g.has_prox):
            return False
        return problem.f.bounded_curvature or not problem.f.smooth

    def init(self, problem: Composite, start: Start = None) -> _State:
        if not (isinstance(problem, Composite) and problem.g.has_prox):
            raise TypeError(
                "PrimalDual needs a sum, or Composite(f, g, K) with a g that has a prox; "
                "leave out method to get one that fits"
            )
        state, parts = problem.starting_point(start), Parts.of(problem)
        x, shapes = state.x, [output_shape(K, state.x.shape) for _, K in parts.terms]
        slopes = [
            jnp.zeros_like(x, shape=output_shape(K, x.shape)) if start is None else h.gradient(K(x))
            for h, K in parts.fits
        ]
        first = PrimalAndDuals(x, slopes + split_flat(state.dual.ravel(), shapes))
        squares = jnp.stack([positive_or(K.squared_norm_ceiling(x), 1) for _, K in parts.blocks])
        curvature = real_scalar(0 if parts.smooth is None else parts.smooth.lipschitz(x), x)
        # ADMM's rho plays the part of σ. Every block starts with as large a share of 1/τ.
        share = jnp.mean(squares[len(parts.fits) :]) if parts.terms else 1
        sigmas = natural_rho(problem, x, state.y, state.dual) * share / squares
        memory = _Memory(first, Balance.at(first) if self.balance is None else None)
        return state.carrying(memory, _Setup(jnp.sqrt(squares), sigmas, curvature))

    def step_sizes(self, state: _State) -> tuple[Array, Array]:
        """τ, and each block's σ."""
        norms, sigmas, curvature = state.setup
        if self.balance is not None:
            sigmas = 1 / (self.balance * norms)
        elif state.memory.balance is not None:
            sigmas *= state.memory.balance.factors
        return 1 / (jnp.sum(sigmas * norms**2) + curvature), sigmas

    def step(self, problem: Composite, state: _State) -> _State:
        parts, (tau, sigmas) = Parts.of(problem), self.step_sizes(state)
        old, balance = state.memory
        slopes = [K.adjoint(u) for (_, K), u in zip(parts.blocks, old.duals, strict=True)]
        slope = sum(slopes[1:], slopes[0])
        descent = slope if parts.smooth is None else slope + parts.smooth.gradient(old.x)
        x, subgradient = parts.prox(old.x - tau * descent, tau)

        ys, duals, ahead = [], [], 2 * x - old.x
        for (g, K), u, step in zip(parts.blocks, old.duals, 1 / sigmas, strict=True):
            v = K(ahead) + step * u
            ys.append(g.prox(v, step))
            duals.append(g.slope_at_prox(v, step))

        relaxation = self._relaxation if parts.smooth is None else _RELAXATION_WITH_GRADIENT
        relaxed = add_scaled(old, relaxation, add_scaled(PrimalAndDuals(x, duals), -1, old))
        if balance is not None:
            ratios = sigmas * state.setup.norms
            balance = balance.after(state.count + 1, self._update_every, relaxed, slope, ratios)

        def of_g(blocks: list[Array], of_h: Array) -> Array:
            rows = blocks[len(parts.fits) :] + [of_h] * parts.is_of_g
            return join_flat(rows).reshape(state.y.shape)

        y, dual = of_g(ys, x), of_g(duals, subgradient)
        return state.replace(x=x, y=y, dual=dual, memory=_Memory(relaxed, balance))

    def record(self, state: _State) -> dict[str, Array]:
        tau, sigmas = self.step_sizes(state)
        return {"balance": jnp.sqrt(tau / sigmas[-1])}


class DouglasRachford(PrimalDual):
    """What it becomes without K. Beside a costly prox, checks and updates are nearly free."""

    check_every: ClassVar[int] = 10
    first_stretch: ClassVar[int] = 1
    _relaxation: ClassVar[float] = 1.5
    _update_every: ClassVar[int] = 2
