"""Which terms of a problem take the primal step, and which get a multiplier of their own."""

import functools
from typing import NamedTuple, Self, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxsplit.core.inputs import PyTree
from jaxsplit.functions.affine import Linear
from jaxsplit.functions.base import Function
from jaxsplit.functions.derived import Plus, summands
from jaxsplit.functions.separable import Separable, SquaredDistance, Zero
from jaxsplit.functions.smooth import LeastSquares
from jaxsplit.operators.base import Basis, Operator
from jaxsplit.operators.diagonal import Identity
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
        joins = isinstance(K, Identity) and (isinstance(h, Separable) or is_isotropic)
        if joins and (fits or terms[:-1]):
            return cls(h, quadratics, smooth, fits, terms[:-1], is_of_g=True)
        return cls(Zero(), quadratics, smooth, fits, terms)

    @property
    def blocks(self) -> Blocks:
        return self.fits + self.terms

    def prox(self, v: Array, step: Array) -> tuple[Array, Array]:
        """Of h and the quadratics, and the subgradient of h there."""
        forms: list[PyTree] = [each.as_quadratic() for each in self.quadratics]
        damping = 1 / (1 + step * sum(form.P.spectrum(Basis.ENTRIES) for form in forms))
        v, step = damping * (v + step * sum(form.q for form in forms)), damping * step
        return self.h.prox(v, step), self.h.slope_at_prox(v, step)
