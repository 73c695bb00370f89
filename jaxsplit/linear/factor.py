"""The inverse of P + ρQ for dense positive semidefinite matrices, prepared once."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core import control
from jaxsplit.core.inputs import Numeric
from jaxsplit.core.numerics import divide, epsilon, positive_or
from jaxsplit.core.products import contract
from jaxsplit.core.pytree import Node
from jaxsplit.core.settings import with_library_settings


class Factor(Node):
    """Holds the inverse itself for one ρ, or a basis that diagonalises P and Q for every ρ.

    One product with a stored inverse is four times faster than two triangular solves. The
    basis costs more to find and two products to apply, so it is used only when ρ varies.
    """

    P: Array
    Q: Array | None  # None for the identity
    matrix: Array  # the inverse, or the basis V
    p: Array  # the diagonals of VᴴPV and VᴴQV
    q: Array
    is_basis: Array

    @classmethod
    def of(cls, P: Array, Q: Array | None, rho: Numeric) -> Self:
        """A ρ that vmap maps over gets the basis, which all lanes then share."""
        return cls(P, Q, *_factorize(*lax.stop_gradient((P, Q, rho))))

    def for_any_rho(self) -> Self:
        return type(self)(self.P, self.Q, *_basis(*lax.stop_gradient((self.P, self.Q))))

    def apply(self, x: Array, rho: Numeric) -> Array:
        return contract(self.P, x) + rho * (x if self.Q is None else contract(self.Q, x))

    def solve(self, rhs: Array, rho: Numeric) -> Array:
        """Acts on axis 0. Derivatives never pass through the factorization."""

        def by_inverse(r: Array) -> Array:
            return contract(self.matrix, r)

        def by_basis(r: Array) -> Array:
            coordinates = contract(r.conj(), self.matrix, (0, 0)).conj()
            return by_inverse(jnp.moveaxis(divide(coordinates, self.p + rho * self.q), -1, 0))

        def inverse(_: object, r: Array) -> Array:
            return control.cond(
                self.is_basis, lambda: by_basis(r), lambda: by_inverse(r), self.matrix.size
            )

        return lax.custom_linear_solve(
            lambda x: self.apply(x, rho), rhs, inverse, lambda _, r: inverse(_, r.conj()).conj()
        )


def inverse_root(matrix: Array) -> Array:
    """L⁻¹ for the Cholesky factor L; NaN if the matrix is not positive definite."""
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)


def _ridged(P: Array, Q: Array | None, rho: Numeric) -> Array:
    """P + ρQ, its diagonal raised by a few roundings so that a singular sum still factorizes."""
    total = P if Q is None else P + rho * Q
    diagonal = jnp.diagonal(total).real + (rho if Q is None else 0)
    diagonal = positive_or(diagonal * (1 + 16 * epsilon(P)), positive_or(jnp.max(diagonal), 1))
    return jnp.where(jnp.eye(len(P), dtype=bool), diagonal, total)


def _inverse(P: Array, Q: Array | None, rho: Numeric) -> tuple[Array, ...]:
    root = inverse_root(_ridged(P, Q, rho))
    unused = jnp.ones(len(P), P.real.dtype)
    return contract(root.conj(), root, (0, 0)), unused, unused, jnp.asarray(False)


def _basis(P: Array, Q: Array | None) -> tuple[Array, ...]:
    floor = epsilon(P)  # eigenvalues below it, relative to the largest, are rounding noise
    if Q is None:
        p, vectors = jnp.linalg.eigh(P, symmetrize_input=False)
        return vectors, jnp.maximum(p, floor * p[-1]), jnp.ones_like(p), jnp.asarray(True)
    balance = positive_or(divide(jnp.trace(P).real, jnp.trace(Q).real), 1)
    root = inverse_root(_ridged(P, Q, balance))
    share, vectors = jnp.linalg.eigh(contract(contract(root, P), root.conj(), (1, 1)))
    p, q = jnp.maximum(share, floor), jnp.maximum(1 - share, floor) / balance
    return contract(root.conj(), vectors, (0, 0)), p, q, jnp.asarray(True)


_factorize = jax.custom_batching.custom_vmap(_inverse)


@_factorize.def_vmap
@with_library_settings
def _(
    size: int, mapped: list[bool], P: Array, Q: Array | None, rho: Array
) -> tuple[tuple[Array, ...], tuple[bool, ...]]:
    if not (mapped[0] or mapped[1]):
        return _basis(P, Q), (False,) * 4
    axes = [0 if is_mapped else None for is_mapped in mapped]
    each = jax.vmap(_inverse, in_axes=axes, out_axes=(0, None, None, None))
    return each(P, Q, rho), (True, False, False, False)
