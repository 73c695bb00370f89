"""Models with operators and constraints that are right at default settings, with x64 off."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import skimage.data
from fits import in_single, with_heavy_rows
from numpy.testing import assert_allclose

import jaxsplit as js


@pytest.fixture(autouse=True)
def x64_off():
    with jax.enable_x64(False):
        yield


def least_total_variation(y, weight):
    """By the dual, which is least squares in a box."""

    def dual(u):
        x = y + np.diff(u, prepend=0, append=0)
        return x @ x / 2, -np.diff(x)

    bounds, options = [(-weight, weight)] * (len(y) - 1), {"ftol": 1e-15, "gtol": 1e-10}
    found = scipy.optimize.minimize(dual, 0 * y[1:], jac=True, bounds=bounds, options=options)
    return y @ y / 2 - found.fun


# Its entries are written out, then probed, and last the data stays in float32.
@pytest.mark.parametrize("size", [200, 1000, 5000])
def test_differences_as_a_users_function(size):
    y = np.random.default_rng(0).normal(size=size)
    x = js.solve(js.SquaredDistance(y) + js.L1(0.5).of(js.MatrixFree(jnp.diff, size))).x
    objective = np.sum((x - y) ** 2) / 2 + np.abs(np.diff(x)).sum() / 2
    assert_allclose(objective, least_total_variation(y, 0.5), rtol=1e-5)


def test_a_controller_near_its_setpoint():
    G = 0.1 * np.tri(20)
    unit = np.linalg.solve(G.T @ G + np.eye(20), G.T @ np.ones(20))
    for size in (1e-5, 1e-7, 1e-9, 1e-12, 1e-20):
        t = np.full(20, size)
        fit = js.LeastSquares(G, t) + js.SquaredDistance(0.0)
        assert_allclose(js.solve(fit + js.Box(-1, 1) + js.Box(-4, 4).of(G, t)).x / size, unit, 1e-4)


def generalised_variation(side):
    clean = skimage.data.camera()[:: 512 // side, :: 512 // side] / 255
    y = clean + 0.1 * np.random.default_rng(0).normal(size=clean.shape)

    def d(u, axis):
        return jnp.diff(u, axis=axis, append=jnp.take(u, jnp.array([-1]), axis))

    def first(z):
        return jnp.stack([d(z[0], 0) - z[1], d(z[0], 1) - z[2]])

    def second(z):
        return jnp.stack([d(z[1], 0), d(z[2], 1), (d(z[1], 1) + d(z[2], 0)) / 2**0.5])

    u, first, second = (js.MatrixFree(f, (3, side, side)) for f in (lambda z: z[0], first, second))
    return js.SquaredDistance(y).of(u) + js.GroupL1(0.08).of(first) + js.GroupL1(0.16).of(second)


@pytest.mark.optimised
def test_an_adaptive_balance_does_not_diverge():
    model = generalised_variation(128)
    fixed = js.solve(model, js.PrimalDual(balance=0.1), tol=1e-3)
    for method in (None, js.PrimalDual()):
        sol = js.solve(model, method, tol=1e-3, max_steps=6 * fixed.steps)
        assert_allclose(sol.objective, fixed.objective, rtol=2e-3)


@pytest.mark.filterwarnings("ignore::jaxsplit.ConvergenceWarning")
@pytest.mark.parametrize("float64", [None, False])
@pytest.mark.parametrize("term", ["differences", "inequalities"])
def test_heavy_rows_beside_an_operator(term, float64):
    claims = []
    for seed, scale in itertools.product(range(3), [1, 1e2, 1e3, 1e4, 1e5, 1e7]):
        A, b = in_single(with_heavy_rows(np.random.default_rng(seed), scale))[:2]
        g = js.L1(2.0) if term == "differences" else js.Box(-1, np.inf)
        sol = js.solve(js.LeastSquares(A, b) + g.of(js.FiniteDifference(10)), float64=float64)
        # The heavy rows' residuals are unknowns of their own, which keeps Clarabel's digits.
        x, heavy, A, b = cp.Variable(10), cp.Variable(2), np.float64(A), np.float64(b)
        total = (cp.sum_squares(A[2:] @ x - b[2:]) + cp.sum_squares(heavy)) / 2
        rows = [(A[:2] @ x - b[:2] - heavy) / scale == 0]
        if term == "differences":
            total += 2 * cp.tv(x)
        else:
            rows.append(cp.diff(x) >= -1)
        cp.Problem(cp.Minimize(total), rows).solve("CLARABEL")
        assert not sol.converged or np.allclose(sol.x, x.value, atol=3e-3), (seed, scale)
        claims += [bool(sol.converged)] * (scale <= (1 if float64 is False else 1e4))
    assert all(claims)
