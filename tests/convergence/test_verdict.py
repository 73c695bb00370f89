"""The convergence test does not depend on units or offsets, and the defaults cope with them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import gaussian
from roster import each
from sklearn.datasets import load_digits

import jaxsplit as js

quiet = pytest.mark.filterwarnings("ignore::jaxsplit.ConvergenceWarning")
LARGE = [("f4", 1e5), ("f8", 1e7)]


def nearest_points(dtype, s):
    """To (0.8, 0.2), with s·x₀ + s·x₁ = s and x₀ ≤ 0.3, written in every way."""
    center, K = np.array([0.8, 0.2], dtype), np.array([[s, s], [1, 0]], dtype)
    f, box = js.SquaredDistance(center), js.Box([s, -np.inf], [s, 0.3])
    pieces = js.SeparableSum([js.Box(s, s), js.Box(-np.inf, 0.3)])
    yield js.Composite(f, box, K)
    yield js.Composite(f, pieces, js.Stack([K[:1], K[1:]]))
    yield js.TwoBlock(f, js.Box(0, [0, np.inf]), K, 1.0, np.array([s, 0.3], dtype))
    yield js.EqualityConstrained(f, K, np.array([s, 0.3], dtype))
    yield js.AbsConstrained(f, js.Box(0, [0, np.inf]), K, np.array([s, 0.3], dtype))


@pytest.mark.parametrize(("dtype", "s"), LARGE)
def test_a_large_row_does_not_hide_a_small_one(dtype, s):
    for problem in nearest_points(dtype, s):
        assert_allclose(js.solve(problem).x, [0.3, 0.7], atol=1e-4)


@quiet
@pytest.mark.parametrize(("dtype", "s"), LARGE)
def test_a_named_method_on_such_rows_is_right_or_says_so(dtype, s):
    methods = js.ADMM(1.0), js.ADMM(), js.LinearizedADMM(), js.ALM(), js.AbsADMM()
    each_scale = nearest_points(dtype, 1.0), nearest_points(dtype, s)
    for plain, problem, method in zip(*each_scale, methods, strict=True):
        assert js.solve(plain, method).converged
        sol = js.solve(problem, method, max_steps=500)
        assert not sol.converged or np.allclose(sol.x, [0.3, 0.7], atol=1e-4)


def step_signal(half, offset, dtype="f4"):
    y = (offset + np.repeat([0.0, 1.0], half)).astype(dtype)
    problem = js.Composite(js.SquaredDistance(y), js.L1(half / 4), js.FiniteDifference(2 * half))
    return problem, offset + np.repeat([0.25, 0.75], half)


@pytest.mark.parametrize(("half", "offset", "has_digits"), [(150, 1000, False), (50, 100, True)])
def test_an_offset_that_k_removes(half, offset, has_digits):
    problem, expected = step_signal(half, offset)
    assert_allclose(js.solve(problem).x, expected, atol=1e-3, rtol=0)
    named = jax.jit(js.solve)(problem, js.ADMM())
    assert named.converged or not has_digits
    assert not named.converged or np.allclose(named.x, expected, atol=5e-3, rtol=0)


@pytest.mark.parametrize("boxed", [False, True])
def test_an_image_on_an_offset(boxed):
    def denoised(offset, dtype):
        image = offset + np.kron([[0, 1], [1, 0.5]], np.ones((4, 4))) + np.eye(8) / 4
        g, K = js.GroupL1(0.2), js.FiniteDifference((8, 8))
        if boxed:
            g, K = js.SeparableSum([g, js.Box(offset + 0.3, np.inf)]), js.Stack([K, 1.0])
        return js.solve(js.Composite(js.SquaredDistance(image.astype(dtype)), g, K)).x - offset

    assert_allclose(denoised(1000, "f4"), denoised(0, "f8"), atol=2e-3)


def test_an_offset_beside_a_box_and_in_float64():
    problem, expected = step_signal(50, 1e8, "f8")
    g, K = js.SeparableSum([problem.g, js.Box(0, np.inf)]), js.Stack([problem.K, 1.0])
    assert_allclose(js.solve(js.Composite(problem.f, g, K)).x, expected, atol=1e-4, rtol=0)


def test_where_the_dtype_cannot_decide_it_says_so():
    problem, _ = step_signal(50, 1e6)
    with pytest.warns(js.ConvergenceWarning, match="rounding is too large"):
        sol = js.solve(problem.replace(g=js.L1(11.0)), js.ADMM(), max_steps=500)
    assert sol.status == js.Status.PRECISION_LIMIT


@quiet
def test_an_offset_that_an_intercept_removes():
    A, b = gaussian(40, 5)
    A, g = np.c_[A, np.ones(40)], js.L1([0.01] * 5 + [0])
    expected = js.solve(js.Composite(js.LeastSquares(A, b), g)).x[:5]
    for dtype, offset, solvable in (("f8", 1e8, True), ("f4", 1e2, True), ("f4", 1e6, False)):
        f = js.LeastSquares(A.astype(dtype), (b + offset).astype(dtype))
        sol = js.solve(js.Composite(f, g), max_steps=50, float64=False)
        assert sol.converged == solvable == np.allclose(sol.x[:5], expected, atol=1e-3)


@each({"default": None, "ADMM": js.ADMM()})
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_every_term_vanishes_at_the_solution(method, dtype):
    K = np.array([[1, 1], [1, 0], [0, 1]], dtype)
    f, g = js.Quadratic(np.array([[2, -2], [-2, 2]], dtype)), js.Box([1, 0, 0], [1, np.inf, np.inf])
    assert_allclose(js.solve(js.Composite(f, g, K), method).x, 0.5, atol=1e-5)
    behind_the_cone = js.SquaredDistance(np.array([-1, -2], dtype))
    g = js.Box([-5, 0, 0], np.inf)
    assert_allclose(js.solve(js.Composite(behind_the_cone, g, K), method).x, 0, atol=1e-4)


@each({"default": None, "ADMM": js.ADMM()})
def test_the_rounding_of_a_stored_inverse_does_not_stay(method):
    t = np.arange(16)
    y = np.abs(t - 8) / 16 + 0.05 * (-1.0) ** t
    K = np.diff(np.eye(16, dtype="f4"), 2, axis=0)
    sol = js.solve(js.Composite(js.SquaredDistance(y.astype("f4")), js.L1(100.0), K), method)
    assert_allclose(sol.x, np.polyval(np.polyfit(t, y, 1), t), atol=1e-4)


@each({"default": None, "ALM": js.ALM()})
def test_a_good_answer_is_not_called_a_failure(method):
    from scipy.optimize import linprog

    digits = load_digits().data
    A, b = digits[:200].T, digits[300]
    expected = linprog(np.ones(400), A_eq=np.hstack([A, -A]), b_eq=b).fun
    sol = js.solve(js.EqualityConstrained(js.L1(1.0), A, b), method)
    assert_allclose(sol.objective, expected, rtol=1e-6)


def test_the_objective_of_a_penalty_that_jumps():
    f = js.SquaredDistance([0, 0.1, -0.1, 0, 2, 2.1, 1.9, 2])
    sol = js.solve(js.Composite(f, js.L0(0.2), js.FiniteDifference(8)))
    assert_allclose(sol.objective, 0.22, rtol=1e-6)


@pytest.mark.parametrize("smooth", [False, True])
def test_columns_in_any_units_without_a_working_set(smooth):
    A, b = gaussian(12, 6, noise=0.3)
    units, B = np.logspace(-6, 6, 6), np.c_[b, b[::-1]]

    def solved(units):
        f = js.LeastSquares(A * units, B)
        f = js.Smooth(lambda x, f: f(x), f) if smooth else f
        g = js.GroupL1(0.2 * units, axis=1)
        return js.solve(js.Composite(f, g), start=np.zeros((6, 2))).x * units[:, None]

    assert_allclose(solved(units), solved(np.ones(6)), atol=1e-5)


def test_row_weights_that_undo_the_units_of_rows():
    (A, b), units = gaussian(12, 6, noise=0.3), np.logspace(-6, 6, 12)
    constraint = js.Equal().of(np.ones((1, 6))) + js.Box(-0.2, np.inf)
    scaled = js.LeastSquares(A * units[:, None], b * units, units**-2)
    expected = js.solve(js.LeastSquares(A, b, np.ones(12)) + constraint).x
    assert_allclose(js.solve(scaled + constraint).x, expected, atol=1e-7)


def test_a_start_without_any_scale_is_not_optimal_on_a_large_matrix():
    rng = np.random.default_rng(0)
    labels, b = np.arange(1200) % 40, rng.standard_normal(1200) + 5
    sol = js.solve(js.Pinball(0.75).of(np.eye(40)[labels], b))
    assert_allclose(sol.x, np.sort(b.reshape(30, 40), 0)[22], rtol=1e-6)


@pytest.mark.optimised
@pytest.mark.parametrize("K", [None, 2.0], ids=["plain", "with K"])
def test_one_nan_among_many_entries_is_seen(K):
    """In float32, XLA's maximum of a large array skips NaN."""
    spoilt = np.where(np.arange(100_000) == 7, np.float32(-1), np.float32(1))
    f = js.Smooth(lambda x: jnp.sum((x - jnp.sqrt(spoilt)) ** 2) / 2)
    problem = js.Composite(f, js.L1(0.1), K)
    sol = jax.jit(lambda x: js.solve(problem, start=x, max_steps=50))(0 * spoilt)
    assert sol.status == js.Status.NON_FINITE


def test_where_no_constraint_binds_the_weights_give_the_multipliers_a_size():
    rng = np.random.default_rng(0)
    A, b = np.c_[rng.standard_normal((30, 4)), np.ones(30)], 100 + rng.standard_normal(30)
    sol = js.solve(js.L1([1, 1, 1, 1, 0]) + js.L2Ball(20.0).of(A, b))
    assert not sol.x[:4].any() and np.linalg.norm(A @ sol.x - b) <= 20
