"""Solve the dual, where that is least squares in a box, as for a support vector machine."""

from typing import Self

import jax.numpy as jnp

from jaxsplit.core.pytree import nodes
from jaxsplit.functions.affine import Equal, Linear
from jaxsplit.functions.forms import Piece
from jaxsplit.functions.merged import tilted
from jaxsplit.functions.separable import Box, Separable, SquaredDistance
from jaxsplit.functions.smooth import LeastSquares
from jaxsplit.operators.sparse import Sparse
from jaxsplit.planning.reduction import Reduction
from jaxsplit.problems.base import Problem
from jaxsplit.problems.composite import Composite
from jaxsplit.problems.state import Point, State


class Duality(Reduction):
    """For w/2‖x − c‖² + g(Kx) with a g of one piece: min ‖Kᵀu − wc‖²/2w + g*(u)."""

    f: SquaredDistance
    g: Separable
    K: Sparse

    description = "the dual in its place"

    @staticmethod
    def suits(problem: Problem) -> bool:
        """A dense K is better factorized. A constraint may leave the dual unbounded."""
        if not (isinstance(problem, Composite) and isinstance(problem.K, Sparse)):
            return False
        f, g = problem.f, problem.g
        if type(f) is not SquaredDistance or jnp.ndim(f.weight) or problem.K.trailing:
            return False
        is_loss = isinstance(g, Separable) and not any(isinstance(h, Equal) for h in nodes(g))
        return is_loss and len(g.pieces() or ()) == 1 and not problem.is_complex

    @classmethod
    def of(cls, problem: Problem, point: State) -> Self:
        assert isinstance(problem, Composite) and isinstance(problem.K, Sparse)
        assert isinstance(problem.f, SquaredDistance) and isinstance(problem.g, Separable)
        return cls(problem.f, problem.g, problem.K)

    @property
    def piece(self) -> Piece:
        return (self.g.pieces() or [])[0]

    def apply(self, problem: Problem) -> Problem:
        (lower, upper, center, softness), weight = self.piece, self.f.weight
        target = jnp.broadcast_to(weight * self.f.center, self.K.in_shape)
        conjugate = tilted(Box(lower, upper), Linear(center))
        conjugate = tilted(conjugate, SquaredDistance(0.0, softness))
        fit = LeastSquares(self.K.transposed(), target, 1 / weight)
        return Composite(fit, conjugate).summarized()

    def forward(self, point: Point) -> Point:
        return point[2], point[2], jnp.zeros_like(point[2])

    def backward(self, point: Point) -> Point:
        """y is the nearest point to Kx at which u is a slope of g."""
        u, (lower, upper, center, softness) = point[1], self.piece
        x = self.f.center - self.K.adjoint(u) / self.f.weight
        image, corner = self.K(x), center + softness * u
        is_beyond = (u <= lower) & (image < corner) | (u >= upper) & (image > corner)
        return x, jnp.where(is_beyond, image, corner), u
