"""Derivatives of problems that are too large to factorize."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import skimage.data
from numpy.testing import assert_allclose
from reference import central_difference

import jaxsplit as js
from jaxsplit.linear import krylov
from jaxsplit.methods.primal_dual import derivative

SIDE = 24
CAMERA = skimage.data.camera() / 255
CLEAN = CAMERA[100:196:4, 200:296:4]
NOISY = CLEAN + 0.1 * np.random.default_rng(0).standard_normal(CLEAN.shape)
COSINES = scipy.fft.dct(np.eye(3), norm="ortho", axis=0)
FILTERS = np.einsum("ai,bj->abij", COSINES, COSINES).reshape(9, 9)[1:]


def bank(filters):
    def responses(x):
        shifted = [jnp.roll(x, (i, j), (0, 1)) for i in (-1, 0, 1) for j in (-1, 0, 1)]
        return jnp.einsum("ck,kij->cij", filters, jnp.stack(shifted))

    return js.MatrixFree(responses, (SIDE, SIDE))


def deblurring(theta):
    """Each of the numbers enters the optimality conditions in another place."""
    blur = js.Convolution(jnp.outer(*[jnp.array([theta[0], 4, 1]) / 6] * 2), (8, 8))
    prior = js.GroupL1(0.03 * theta[2]).of(theta[1] * js.FiniteDifference((8, 8)))
    fit = js.LeastSquares(blur, NOISY[::3, ::3] * theta[4]) + js.SquaredDistance(0.5, theta[5] / 9)
    return fit + prior + js.Box(0.1, 0.7 * theta[3])


@pytest.fixture
def without_least_squares(monkeypatch):
    monkeypatch.delattr(krylov, "least_squares")


@pytest.mark.optimised
@pytest.mark.usefixtures("without_least_squares")
def test_both_modes_match_finite_differences(monkeypatch):
    def outputs(theta):
        sol = js.solve(deblurring(theta), js.PrimalDual(), tol=1e-10)
        slope = js.Stack([theta[1] * js.FiniteDifference((8, 8)), js.Identity()]).adjoint(sol.dual)
        return jnp.stack([jnp.sum(jnp.sin(5 * part)) for part in (sol.x, sol.y, slope)])

    monkeypatch.setattr(derivative, "MAX_DIRECT", 0)
    theta, direction = np.ones(6), np.array([0.9, -0.7, 1.3, 0.2, 0.4, 2.0])
    along = jax.jit(lambda theta: jax.jvp(outputs, (theta,), (direction,)))
    expected = central_difference(lambda theta: along(theta)[0], theta, direction, 1e-5)
    assert_allclose(along(theta)[1], expected, rtol=1e-3)
    assert_allclose(jax.jit(jax.jacrev(outputs))(theta) @ direction, expected, rtol=1e-3)


@pytest.mark.optimised
@pytest.mark.usefixtures("without_least_squares")
def test_every_lane_of_a_filter_bank_has_a_gradient():
    corners = [(row, column) for row in (60, 160, 260, 400) for column in (40, 220, 330)]
    clean = np.stack([CAMERA[i : i + SIDE, j : j + SIDE] for i, j in corners]).astype("f4")
    noisy = clean + 0.1 * np.random.default_rng(1).standard_normal(clean.shape, "f4")

    def model(filters, y):
        return js.SquaredDistance(y) + js.L1(1).of(bank(filters))

    def error(filters, y, truth):
        return jnp.sum((js.solve(model(filters, y)).x - truth) ** 2)

    with jax.enable_x64(False):
        filters = 0.02 * FILTERS.astype("f4")
        assert "method  PrimalDual" in js.explain(model(filters, noisy[0]))
        each = jax.jit(jax.vmap(jax.value_and_grad(error), (None, 0, 0)))
        gradients = each(filters, noisy, clean)[1]
        above, below = (each(factor * filters, noisy, clean)[0] for factor in (1.005, 0.995))
    assert_allclose(np.sum(gradients * filters, (1, 2)), (above - below) / 0.01, 0.1, 0.05)


def test_a_gradient_whose_steps_run_out_is_nan(monkeypatch):
    def error(weight):
        model = js.SquaredDistance(NOISY) + js.GroupL1(weight).of(js.FiniteDifference(NOISY.shape))
        sol = js.solve(model, js.PrimalDual(), tol=1e-4)
        return jnp.sum(sol.x * CLEAN), sol.converged

    monkeypatch.setattr(derivative, "_MAX_STEPS", 20)
    gradient, converged = jax.jit(jax.grad(error, has_aux=True))(0.1)
    assert converged
    assert np.isnan(gradient)
