"""Sweeps, paths, history, progress and users' own classes."""

import re

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import P_X, gaussian, lasso, relative_kkt, soft

import jaxsplit as js
import jaxsplit.plot

A, b = gaussian(20, 45, 5)


def test_forty_thousand_tiny_problems():
    rng = np.random.default_rng(0)
    Q, bs = np.linalg.qr(rng.standard_normal((3, 3)))[0], rng.standard_normal((40_000, 3))
    for method in (None, js.GuardedADMM()):
        sol = jax.vmap(lambda b, method=method: js.solve(lasso(Q, b, 0.4), method))(bs)
        x = soft(bs @ Q, 0.4)
        assert sol.converged.all()
        assert_allclose(sol.x, x, atol=1e-6)
        assert_allclose(
            sol.objective, np.sum((x @ Q.T - bs) ** 2 / 2 + 0.4 * np.abs(x), 1), atol=1e-9
        )


def factorizations(fn, *args):
    """The LAPACK factorizations in the compiled program, with the shape of each."""
    text = jax.jit(fn).lower(*args).compile().as_text()
    assert not re.search(r"f64\[\d+,20,45\]", text), "A was copied for each lane"
    return re.findall(r'= \(f64(\[[\d,]+\]).*custom_call_target="lapack_d(potrf|syevd)', text)


def test_sweeps_factorize_once():
    def fit(rho, weight, A):
        return js.solve(lasso(A, b, weight), js.GuardedADMM(rho)).x

    values = jnp.linspace(0.1, 2, 16)
    over_rho, over_weight = jax.vmap(fit, (0, None, None)), jax.vmap(fit, (None, 0, None))
    assert factorizations(over_rho, values, 0.1, A) == [("[20,20]", "syevd")]
    assert factorizations(over_weight, 1.0, values, A) == [("[20,20]", "potrf")]


def test_nested_vmap_over_every_kind_of_leaf():
    def fit(rho, eta, eps, A):
        problem = js.Composite(js.LeastSquares(A, b), js.LogSum(0.02, eps))
        return js.solve(problem, js.GuardedADMM(rho, eta))

    rhos, etas, epsilons = jnp.array([2.0, 5]), jnp.array([0.9, 0.97]), jnp.array([0.5, 1, 2])
    matrices = jnp.stack([A, A[::-1]])
    grid = jax.vmap(
        jax.vmap(jax.vmap(fit, (0, 0, None, None)), (None, None, 0, None)), (None, None, None, 0)
    )
    sol = grid(rhos, etas, epsilons, matrices)
    assert sol.converged.shape == (2, 3, 2)
    assert len(np.unique(sol.steps)) > 1
    for i, j, k in np.ndindex(2, 3, 2):
        assert relative_kkt(matrices[i], b, js.LogSum(0.02, epsilons[j]), sol.x[i, j, k]) < 1e-7


def test_sweep_in_chunks(capsys):
    weights = np.linspace(0.1, 1, 7)
    xs = js.sweep(lambda w: js.solve(lasso(np.eye(2), [1, -0.5], w)).x, weights, chunk_size=3)
    assert_allclose(xs, soft(np.array([1, -0.5]), weights[:, None]), atol=1e-9)
    assert "7/7" in capsys.readouterr().err


def test_sweep_over_a_product():
    def fit(weight, data):
        return js.solve(js.SquaredDistance(data["y"]) + js.L1(weight)).x

    weights, ys = [0.1, 0.6, 2.0], np.array([[1, -0.5], [3, 0.2]])
    xs = js.sweep(fit, weights, {"y": ys}, product=True, chunk_size=4, progress=False)
    assert_allclose(xs, soft(ys, np.reshape(weights, (3, 1, 1))), atol=1e-9)


def test_path_over_another_parameter():
    values, model = [2.0, 1.0, 0.5], js.LogSum(0.02, 9.0) + js.LeastSquares(A, b)
    for eps, x in zip(values, js.path(model, values, parameter="eps").x, strict=True):
        assert relative_kkt(A, b, js.LogSum(0.02, eps), x) < 1e-7
    clipped = js.Composite(js.SquaredDistance([3, 0.7]), js.Box(0, 9))
    assert_allclose(js.path(clipped, values, parameter="upper").x, [[2, 0.7], [1, 0.7], [0.5, 0.5]])
    with pytest.raises(ValueError, match=r"choose among \['eps', 'weight'\]"):
        js.path(model, values, parameter="gamma")


def test_path_over_a_weight_that_is_not_the_last_terms():
    lasso_with_bound = js.LeastSquares(np.eye(2), [3, 1]) + js.L1(7.0) + js.Box(0, 2)
    xs = js.path(lasso_with_bound, [2.0, 0.5], parameter="weight").x
    assert_allclose(xs, [[1, 0], [2, 0.5]], atol=1e-9)


@pytest.mark.parametrize("method", [None, js.ADMM()])
def test_path(method):
    problem = lasso(A, b)
    assert_allclose(js.max_weight(problem), np.abs(b @ A).max())
    weights = js.max_weight(problem) * np.geomspace(1, 0.01, 12)
    sols = js.path(problem, weights, method)
    assert sols.x.any(axis=1).tolist() == [False] + [True] * 11
    assert all(relative_kkt(A, b, js.L1(w), x) < 1e-7 for w, x in zip(weights, sols.x, strict=True))
    repeated = js.path(problem, weights[np.repeat([3, 6, 9], 4)], method)
    assert (repeated.steps == 0).tolist() == [False, True, True, True] * 3
    assert "12 converged" in str(sols)
    assert len(js.plot.path(weights, sols).lines) == sols.x.any(axis=0).sum()
    plt.close()


def test_path_survives_a_bad_weight_and_is_differentiable():
    sols = jax.jit(js.path)(lasso(), jnp.array([1, np.nan, 0.5]))
    assert sols.converged.tolist() == [True, False, True]
    gradient = jax.grad(lambda w: js.path(lasso(), w).x.sum())(jnp.array([3.0, 0.5]))
    assert_allclose(gradient, [-0.5, -1])


@pytest.mark.parametrize("g", [js.LogSum(1.0, 0.05), js.MCP(1.0, 3.0), js.L0(1.0), js.GroupL1(1.0)])
def test_max_weight_is_where_the_solution_vanishes(g):
    problem = js.Composite(js.LeastSquares(A, b), g)
    sols = js.path(problem, js.max_weight(problem) * np.array([1.001, 0.99]))
    assert sols.x.any(axis=1).tolist() == [False, True]


def test_history_does_not_change_the_run():
    plain = js.solve(lasso(), js.ADMM())
    sol = js.solve(lasso(), js.ADMM(), history=True, max_steps=500)
    assert sol.steps == plain.steps
    assert sol.history["residual"][sol.steps - 1] == pytest.approx(sol.residual)
    assert np.isnan(sol.history["objective"]).tolist() == [k >= sol.steps for k in range(500)]
    assert len(js.plot.convergence(sol).lines[0].get_xdata()) == sol.steps
    plt.close()
    assert re.match(r"Solution: converged\n.*steps.*\n.*objective +1.375\n", str(sol))


def test_own_stopping_rule():
    sol = js.solve(lasso(), js.ADMM(1.0), stop=lambda problem, previous, state: state.count == 7)
    assert (sol.steps, sol.converged) == (7, True)
    loose = js.solve(lasso(), js.ADMM(1.0), stop=js.stopping.Boyd(rho=1.0))
    assert 1e-4 < np.abs(loose.x - P_X).max() < 0.1


def test_progress_shows_only_when_asked(capsys):
    sol = js.solve(lasso(), js.ADMM(), progress=True)
    jax.effects_barrier()
    assert re.search(rf"{sol.steps} steps.*residual {sol.residual:.1e}", capsys.readouterr().err)
    assert "callback" not in jax.jit(js.solve).lower(lasso(), js.ADMM()).as_text()
    gradients = jax.vmap(jax.grad(lambda w: js.solve(lasso(weight=w), progress=True).x[0]))
    assert_allclose(gradients(jnp.array([0.4, 0.5])), -1)
    jax.effects_barrier()


class NonnegativeL1(js.Function):
    weight: float

    def __call__(self, x):
        return self.weight * jnp.sum(x)

    def prox(self, v, step):
        return jnp.maximum(v - step * self.weight, 0)


class Doubling(js.Operator):
    in_shape = out_shape = (3,)

    def __call__(self, x):
        return 2 * x


class Ista(js.Method):
    step_size: float

    def step(self, problem, state):
        v = state.x - self.step_size * problem.f.gradient(state.x)
        x = problem.g.prox(v, self.step_size)
        return state.replace(x=x, y=x)


@pytest.mark.parametrize("method", [None, js.ADMM(), Ista(0.2)])
def test_users_classes_work_with_every_driver(method):
    def problem(weight):
        return js.Composite(js.LeastSquares(Doubling(), [3, -1, 1]), NonnegativeL1(weight))

    assert_allclose(
        js.path(problem(1.0), [4, 1], method).x, [[0.5, 0, 0], [1.25, 0, 0.25]], atol=1e-6
    )
    for driver in (lambda p: js.solve(p, method), lambda p: js.unroll(p, method, 60)):
        jacobian = jax.jacrev(lambda w, driver=driver: driver(problem(w)).x)(1.0)
        assert_allclose(jacobian, [-0.25, 0, -0.25], atol=1e-6)


def test_dataset_follows_its_recipe():
    A, b, truth = js.datasets.sparse_recovery(jax.random.key(0), m=300, n=50, nonzeros=7)
    assert_allclose(np.linalg.norm(A, axis=0), 1)
    assert np.count_nonzero(truth) == 7
    assert 0.008 < np.std(b - A @ truth) < 0.012
