"""CVXPY's problems, by its own tests of solvers, by Clarabel, and by finite differences."""

import functools
import inspect
import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from cvxpy.tests import solver_test_helpers as helpers
from numpy.testing import assert_allclose

import jaxsplit as js
from jaxsplit.cvxpy import Layer, Solver

KINDS = ["LPs", "QPs", "SOCPs", "SDPs", "ECPs", "PCPs", "MixedCPs", "InfeasibleProblems"]
# Integers; a test that imports another solver; and those for solvers that take bounds directly.
NOT_FOR_US = "test_mi_", "test_lp_7", "test_lp_bound_attr", "test_qp_bound_attr"
STANDARD = {
    name.removeprefix("test_"): test
    for kind in KINDS
    for name, test in inspect.getmembers(getattr(helpers, f"StandardTest{kind}", None), callable)
    if name.startswith("test_") and not name.startswith(NOT_FOR_US)
}
ONE_OF_EACH = "lp_1", "lp_ineq_constraints", "socp_3ax1", "sdp_batched", "sdp_pcp_1", "expcone_1"


# CVXPY canonicalizes in another way for each: no parameter, DPP, and not DPP.
FACTORS = {"plain": lambda p: 1, "dpp": lambda p: p, "not_dpp": lambda p: p * p}


@pytest.mark.filterwarnings("ignore:::cvxpy", "ignore:You are solving a parameterized")
@pytest.mark.filterwarnings("ignore:The problem has an expression with dimension")
@pytest.mark.parametrize("factor", FACTORS)
@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.exhaustive] * (n not in ONE_OF_EACH)) for n in STANDARD],
)
def test_what_cvxpy_asks_of_a_solver(name, factor, monkeypatch):
    def solve(helper, solver, **options):
        one = FACTORS[factor](cp.Parameter(nonneg=True, value=1))
        objective = type(helper.objective)(one * helper.objective.expr)
        helper.prob = cp.Problem(objective, helper.constraints)
        helper.prob.solve(solver=solver, **options | {"enforce_dpp": False})

    if factor != "plain":
        monkeypatch.setattr(helpers.SolverTestHelper, "solve", solve)
    STANDARD[name](solver=Solver())


@pytest.mark.filterwarnings("ignore:You are solving a parameterized")
@pytest.mark.parametrize("factor", ["dpp", "not_dpp"])
def test_each_solve_sees_the_parameters_as_they_are(factor):
    x, p = cp.Variable(2), cp.Parameter()
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(x - 1)), [x[0] + FACTORS[factor](p) * x[1] <= 0]
    )
    for p.value in (1.0, 0.0, 3.0):  # noqa: B020
        slope = FACTORS[factor](p.value)
        assert problem.solve(solver=Solver()) == pytest.approx((1 + slope) ** 2 / (1 + slope**2))


def test_a_parameter_that_becomes_zero_does_not_compile_again(compilations):
    x, slopes = cp.Variable(80), cp.Parameter(80, value=np.ones(80))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 2)), [cp.multiply(slopes, x) <= 1])
    assert problem.solve(solver=Solver()) == pytest.approx(80)
    count, slopes.value = len(compilations), np.arange(80) % 2
    assert problem.solve(solver=Solver()) == pytest.approx(40)
    assert len(compilations) == count


@pytest.mark.filterwarnings("ignore:::cvxpy")
def test_problems_that_cvxpy_solves_by_way_of_others():
    x, s = cp.Variable(), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.perspective(cp.square(x), s) + s), [x >= 1])
    assert problem.solve(solver=Solver()) == pytest.approx(2)
    ratio = cp.Problem(cp.Minimize(x / s), [x >= 1, s <= 2, s >= 1, x <= 3])
    assert ratio.solve(solver=Solver(), qcp=True) == pytest.approx(0.5, abs=1e-4)


def nearest_in_ball():
    x, target, radius = cp.Variable(3), cp.Parameter(3), cp.Parameter(nonneg=True)
    ball = cp.norm(x) <= radius
    return (
        cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [ball, x[0] >= 0.5]),
        x,
        target,
        radius,
    )


def test_options_statuses_and_warm_starts(compilations):
    problem, x, target, radius = nearest_in_ball()
    target.value, radius.value = np.array([3.0, 0, 4]), 1.0
    with jax.enable_x64(False):
        assert problem.solve(solver=Solver()) == pytest.approx(16, rel=1e-9)
    assert_allclose([*x.value, problem.constraints[0].dual_value], [0.6, 0, 0.8, 8], atol=1e-7)
    cold, count = problem.solver_stats.num_iters, len(compilations)

    target.value = np.array([3.0, 0.01, 4])
    problem.solve(solver=Solver())
    assert problem.solver_stats.num_iters < cold - 2
    assert_allclose(x.value, target.value / np.linalg.norm(target.value), atol=1e-7)
    problem.solve(solver=Solver(), warm_start=False, tol=1e-2)
    assert problem.status == cp.OPTIMAL and 1e-7 < problem.solver_stats.extra_stats.residual < 1e-2
    assert len(compilations) == count

    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=Solver(max_steps=2))
    assert (problem.status, problem.solver_stats.num_iters) == (cp.USER_LIMIT, 2)
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=Solver(tol=0.0))
    assert problem.status == cp.OPTIMAL_INACCURATE
    radius.value = 0.4
    assert problem.solve(solver=Solver()) == np.inf and problem.status == cp.INFEASIBLE
    with pytest.raises(TypeError, match=r"tol and max_steps, and not \['eps'\]"):
        problem.solve(solver=Solver(), eps=1e-3)
    with pytest.raises(cp.SolverError, match="mixed-integer|no conic solvers"):
        cp.Problem(cp.Minimize(cp.abs(cp.Variable(integer=True)))).solve(solver=Solver())


def test_water_filling_in_which_most_channels_stay_empty():
    for seed in range(5):
        gains, x = np.random.default_rng(seed).exponential(size=64), cp.Variable(64, nonneg=True)
        rate = cp.sum(cp.log(1 + cp.multiply(gains, x)))
        problem = cp.Problem(cp.Maximize(rate), [cp.sum(x) == 10])
        problem.solve(solver=Solver())
        floors = np.sort(1 / gains)
        level = np.min((10 + np.cumsum(floors)) / np.arange(1, 65))
        assert problem.status == cp.OPTIMAL and problem.solver_stats.num_iters <= 30
        assert_allclose(x.value, np.maximum(level - 1 / gains, 0), atol=1e-4)


def test_a_problem_without_constraints():
    x, slope = cp.Variable(2), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, np.diag([1.0, 0])) - 2 * x[0] + slope * x[1]))
    for slope.value, expected in ((0.0, -1), (1.0, -np.inf)):  # noqa: B020
        assert problem.solve(solver=Solver()) == pytest.approx(expected)


def test_many_cones_make_one_term_of_each_kind_and_size():
    x, points = cp.Variable((40, 2)), np.random.default_rng(0).standard_normal((40, 2))
    balls = [cp.norm(row - point) <= 0.5 for row, point in zip(x, points, strict=True)]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.norm(cp.diff(x), axis=1))), balls)
    expected = problem.solve(solver=cp.CLARABEL)
    assert problem.solve(solver=Solver()) == pytest.approx(expected, rel=1e-6)
    assert len(problem._solver_cache["JAXSPLIT"][1].blocks) == 2


CONES = {
    "second_order": lambda t: cp.norm(t) <= 1,
    "exponential": lambda t: cp.log_sum_exp(t) <= 1,
    "power": lambda t: cp.PowCone3D(t[0], t[1], t[2] + 2, 0.3),
    "semidefinite": lambda t: cp.bmat([[t[0], t[2] + 2], [t[2] + 2, t[1]]]) >> 0,
}


@pytest.mark.parametrize(
    ("first", "second", "dtype"),
    [
        pytest.param("second_order", "exponential", "f4", marks=pytest.mark.optimised),
        ("semidefinite", "power", "f8"),
    ],
)
def test_gradients_of_a_layer_match_finite_differences_of_clarabel(first, second, dtype):
    """Both cones are active, and parameters are in their rows as well as in the costs."""
    x, parameters = cp.Variable(6), [a := cp.Parameter(6), B := cp.Parameter((6, 6))]
    constraints = [CONES[first](B[:3] @ x), CONES[second](B[3:] @ x), x[1] <= 3]
    problem, rng = (
        cp.Problem(cp.Minimize(cp.sum_squares(x - a)), constraints),
        np.random.default_rng(0),
    )
    layer, weights = Layer(problem, parameters, [x]), np.array([1, -2, 0.5, 2, 1, -1], dtype)
    values = rng.uniform(0.8, 1.5, (3, 6)), np.eye(6) + rng.uniform(-0.1, 0.1, (3, 6, 6))
    values = [value.astype(dtype) for value in values]

    def by_clarabel(*values):
        for parameter, value in zip(parameters, values, strict=True):
            parameter.value = np.float64(value)
        with warnings.catch_warnings(action="ignore"):
            problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
        return weights @ x.value

    both = jax.value_and_grad(lambda a, B: jnp.sum(weights * layer(a, B)[0]), (0, 1))
    traced = jax.jit(jax.vmap(both)).trace(*values)
    found, gradients = traced.lower().compile()(*values)
    assert found.dtype == dtype
    h = 1e-2
    for lane, own in enumerate(zip(*values, strict=True)):
        assert found[lane] == pytest.approx(by_clarabel(*own), abs=5e-5)
        ways = [rng.standard_normal(value.shape) / 3 for value in own]
        ends = (
            by_clarabel(*(v + step * way for v, way in zip(own, ways, strict=True)))
            for step in (h, -h)
        )
        slope = sum(
            np.sum(gradient[lane] * way) for gradient, way in zip(gradients, ways, strict=True)
        )
        assert slope == pytest.approx(np.subtract(*ends) / (2 * h), abs=2e-3)
        assert abs(slope) > 0.02
    assert "callback" not in traced.lower(lowering_platforms=("cuda", "tpu")).as_text()


@functools.cache
def ball_layer():
    problem, x, target, radius = nearest_in_ball()
    return Layer(problem, [target, radius], [x])


def test_a_batch_axis_and_lanes_that_fail(monkeypatch):
    monkeypatch.setattr("jaxsplit.core.backend.lanes_at_once", lambda *_: 2)  # so two groups

    def loss(target, radii):
        (x,), sol = ball_layer().solve(target, radii)
        return jnp.sum(x[:, 0]), (sol.status, ball_layer()(target, radii)[0])

    with pytest.warns(js.ConvergenceWarning):
        slopes, (status, x) = jax.grad(loss, 1, has_aux=True)(
            np.array([3.0, 0, 4]), np.array([1, 0.4, -1])
        )
    assert list(status) == [js.Status.CONVERGED, js.Status.INFEASIBLE, js.Status.INVALID_PARAMETER]
    assert_allclose(x, [[0.6, 0, 0.8], [np.nan] * 3, [np.nan] * 3], atol=1e-7)
    assert_allclose(slopes, [0.6, np.nan, np.nan], atol=1e-6)


def test_a_lane_of_nan_that_is_masked_out_spoils_no_shared_gradient():
    x, q, G, h = cp.Variable(2), cp.Parameter(2), cp.Parameter((1, 2)), cp.Parameter(1)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 + q @ x), [G @ x <= h])
    layer = Layer(problem, [q, G, h], [x])
    both = jax.jit(jax.grad(lambda *values: layer(*values)[0][0, 0], (0, 1)))
    by_q, by_G = both(np.array([-2.0, -1]), np.ones((1, 2)), np.array([[1], [np.nan]]))
    assert_allclose([by_q, by_G[0]], [[-0.5, 0.5], [-1, 0.5]], atol=1e-6)


def test_variables_and_parameters_that_cvxpy_stores_in_part():
    S, D = cp.Variable((3, 3), symmetric=True), cp.Variable((2, 2), diag=True)
    z, t = cp.Variable(2, complex=True), cp.Variable(nonneg=True)
    A, B, C = (
        cp.Parameter((3, 3), symmetric=True),
        cp.Parameter((2, 2), diag=True),
        cp.Parameter((2, 3)),
    )
    misfits = S - A, D - B, cp.real(z) - C[:, 0], cp.imag(z) - C[:, 1], t - C[0, 2]
    problem = cp.Problem(cp.Maximize(-sum(cp.sum_squares(each) for each in misfits)))
    a, c = np.add.outer([1.0, 2, 4], [1, 2, 4]), np.arange(6.0).reshape(2, 3)
    found = Layer(problem, [C, A, B], [t, S, D, z])(c, a, np.diag([5.0, 7]))
    for value, expected in zip(found, (2, a, np.diag([5, 7]), [1j, 3 + 4j]), strict=True):
        assert_allclose(value, expected, atol=1e-6)
        assert value.shape == np.shape(expected)


def test_a_large_sparse_layer_agrees_with_a_closed_form():
    x, b, scale = cp.Variable(150), cp.Parameter(150), cp.Parameter()
    D = scipy.sparse.eye_array(149, 150, k=1) - scipy.sparse.eye_array(149, 150)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - b) + cp.sum_squares(scale * (D @ x))))
    signal = np.random.default_rng(0).standard_normal(150)
    expected = np.linalg.solve(np.eye(150) + 9 * D.T @ D.toarray(), signal)
    assert_allclose(Layer(problem, [b, scale], [x])(signal, 3.0)[0], expected, atol=1e-6)


def test_bad_problems_and_values_raise_and_say_why():
    x, n, p, q = (
        cp.Variable(name="x"),
        cp.Variable(integer=True),
        cp.Parameter(name="p"),
        cp.Parameter(),
    )
    fine = cp.Problem(cp.Minimize(cp.square(x - p)))
    for arguments, error, words in [
        ((cp.Problem(cp.Minimize(cp.square(n - p))), [p], [n]), ValueError, "integer"),
        ((cp.Problem(cp.Minimize(cp.square(x - p * q))), [p, q], [x]), ValueError, "not DPP"),
        ((cp.Problem(cp.Maximize(cp.square(x - p))), [p], [x]), ValueError, "not DCP"),
        ((fine, [], [x]), ValueError, "each of the problem's once: p"),
        ((fine, [p, p], [x]), ValueError, "each of the problem's once"),
        ((fine, [p], [n]), ValueError, "not in the problem"),
        ((fine, [p], []), ValueError, "variables is empty"),
        ((fine, p, [x]), TypeError, "list of cvxpy.Parameter"),
    ]:
        with pytest.raises(error, match=words):
            Layer(*arguments)
    for values, words in [
        ((np.ones(3),), "one value for each"),
        ((np.ones(4), 1.0), r"has shape \(3,\), but its value has shape \(4,\)"),
        ((np.ones((2, 3)), np.ones(5)), r"batch axes of sizes \[2, 5\]"),
        ((np.ones(3), -1.0), "non-negative"),
        ((np.full(3, np.nan), 1.0), "not NaN"),
    ]:
        with pytest.raises(ValueError, match=words):
            ball_layer()(*values)
    P, y = cp.Parameter((2, 2), PSD=True), cp.Variable(2)
    with pytest.raises(ValueError, match="positive semidefinite"):
        Layer(cp.Problem(cp.Minimize(cp.sum_squares(P @ y - 1))), [P], [y])(np.diag([1.0, -1]))


def test_a_layer_never_keeps_the_value_that_a_parameter_holds():
    x, Q = cp.Variable(2), cp.Parameter((2, 2), PSD=True, value=np.eye(2))
    problem = cp.Problem(cp.Minimize(cp.maximum(cp.quad_form(x, Q), 0) + cp.sum_squares(x - 2)))
    with pytest.raises(ValueError, match="not DPP"):
        Layer(problem, [Q], [x])
    assert_allclose(Q.value, np.eye(2))


def test_bounds_that_are_parameters_in_either_precision():
    lower, target = cp.Parameter(2), cp.Parameter(2)
    try:
        x = cp.Variable(2, bounds=[lower, 5])
    except ValueError:
        pytest.skip("this CVXPY takes only numbers as bounds")
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - target))), [lower, target], [x])
    with jax.enable_x64(False):
        assert_allclose(layer([1, -1], [0, 7])[0], [1, 5], atol=1e-4)
    found, pull_back = jax.vjp(lambda lower: layer(lower, np.zeros(2))[0], np.array([0.1, -1]))
    assert_allclose([found, *pull_back(np.ones(2))], [[0.1, 0], [1, 0]], atol=1e-10)


@pytest.mark.filterwarnings("ignore:::cvxpy")
@pytest.mark.parametrize(
    ("attributes", "entry", "words"),
    [
        ({"bounds": [0, 1]}, 5, "within its bounds"),
        ({"bounds": [None, np.full((2, 2), 1.0)]}, 5, "within its bounds"),
        ({"diag": True}, 1, "diagonal"),
        ({"sparsity": [(0, 1), (0, 1)]}, 1, "zero outside its sparsity pattern"),
        ({"integer": True}, 0.5, "integer"),
        ({"boolean": True}, 2, "0 or 1"),
    ],
)
def test_a_value_that_cvxpy_would_refuse(attributes, entry, words):
    X, P = cp.Variable((2, 2)), cp.Parameter((2, 2), **attributes)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(X - P))), [P], [X])
    values = np.array([np.eye(2), [[1, entry], [0, 1]]])
    with pytest.raises(ValueError, match=words):
        layer(values)
    if "diag" in attributes:  # under a trace all go one way
        assert_allclose(jax.jit(layer)(values)[0], [np.eye(2), np.full((2, 2), np.nan)], atol=1e-7)
