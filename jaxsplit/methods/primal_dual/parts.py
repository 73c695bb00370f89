"""Which terms of a problem take the primal step, and which get a multiplier of their own."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxsplit.core.inputs import Numeric, PyTree, Shape
from jaxsplit.core.numerics import positive_or
from jaxsplit.functions.affine import Linear
from jaxsplit.functions.base import Function
from jaxsplit.functions.derived import Plus, summands
from jaxsplit.functions.named import BlockSum
from jaxsplit.functions.separable import Separable, SquaredDistance, Zero
from jaxsplit.functions.smooth import LeastSquares
from jaxsplit.operators.base import Basis, Operator
from jaxsplit.operators.build import join_flat, split_flat
from jaxsplit.operators.diagonal import Identity
from jaxsplit.operators.named import BlockRow
from jaxsplit.problems.composite import Composite

Blocks: TypeAlias = list[tuple[Function, Operator]]


class Parts(NamedTuple):
    """The problem as h(x) + quadratics(x) + smooth(x) + Σ g(Kx) over the blocks."""

    h: Function
    quadratics: list[Function]  # with a diagonal Hessian, which h's prox takes up
    smooth: Function | None
    fits: Blocks  # those that come from f
    terms: Blocks  # and from g, but for h
    is_of_g: bool = False  # whether h is g's last term

    @classmethod
    def of(cls, problem: Composite) -> Self:
        terms = problem.pairs()
        if not problem.f.smooth:
            return cls(problem.f, [], None, [], terms)
        quadratics: list[Function] = []
        others: list[Function] = []
        fits: Blocks = []
        for term in summands(problem.f):
            if isinstance(term, LeastSquares):
                fits.append((SquaredDistance(0).replace(center=term.b, weight=term.weight), term.A))
            elif not isinstance(term, Zero):
                (quadratics if isinstance(term, Linear | SquaredDistance) else others).append(term)
        smooth = functools.reduce(Plus, others) if others else None

        h, K = terms[-1]
        is_isotropic = not any(jnp.ndim(getattr(each, "weight", 1)) for each in quadratics)
        is_separable = all(isinstance(each, Separable) for each in _of_blocks(h))
        joins = isinstance(K, Identity) and (is_separable or is_isotropic)
        if joins and (fits or terms[:-1]):
            return cls(h, quadratics, smooth, fits, terms[:-1], is_of_g=True)
        return cls(Zero(), quadratics, smooth, fits, terms)

    @property
    def blocks(self) -> Blocks:
        return self.fits + self.terms

    @property
    def shapes(self) -> tuple[Shape, ...] | None:
        """Of the blocks of x, if each can take a step of its own."""
        rows = [K for _, K in self.blocks if isinstance(K, BlockRow)]
        is_apart = isinstance(self.h, Zero | BlockSum) and len(rows) == len(self.blocks)
        return rows[0].shapes if is_apart else None

    def split(self, x: Array) -> list[Array]:
        return [x] if self.shapes is None else split_flat(x, self.shapes)

    def joined(self, xs: list[Array]) -> Array:
        """The compiler cancels this against an operator's own split."""
        return xs[0] if self.shapes is None else join_flat(xs)

    def gains(self, x: Array) -> Array:
        """For each K a row G, such that ‖Kx‖² ≤ Σ G·‖a block of x‖² in any units."""

        def of_row(K: Operator) -> Array:
            row = K.in_order() if self.shapes and isinstance(K, BlockRow) else [K]
            each = zip(row, self.split(x), strict=True)
            squares = [
                0 if A is None else positive_or(A.squared_norm_ceiling(v), 1) for A, v in each
            ]
            return sum(A is not None for A in row) * jnp.array(squares, x.real.dtype)

        gains = jnp.stack([of_row(K) for _, K in self.blocks])
        if self.shapes is None:
            return gains
        # A block that no K touches takes the shortest step.
        return jnp.where(jnp.any(gains, 0), gains, jnp.max(gains, 1, keepdims=True))

    def prox(self, vs: list[Array], steps: Array) -> tuple[list[Array], list[Array]]:
        """Of h and the quadratics, and the subgradient of h there."""
        forms: list[PyTree] = [each.as_quadratic() for each in self.quadratics]
        curvature = sum(form.P.spectrum(Basis.ENTRIES) for form in forms)
        functions = [self.h] if self.shapes is None else _of_blocks(self.h)
        xs, slopes = [], []
        for h, v, step, bend, pull in zip(
            itertools.cycle(functions),
            vs,
            steps,
            *map(self._each, (curvature, sum(f.q for f in forms))),
        ):
            damping = 1 / (1 + step * bend)
            v, step = damping * (v + step * pull), damping * step
            xs.append(h.prox(v, step))
            slopes.append(h.slope_at_prox(v, step))
        return xs, slopes

    def _each(self, values: Numeric) -> Iterable[Numeric]:
        return self.split(jnp.asarray(values)) if jnp.ndim(values) else itertools.repeat(values)


def _of_blocks(h: Function) -> Sequence[Function]:
    return h.functions if isinstance(h, BlockSum) else [h]
