"""Derivatives where more constraints are active than the solution needs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxsplit as js


@pytest.mark.optimised
def test_a_knapsack_that_is_exactly_full_has_a_one_sided_derivative():
    def packed(values, sizes, room):
        fits = js.Box(-np.inf, room).of(sizes[None])
        return js.solve(js.Linear(-values) + js.Box(0, 1) + fits).x

    rng = np.random.default_rng(0)
    sizes = rng.integers(1, 6, (12, 6)).astype("f4")
    sizes[0], values = 1, sizes * np.arange(6, 0, -1, dtype="f4")
    values[0], counts = np.arange(6, 0, -1), 1 + np.arange(12) % 5
    rooms = sizes.cumsum(1)[np.arange(12), counts - 1]
    with jax.enable_x64(False):
        slopes = jax.jit(jax.vmap(jax.jacrev(packed, 2)))(values, sizes, rooms)
    for slope, size, count in zip(slopes, sizes, counts, strict=True):
        last_in, first_out = (np.eye(6) / size)[count - 1 : count + 1]
        assert min(np.abs(slope - side).max() for side in (last_in, first_out)) < 1e-5


def test_an_assignment_follows_one_optimal_basis():
    """Its seven degenerate rows each take a pivot."""
    costs = np.random.default_rng(0).random(64)
    rows = np.r_[np.kron(np.eye(8), np.ones(8)), np.kron(np.ones(8), np.eye(8))]

    def plan(totals):
        return js.solve(js.Linear(costs) + js.Equal().of(rows, totals) + js.Box(0, np.inf)).x

    x, slopes = plan(np.ones(16)), jax.jacrev(plan)(np.ones(16))
    basis = np.abs(slopes).max(1) > 1e-6
    assert basis.sum() == 15
    near = x + 1e-2 * basis
    best = scipy.optimize.linprog(costs, A_eq=rows, b_eq=rows @ near).x
    assert_allclose(x + slopes @ (rows @ near - 1), best, atol=1e-6)


def test_rows_that_are_only_nearly_dependent_all_stay_active():
    """A straight line is the nearest convex signal to a concave one."""
    times = np.linspace(-1, 1, 300)
    bends = js.Box(0, np.inf).of(np.diff(np.eye(300), 2, axis=0))

    def fit(y):
        return js.solve(js.SquaredDistance(y) + bends).x

    push = jnp.exp(times)
    slope = jax.jvp(fit, (-(times**2),), (push,))[1]
    assert_allclose(slope, np.polyval(np.polyfit(times, push, 1), times), atol=1e-4)
