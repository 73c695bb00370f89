"""Every model of the gallery: against CVXPY, and mapped and differentiated."""

import re

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsplit as js
from benchmarks import gallery_models

NAMES = re.findall(r'^    "(.*)": lambda w', gallery_models.PAGE.read_text(), re.MULTILINE)
# At least one for each kind of default.
OPTIMISED = {
    "Poisson lasso",
    "Cox lasso",
    "SLOPE",
    "trend filter, order 2",
    "total generalised variation",
}
EXHAUSTIVE = pytest.mark.exhaustive
H = 1e-4


@pytest.fixture(scope="module")
def gallery():
    page = gallery_models.load()
    return page, gallery_models.in_cvxpy(page)


def test_no_model_is_overlooked(gallery):
    page, twins = gallery
    assert set(NAMES) == set(page.models) == {*twins, "plug-and-play", "jointly sparse log-sum"}


@pytest.mark.filterwarnings("ignore::UserWarning:cvxpy")
@pytest.mark.parametrize("name", NAMES)
def test_model_is_solved(gallery, name):
    page, twins = gallery
    sol = js.solve(page.models[name](1.0))
    assert sol.converged
    if name in twins:
        assert_allclose(sol.objective, twins[name]().solve("CLARABEL"), rtol=1e-6)
    elif "log-sum" in name:  # it solves the group lasso that touches the penalty there
        x, weights = cp.Variable(sol.x.shape), 20 / (0.5 + np.linalg.norm(sol.x, axis=1))
        fit = cp.sum_squares(page.atoms @ x - page.mixtures) / 2
        gallery_models.problem(fit + weights @ cp.norm(x, 2, 1)).solve("CLARABEL")
        assert_allclose(sol.x, x.value, atol=1e-4)
    else:
        fit, x = js.LeastSquares(page.cropped, page.blurred), sol.x
        v = x - fit.gradient(x) / fit.lipschitz(x)
        assert_allclose(page.denoise(v, None, 0.2 * page.gains), x, rtol=1e-5)
        assert np.linalg.norm(x - page.image) < np.linalg.norm(page.blurred - page.image)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.optimised if name in OPTIMISED else EXHAUSTIVE)
        for name in NAMES
    ],
)
def test_model_maps_and_differentiates(gallery, name):
    def measured(weight, tol):
        sol = js.solve(gallery[0].models[name](weight), tol=tol)
        return sum(jnp.sum(jnp.abs(x) ** 2) for x in jax.tree.leaves(sol.x)), sol.converged

    lanes = jax.jit(jax.vmap(jax.value_and_grad(measured, has_aux=True)))
    (sizes, converged), slopes = lanes(jnp.array([1, 1 - H, 1 + H]), jnp.array([1e-7, 1e-9, 1e-9]))
    assert converged[0]
    assert_allclose(slopes[0], (sizes[2] - sizes[1]) / (2 * H), rtol=1e-2, atol=1e-5 * sizes[0])
