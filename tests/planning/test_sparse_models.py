"""Models that a sparse factor solves, against SciPy and their optimality conditions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from reference import central_difference

import jaxsplit as js
from benchmarks import programs
from jaxsplit.core.pytree import nodes
from jaxsplit.drivers.request import checked
from jaxsplit.linear.sparse.layout import Layout
from jaxsplit.subproblem.factorized import Factorized

RNG = np.random.default_rng(0)


def layout_of(model, method=None):
    return checked(model, method, None, None).plan.problem.layout


def test_transport_written_with_a_function_in_float32():
    cost, totals = RNG.random((70, 70)), np.tile(RNG.integers(1, 9, 70), 2)
    sums = js.MatrixFree(lambda x: jnp.append(x.sum(1), x.sum(0)), cost.shape)
    model = (
        js.Linear(np.float32(cost)) + js.Equal().of(sums, np.float32(totals)) + js.Box(0, np.inf)
    )
    rows = np.r_[np.kron(np.eye(70), np.ones(70)), np.tile(np.eye(70), 70)]
    sol, best = js.solve(model), scipy.optimize.linprog(cost.ravel(), A_eq=rows, b_eq=totals)
    assert layout_of(model) is not None and sol.x.dtype == np.float32
    assert_allclose(sol.objective, best.fun, rtol=1e-4)
    assert_allclose(rows @ sol.x.ravel(), totals, rtol=1e-4)


@pytest.mark.optimised
def test_lanes_of_control_programs_with_their_gradients():
    P, q, A, lower, upper = programs.control(horizon=20)
    values, direction = A.tocoo(), RNG.standard_normal(A.nnz)
    indices = jnp.asarray(np.c_[values.row, values.col])

    def loss(entries, scale):
        K = BCOO((entries, indices), shape=A.shape)
        model = js.Composite(js.Quadratic(P, q), js.Box(scale * lower, scale * upper), K)
        assert layout_of(model) is not None
        sol = js.solve(model, tol=1e-10)
        return jnp.sum(jnp.sin(sol.x)), (sol.x, sol.dual)

    lanes = jax.jit(jax.vmap(jax.value_and_grad(loss, has_aux=True), (None, 0)))
    scales = np.array([1.0, 3.0])
    (_, (x, dual)), gradients = lanes(values.data, scales)
    assert_allclose(x @ P.toarray() + q, -dual @ A.toarray(), atol=1e-7)
    slope = central_difference(lambda entries: lanes(entries, scales)[0][0], values.data, direction)
    assert_allclose(gradients @ direction, slope, rtol=1e-4)


def test_a_layout_is_remembered_for_its_pattern_alone():
    def model(seed, scale):
        K = scale * scipy.sparse.random_array((300, 200), density=0.01, rng=seed)
        return js.Linear(np.ones(200)) + js.L1(1.0).of(K)

    first = layout_of(model(0, 1.0))
    assert isinstance(first, Layout) and layout_of(model(0, 2.0)) is first
    assert not np.array_equal(layout_of(model(1, 1.0)).rows, first.rows)


@pytest.mark.optimised
def test_admm_takes_its_x_step_by_a_factor_that_follows_rho():
    scales = scipy.sparse.diags_array(10 ** RNG.uniform(-2, 2, 90))
    A = scales @ scipy.sparse.random_array((90, 60), density=0.05, rng=0)
    K, b = scipy.sparse.random_array((80, 60), density=0.05, rng=1), RNG.standard_normal(90)

    def solved(weight):
        return js.solve(js.LeastSquares(A, b) + js.L2Norm(weight).of(K), js.ADMM(), tol=1e-9)

    weights = np.array([0.1, 1.0])
    sols = jax.vmap(solved)(weights)
    assert sols.converged.all() and np.all(sols.state.inner_steps <= 3 * sols.steps)
    for x, weight in zip(np.asarray(sols.x), weights, strict=True):
        assert_allclose(
            A.T @ (b - A @ x), weight * K.T @ (K @ x) / np.linalg.norm(K @ x), atol=1e-5
        )


@pytest.mark.parametrize("g", [js.KL(np.ones(300)), js.Smooth(jnp.sum), js.L1(1.0)])
def test_admm_takes_only_a_factor_that_was_laid_out_for_its_step(g):
    K = scipy.sparse.random_array((150, 200), density=0.01, rng=0)
    problem = js.Composite(js.SquaredDistance(np.ones(200)), g, js.Stack([K, 2 * K]))
    plan = checked(problem, js.ADMM(), None, None).plan
    state = jax.eval_shape(js.ADMM().init, plan.problem)
    has_factor = any(isinstance(node, Factorized) for node in nodes(state.setup))
    assert has_factor == (not g.smooth)


def test_a_traced_pattern_falls_back_and_says_why(caplog):
    K = BCOO.from_scipy_sparse(scipy.sparse.eye_array(9000) - scipy.sparse.eye_array(9000, k=3))

    def model(K):
        return js.Linear(np.ones(9000)) + js.Box(0, 1).of(K)

    plans = [js.explain(model(K))]
    jax.eval_shape(lambda K: plans.append(js.explain(model(K))), K)
    assert ["InteriorPoint" in plan for plan in plans] == [True, False]
    assert "pass only its values" in caplog.text
    with pytest.raises(ValueError, match="not traced"):
        jax.eval_shape(lambda K: js.solve(model(K), js.InteriorPoint()), K)
