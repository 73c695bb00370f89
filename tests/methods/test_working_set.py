"""The default solver, on each of its engines and on real data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.sparse
import scipy.special
from numpy.testing import assert_allclose
from reference import gaussian, kkt, lasso, relative_kkt
from sklearn.datasets import load_diabetes, load_digits
from sklearn.linear_model import Lasso

import jaxsplit as js

PENALTIES = [
    js.L1(0.02),
    js.ElasticNet(0.02, 0.1),
    js.LogSum(0.004, 0.1),
    js.MCP(0.05, 3.0),
    js.SCAD(0.05, 3.7),
    js.L0(0.002),
    js.Box(0.0, 0.3),
    js.Bounded(js.MCP(0.05, 3.0), -0.2, 1.0),
]


@pytest.mark.parametrize("g", PENALTIES, ids=lambda g: type(g).__name__)
@pytest.mark.parametrize("shape", [(40, 160), (140, 420)])
def test_every_penalty_with_both_losses(g, shape):
    A, b = gaussian(*shape, 12)
    sol = js.solve(js.Composite(js.LeastSquares(A, b), g))
    assert relative_kkt(A, b, g, sol.x) < 1e-7
    assert sol.objective < b @ b / 4

    # Tall, with noisy labels, so that a minimiser exists under a bounded penalty.
    A, b = gaussian(4 * shape[0], shape[0], 12, noise=0.4)
    A, y = A * np.sqrt(len(A)) / 10, np.sign(b)
    sol = js.solve(js.Composite(js.Logistic(A, y), g))
    assert kkt(reference.logistic_gradient(A, y, sol.x), g, sol.x) < 1e-7 * np.abs(y @ A).max()
    assert sol.objective < len(y) * np.log(2)


@pytest.mark.parametrize("shape", [(40, 160), (140, 420)])
def test_support_may_outgrow_every_working_set(shape):
    A, b = gaussian(*shape, 12)
    g = js.ElasticNet(1e-4, 0.5)
    sol = js.solve(js.Composite(js.LeastSquares(A, b), g))
    assert np.count_nonzero(sol.x) > 0.9 * shape[1]
    assert relative_kkt(A, b, g, sol.x) < 1e-7


def test_collinear_columns_in_a_large_matrix_alone_and_in_lanes():
    rng = np.random.default_rng(0)
    A = np.cumsum(rng.standard_normal((160, 500)), axis=1) * 10 ** rng.uniform(-1, 1, 500)
    b = A[:, ::40] @ rng.standard_normal(13) + rng.standard_normal(160)
    weights = np.abs(b @ A).max() * np.array([1e-5, 1e-2])
    lanes = jax.vmap(lambda w: js.solve(lasso(A, b, w)))(weights)
    for weight, x in zip(weights, lanes.x, strict=True):
        sol = js.solve(lasso(A, b, weight))
        assert sol.steps < 40
        assert max(relative_kkt(A, b, js.L1(weight), each) for each in (x, sol.x)) < 1e-9


def test_rare_engines_are_compiled_when_a_solve_reaches_them(compilations):
    A, b = gaussian(130, 300, 12)
    counts = []
    for g in (js.ElasticNet(l1, 0.5) for l1 in (0.2, 0.1, 1e-4, 0.2, 1e-5)):
        problem, before = js.Composite(js.LeastSquares(A, b), g), len(compilations)
        x = js.solve(problem).x
        counts.append(len(compilations) - before)
        assert relative_kkt(A, b, g, x) < 1e-7
    assert counts[1:] == [0, 1, 0, 0]


def test_rounds_descend_through_the_saddles_of_a_concave_penalty():
    A, b = gaussian(140, 420, 12)
    g = js.MCP(0.004, 3.0)
    sol = js.solve(js.Composite(js.LeastSquares(A, b), g), history=True, max_steps=100)
    assert 140 // 4 < np.count_nonzero(sol.x) < 140
    assert relative_kkt(A, b, g, sol.x) < 1e-7
    assert np.diff(sol.history["objective"][: sol.steps]).max() < 1e-15


def test_a_path_passes_through_every_width_of_a_large_matrix():
    A, b = gaussian(520, 1100, 40)
    weights = np.geomspace(1, 1e-3, 12)
    sols = js.path(lasso(A, b), weights)
    nonzeros = np.count_nonzero(sols.x, axis=1)
    assert nonzeros[0] < 520 // 12
    assert nonzeros[-1] > 520 // 2
    for weight, x in zip(weights, sols.x, strict=True):
        assert kkt((A @ x - b) @ A, js.L1(weight), x) < 2e-7 * weight + 1e-10


def test_a_loose_tol_saves_inner_steps():
    A, b = gaussian(140, 420, 12)
    loose, tight = (js.solve(lasso(A, b, 0.2), tol=tol) for tol in (1e-3, 1e-10))
    assert loose.inner_steps < 0.7 * tight.inner_steps
    assert 1e-8 < kkt((A @ loose.x - b) @ A, js.L1(0.2), loose.x) / 0.2 < 1.01e-3
    assert kkt((A @ tight.x - b) @ A, js.L1(0.2), tight.x) / 0.2 < 1.01e-10


def test_paths_in_lanes_with_a_matrix_each_and_with_one_between_them():
    As, bs = map(np.array, zip(*(gaussian(60, 600, seed=seed) for seed in (0, 1)), strict=True))
    weights = [0.2, 0.1, 0.05]

    def path(A, b):
        return js.path(lasso(A, b), weights).x

    for matrices, axis in ((As, 0), (As[[0, 0]], None)):
        paths = jax.vmap(path, (axis, 0))(As if axis == 0 else As[0], bs)
        for A, b, xs in zip(matrices, bs, paths, strict=True):
            for weight, x in zip(weights, xs, strict=True):
                assert relative_kkt(A, b, js.L1(weight), x) < 1e-9


def test_path_is_differentiable_in_the_data():
    A, b = gaussian(60, 600)
    weights = [0.2, 0.05]
    support = np.asarray(js.path(lasso(A, b), weights).x[-1]) != 0
    gradient = jax.grad(lambda b: js.path(lasso(A, b), weights).x[-1].sum())(b)
    assert_allclose(gradient, np.linalg.pinv(A[:, support]).sum(0), atol=1e-7)


def test_logistic_path():
    A, b = gaussian(80, 20, noise=0.2)
    y, weights = np.sign(b), [1.0, 0.3, 0.1]
    sols = js.path(js.Composite(js.Logistic(A, y), js.L1(1.0)), weights)
    for weight, x in zip(weights, sols.x, strict=True):
        assert kkt(reference.logistic_gradient(A, y, x), js.L1(weight), x) < 1e-6 * weight


def test_sparse_matrix_whose_useful_columns_are_the_full_ones():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((200, 1000)) * (rng.random((200, 1000)) < 0.01)
    A[:, :40] = rng.standard_normal((200, 40))
    b = A[:, :60] @ rng.standard_normal(60)
    for weight in (100.0, 1.0, 0.01):
        sol = js.solve(lasso(scipy.sparse.csr_array(A), b, weight))
        assert relative_kkt(A, b, js.L1(weight), sol.x) < 1e-7


def test_a_short_column_is_not_overlooked():
    A, b = gaussian(20, 5)
    A[:, 2] *= 1e-9
    sol = js.solve(js.Composite(js.LeastSquares(A, b), js.Zero()))
    assert_allclose(sol.x, np.linalg.lstsq(A, b)[0], rtol=1e-5)


@pytest.mark.parametrize("method", [None, js.ADMM(), js.GuardedADMM(), js.ProxGradient()])
def test_diabetes_matches_scikit_learn(method):
    X, y = load_diabetes(return_X_y=True)
    expected = Lasso(0.1, fit_intercept=False, tol=1e-14, max_iter=100_000).fit(X, y).coef_
    assert_allclose(js.solve(lasso(X, y, 0.1 * len(y)), method).x, expected, atol=1e-3)


@pytest.mark.parametrize(("dtype", "rtol"), [("f8", 1e-6), ("f4", 1e-3)])
@pytest.mark.parametrize("name", ["eyedata", "gasoline", "colon", "diabetes64"])
def test_real_lasso_optima(real_data, name, dtype, rtol):
    A, b, optima = real_data(name)
    for optimum in optima:
        sol = js.solve(lasso(A.astype(dtype), b.astype(dtype), optimum["weight"]))
        x = np.asarray(sol.x, float)
        objective = np.sum((A @ x - b) ** 2) / 2 + optimum["weight"] * np.abs(x).sum()
        assert sol.converged
        assert_allclose(objective, optimum["objective"], rtol=rtol)


@pytest.mark.parametrize("name", ["eyedata", "gasoline", "colon", "diabetes64"])
def test_real_nonconvex_stationary_points(real_data, name):
    A, b, optima = real_data(name)
    for weight in (optimum["weight"] for optimum in optima):
        for g in (js.LogSum(0.1 * weight, 0.1), js.MCP(weight, 3.0)):
            sol = js.solve(js.Composite(js.LeastSquares(A, b), g))
            assert sol.x.any()
            assert relative_kkt(A, b, g, sol.x) < 1e-8


@pytest.mark.parametrize("method", [js.ADMM(), js.ProxGradient()])
def test_eyedata_with_named_methods(real_data, method):
    A, b, optima = real_data("eyedata")
    for optimum in optima:
        sol = js.solve(lasso(A, b, optimum["weight"]), method)
        assert_allclose(sol.objective, optimum["objective"], rtol=1e-6)


def test_gradient_on_gathered_columns():
    A, b = gaussian(140, 420, 12)
    gradient = jax.jit(jax.grad(lambda w: jnp.sum(js.solve(lasso(A, b, w)).x)))
    for weight in (0.2, 0.01):
        x = np.asarray(js.solve(lasso(A, b, weight)).x)
        columns = A[:, x != 0]
        expected = -np.linalg.solve(columns.T @ columns, np.sign(x[x != 0])).sum()
        assert_allclose(gradient(weight), expected, rtol=1e-6)


@pytest.mark.optimised
@pytest.mark.parametrize("tasks", [1, 3])
def test_blocks_alone_and_in_lanes(tasks):
    A, b = gaussian(60, 2600, 12)
    A, labels = A * np.logspace(-1, 1, 2600), np.arange(2600) // (4 if tasks == 1 else 1)
    B = np.squeeze(np.stack([np.roll(b, shift) for shift in range(tasks)], 1))

    def fit(weight):
        g = js.GroupL1(weight, groups=labels) if tasks == 1 else js.GroupL1(weight, axis=1)
        return js.solve(js.LeastSquares(A, B) + g)

    def norms(values):
        return np.sqrt(np.bincount(labels, np.sum(values**2, 1)))[labels, None]

    weights = jnp.array([10.0, 0.5])
    for weight, x in zip(
        [*weights, *weights], [*jax.vmap(fit)(weights).x, *(fit(w).x for w in weights)], strict=True
    ):
        x = np.reshape(x, (2600, -1))
        gradient, used = A.T @ (A @ x - B.reshape(60, -1)), norms(x)[:, 0] > 0
        assert used.any()
        assert_allclose(gradient[used], -weight * x[used] / norms(x)[used], atol=1e-6 * weight)
        assert norms(gradient).max() < weight * (1 + 1e-6)


@pytest.mark.optimised
def test_classes_in_raw_units_alone_and_in_lanes():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((90, 299))
    labels, is_slope = np.argmax(X[:, :3] + rng.standard_normal((90, 3)), 1), np.arange(300) < 299
    A = np.c_[(X + 2) * np.logspace(-1, 1, 299), np.ones(90)]

    def fit(weight):
        model = js.Multinomial(A, labels) + js.L1(weight * is_slope[:, None])
        return js.solve(model, start=np.ones((300, 3)) * ~is_slope[:, None])

    assert "WorkingSet" in js.explain(js.Multinomial(A, labels) + js.L1(1.0))
    for weight, x in zip(
        [30.0, 2.0, 2.0], [*jax.vmap(fit)(jnp.array([30.0, 2.0])).x, fit(2.0).x], strict=True
    ):
        gradient = A.T @ (scipy.special.softmax(A @ x, 1) - np.eye(3)[labels])
        assert kkt(gradient[:-1].ravel(), js.L1(weight), x[:-1].ravel()) < 1e-6 * weight
        assert_allclose([*gradient[-1], x[-1].sum()], 0, atol=1e-6 * weight)


def test_gradient_of_groups_on_a_large_matrix():
    A, b = gaussian(140, 420, 12)

    def size(weight):
        g = js.GroupL1(weight, groups=np.arange(420) // 3)
        return jnp.sum(js.solve(js.LeastSquares(A, b) + g, js.WorkingSet(), tol=1e-11).x ** 2)

    both = jax.jit(jax.value_and_grad(size))
    assert_allclose(both(0.2)[1], (both(0.20001)[0] - both(0.19999)[0]) / 2e-5, rtol=1e-5)


def test_tasks_on_raw_pixels_in_float32():
    A, labels = load_digits(return_X_y=True)
    A, B = np.c_[A, np.ones(len(A))], np.eye(10)[labels]
    weight = np.r_[np.full(64, 40.0), 0]
    sol = js.solve(
        js.LeastSquares(A.astype("f4"), B.astype("f4")) + js.GroupL1(weight, axis=1), max_steps=10
    )
    pulls = np.linalg.norm(A.T @ (A @ np.asarray(sol.x, float) - B), axis=1)
    assert sol.x.dtype == "f4"
    assert_allclose(np.where(sol.x.any(1), pulls, np.maximum(pulls, weight)), weight, atol=0.02)


@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
def test_sparse_groups_under_a_logistic_loss(sparse):
    A, b = gaussian(900, 300, 12, noise=0.02)
    y, g = np.sign(b), js.L1(0.1) + js.GroupL1(0.6, groups=np.arange(300) // 3)
    model = js.Logistic(scipy.sparse.csr_array(A) if sparse else A, y) + g
    x = np.asarray(js.solve(model, js.WorkingSet()).x)
    v = reference.soft(x - reference.logistic_gradient(A, y, x), 0.1).reshape(-1, 3)
    lengths = np.maximum(np.linalg.norm(v, axis=1, keepdims=True), 0.6)
    assert 0 < np.count_nonzero(x) < 200
    assert_allclose(x, (v * (1 - 0.6 / lengths)).ravel(), atol=1e-6)


def test_a_tall_path_with_weighted_rows_and_an_empty_column():
    A, b = gaussian(4100, 40, 12, noise=0.05)
    A[:, 0], shares, lower = 0, np.linspace(0, 2, 4100), np.r_[1, np.full(39, -np.inf)]
    weights = np.geomspace(1, 0.1, 10)
    sols = js.path(js.LeastSquares(A, b, shares) + js.Box(lower, np.inf) + js.L1(1.0), weights)
    for weight, x, objective in zip(weights, np.asarray(sols.x), sols.objective, strict=True):
        assert kkt((shares * (A @ x - b)) @ A[:, 1:], js.L1(weight), x[1:]) < 2e-7 * weight
        assert_allclose(objective, shares @ (A @ x - b) ** 2 / 2 + weight * np.abs(x).sum(), 1e-9)


@pytest.mark.parametrize("shape", [(40, 4000), (4100, 40)], ids=["wide", "tall"])
def test_a_path_that_guesses_on_a_small_problem(shape):
    """With an offset in every column, the Gram matrix has lost the digits that the check needs."""
    centred, b = gaussian(*shape, 12, noise=0.05)
    weights = np.abs(b @ centred).max() * np.geomspace(1, 0.01, 23)
    for A in (centred, centred + 100 * (shape[0] > shape[1])):
        sols, rounding = js.path(lasso(A, b), weights), 1e-10 + 1e-15 * np.sum(A[:, 0] ** 2)
        for weight, x, objective in zip(weights, np.asarray(sols.x), sols.objective, strict=True):
            assert kkt((A @ x - b) @ A, js.L1(weight), x) < 2e-7 * weight + rounding
            assert_allclose(
                objective, np.sum((A @ x - b) ** 2) / 2 + weight * np.abs(x).sum(), 1e-9
            )


def test_a_summary_of_data_in_mixed_precision():
    A, b = gaussian(200, 300)
    A = A.astype(np.float32)
    assert_allclose(js.LeastSquares(A, b).summary().gradient_at_zero, -b @ A, atol=1e-6)


def test_groups_on_spectra_in_float32(real_data):
    X, y, _ = real_data("gasoline")
    X, y, labels = np.float32(X + 1), np.float32(y + 87), np.arange(401) // 5
    weight = 1e-4 * np.sqrt(np.bincount(labels, (y @ X) ** 2)).max()
    sol = js.solve(js.LeastSquares(X, y) + js.GroupL1(float(weight), groups=labels))
    x = np.float64(sol.x)
    slopes = (y - X @ x) @ X
    assert sol.converged and np.sqrt(np.bincount(labels, slopes**2)).max() < 1.01 * weight
    assert_allclose(slopes @ x, weight * np.sqrt(np.bincount(labels, x**2)).sum(), rtol=1e-2)


@pytest.mark.parametrize("tasks", [(), (3,)])
def test_entries_and_groups_jump_until_they_fit_better_than_the_truth(tasks):
    rng = np.random.default_rng(0)
    A, truth = gaussian(60, 200)[0], np.zeros((200, *tasks))
    truth[:10] = rng.standard_normal(truth[:10].shape)
    b = A @ truth + 0.02 * rng.standard_normal((60, *tasks))
    penalty = js.GroupPenalty(js.L0(0.02), axis=1) if tasks else js.L0(0.004)
    sol = js.solve(model := js.LeastSquares(A, b) + penalty)
    assert sol.converged and sol.objective < model(truth)


@pytest.mark.optimised
def test_a_coupled_loss_that_is_not_convex_on_gathered_columns_in_lanes():
    A, b = gaussian(140, 420, 8)
    b[:5] += 100

    def loss(z, b):
        return jnp.sum(jnp.log1p((z - jnp.mean(z) - b) ** 2))

    def fitted(weight):
        return js.solve(js.Smooth(loss, b).of(A) + js.L1(weight), js.WorkingSet())

    weights = np.array([[0.3], [0.05]])
    sols = jax.jit(jax.vmap(fitted))(weights[:, 0])
    r = sols.x @ (A - A.mean(0)).T - b
    slopes = (2 * r / (1 + r**2)) @ (A - A.mean(0))
    assert sols.converged.all() and (np.abs(slopes) <= weights * (1 + 1e-6)).all()
    assert_allclose(slopes * (sols.x != 0), -weights * np.sign(sols.x), atol=1e-7)
