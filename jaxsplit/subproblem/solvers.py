"""argmin h(x) + ρ/2‖Kx − v‖², prepared once from the structure of h and K and solved often."""

from typing import Self, TypedDict, Unpack

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core.inputs import Numeric
from jaxsplit.core.numerics import positive_or
from jaxsplit.core.products import contract
from jaxsplit.core.pytree import Node
from jaxsplit.functions.base import Function
from jaxsplit.functions.derived import Plus, QuadraticTerm, plus
from jaxsplit.functions.separable import Separable, SquaredDistance, Zero
from jaxsplit.functions.smooth import LeastSquares, Quadratic
from jaxsplit.linear import systems
from jaxsplit.linear.systems import Ridge, Solved
from jaxsplit.operators.base import Basis, Gram, Operator, multiple_of_identity
from jaxsplit.operators.dense import Dense
from jaxsplit.operators.diagonal import Identity
from jaxsplit.operators.eigenvalues import NORM_MARGIN, largest_eigenvalue
from jaxsplit.subproblem.descent import Goal, minimize


class QuadraticPenalty(Node):
    """The quadratic ρ/2‖Kx − v‖²_M + ½‖x − guess‖²_G that draws a block towards v."""

    K: Operator
    M: Operator
    G: Operator | None
    dual: Array | None = None  # adds ⟨dual, Kx⟩, which v cannot absorb without inverting M

    @property
    def Q(self) -> Operator:
        """KᴴMK, in a form that shows its structure."""
        factor = multiple_of_identity(self.M)
        return self.K.H @ self.M @ self.K if factor is None else factor * Gram(self.K)

    def curvature(self, rho: Numeric) -> Operator:
        return rho * self.Q if self.G is None else rho * self.Q + self.G

    def entrywise(self, rho: Numeric) -> Array | None:
        """The curvature's diagonal, or None if it has other entries too."""
        diagonal = self.curvature(rho).spectrum(Basis.ENTRIES)
        return None if diagonal is None else jnp.real(diagonal)

    def weights(self, rho: Numeric) -> Array:
        weights = self.entrywise(rho)
        assert weights is not None
        return weights

    def linear_term(self, v: Array, rho: Numeric, guess: Array) -> Array:
        target = self.M(v) if self.dual is None else self.M(v) - self.dual / rho
        term = rho * self.K.adjoint(target)
        return term if self.G is None else term + self.G(guess)

    def center(self, v: Array, rho: Numeric, guess: Array) -> Array:
        """Its minimiser, if it is entrywise. An entry that it does not see stays at the guess."""
        if self.G is None and self.dual is None:
            rho = 1.0  # it cancels, and a reverse pass would store each product with it
        weight, term = self.weights(rho), self.linear_term(v, rho, guess)
        if not jnp.ndim(weight):
            return (1 / weight) * term
        return jnp.where(weight == 0, guess, (1 / positive_or(weight, 1)) * term)


class Inner(TypedDict, total=False):
    """What only an iterative solver takes."""

    extra: Function | None  # a smooth term to add
    goal: Goal


class Subsolver(Node):
    penalty: QuadraticPenalty

    def solve(
        self, h: Function, v: Array, rho: Numeric, guess: Array, **inner: Unpack[Inner]
    ) -> Solved:
        raise NotImplementedError

    def with_dual(self, dual: Array) -> Self:
        return self.replace(penalty=self.penalty.replace(dual=dual))

    def for_any_rho(self) -> Self:
        """A solver that is right for every ρ, not only the one it was prepared with."""
        parts = {k: v for k, v in vars(self).items() if hasattr(v, "for_any_rho")}
        return self.replace(**{name: part.for_any_rho() for name, part in parts.items()})


def prepare(
    h: Function,
    K: Operator,
    rho: Numeric,
    like: Array,
    *,
    M: Operator | None = None,
    G: Operator | None = None,
    coupled: bool = False,
    sparse: systems.Preconditioner | None = None,
) -> Subsolver:
    """The cheapest solver that the structure allows. `coupled` announces an `extra` term.

    `sparse` is a factor for this h and K, with no M or G.
    """
    penalty = QuadraticPenalty(K, M or Identity(), G)
    diagonal = penalty.entrywise(rho)
    is_uniform = diagonal is not None and jnp.ndim(diagonal) == 0
    if not coupled:
        if isinstance(h, LeastSquares) and h.suits_ridge and is_uniform:
            ridge = Ridge.of(h.A, penalty.weights(rho) / positive_or(h.weight, 1), like)
            return _RidgeOnData(penalty, ridge, ridge.reduce(h.b), h.weight)
        has_cheap_prox = h.has_prox and not isinstance(h, LeastSquares | Quadratic)
        if has_cheap_prox and (is_uniform or diagonal is not None and isinstance(h, Separable)):
            return _Prox(penalty)
        is_plain = Ridge.suits(K) and M is None and G is None
        if isinstance(h, SquaredDistance) and jnp.ndim(h.weight) == 0 and is_plain:
            return _RidgeOnConstraint(penalty, Ridge.of(K, h.weight / rho, like), h)
        if (form := h.as_quadratic()) is not None:
            P = form.P if G is None else form.P + G
            return _Linear(penalty, systems.prepare(P, penalty.Q, rho, like, sparse), form.q)
    G_norm = 0.0 if G is None else NORM_MARGIN * jnp.abs(largest_eigenvalue(G, like))
    return _Descent(penalty, metric_norm(K, M, like), G_norm)


def metric_norm(K: Operator, M: Operator | None, like: Array) -> Array:
    """A bound on ‖KᴴMK‖."""
    M = M or Identity()
    factor = multiple_of_identity(M)
    if factor is not None:
        return jnp.abs(factor) * K.squared_norm_bound(like)
    return NORM_MARGIN * jnp.abs(largest_eigenvalue(K.H @ M @ K, like))


class _Prox(Subsolver):
    def solve(
        self, h: Function, v: Array, rho: Numeric, guess: Array, **inner: Unpack[Inner]
    ) -> Solved:
        weight = self.penalty.weights(rho)
        step = 1 / (positive_or(weight, rho) if jnp.ndim(weight) else weight)
        return Solved(h.prox(self.penalty.center(v, rho, guess), step))


class _RidgeOnData(Subsolver):
    ridge: Ridge
    b: Array
    weight: Array

    def solve(
        self, h: Function, v: Array, rho: Numeric, guess: Array, **inner: Unpack[Inner]
    ) -> Solved:
        weight = self.penalty.weights(rho)
        center = self.penalty.center(v, rho, guess)
        x = self.ridge.solve(self.b, center, weight / positive_or(self.weight, 1))
        return Solved(jnp.where(self.weight == 0, center, x))


class _RotatedRidge(Subsolver):
    """With the rows of a wide A made orthogonal, any ρ needs two products in place of four."""

    A: Dense
    b: Array
    weight: Array
    gram: Array  # which only a derivative in A reads
    squares: Array  # its diagonal

    def solve(
        self, h: Function, v: Array, rho: Numeric, guess: Array, **inner: Unpack[Inner]
    ) -> Solved:
        weight = self.penalty.weights(rho)
        center = self.penalty.center(v, rho, guess)
        shift = weight / positive_or(self.weight, 1)
        response = lax.custom_linear_solve(
            lambda r: contract(self.gram, r) + shift * r,
            self.b - self.A(center),
            *[lambda _, r: (r.T / (self.squares + shift)).T] * 2,
        )
        return Solved(jnp.where(self.weight == 0, center, center + self.A.adjoint(response)))


def rotated(solver: Node) -> Node:
    """For a ρ that changes at each step, if a second copy of a wide matrix would pay."""
    if not (isinstance(solver, _RidgeOnData) and solver.ridge.is_wide):
        return solver
    A, factor = solver.ridge.A, solver.ridge.factor.for_any_rho()
    rows, b = (contract(factor.matrix.conj(), each, (0, 0)) for each in (A.A, solver.b))
    gram = contract(rows, rows.conj(), (1, 1))
    return _RotatedRidge(solver.penalty, A.replace(A=rows), b, solver.weight, gram, factor.p)


class _RidgeOnConstraint(Subsolver):
    ridge: Ridge
    h: SquaredDistance

    def solve(
        self, h: Function, v: Array, rho: Numeric, guess: Array, **inner: Unpack[Inner]
    ) -> Solved:
        # Solving for the correction makes the inverse's rounding vanish at a fixed point.
        A, shift = self.ridge.A, self.h.weight / rho
        descent = A.adjoint(v - A(guess)) + shift * (self.h.center - guess)
        return Solved(guess + self.ridge.invert(descent, shift))


class _Linear(Subsolver):
    system: systems.System
    q: Numeric

    def solve(
        self, h: Function, v: Array, rho: Numeric, guess: Array, **inner: Unpack[Inner]
    ) -> Solved:
        return self.system.solve(self.q + self.penalty.linear_term(v, rho, guess), rho, guess)


class _Descent(Subsolver):
    Q_norm: Array
    G_norm: Numeric

    def solve(
        self, h: Function, v: Array, rho: Numeric, guess: Array, **inner: Unpack[Inner]
    ) -> Solved:
        penalty, extra, goal = self.penalty, inner.get("extra"), inner.get("goal", Goal())
        smooth: Function = QuadraticTerm(penalty.curvature(rho), penalty.linear_term(v, rho, guess))
        smooth = plus(smooth, extra)
        L = positive_or(rho * self.Q_norm + self.G_norm, 1)
        if h.smooth and goal.is_unrolled:  # the derivative of L-BFGS's steps is chaotic
            return minimize(Plus(smooth, h), Zero(), L + h.lipschitz(guess), guess, goal)
        if h.smooth:
            return minimize(Plus(smooth, h), None, L, guess, goal)
        return minimize(smooth, h, L, guess, goal)
