"""The defaults that only large problems get, against their optimality conditions in NumPy."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import jaxsplit as js
from jaxsplit.conic import newton

RNG = np.random.default_rng(0)


def shrunk(matrix, threshold):
    U, s, Vh = np.linalg.svd(matrix, full_matrices=False)
    return U * np.maximum(s - threshold, 0) @ Vh


@pytest.mark.parametrize(("shape", "dtype"), [((64, 90), "f8"), ((100, 70), "c8")])
def test_singular_values_are_thresholded_to_full_accuracy_however_graded(shape, dtype):
    draw = RNG.standard_normal((*shape, 2)) @ [1, 1j if dtype == "c8" else 0]
    U, _, Vh = np.linalg.svd(draw, full_matrices=False)
    prox, eps = jax.jit(lambda v, t: js.Nuclear(t).prox(v, 1.0)), np.finfo(dtype).eps
    for top, threshold in [(3, 1), (8, 1), (500, 1), (1e5, 1), (3e-9, 1e-9), (3, 0), (3, 9)]:
        v = (U * np.geomspace(top, 0.3 * (threshold or 1), len(Vh)) @ Vh).astype(dtype)
        exact = shrunk(v.astype(complex), threshold)
        assert_allclose(
            prox(v, np.float32(threshold)), exact, atol=300 * eps * top + 1e-7 * threshold
        )


@pytest.mark.optimised
def test_robust_pca_in_lanes_of_any_scale():
    M = RNG.standard_normal((90, 3)) @ RNG.standard_normal((3, 64))
    M += 0.01 * RNG.standard_normal(M.shape) + 10 * (RNG.random(M.shape) < 0.1)
    weight, scales = 90**-0.5, np.array([1e-4, 1, 1e5])

    def model(M):
        return js.Nuclear(1.0) + js.L1(weight).of(b=M)

    assert "DouglasRachford" in js.explain(model(M))
    lanes = jax.vmap(lambda scale: js.solve(model(scale * M)))(scales)
    assert lanes.converged.all() and lanes.steps.max() < 1000
    for scale, X, dual in zip(scales, lanes.x, lanes.dual, strict=True):
        X = np.asarray(X) / scale
        bound = np.vdot(dual, -M) / max(np.linalg.norm(dual, 2), np.abs(dual).max() / weight)
        assert_allclose(np.linalg.norm(X, "nuc") + weight * np.abs(X - M).sum(), bound, rtol=1e-6)


def sparse_signals(dtype, counts):
    A = RNG.standard_normal((100, 1000)) * RNG.uniform(0.5, 2, 1000)
    signals = RNG.standard_normal((len(counts), 1000)) * (np.arange(1000) < np.c_[counts])
    return A.astype(dtype), signals, (signals @ A.T).astype(dtype)


@pytest.mark.optimised
def test_noisy_basis_pursuit_is_the_lasso_at_its_own_weight():
    A, _, targets = sparse_signals("f4", [5, 9, 30, 5])
    targets *= np.c_[np.float32([1, 1e4, 1e-3, 1])]
    radii = np.linalg.norm(targets, axis=1) * np.float32([0.1, 1e-3, 0.3, 1.5])

    def model(b, radius):
        return js.L1(1.0) + js.L2Ball(radius).of(A, b)

    assert "Pareto" in js.explain(model(targets[0], 1.0))
    lanes = jax.vmap(lambda *data: js.solve(model(*data)))(targets, radii)
    assert lanes.converged.all() and not lanes.x[-1].any()
    for x, u, b, radius in zip(np.float64(lanes.x[:-1]), lanes.dual, targets, radii, strict=False):
        u = np.float64(u[:100]) / np.abs(u[:100] @ A).max()
        assert_allclose(np.linalg.norm(b - A @ x), radius, rtol=1e-3)
        assert_allclose(-u @ b - radius * np.linalg.norm(u), np.abs(x).sum(), rtol=1e-4)


def test_basis_pursuit_recovers_exact_zeros_or_hands_over():
    A, signals, targets = sparse_signals("f8", [8, 400])
    easy, hard = (js.solve(js.L1(1.0) + js.Equal().of(A, b)) for b in targets)
    assert_allclose(easy.x, signals[0], atol=1e-6)
    assert np.count_nonzero(easy.x) == 8
    best = scipy.optimize.linprog(np.ones(2000), A_eq=np.c_[A, -A], b_eq=targets[1])
    assert_allclose(hard.objective, best.fun, rtol=1e-6)


def test_products_are_tried_before_a_large_factorization():
    A, _, (b,) = sparse_signals("f4", [5])
    assert "PrimalDual, then ADMM" in js.explain(js.L2Norm() + js.L2Ball(1.0).of(A, b))


@pytest.mark.optimised
def test_a_loss_on_a_sparse_matrix_is_solved_through_its_dual(monkeypatch):
    monkeypatch.setattr(newton, "_WORK", 0)  # as if it were too large to factorize
    loss, dtype = js.Hinge(2.0), "f4"
    K = scipy.sparse.random_array((71, 53), density=0.1, rng=0, dtype=dtype).tocsr()
    b, center = (RNG.standard_normal(size).astype(dtype) for size in K.shape)
    weights = np.array([0.1, 3.0], dtype)

    def model(weight):
        return js.SquaredDistance(center, weight) + loss.of(K, b)

    lanes = jax.vmap(lambda w: js.solve(model(w)))(weights)
    assert "the dual" in js.explain(model(1.0)) and lanes.converged.all()
    for weight, x, u in zip(weights, lanes.x, lanes.dual, strict=True):
        t = K @ np.float64(x) - b
        assert_allclose(weight * (x - center), -K.T @ u, atol=1e-5)
        assert_allclose(loss.prox(t + u, 1.0), t, atol=2e-4)
