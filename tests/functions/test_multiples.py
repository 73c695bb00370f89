"""Multiples of terms, and infinite weights."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import BY_PROX
from numpy.testing import assert_allclose
from reference import gaussian, soft

import jaxsplit as js

V = np.random.default_rng(0).standard_normal((3, 3)) * 2
A, B = gaussian(30, 6, 2)[:2]
WITH_PROX = {name: make(1.0, 1.0) for name, make in BY_PROX.items() if name != "Hinge"} | {
    "L0": js.L0(0.3),
    "Hinge": js.Hinge().of(b=V.T),
    "Quadratic": js.Quadratic(V @ V.T, V),
    "Denoiser": js.Denoiser(lambda v, step: v / (1 + step)),
}


@pytest.mark.parametrize("h", WITH_PROX.values(), ids=WITH_PROX.keys())
def test_a_multiple_has_that_value_and_a_longer_prox(h):
    @jax.jit
    def both(h, multiple):
        x = h.prox(V, 1.5)
        return (3 * h(x), x), (multiple(x), multiple.prox(V, 0.5))

    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-12), *both(h, np.float64(3) * h))


def test_a_multiple_of_a_sum_keeps_its_classes_and_so_its_method():
    model = (js.LeastSquares(A, B) + js.L1(2.0)) / 4
    assert js.explain(model) == js.explain(js.LeastSquares(A, B, 0.25) + js.L1(0.5))
    x = np.ones(6)
    assert_allclose((-2 * js.Smooth(jnp.vdot, x) + js.Logistic(A, np.sign(B)) * 0)(x), -12)


def test_a_factor_is_mapped_differentiated_and_checked_under_a_trace():
    def first(factor):
        sol = js.solve(js.SquaredDistance([3, 4]) + factor * js.SCAD(2.0, 3.7))
        return jnp.sum(sol.x[:1]), sol.status

    (x, status), slope = jax.jit(jax.vmap(jax.value_and_grad(first, has_aux=True)))(
        jnp.array([0.75, -1.0])
    )
    assert_allclose([x[0], slope[0]], [1.5, -2])
    assert status.tolist() == [js.Status.CONVERGED, js.Status.INVALID_PARAMETER]


WEIGHTS = np.array([np.inf, 1, 1, 0, np.inf, 2])
KEPT = np.isfinite(WEIGHTS)
PENALTIES = {
    "L1": lambda w, kept: js.L1(w),
    "MCP": lambda w, kept: js.MCP(w, 30.0),
    "groups": lambda w, kept: js.GroupL1(w, groups=np.arange(6)[kept]),
}


@pytest.mark.parametrize(
    ("name", "method"),
    [*((name, None) for name in PENALTIES), ("L1", js.InteriorPoint()), ("L1", js.ADMM())],
)
def test_an_infinite_weight_is_as_if_its_column_were_left_out(name, method):
    def fit(factor, kept):
        penalty = factor * PENALTIES[name](WEIGHTS[kept], kept)
        sol = js.solve(js.LeastSquares(A[:, kept], B) + penalty, method)
        return jnp.sum(sol.x**2), (sol.x, sol.objective)

    with jax.enable_x64(False):
        (_, (x, objective)), slope = jax.value_and_grad(fit, has_aux=True)(0.1, slice(None))
        (_, fewer), expected = jax.value_and_grad(fit, has_aux=True)(0.1, KEPT)
    assert not x[~KEPT].any()
    assert_allclose([*x[KEPT], objective, slope], [*fewer[0], fewer[1], expected], atol=2e-4)


def test_a_path_keeps_infinite_weights():
    center = np.array([3.0, 4, -1, 5, 9, 2])
    model = js.SquaredDistance(center) + js.L1(WEIGHTS)
    assert_allclose(js.max_weight(model), 4)
    expected = [KEPT * soft(center, np.where(KEPT, WEIGHTS, 0) * w) for w in (2, 0)]
    assert_allclose(js.path(model, [2, 0]).x, expected, atol=1e-6)
    assert (js.L1(WEIGHTS)(KEPT), js.L1(WEIGHTS)(center)) == (4, np.inf)
