"""Small inputs with known answers, for the default and each method that applies."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from reference import P_A, P_B, P_X, gaussian, lasso, relative_kkt
from roster import LASSO_METHODS, SPLITTING_METHODS, each

import jaxsplit as js

quiet = pytest.mark.filterwarnings("ignore::jaxsplit.ConvergenceWarning")
EQUALITY_METHODS = {"default": None, "ALM": js.ALM(), "InexactALM": js.InexactALM()}


@each(LASSO_METHODS)
class TestSmallLasso:
    def test_scale(self, method):
        plain, scaled = (
            js.solve(lasso(), method),
            js.solve(lasso(b=P_B * 1e-6, weight=5e-7), method),
        )
        assert scaled.converged
        assert scaled.steps == plain.steps
        assert_allclose(scaled.x * 1e6, P_X, atol=1e-6)
        assert_allclose(plain.objective, 1.375, rtol=1e-10)

    def test_trivial_solution(self, method):
        for problem in (lasso(b=[0, 0]), lasso(weight=5)):
            sol = js.solve(problem, method)
            assert sol.converged
            assert not sol.x.any()

    def test_honest_report(self, method):
        with pytest.warns(js.ConvergenceWarning, match="max_steps"):
            sol = js.solve(lasso(), method, max_steps=3)
        assert (sol.status, sol.steps) == (js.Status.STEP_LIMIT, 3)
        assert_allclose(
            sol.objective, np.sum((P_A @ sol.x - P_B) ** 2) / 2 + np.abs(sol.x).sum() / 2
        )

    def test_input_types(self, method):
        for A, b in ((P_A.astype(int), P_B.astype(int)), (P_A.tolist(), [3, 1])):
            assert_allclose(js.solve(lasso(A, b), method).x, P_X, atol=1e-6)

    def test_one_compilation(self, method, compilations):
        js.solve(lasso(), method)
        problems = [lasso(P_A * k, P_B + k, [k, k / 3, np.float32(k)][k % 3]) for k in range(1, 11)]
        compilations.clear()
        assert len({float(js.solve(problem, method).objective) for problem in problems}) == 10
        assert not compilations

    def test_program_size(self, method):
        def size(m):
            text = jax.jit(js.solve).lower(lasso(*gaussian(m, 3 * m)), method).as_text()
            # jax 0.10 writes out constant vectors, at 16 digits an entry. Larger ones still count.
            return len(re.sub(rf'"0x[0-9A-F]{{1,{16 * 3 * m}}}"', "", text))

        assert size(800) < 1.1 * size(200)

    def test_precision(self, method):
        problem = lasso(P_A.astype("f4"), P_B.astype("f4"))
        sol = js.solve(problem, method, tol=1e-5)
        assert sol.converged
        assert sol.x.dtype == np.float32
        assert_allclose(sol.x, P_X, atol=2e-4)
        with pytest.warns(js.ConvergenceWarning, match="float64"):
            sol = js.solve(problem, method, tol=1e-12, max_steps=2000)
        assert not sol.converged
        assert_allclose(sol.x, P_X, atol=2e-4)

    def test_unpenalised_entry(self, method):
        assert_allclose(js.solve(lasso(weight=[0, 1, 1]), method).x, [3, 0, 0], atol=1e-6)
        # At half those weights every point from (3, 0.5, 0) to (2.5, 0, 0.5) is optimal.
        sol = js.solve(lasso(weight=[0, 0.5, 0.5]), method)
        assert_allclose(P_A @ sol.x, P_A @ [3, 0.5, 0], atol=1e-6)
        assert_allclose(sol.objective, 0.375)

    def test_warm_start(self, method):
        assert js.solve(lasso(), method, start=js.solve(lasso(), method)).steps == 0

    def test_batch_with_bad_lanes(self, method):
        weights = jnp.array([0.5, 1, 3, 5, np.nan, -1, 0.5])
        bs = jnp.array([P_B] * 6 + [[3, np.nan]])
        sol = jax.vmap(lambda w, b: js.solve(lasso(b=b, weight=w), method))(weights, bs)
        assert_allclose(sol.x[:4], [P_X, [1, 0, 1], [0, 0, 0.5], [0, 0, 0]], atol=1e-6)
        failures = [js.Status.INVALID_PARAMETER] * 2 + [js.Status.NON_FINITE]
        assert sol.status.tolist() == [js.Status.CONVERGED] * 4 + failures
        assert not sol.steps[4:].any()

    def test_derivatives(self, method):
        def x(weight, b=P_B):
            return js.solve(lasso(b=b, weight=weight), method).x

        def half_norm(weight):
            return jnp.sum(x(weight) ** 2) / 2

        transforms = jax.grad, jax.jacfwd, jax.hessian
        found = jax.jit(
            lambda w, b: (*jax.jacrev(x, (0, 1))(w, b), [t(half_norm)(w) for t in transforms])
        )
        by_weight, by_b, scalars = found(0.5, P_B)
        assert_allclose(by_weight, [-1, 0, 0], atol=1e-6)
        assert_allclose(by_b, [[1, -1], [0, 0], [0, 1]], atol=1e-6)
        assert_allclose(scalars, [-1.5, -1.5, 1], atol=1e-5)

    def test_sparse(self, method):
        A = 2 * scipy.sparse.identity(100_000)
        assert_allclose(js.solve(lasso(A, np.ones(100_000), 1.0), method).x, 0.25, atol=1e-6)

    def test_optimum_of_a_random_lasso(self, method):
        A, b = gaussian(30, 50, 8)
        sol = js.solve(lasso(A, b, 0.03), method)
        assert relative_kkt(A, b, js.L1(0.03), sol.x) < 1e-7

    @quiet
    def test_lost_factorization(self, method):
        problem = lasso(np.full((2, 2), 1e4, "f4"), np.full(2, 1e4, "f4"), 2e7)
        sol = js.solve(problem, method.replace(rho=1.0) if hasattr(method, "rho") else method)
        assert sol.converged or hasattr(method, "rho")
        assert not sol.converged or (sol.x.min() >= 0 and abs(sol.x.sum() - 0.9) < 1e-4)


def test_non_finite_data_names_its_argument():
    with pytest.raises(ValueError, match=r"\bb must be finite"):
        js.solve(lasso(b=[3, np.nan]))


def test_proxes():
    assert_allclose(js.LogSum(1, 0.1).prox([2.0, 3.0], 1), [0, 2.634272], atol=1e-6)
    assert_allclose(js.MCP(1, 3).prox([0.5, 2, 4], 1), [0, 1.5, 4])
    assert_allclose(js.MCP(1, 3).prox([3.2, 3.6], 4), [0, 3.6])
    assert_allclose(js.L1(1).prox(3 + 4j, 1), 2.4 + 3.2j)


@each(SPLITTING_METHODS)
@pytest.mark.parametrize(("periodic", "edge"), [(False, 0.125), (True, 0.25)])
def test_axes_and_boundary(method, periodic, edge):
    rows = np.array([[0.0, 0, 1, 1], [5, 5, 5, 5]])
    K = js.FiniteDifference(rows.shape, axes=-1, periodic=periodic)
    sol = js.solve(js.Composite(js.SquaredDistance(rows), js.L1(0.25), K), method)
    assert_allclose(sol.x, [[edge, edge, 1 - edge, 1 - edge], rows[1]], atol=1e-5)


@each(SPLITTING_METHODS)
def test_derivative_at_a_kink(method):
    def denoised(driver, image, weight):
        K = js.FiniteDifference(image.shape)
        x = driver(js.Composite(js.SquaredDistance(image), js.GroupL1(weight, 0), K)).x
        return jnp.sum(x**2) / 2, x

    image = jnp.full((4, 5), 2.0, "f4")
    for driver in (lambda p: js.solve(p, method), lambda p: js.unroll(p, method, 200)):
        (by_image, by_weight), x = jax.grad(denoised, (1, 2), has_aux=True)(driver, image, 0.3)
        assert_allclose(x, image, atol=1e-3)
        assert_allclose(by_image, image, atol=1e-2)
        assert_allclose(by_weight, 0, atol=1e-2)


@each(EQUALITY_METHODS)
def test_multiplier(method):
    problem = js.EqualityConstrained(js.Quadratic([[4, 1], [1, 2]], [0, 0]), [[1, 1]], [1])
    sol = js.solve(problem, method)
    assert_allclose(sol.x, [0.25, 0.75], atol=1e-6)
    assert_allclose(sol.dual, [-1.75], atol=1e-6)


@each(EQUALITY_METHODS)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_infeasible(method, dtype):
    f = js.ElasticNet(1.0, 1.0) if isinstance(method, js.InexactALM) else js.L1(1.0)
    problem = js.EqualityConstrained(f, np.ones((2, 2), dtype), np.array([1, 1.001], dtype))
    with pytest.warns(js.ConvergenceWarning, match="feasible"):
        assert not js.solve(problem, method).converged
