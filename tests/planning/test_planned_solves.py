"""Sums whose splitting could change the model, through every driver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import random_sums
import scipy.optimize
from numpy.testing import assert_allclose
from random_sums import NORMS, SEPARABLE, SHAPE, pick
from reference import central_difference, gaussian, soft

import jaxsplit as js

SD = js.SquaredDistance


def test_a_path_keeps_each_term_with_its_operator(compilations):
    def model():
        P, Q = js.MatrixFree(lambda x: x[:1], 2), js.MatrixFree(lambda x: x[1:], 2)
        return SD([5, 5]) + js.L1(1).of(P) + js.L1(1).of(Q)

    assert_allclose(js.path(model(), [3.0]).x, [[4, 2]], atol=1e-6)
    compilations.clear()
    for rebuilt in [model() for _ in range(6)]:
        assert_allclose(js.path(rebuilt, [3.0]).x, [[4, 2]], atol=1e-6)
    assert not compilations
    on_matrices = SD([5, 5]) + js.L1([1.0]).of([[1, 0]]) + js.L1(1).of([[0, 1]])
    assert_allclose(js.path(on_matrices, [[3.0]]).x, [[4, 2]], atol=1e-6)


def test_a_path_may_change_the_shape_of_a_weight():
    model = js.Nuclear(0.5) + js.L1(0.1) + SD(np.diag([3, 1]), np.ones((2, 2)))
    assert_allclose(js.path(model, [1.0]).x[0], np.diag([2.4, 0.4]), atol=1e-6)


def test_one_object_counts_each_time():
    p = js.L1(1.0)
    assert_allclose(js.solve(SD([5, -4]) + p + p + p).x, [2, -1])


def test_a_box_keeps_the_bounds_inside_it():
    assert_allclose(js.solve(SD([1, 2]) + js.Equal(0.5) + js.Box(0, 1)).x, 0.5)
    with pytest.warns(js.ConvergenceWarning):
        assert not js.solve(SD([1, 2]) + js.Equal(5.0) + js.Box(0, 1)).converged

    def solved(upper):
        return js.solve(SD([5]) + js.Bounded(js.L1(0.1), -1, upper).of(b=[1]) + js.Box(0, 10)).x[0]

    assert_allclose(jax.value_and_grad(solved)(1.0), [2, 1])


def test_max_weight_counts_folded_terms():
    def top(c):
        fit = js.LeastSquares(np.eye(2), [0, 0])
        return js.max_weight(fit + js.Linear([-3, 1]) + SD(c * jnp.array([1, 0]), 2.0) + js.L1(1.0))

    assert_allclose(jax.vmap(jax.value_and_grad(top))(jnp.array([0.0, 1])), [[3, 5], [2, 2]])


@pytest.mark.parametrize("name", ["db2", "sym4"])
def test_a_change_of_basis_leaves_the_objective_finite(name):
    center, W = np.array([3, 1, -2, 0.7, 5, 1, 2, 9]), js.Wavelet(8, name, 1)
    sol = js.solve(SD(center) + js.Box(-1, 1).of(W))
    assert_allclose(sol.objective, np.sum(soft(W(center), 1) ** 2) / 2)


def test_a_scaled_stack_has_units_for_each_part():
    def mean(weight):
        K = 0.5 * js.Stack([js.Identity((20, 20)), 16 * js.Convolution([[1]], (20, 20))])
        return js.solve(SD(np.full((20, 20), 5.0)) + js.L1(weight).of(K)).x.mean()

    assert_allclose(jax.value_and_grad(mean)(0.1), [4.15, -8.5], rtol=1e-6)


def test_a_log_determinant_beside_a_ridge():
    S = np.array([[100, 3], [3, 0.2]])
    X = js.solve(js.NegLogDet() + js.Linear(S) + SD(0.0, 1.0) + js.L1(0.1 * (1 - np.eye(2)))).x
    assert_allclose(np.linalg.inv(X), S + X + 0.1 * (1 - np.eye(2)) * np.sign(X), rtol=1e-5)


def test_the_shape_of_x_comes_from_all_terms():
    center = np.arange(6.0).reshape(3, 2)
    assert_allclose(js.solve(js.L1(np.ones((3, 1))) + SD(center)).x, soft(center, 1))
    assert "3×2" in js.explain(js.L1(np.ones((3, 1))) + js.L1(np.ones(2)))
    assert_allclose(js.solve(js.L1(1.0).of(js.Identity(3)) + SD(2.0)).objective, 3 * 1.5)


@pytest.mark.parametrize("A", [js.FiniteDifference(3), np.tri(3)])
def test_a_weight_of_zero_has_no_effect(A):
    model = SD([3, -1, 0.2]) + js.L1(0.5) + SD(0.0, 0.0).of(A)
    assert_allclose(js.solve(model).x, [2.5, -0.5, 0], atol=1e-6)
    alone = js.Bounded(SD([3, -1, 0.2]), 0, 1) + SD(0.0, 0.0).of(A)
    assert_allclose(js.solve(alone, js.ADMM()).x, [1, 0, 0.2], atol=1e-6)


def test_one_number_multiplies_a_weight_for_each_entry():
    f = js.LeastSquares(np.eye(2), [1, 100])
    for g in (js.L1([1, 0]), js.GroupL1([1, 0], groups=[0, 1])):
        assert_allclose(js.path(f + g, [2.0, 0.5]).x, [[0, 100], [0.5, 100]])
        assert_allclose(js.max_weight(f + g), 1)
    model = f + js.L1([1, 0])
    assert_allclose(js.path(model, [[2.0, 2.0]]).x, [[0, 98]])
    assert_allclose(js.path(model, [2.0], scale=False).x, [[0, 98]])
    assert_allclose(js.max_weight(model, scale=False), 100)
    assert_allclose(js.max_weight(f + js.L1(4.0), scale=True), 25)


def test_a_scaled_max_weight_fits_the_intercept_first():
    A, b = gaussian(20, 4)
    design, weights = np.c_[A + 1, np.ones(20)], np.array([1, 2, 0.5, 1, 0])

    def top(b):
        return js.max_weight(js.LeastSquares(design, b) + js.L1(weights))

    def expected(b):
        return np.max(np.abs((b - b.mean()) @ A) / weights[:4])

    value, slope = jax.jvp(top, (b + 7,), (A[:, 0],))
    assert_allclose([value, slope], [expected(b), central_difference(expected, b, A[:, 0])], 1e-5)


def solvable(seed):
    """Strongly convex and feasible, as a function of the last term's weight."""
    rng = np.random.default_rng(seed)
    draws = [random_sums.drawn(rng, [*SEPARABLE, *NORMS]) for _ in range(3)]
    _, A, _ = random_sums.drawn(rng, SEPARABLE)
    last, center = pick(rng, [js.L1, js.Hinge, js.L2Norm]), 2 * rng.standard_normal(SHAPE)

    def model(weight, order=(0, 1, 2), spelling=0):
        rest = (draws[i]._replace(b=None).term(spelling) for i in order)
        return sum(rest, SD(center)) + random_sums.Drawn(last(weight), A, None).term(spelling)

    return model


@pytest.mark.parametrize("seed", [5, 7, 9, *range(10, 20)])
def test_paths_solves_and_gradients_of_random_sums_agree(seed):
    model, weights = solvable(seed), np.array([0.8, 0.3001, 0.2999])
    separate = [js.solve(model(float(w)), tol=1e-9).x for w in weights]
    assert_allclose(js.path(model(1.0, (2, 0, 1), 1), weights).x, separate, atol=1e-4)
    slope = jax.jacfwd(lambda w: js.solve(model(w), tol=1e-9).x)(0.3)
    assert_allclose(slope, (separate[1] - separate[2]) / 2e-4, atol=2e-3)


@pytest.mark.parametrize("seed", range(4))
def test_max_weight_of_random_sums_agrees_with_a_bisection(seed):
    rng = np.random.default_rng(seed)
    smooth = [pick(rng, random_sums.FITS)(rng), js.Linear(rng.standard_normal(SHAPE))]
    rest = sum(smooth, SD(rng.standard_normal(SHAPE), rng.uniform(1, 2, SHAPE)))
    others, last = [
        (js.Box(0, 9), js.L1),
        (js.L1(0.1 * rng.random(SHAPE)), js.L1),
        (js.L1(0.1), js.GroupL1),
        (js.Zero(), js.Nuclear),
    ][seed % 4]

    def side(weight):
        return 1.0 if js.solve(rest + others + last(weight)).x.any() else -1.0

    expected = scipy.optimize.bisect(side, 1e-3, 1e3, xtol=1e-7)
    assert_allclose(js.max_weight(others + rest + last(1.0)), expected, rtol=1e-4)


def test_a_later_stage_is_compiled_only_when_a_solve_reaches_it(compilations):
    A, b = gaussian(12, 8)

    model = js.LeastSquares(A, 1e4 * b) + js.L2Ball(1e3)
    assert js.explain(model).endswith("InteriorPoint if it is slow")
    easy = js.solve(model)
    compilations.clear()
    coupled = np.linalg.qr(A[:8])[0] * np.logspace(0, -5, 8) @ np.linalg.qr(A[4:])[0]
    hard = js.LeastSquares(A @ coupled, b) + js.L2Ball(1e3)
    sol = js.solve(hard)
    assert len(compilations) == 1
    assert sol.steps > 200
    gradient = (A @ coupled @ sol.x - b) @ A @ coupled
    assert_allclose(gradient / np.linalg.norm(gradient), -sol.x / 1e3, atol=1e-4)
    assert js.solve(model).steps == easy.steps
    assert js.solve(hard, start=sol).steps == 0
