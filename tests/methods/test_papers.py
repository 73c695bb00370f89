"""The other papers' theorems, examples and conditions, and methods that should coincide."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from reference import gaussian, kkt, lasso, soft

import jaxsplit as js

A, b = gaussian(10, 16)


def iterates(problem, method, steps):
    state = method.init(problem, None)

    def step(state, _):
        state = method.step(problem, state)
        state = state.replace(inner_steps=0, inner_failed=False)
        return state, (state.x, state.y, state.dual)

    return jax.tree.map(np.asarray, jax.lax.scan(step, state, length=steps)[1])


def test_regularized_lagrangian_falls_to_a_kkt_point():
    f, C, rho = js.MCP(0.2, 2.0), gaussian(10, 16, seed=1)[0], 8.0
    problem = js.TwoBlock(
        f, js.SquaredDistance(0.0), A, 1.0, b, lambda x, y: jnp.sin(y) @ C @ x / 4
    )
    x, y, u = iterates(problem, js.RegularizedADMM(rho, G=4.0), 60)
    r = x @ A.T + y - b
    smooth = np.sum(y**2 / 2 + np.sin(y) * (x @ C.T) / 4 + u * r + rho / 2 * r**2, axis=1)
    assert np.all(np.diff(reference.value(f, x).sum(1) + smooth) < 0)

    sol = js.solve(problem)
    x, y, u = map(np.asarray, (sol.x, sol.y, sol.dual))
    assert kkt(np.sin(y) @ C / 4 + u @ A, f, x) < 1e-6
    assert_allclose(y + np.cos(y) * (C @ x) / 4 + u, 0, atol=1e-6)
    assert_allclose(A @ x + y, b, atol=1e-6)


def test_mnorm_quantity_never_rises():
    rng = np.random.default_rng(0)
    B, root = rng.standard_normal((10, 7)), rng.standard_normal((10, 10))
    M, rho = root @ root.T / 10 + np.eye(10), 0.7
    s = 1.1 * rho * np.linalg.norm(B.T @ M @ B, 2)
    g = js.Bounded(js.L1(0.1), -0.1, 0.05)
    problem = js.TwoBlock(js.SquaredDistance(np.ones(16)), g, A, B, b)
    x, y, u = iterates(problem, js.MNormADMM(rho, M, s), 20_000)
    assert kkt(u[-1] @ B, g, y[-1]) < 1e-9
    assert_allclose(x[-1] - 1, -u[-1] @ A, atol=1e-9)
    assert_allclose(A @ x[-1] + B @ y[-1], b, atol=1e-9)

    def squared(vectors, metric):
        return np.einsum("ki,ij,kj->k", vectors, metric, vectors)

    D = s * np.eye(7) - rho * B.T @ M @ B
    total = s * np.sum((y[1:] - y[-1]) ** 2, 1) + squared(u[1:] - u[-1], np.linalg.inv(M)) / rho
    total += squared(np.diff(y, axis=0), D)
    assert np.all(np.diff(total[:200]) <= 1e-14)
    assert total[200] < total[0] / 100


def test_mnorm_with_a_constrained_x():
    problem = js.TwoBlock(js.Box(0, 0.2), js.SquaredDistance(0.0), A, -1.0, b)
    sol = js.solve(problem, js.MNormADMM(M=js.Diagonal(np.linspace(1, 2, 10))))
    assert_allclose(
        sol.objective, scipy.optimize.lsq_linear(A, b, (0, 0.2), tol=1e-14).cost, rtol=1e-6
    )


def test_solve_free_mnorm_is_the_explicit_one():
    delta, problem = 1.2 * np.linalg.norm(A, 2) ** 2, lasso(A, b, 0.1)
    explicit = js.MNormADMM(1.0, M=delta * np.eye(16) - A.T @ A, s=delta)
    expected = iterates(problem, explicit, 15)
    assert_allclose(iterates(problem, js.MNormADMM(1.0, delta=delta), 15), expected, atol=1e-10)


@pytest.mark.parametrize(
    "method", [js.RegularizedADMM(0.7, G=np.zeros((16, 16))), js.MNormADMM(0.7, M=1.0)]
)
def test_special_cases_are_admm(method):
    problem = js.Composite(js.SquaredDistance(np.arange(16.0)), js.L1(0.5), A)
    pairs = zip(iterates(problem, method, 20), iterates(problem, js.ADMM(0.7), 20), strict=True)
    for found, expected in pairs:
        assert_allclose(found, expected, atol=1e-10)


def test_relaxed_admm_matches_numpy():
    z = u = np.zeros(16)
    for _ in range(12):
        x = 1.6 * np.linalg.solve(A.T @ A + 2 * np.eye(16), A.T @ b + 2 * z - u) - 0.6 * z
        z = soft(x + u / 2, 0.05)
        u = u + 2 * (x - z)
    assert_allclose(js.unroll(lasso(A, b, 0.1), js.ADMM(2.0, relaxation=1.6), 12).x, z, atol=1e-12)


def test_anderson_saves_steps():
    problem = lasso(*gaussian(30, 60, 10), 0.01)
    plain, accelerated = (js.solve(problem, js.ADMM(3.0, anderson=depth)) for depth in (0, 8))
    assert accelerated.steps < plain.steps / 2
    assert_allclose(accelerated.x, plain.x, atol=1e-5)


@pytest.mark.parametrize("rho", [0.5, 1.0, None])
def test_abs_example_1(rho):
    f, g = js.Bounded(js.SquaredDistance(1, 2), -7, 5), js.Bounded(js.SquaredDistance(3, 2), -8, 1)
    for x, y in [(1, 1), (-2, -2), (-5, -5), (7, -1)]:
        problem = js.AbsConstrained(f, g, [[2]], [4])
        sol = js.solve(problem, js.AbsADMM(rho), start=js.State(x, y, -1.75), tol=1e-8)
        assert_allclose([sol.x[0], sol.y[0], sol.dual[0]], [1.5, 1, -0.5], atol=1e-6)
        assert sol.steps < 47


@pytest.mark.parametrize(("n", "objective"), [(1000, 1997.96697), (10_000, 19997.96697)])
def test_abs_example_2(n, objective):
    A, h = scipy.sparse.diags([-2.0, 10, -7], [-1, 0, 1], (n, n)), js.SquaredDistance(1, 2)
    sol = js.solve(
        js.AbsConstrained(h, h, A, np.zeros(n)), js.AbsADMM(1.0), start=js.State(1, 1, -1), tol=1e-8
    )
    assert_allclose(sol.objective, objective, atol=1e-4)
    assert sol.steps < 60


@pytest.mark.parametrize("separable", [True, False])
def test_abs_reaches_a_critical_point(separable):
    Q = np.eye(10) + (0 if separable else 0.1)
    c = np.linspace(-1, 1, 10)
    g = js.SquaredDistance(-c) if separable else js.Quadratic(Q, c)
    sol = js.solve(js.AbsConstrained(js.SquaredDistance(1.0), g, A, b))
    x, y, u = map(np.asarray, (sol.x, sol.y, sol.dual))
    assert_allclose(A @ x + np.abs(y), b, atol=1e-6)
    assert_allclose(x - 1, -u @ A, atol=1e-6)
    assert_allclose((Q @ y + c + np.sign(y) * u)[y != 0], 0, atol=1e-6)
    assert np.all(np.abs(Q @ y + c)[y == 0] <= u[y == 0] + 1e-6)
    assert 0 < np.sum(y == 0) < 10


@pytest.mark.parametrize(("rho", "accuracy"), [(0.1, 0.0), (0.1, 3.0), (2.0, 1.0)])
def test_inexact_alm_rate(rho, accuracy):
    def negative_dual(u):
        x = soft(-u @ A, 1.0)
        return np.sum(x**2, axis=-1) / 2 + u @ b

    best = scipy.optimize.minimize(
        negative_dual, np.zeros(10), jac=lambda u: b - A @ soft(-u @ A, 1.0), tol=1e-12
    ).x
    problem = js.EqualityConstrained(js.ElasticNet(1.0, 1.0), A, b)
    duals, k = iterates(problem, js.InexactALM(rho, accuracy, decay=2.0), 200)[2], np.arange(1, 201)
    errors = np.sqrt(2 * rho) * np.cumsum(accuracy / k**2)
    bound = 4 / (k + 1) ** 2 * (np.linalg.norm(best) / np.sqrt(2 * rho) + errors) ** 2
    assert np.all(negative_dual(duals) - negative_dual(best) <= bound)


def test_exact_inner_solves_give_accelerated_alm():
    u = ahead = np.zeros(10)
    for k in range(1, 16):
        x = np.linalg.solve(np.eye(16) + 0.5 * A.T @ A, 1 + (0.5 * b - ahead) @ A)
        u, before = ahead + 0.5 * (A @ x - b), u
        ahead = u + 2 / (k + 2) * ((k + 1) / 2 - 1) * (u - before)
    for f in (js.SquaredDistance(1.0), js.Smooth(lambda x: jnp.sum((x - 1) ** 2) / 2)):
        sol = js.unroll(js.EqualityConstrained(f, A, b), js.InexactALM(0.5, accuracy=0.0), 15)
        assert_allclose(sol.dual, u, atol=1e-10)


def test_inexact_solves_save_work_and_report_failure():
    problem = js.EqualityConstrained(js.ElasticNet(1.0, 1.0), A, b)
    inexact, exact = (
        js.solve(problem, js.InexactALM()),
        js.solve(problem, js.InexactALM(accuracy=0)),
    )
    assert 0 < inexact.inner_steps < 0.7 * exact.inner_steps
    assert kkt(inexact.dual @ A, problem.f, inexact.x) < 1e-6
    assert_allclose(A @ inexact.x, b, atol=1e-6)
    with pytest.warns(js.ConvergenceWarning, match="inner"):
        starved = js.solve(problem, js.InexactALM(max_inner_steps=2))
    assert starved.status == js.Status.INNER_SOLVE_FAILED


@pytest.mark.parametrize("method", [js.ALM(), js.InexactALM()])
def test_smooth_f_through_lbfgs(method):
    sol = js.solve(
        js.EqualityConstrained(js.Smooth(lambda x: jnp.sum(jnp.cosh(x - 1))), A, b), method
    )
    assert_allclose(np.sinh(sol.x - 1), -sol.dual @ A, atol=1e-6)
    assert_allclose(A @ sol.x, b, atol=1e-6)


@pytest.mark.parametrize(("dtype", "rtol"), [("f8", 1e-6), ("f4", 1e-3)])
def test_basis_pursuit_matches_linear_programming(dtype, rtol):
    A, b = gaussian(40, 120, 6, noise=0)
    expected = scipy.optimize.linprog(np.ones(240), A_eq=np.hstack([A, -A]), b_eq=b).fun
    sol = js.solve(js.EqualityConstrained(js.L1(1.0), A.astype(dtype), b.astype(dtype)))
    assert_allclose(sol.objective, expected, rtol=rtol)


@pytest.mark.parametrize("variant", [1, 2, 3])
@pytest.mark.parametrize("g", [js.MCP(0.1, 3.0), js.SCAD(0.1, 3.7)], ids=["MCP", "SCAD"])
def test_reweighted_reaches_a_stationary_point(variant, g):
    sol = js.solve(js.Composite(js.LeastSquares(A, b), g), js.ReweightedL1(variant))
    assert sol.x.any()
    assert reference.relative_kkt(A, b, g, sol.x) < 1e-7


SPLIT = js.TwoBlock(js.L1(0.1), js.SquaredDistance(0.0, 2.0), A, -1.0, b)


@pytest.mark.parametrize(
    ("problem", "method", "message"),
    [
        (SPLIT, js.RegularizedADMM(1.0, alpha=0.3), "alpha must be at least"),
        (SPLIT, js.RegularizedADMM(G=-1.0), "semidefinite"),
        (SPLIT, js.MNormADMM(M=np.diag([-0.01] + [1.0] * 9)), "positive definite"),
        (SPLIT, js.MNormADMM(M=np.triu(np.ones((10, 10)))), "symmetric"),
        (SPLIT, js.MNormADMM(1.0, s=0.5), "s must be at least"),
        (lasso(), js.MNormADMM(1.0, delta=2.9), "delta must exceed"),
        (lasso(), js.LinearizedADMM(delta=2.9), "delta must be at least"),
        (js.EqualityConstrained(js.L1(1.0), A, b), js.InexactALM(), "strongly convex"),
        (js.EqualityConstrained(js.Quadratic(A.T @ A), A, b), js.InexactALM(), "strongly convex"),
    ],
)
def test_broken_conditions_are_refused(problem, method, message):
    with pytest.raises(ValueError, match=message):
        js.solve(problem, method)
    sol = jax.jit(js.solve)(problem, method)
    assert (sol.status, sol.steps) == (js.Status.INVALID_PARAMETER, 0)
