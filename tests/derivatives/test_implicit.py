"""Implicit derivatives of every kind of problem, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import roster
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from reference import P_A, P_B, central_difference, gaussian, lasso

import jaxsplit as js

A, b = gaussian(12, 8, noise=0.3)
E = gaussian(12, 8, seed=1)[0]
IMAGE = np.random.default_rng(0).random((4, 5))
SPARSE = BCOO.fromdense(A)


def fit(t):
    return js.LeastSquares(A + t * E, b * (1 + t))


def denoise(t, g, K):
    return js.Composite(js.SquaredDistance(IMAGE + t * IMAGE[::-1]), g, K)


D = js.FiniteDifference(IMAGE.shape)
PROBLEMS = {
    "log-sum": lambda t: js.Composite(fit(t), js.LogSum(0.05 + t, 0.5 - t)),
    "SCAD": lambda t: js.Composite(fit(t), js.SCAD(0.1 + t, 6 + t)),
    "bounds": lambda t: js.Composite(fit(t), js.Bounded(js.L1(0.05), t - 0.1, 0.3 + t)),
    "logistic": lambda t: js.Composite(js.Logistic(A + t * E, np.sign(b)), js.L1(0.2 + t)),
    "sparse entries": lambda t: lasso(
        BCOO((SPARSE.data + t, SPARSE.indices), shape=A.shape), b, 0.1
    ),
    "ball": lambda t: js.Composite(fit(t), js.L2Ball(0.5 + t)),
    "groups": lambda t: js.Composite(
        js.LeastSquares(A, np.stack([b, b**2], 1)), js.GroupL1(0.3 + t, 1)
    ),
    "nuclear": lambda t: denoise(t, js.Nuclear(0.5 + t), None),
    "complex": lambda t: js.Composite(
        js.LeastSquares(A + (1j + t) * E, b + 1j * t), js.L1(0.2 + t)
    ),
    "TV": lambda t: denoise(t, js.L1(0.1 + t), D),
    "isotropic TV": lambda t: denoise(t, js.GroupL1(0.04 + t), D),
    "TV and box": lambda t: denoise(
        t, js.SeparableSum([js.L1(0.05), js.Box(0.3, 0.7 + t)]), js.Stack([D, 1.0])
    ),
    "kernel": lambda t: lasso(js.Convolution(jnp.array([1, 0.3 + t]), (12,)), b, 0.1),
    "closure": lambda t: js.Composite(
        js.Smooth(lambda x: jnp.sum(jnp.cosh(x - b - t))), js.L1(np.full(12, 0.2))
    ),
    "matrix-free closure": lambda t: lasso(js.MatrixFree(lambda x: (A + t * E) @ x, 8), b, 0.1),
    "pursuit": lambda t: js.EqualityConstrained(js.L1(1 + t), (A + t * E).T, b[:8]),
    "coupled": lambda t: roster.coupled(0.1 + t, jnp.asarray(roster.B)),
    "absolute": lambda t: roster.absolute(0.1 + t, jnp.asarray(roster.B)),
}


# One for each default method.
OPTIMISED = {"logistic", "groups", "isotropic TV", "pursuit", "coupled", "absolute"}


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(make, id=name, marks=[pytest.mark.optimised] * (name in OPTIMISED))
        for name, make in PROBLEMS.items()
    ],
)
def test_both_modes_match_finite_differences(make):
    def loss(t):
        sol = js.solve(make(t), tol=1e-11)
        return jnp.sum(jnp.sin(sol.x.real + 2 * sol.x.imag)) + sol.objective

    @jax.jit
    def both(t):
        """`grad` is such a transpose. Here the two modes share one solve."""
        value, forward = jax.linearize(loss, t)
        return value, [forward(1.0), *jax.linear_transpose(forward, t)(1.0)]

    expected = central_difference(lambda t: both(t)[0], 0.0, h=1e-5)
    assert_allclose(both(0.0)[1], expected, rtol=1e-4)


@pytest.mark.parametrize("name", ["log-sum", "isotropic TV"])
def test_second_order(name):
    gradient = jax.grad(lambda t: jnp.sum(js.solve(PROBLEMS[name](t), tol=1e-11).x ** 3))
    both = jax.jit(jax.value_and_grad(gradient))
    assert_allclose(both(0.0)[1], central_difference(lambda t: both(t)[0], 0.0, h=1e-5), rtol=1e-3)


def test_no_gradient_without_a_solution():
    def first(weight, steps):
        return js.solve(lasso(weight=weight), js.ADMM(), max_steps=steps).x[0]

    gradient = jax.jit(jax.grad(first))
    assert np.isnan(gradient(0.5, 2))
    assert_allclose(gradient(0.5, 1000), -1)


def test_a_failed_linear_solve_gives_nan():
    """Equal columns share a coefficient in any proportion, so x₀ alone has no derivative."""

    def x(weight):
        return js.solve(lasso(P_A[:, [0, 0, 2]], P_B, weight), js.ProxGradient()).x

    jacobian = jax.jacrev(lambda w: jnp.cumsum(x(w)))(0.5)
    assert np.isnan(jacobian[0])
    assert_allclose(jacobian[1], -1)


@pytest.mark.parametrize(
    "method", [js.ADMM, lambda rho: js.ProxGradient(1 / rho)], ids=["ADMM", "ProxGradient"]
)
def test_the_fixed_point_of_a_denoiser_moves_with_the_step(method):
    rng = np.random.default_rng(0)
    A, b, keeps = (
        rng.standard_normal((8, 4)),
        rng.standard_normal(8),
        np.array([0.9, 0.7, 0.5, 0.3]),
    )
    model = js.LeastSquares(A, b) + js.Denoiser(lambda v, step: keeps * v)

    def exact(rho):
        return jnp.linalg.solve(A.T @ A + rho * np.diag(1 / keeps - 1), b @ A)

    slope = jax.jacrev(lambda rho: js.solve(model, method(rho), tol=1e-10).x)(30.0)
    assert_allclose(slope, jax.jacrev(exact)(30.0), rtol=1e-5)
