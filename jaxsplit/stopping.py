"""Stopping rules from the literature, for `solve(..., stop=rule)`.

A rule is any function `rule(problem, previous, state) -> bool`. These are absolute, as
published, so unlike `tol` they depend on the data's scale.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxsplit.core.inputs import NONNEGATIVE
from jaxsplit.core.numerics import norm
from jaxsplit.core.pytree import Given, Node, parameter
from jaxsplit.problems.base import Problem
from jaxsplit.problems.state import State
from jaxsplit.problems.two_block import TwoBlock


class SmallChange(Node):
    """Zeng et al.: ‖Ax + By − c‖ < threshold, or a nonzero y moved by less than it.

    As in the paper, y is taken after extrapolation.

    Args:
        threshold: absolute, so it depends on the data's scale.

    Examples:
        >>> lasso = js.LeastSquares([[1, 0, 1], [0, 1, 1]], [3, 1]) + js.L1(0.5)
        >>> bool(js.solve(lasso, js.ADMM(1.0), stop=js.stopping.SmallChange()).converged)
        True
    """

    threshold: Given[Array] = parameter(NONNEGATIVE, default=1e-5, scalar=True)

    def __call__(self, problem: Problem, previous: State, state: State) -> Array:
        y = state.y_ahead
        first, *others = problem.terms(state.x, y)
        # Early on, thresholding can hold y at zero for several steps.
        at_rest = (norm(y - previous.y_ahead) < self.threshold) & jnp.any(y != 0)
        return (norm(sum(others, first)) < self.threshold) | at_rest


class Boyd(Node):
    """Boyd et al. (2011), section 3.3: primal and dual residuals below √n·absolute + relative·size.

    Args:
        rho: the method's.
        absolute: the tolerance for each entry.
        relative: that for the terms' sizes.

    Examples:
        >>> lasso = js.LeastSquares([[1, 0, 1], [0, 1, 1]], [3, 1]) + js.L1(0.5)
        >>> bool(js.solve(lasso, js.ADMM(1.0), stop=js.stopping.Boyd(1.0)).converged)
        True
    """

    rho: Given[Array] = parameter(NONNEGATIVE, scalar=True)
    absolute: Given[Array] = parameter(NONNEGATIVE, default=1e-4, scalar=True)
    relative: Given[Array] = parameter(NONNEGATIVE, default=1e-2, scalar=True)

    def __call__(self, problem: Problem, previous: State, state: State) -> Array:
        p = problem.split()
        assert isinstance(p, TwoBlock)
        terms = p.terms(state.x, state.y)
        size = jnp.max(jnp.stack([norm(term) for term in terms]))
        primal = norm(sum(terms[1:], terms[0]))
        dual = self.rho * norm(p.A.adjoint(p.B(state.y - previous.y)))
        return (primal < self._allowed(state.dual.size, size)) & (
            dual < self._allowed(state.x.size, norm(p.A.adjoint(state.dual)))
        )

    def _allowed(self, entries: int, size: Array) -> Array:
        return math.sqrt(entries) * self.absolute + self.relative * size
