"""Unrolled solvers: what changes from step to step, and the derivative of the steps taken."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import central_difference, gaussian, lasso, soft
from roster import ROSTER, B

import jaxsplit as js
from jaxsplit.drivers import run

A, b = gaussian(20, 45, 5)
RNG = np.random.default_rng(0)
RHOS, WEIGHTS = RNG.uniform(0.3, 3, 11), RNG.uniform(0.01, 0.1, 11)


def admm(prox, rhos, values, b=b, A=A):
    """The iterates of the loop that a user would write."""
    z = u = jnp.zeros(45)
    iterates = []
    for index, rho in enumerate(rhos):
        x = jnp.linalg.solve(A.T @ A + rho * np.eye(45), A.T @ b + rho * z - u)
        z = prox(x + u / rho, 1 / rho, jax.tree.map(lambda v, k=index: v[k], values))
        u = u + rho * (x - z)
        iterates.append(z)
    return jnp.stack(iterates)


def shrink(v, step, weight):
    return jnp.sign(v) * jnp.maximum(jnp.abs(v) - step * weight, 0)


def assert_same_with_gradients(ours, theirs, *args):
    def pair(fn):
        return jax.jit(jax.value_and_grad(lambda args: jnp.sum(jnp.sin(fn(*args)))))(args)

    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-7, 1e-9), pair(ours), pair(theirs))


@pytest.mark.parametrize("checkpoint", [False, True])
def test_parameters_by_name(checkpoint):
    def unrolled(rhos, weights, b, A):
        options = {"per_step": {"rho": rhos, "weight": weights}, "checkpoint": checkpoint}
        return js.unroll(lasso(A, b), js.ADMM(), 11, iterates=True, **options).history["x"]

    assert_same_with_gradients(unrolled, lambda *args: admm(shrink, *args), RHOS, WEIGHTS, b, A)


def test_a_name_reaches_a_weight_beside_a_box_and_the_given_model_is_tested():
    model = js.L1(0.5) + js.LeastSquares(A, b) + js.Box(-0.1, 0.2)
    per_step = {"rho": RHOS.tolist(), "weight": tuple(WEIGHTS)}
    sol = js.unroll(model, js.ADMM(), 11, per_step=per_step, history=True)
    x = admm(lambda *args: jnp.clip(shrink(*args), -0.1, 0.2), RHOS, WEIGHTS)[-1]
    assert_allclose(sol.x, x, atol=1e-10)
    assert_allclose(sol.history["rho"], RHOS)
    assert_allclose([sol.objective, sol.history["objective"][-1]], model(x))


def test_a_name_reaches_a_weight_behind_a_wavelet():
    W, y = js.Wavelet((8, 8), "haar"), RNG.standard_normal((8, 8))
    model = js.SquaredDistance(y) + js.L1(9.0).of(W)
    sol = js.unroll(model, js.ProxGradient(1.0), 2, per_step={"weight": [2.0, 0.5]})
    assert_allclose(sol.x, W.adjoint(soft(np.asarray(W(y)), 0.5)), atol=1e-10)


@pytest.mark.optimised
def test_a_network_in_each_layer():
    keys, bs = jax.random.split(jax.random.key(0), 5), np.stack([b, -2 * b])
    networks = eqx.filter_vmap(lambda key: eqx.nn.MLP(45, 45, 8, 1, jnp.tanh, key=key))(keys)
    arrays, rest = eqx.partition(networks, eqx.is_array)

    def denoise(v, step, network):
        return v + step * network(v)

    def layers(rhos, arrays, b):
        def layer(p):
            return js.LeastSquares(A, b) + js.Denoiser(denoise, p["network"])

        per_step = {"rho": rhos, "network": eqx.combine(arrays, rest)}
        options = {"per_step": per_step, "iterates": True, "checkpoint": True}
        return js.unroll(layer, lambda p: js.ADMM(p["rho"]), 5, **options).history["x"]

    def by_hand(rhos, arrays, b):
        return admm(lambda v, t, own: denoise(v, t, eqx.combine(own, rest)), rhos, arrays, b)

    def mapped(fn):
        gradient = jax.grad(lambda *args: jnp.sum(fn(*args) ** 2), (0, 1))
        return jax.jit(jax.vmap(gradient, (None, None, 0)))(RHOS[:5], arrays, bs)

    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-7, 1e-9), mapped(layers), mapped(by_hand))


def test_an_operator_in_each_layer():
    filters, y = RNG.standard_normal((4, 3, 6)), RNG.standard_normal(6)

    def layers(filters):
        def layer(K):
            return js.Composite(js.SquaredDistance(y), js.L1(0.3), K)

        return js.unroll(layer, js.ADMM(2.0), 4, per_step=filters).x

    def by_hand(filters):
        z = u = jnp.zeros(3)
        for K in filters:
            x = jnp.linalg.solve(np.eye(6) + 2 * K.T @ K, y + K.T @ (2 * z - u))
            z = shrink(K @ x + u / 2, 0.5, 0.3)
            u = u + 2 * (K @ x - z)
        return x

    assert_same_with_gradients(layers, by_hand, filters)


FIRST_ORDER = {k: v for k, v in ROSTER.items() if k not in ("WorkingSet", "InteriorPoint")}
FIRST_ORDER["InexactALM"] = js.InexactALM(accuracy=3.0, decay=2.0), ROSTER["InexactALM"][1]
FIRST_ORDER["InexactALM-smooth"] = (
    js.InexactALM(accuracy=3.0, sigma=1.0),
    lambda w, b: js.EqualityConstrained(
        js.Smooth(lambda x: jnp.sum(x**2 / 2 + 9 * w * jnp.logaddexp(x, 0))), gaussian(8, 12)[0], b
    ),
)
FIRST_ORDER["default"] = None, ROSTER["InteriorPoint"][1]


@pytest.mark.parametrize(("method", "make"), FIRST_ORDER.values(), ids=FIRST_ORDER.keys())
def test_every_first_order_method_takes_a_problem_for_each_step(method, make):
    def loss(theta):
        options = {"per_step": theta, "iterates": True, "checkpoint": True}
        sol = js.unroll(lambda p: make(p[0], B + p[1]), method, 4, **options)
        return jnp.sum(jnp.sin(sol.history["x"]))

    theta, direction = np.random.default_rng(1).uniform(0.05, 0.2, (2, 4, 2))
    lanes = np.stack([theta, theta + 1e-6 * direction, theta - 1e-6 * direction])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(loss)))(lanes)
    assert np.all(gradients[0] != 0, 1).any()
    assert_allclose(np.sum(gradients[0] * direction), (values[1] - values[2]) / 2e-6, rtol=1e-5)


def test_the_default_step_size_has_its_true_derivative():
    A, b = gaussian(100, 150, 5)
    direction = np.random.default_rng(0).standard_normal(A.shape) / 10

    @jax.jit
    def loss(A):
        return jnp.sum(js.unroll(lasso(A, b, 0.01), None, 2).x ** 2)

    expected = central_difference(loss, A, direction)
    assert_allclose(np.sum(jax.grad(loss)(A) * direction), expected, rtol=1e-6)


def test_what_does_not_change_is_set_up_once_and_an_unused_test_is_not_traced(monkeypatch):
    def layers(rhos):
        def layer(rho):
            return js.LeastSquares(A, b) + js.L1(0.1 * rho)

        return js.unroll(layer, lambda rho: js.GuardedADMM(rho), 11, per_step=rhos)

    tests, build = [], run.convergence_test
    monkeypatch.setattr(run, "convergence_test", lambda *a: tests.append(a) or build(*a))
    text = jax.jit(jax.grad(lambda rhos: layers(rhos).x.sum())).lower(RHOS).as_text()
    assert re.findall(r"lapack_d(\w+)_ffi.*: \(tensor<(\w+)xf64>", text) == [("syevd", "20x20")]
    assert not tests
    statuses = jax.jit(jax.vmap(lambda rhos: layers(rhos).status))(np.stack([RHOS, -RHOS]))
    assert statuses.tolist() == [js.Status.STEP_LIMIT, js.Status.INVALID_PARAMETER]


def test_iterates_of_a_pytree_of_unknowns():
    f = js.Smooth(lambda p: jnp.sum((p["a"] - 1) ** 2) / 2 + (p["b"] + 2) ** 2 / 2)
    start = {"a": jnp.zeros(2), "b": 0.0}
    history = js.unroll(f, js.ProxGradient(0.5), 2, start=start, iterates=True).history
    assert_allclose(history["x"]["a"], [[0.5, 0.5], [0.75, 0.75]])
    assert_allclose(history["x"]["b"], [-1, -1.5])


@pytest.mark.parametrize(
    ("method", "model"),
    [
        (js.WorkingSet(), lambda w: js.Logistic(A, np.sign(b)) + js.L1(w)),
        (js.InteriorPoint(), lambda w: js.SquaredDistance(b) + js.GroupL1(w).of(A.T)),
    ],
    ids=["WorkingSet", "InteriorPoint"],
)
def test_steps_without_a_true_derivative_refuse_one(method, model):
    with pytest.raises(TypeError, match="differentiate solve"):
        jax.grad(lambda w: js.unroll(model(w), method, 2).x.sum())(0.1)
    with pytest.raises(TypeError, match="from step to step"):
        js.unroll(model, method, 2, per_step=[0.1, 0.2])


@pytest.mark.parametrize(
    ("per_step", "error", "message"),
    [
        (None, TypeError, "needs per_step"),
        ({"w": np.ones(3)}, ValueError, r"per_step\['w'\] has shape \(3,\)"),
        ({"w": [0.1, -0.1]}, ValueError, "L1: weight must be"),
    ],
)
def test_bad_values_for_the_steps_are_named(per_step, error, message):
    with pytest.raises(error, match=message):
        js.unroll(lambda p: lasso(weight=p["w"]), js.ADMM(), 2, per_step=per_step)
