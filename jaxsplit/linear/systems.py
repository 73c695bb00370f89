"""Solvers for (P + ρQ)x = rhs, chosen from the structure of P and Q when tracing."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.fft import dctn, idctn

from jaxsplit.core import implicit
from jaxsplit.core.backend import MAX_FACTORED_SIDE
from jaxsplit.core.inputs import Numeric
from jaxsplit.core.numerics import divide, epsilon, norm, positive_or
from jaxsplit.core.products import contract
from jaxsplit.core.pytree import Node, static
from jaxsplit.linear import krylov
from jaxsplit.linear.factor import Factor
from jaxsplit.operators.base import Basis, Operator
from jaxsplit.operators.dense import Dense
from jaxsplit.operators.imaging import fourier_multiply, needed_half


class Solved(NamedTuple):
    """A solution, the iterations it took (0 if direct), and whether the iteration failed."""

    x: Array
    steps: Array | int = 0
    failed: Array | bool = False


def inner_reduction(x: Array) -> float:
    """The factor by which an inner iteration cuts the residual of its warm start."""
    return epsilon(x) ** 0.5


class System(Node):
    def solve(self, rhs: Array, rho: Numeric, guess: Array) -> Solved:
        raise NotImplementedError

    def for_any_rho(self) -> Self:
        """A solver that is right for every ρ, not only the one it was prepared with."""
        return self


class Preconditioner(Node):
    def inverse(self, rho: Numeric) -> krylov.Map:
        """Of about P + ρQ."""
        raise NotImplementedError


def prepare(
    P: Operator, Q: Operator, rho: Numeric, like: Array, sparse: Preconditioner | None = None
) -> System:
    for basis in (Basis.ENTRIES, Basis.FOURIER, Basis.COSINE):
        p, q = P.spectrum(basis), Q.spectrum(basis)
        if p is not None and q is not None:
            return _Spectral.of(p, q, like, basis)
    if sparse is not None:
        return _Iterative(P, Q, sparse)
    # A dense matrix that is much wider than tall has a Gram matrix far larger than itself.
    if like.size <= MAX_FACTORED_SIDE // 2 and (P.is_dense or Q.is_dense):
        matrices = (part.to_matrix(like).astype(like.dtype) for part in (P, Q))
        return _Factored(Factor.of(next(matrices), next(matrices), rho))
    p, q = P.spectrum(Basis.NEARLY_FOURIER), Q.spectrum(Basis.NEARLY_FOURIER)
    if p is not None and q is not None:
        return _Iterative(P, Q, _Spectral.of(p, q, like, Basis.FOURIER))
    p, q = P.diagonal(), Q.diagonal()
    p, q = (1.0, 0.0) if p is None or q is None else (p, q)
    return _Iterative(P, Q, _Spectral.of(p, q, like, Basis.ENTRIES))


def _cosine_multiply(spectrum: Array, x: Array) -> Array:
    if jnp.iscomplexobj(x):
        return lax.complex(_cosine_multiply(spectrum, x.real), _cosine_multiply(spectrum, x.imag))
    return idctn(spectrum * dctn(x, norm="ortho"), norm="ortho")


class _Spectral(System, Preconditioner):
    p: Array
    q: Array
    basis: Basis = static()

    @classmethod
    def of(cls, p: Numeric, q: Numeric, like: Array, basis: Basis) -> Self:
        p, q = (jnp.real(spectrum).astype(like.real.dtype) for spectrum in (p, q))
        if basis is Basis.FOURIER:
            p, q = (
                needed_half(jnp.broadcast_to(spectrum, like.shape), like) for spectrum in (p, q)
            )
        return cls(p, q, basis)

    def multiply(self, spectrum: Array, x: Array) -> Array:
        if self.basis is Basis.ENTRIES:
            return spectrum * x
        return (fourier_multiply if self.basis is Basis.FOURIER else _cosine_multiply)(spectrum, x)

    def solve(self, rhs: Array, rho: Numeric, guess: Array) -> Solved:
        return Solved(self.multiply(divide(1, self.p + rho * self.q), rhs))

    def inverse(self, rho: Numeric) -> krylov.Map:
        spectrum = self.p + rho * self.q
        inverse = 1 / positive_or(spectrum, positive_or(jnp.max(spectrum), 1))
        return lambda r: self.multiply(inverse, r)


class _Factored(System):
    factor: Factor

    def solve(self, rhs: Array, rho: Numeric, guess: Array) -> Solved:
        # Solving for the correction makes the inverse's rounding vanish at a fixed point.
        misfit = rhs.ravel() - self.factor.apply(guess.ravel(), rho)
        return Solved(guess + self.factor.solve(misfit, rho).reshape(guess.shape))

    def for_any_rho(self) -> Self:
        return self.replace(factor=self.factor.for_any_rho())


class _Iterative(System):
    P: Operator
    Q: Operator
    approximation: Preconditioner

    def apply(self, x: Array, rho: Numeric) -> Array:
        return self.P(x) + rho * self.Q(x)

    def solve(self, rhs: Array, rho: Numeric, guess: Array) -> Solved:
        params = self, rhs, rho
        (system, rhs, rho), guess = lax.stop_gradient((params, guess))
        misfit = rhs - system.apply(guess, rho)
        rounding = epsilon(rhs) * divide(norm(rhs), norm(misfit), jnp.inf)
        tolerance = jnp.maximum(inner_reduction(rhs), rounding)
        found = krylov.cg(
            lambda v: system.apply(v, rho), misfit, tolerance, system.approximation.inverse(rho)
        )
        failed = found.residual > jnp.maximum(0.9, 1000 * rounding)
        return Solved(implicit.root(_equations, params, guess + found.x), found.steps, failed)


def _equations(params: tuple[_Iterative, Array, Numeric], _: Array) -> implicit.Equations:
    precondition = params[0].approximation.inverse(params[2])
    return implicit.Equations(
        lambda p, x: p[0].apply(x, p[2]) - p[1],
        lambda apply, rhs: krylov.for_derivative(krylov.cg, apply, rhs, precondition=precondition),
    )


class Ridge(Node):
    """argmin ½‖Ax − b‖² + shift/2·‖x − center‖² for a dense A, factorized on its smaller side."""

    A: Dense
    factor: Factor

    @staticmethod
    def suits(A: Operator) -> bool:
        return isinstance(A, Dense) and A.is_dense and min(A.A.shape) <= MAX_FACTORED_SIDE

    @classmethod
    def of(cls, A: Operator, shift: Numeric, like: Array) -> Self:
        assert isinstance(A, Dense)
        M = A.A
        wide = M.shape[0] < M.shape[1]
        gram = contract(M, M.conj(), (1, 1)) if wide else contract(M.conj(), M, (0, 0))
        return cls(A, Factor.of(gram.astype(like.dtype), None, shift))

    @property
    def is_wide(self) -> bool:
        return self.A.A.shape[0] < self.A.A.shape[1]

    def reduce(self, b: Array) -> Array:
        """The form of b that `solve` takes."""
        return b if self.is_wide else self.A.adjoint(b)

    def solve(self, reduced: Array, center: Array, shift: Numeric) -> Array:
        if self.is_wide:
            return center + self.A.adjoint(self.factor.solve(reduced - self.A(center), shift))
        return center + self.factor.solve(reduced - contract(self.factor.P, center), shift)

    def invert(self, rhs: Array, shift: Numeric) -> Array:
        """(AᴴA + shift·I)⁻¹ rhs."""
        if self.is_wide:
            return (rhs - self.A.adjoint(self.factor.solve(self.A(rhs), shift))) / shift
        return self.factor.solve(rhs, shift)

    def for_any_rho(self) -> Self:
        return self.replace(factor=self.factor.for_any_rho())
