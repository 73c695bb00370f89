"""Solves under vmap on one CPU, where lanes take turns or share products."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from reference import gaussian, kkt, lasso, logistic_gradient, relative_kkt

import jaxsplit as js


@pytest.mark.optimised
def test_small_supports_take_turns_and_large_ones_share_products():
    A, b = gaussian(136, 290, 12)

    def fit(l1):
        return js.solve(js.LeastSquares(A, b) + js.ElasticNet(l1, 0.5))

    batch, largest = jax.jit(jax.vmap(fit)), []
    for weights in (np.geomspace(3, 0.3, 16), np.geomspace(1, 1e-5, 16)):
        sols = batch(np.r_[weights, -1])
        assert sols.status[-1] == js.Status.INVALID_PARAMETER
        assert sols.converged[:-1].all()
        for weight, x in zip(weights, sols.x[:-1], strict=True):
            assert relative_kkt(A, b, js.ElasticNet(weight, 0.5), x) < 1e-7
        largest.append(np.count_nonzero(sols.x[:-1], axis=1).max())
    assert largest[0] < 136 // 4 < 280 < largest[1]


@pytest.mark.optimised
def test_many_small_lanes_run_in_groups_and_keep_their_places():
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((131, 20, 6)), rng.standard_normal(20)  # the last group is short
    A[77, 0, 0] = np.nan
    traced = jax.jit(jax.vmap(lambda A: js.solve(lasso(A, b, 2.0), js.ProxGradient()))).trace(A)
    assert "f64[44,20,6]" in str(traced.jaxpr)
    sols = traced.lower().compile()(A)
    assert np.flatnonzero(~sols.converged).tolist() == [77]
    for own, x in zip(np.delete(A, 77, 0), np.delete(sols.x, 77, 0), strict=True):
        assert relative_kkt(own, b, js.L1(2.0), x) < 1e-6


def test_nested_lanes_on_collinear_columns_and_their_gradient():
    rng = np.random.default_rng(0)
    A = np.cumsum(rng.standard_normal((44, 70)), axis=1)
    bs, weights = rng.standard_normal((2, 44)), np.geomspace(20, 0.5, 13)

    def sweep(b):
        xs = jax.vmap(lambda w: js.solve(lasso(A, b, w)).x)(weights)
        return xs[-1].sum(), xs

    gradients, sweeps = jax.vmap(jax.grad(sweep, has_aux=True))(bs)
    for b, gradient, xs in zip(bs, gradients, sweeps, strict=True):
        for weight, x in zip(weights, xs, strict=True):
            assert relative_kkt(A, b, js.L1(weight), x) < 1e-8
        assert_allclose(gradient, np.linalg.pinv(A[:, np.asarray(xs[-1]) != 0]).sum(0), atol=1e-7)


def test_a_sparse_logistic_lasso_whose_lanes_finish_apart():
    A = scipy.sparse.random(210, 900, 0.03, "csc", rng=0)
    y = np.where(np.random.default_rng(0).random(210) < 0.5, 1.0, -1.0)
    weights = np.abs(y @ A).max() * np.array([0.6, 0.4, 0.05])
    sols = jax.vmap(lambda w: js.solve(js.Logistic(A, y) + js.L1(w)))(weights)
    assert sols.steps[0] == 0 < sols.steps[1] < sols.steps[2]
    for weight, x in zip(weights, np.asarray(sols.x), strict=True):
        assert kkt(logistic_gradient(A.toarray(), y, x), js.L1(weight), x) < 2e-7 * weight


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_tasks_in_lanes(dtype):
    A = gaussian(140, 310)[0].astype(dtype)
    B = A[:, :8] @ np.random.default_rng(0).standard_normal((8, 3)).astype(dtype)
    weights = jnp.geomspace(1, 0.01, 16, dtype=dtype)
    sols = jax.vmap(lambda w: js.solve(js.LeastSquares(A, B) + js.GroupL1(w, axis=1)))(weights)
    assert sols.converged.all()
    for weight, x in zip(weights, np.asarray(sols.x), strict=True):
        pull, norms = A.T @ (B - A @ x), np.linalg.norm(x, axis=1)
        used = norms > 0
        assert_allclose(pull[used] / weight, x[used] / norms[used, None], atol=1e-3)
        assert np.linalg.norm(pull[~used], axis=1).max() < 1.001 * weight
