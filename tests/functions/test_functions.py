import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

import jaxsplit as js

PENALTIES = {
    "L1": lambda w, s: js.L1(w),
    "L0": lambda w, s: js.L0(w),
    "ElasticNet": js.ElasticNet,
    "LogSum": js.LogSum,
    "MCP": js.MCP,
    "SCAD": lambda w, s: js.SCAD(w, 1 + s),
}


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("make", PENALTIES.values(), ids=PENALTIES.keys())
def test_prox_is_the_global_minimiser(make, bounded):
    rng = np.random.default_rng(0)
    for _ in range(40):
        weight, shape, step = 10 ** rng.uniform(-1.5, 0.8, 3)
        g, v, grid = make(weight, shape), rng.uniform(-5, 5, 25), np.linspace(-6, 6, 12_001)
        if bounded:
            g = js.Bounded(g, *np.sort(rng.uniform(-3, 3, 2)))
            grid = np.append(grid, [g.lower, g.upper])
        grid = np.append(grid, 0.0)[:, None]
        x = np.asarray(g.prox(v, step))
        lowest = np.min((grid - v) ** 2 / 2 + step * reference.value(g, grid), axis=0)
        assert np.all((x - v) ** 2 / 2 + step * reference.value(g, x) <= lowest + 1e-10)
        assert_allclose(g(x), reference.value(g, x).sum(), atol=1e-10)


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8"])
def test_derivatives_are_finite_at_zeros_and_in_unselected_branches(dtype):
    functions = [make(1.0, 0.5) for make in PENALTIES.values()]
    functions += [js.GroupL1(1.0, 0), js.L2Ball(1.0), js.Nuclear(1.0), js.MCP(1.0, 1.0)]

    def total(h, v, step):
        x = h.prox(v, step)
        return jnp.sum(x.real) + h(x)

    for v in (np.zeros((2, 3)), [[0, 0.1, 1.5], [0, -3, 1]]):
        gradients = jax.jit(lambda v: [jax.grad(total, (0, 1, 2))(h, v, 1.0) for h in functions])
        assert all(
            np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients(jnp.array(v, dtype)))
        )


@pytest.mark.parametrize("shape", [(4, 3), (3, 5)])
@pytest.mark.parametrize("phase", [0, 1j])
def test_nuclear_prox_and_its_derivative(shape, phase):
    rng = np.random.default_rng(0)
    v, dv = rng.standard_normal((2, *shape)) + phase * rng.standard_normal((2, *shape))

    def expected(t):
        U, s, Vh = np.linalg.svd(v + t * dv, full_matrices=False)
        return U * np.maximum(s - 1.3 - t, 0) @ Vh

    found, tangent = jax.jvp(lambda t: js.Nuclear(1.3 + t).prox(v + t * dv, 1.0), (0.0,), (1.0,))
    assert_allclose(found, expected(0), atol=1e-12)
    assert_allclose(tangent, reference.central_difference(expected, 0), atol=1e-7)


def test_group_and_ball_proxes():
    v = np.array([[3.0, 0.3], [4.0, 0.4]])
    assert_allclose(js.GroupL1(1.0, axis=0).prox(v, 1), [[2.4, 0], [3.2, 0]])
    assert_allclose(js.GroupL1([0.0, 1.0], axis=1).prox(v.T, 0.25), [[3, 4], [0.15, 0.2]])
    assert_allclose(js.L2Ball(1.0).prox(v[:, 0], 7), [0.6, 0.8])
    assert (js.L2Ball(1.0)(v[:, 1]), js.L2Ball(1.0)(v[:, 0])) == (0, np.inf)


@pytest.mark.parametrize("shape", [(4, 7), (7, 4)])
def test_quadratic_proxes_solve_their_normal_equations(shape):
    A, b = reference.gaussian(*shape)
    v = np.arange(shape[1])
    expected = np.linalg.solve(np.eye(len(v)) + 0.6 * A.T @ A, v + 0.6 * A.T @ b)
    free = js.MatrixFree(lambda x: A @ x, len(v))
    skew = np.triu(np.ones((len(v), len(v))), 1)
    quadratic = js.Quadratic(2 * A.T @ A + skew - skew.T, -2 * A.T @ b)
    for f in (js.LeastSquares(A, b, 2.0), js.LeastSquares(free, b, 2.0), quadratic):
        assert_allclose(f.prox(v, 0.3), expected, atol=1e-6)
        assert_allclose(f.gradient(v * 1.0), 2 * A.T @ (A @ v - b), atol=1e-12)


@pytest.mark.parametrize("method", [None, js.ADMM(), js.ProxGradient()])
def test_row_weights_are_scaled_rows(method):
    A, b = reference.gaussian(20, 45, 5)
    weights = np.arange(20) % 4 / 2
    f, g = js.LeastSquares(A, b, weights), js.L1(0.05)
    A, b = np.sqrt(weights)[:, None] * A, np.sqrt(weights) * b
    assert reference.relative_kkt(A, b, g, js.solve(js.Composite(f, g), method).x) < 1e-7
    assert_allclose(f.prox(np.zeros(45), 0.5), np.linalg.solve(A.T @ A + 2 * np.eye(45), b @ A))


def test_logistic_does_not_overflow():
    f = js.Logistic([[1.0], [1.0]], [1, -1])
    assert_allclose(f(jnp.array([1e4])), 1e4)
    assert_allclose(f.gradient(jnp.array([1e4])), [1])


def test_traced_labels_mean_what_concrete_ones_do():
    @jax.jit
    def solved(weight, labels):
        return js.solve(js.SquaredDistance([3, 4, 6, 8]) + js.GroupL1(weight, groups=labels))

    weights = np.array([1.0, 2])
    for labels in ([1, 1, 2, 2], [0, 0, 1, 1], [-5, -5, 90, 90]):
        assert_allclose(solved(weights, np.array(labels)).x, [2.4, 3.2, 4.8, 6.4], atol=1e-6)
    assert solved(weights, np.array([0, 0, 1, 2])).status == js.Status.INVALID_PARAMETER
    value = jax.jit(lambda labels: js.GroupL1(2.0, groups=labels)([3, 4, 6, 8]))
    assert_allclose(value(np.array([70, 70, -9, -9])), 30)


def test_a_row_of_counts_without_weight_has_a_derivative_and_never_overflows():
    def x(weight):
        return js.solve(js.Poisson(np.ones((2, 1)), [2, 5], [1, weight])).x[0]

    assert_allclose(jax.grad(x)(0.0), 1.5, rtol=1e-6)
    assert js.Poisson([[1.0], [1e9]], [2, 5], [1, 0])(np.ones(1)) == pytest.approx(np.e - 2)


def test_the_rounding_of_an_intercepts_sum_does_not_drown_a_nearly_certain_class():
    f = js.Multinomial(np.ones((2, 1)), [0, 0], classes=3)
    centred, x = f.replace(centring=np.ones((1, 1))), np.array([[20.3, -10.1, -10.2 + 4e-15]])
    others = 2 * np.exp(x[0, 1:] - x[0, 0])
    assert x.sum() != 0
    assert_allclose(centred.gradient(x)[0], [-others.sum(), *others], rtol=1e-10)
    assert_allclose(jax.jvp(centred.gradient, (x,), (np.ones((1, 3)),))[1], 1)
