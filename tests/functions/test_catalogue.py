"""The contract of every convex function: value and prox against CVXPY, derivatives, float32."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose
from reference import central_difference, gaussian

import jaxsplit as js

rng = np.random.default_rng(0)
W, C = rng.uniform(0.5, 2, (2, 3, 3))
FALLING, LABELS, COUNTS = (
    np.linspace(2, 0, 9),
    np.array([[7, 7, 2], [2, 2, 9], [9, 7, 2]]),
    np.floor(2 * C) - 1,
)


def weighted(terms):
    return cp.sum(cp.multiply(W, terms))


# Each with its value in CVXPY, or its constraints.
CATALOGUE = {
    "Huber": (js.Huber(0.7, W), lambda x: weighted(cp.huber(x, 0.7)) / 2),
    "Pinball": (js.Pinball(0.8, W), lambda x: weighted(cp.maximum(0.2 * x, -0.8 * x))),
    "Hinge": (js.Hinge(W), lambda x: weighted(cp.pos(1 - x))),
    "KL": (js.KL(COUNTS, W), lambda x: weighted(x - cp.multiply(COUNTS, cp.log(x + 1e-300)))),
    "Linear": (js.Linear(C), lambda x: cp.sum(cp.multiply(C, x))),
    "Equal": (js.Equal(C), lambda x: [x == C]),
    "Simplex": (js.Simplex(2.0), lambda x: [x >= 0, cp.sum(x) == 2]),
    "Simplex on an axis": (js.Simplex(C[0], axis=0), lambda x: [x >= 0, cp.sum(x, 0) == C[0]]),
    "L1Ball": (js.L1Ball(2.0), lambda x: [cp.sum(cp.abs(x)) <= 2]),
    "L2Ball on an axis": (js.L2Ball(C[0], axis=1), lambda x: [cp.norm(x, 2, 1) <= C[0]]),
    "GroupPenalty": (
        js.GroupPenalty(js.ElasticNet(C[0], 0.5)),
        lambda x: C[0] @ cp.norm(x, 2, 0) + cp.sum_squares(x) / 4,
    ),
    "PSD": (js.PSD(), lambda x: [x == x.T, x >> 0]),
    "SecondOrderCone": (js.SecondOrderCone(1), lambda x: [cp.SOC(x[:, 0], x[:, 1:], 1)]),
    "ExponentialCone": (js.ExponentialCone(), lambda x: [cp.ExpCone(x[0], x[1], x[2])]),
    "PowerCone": (js.PowerCone(C[0] / 2), lambda x: [cp.PowCone3D(x[0], x[1], x[2], C[0] / 2)]),
    "L2Norm": (js.L2Norm(1.5), lambda x: 1.5 * cp.norm(x, "fro")),
    "SortedL1": (js.SortedL1(FALLING), lambda x: cp.dotsort(cp.abs(x), FALLING)),
    "GroupL1": (
        js.GroupL1([0.5, 9, 1], groups=LABELS),
        lambda x: sum(w * cp.norm(x[k == LABELS]) for w, k in [(0.5, 2), (9, 7), (1, 9)]),
    ),
    "NegLogDet": (js.NegLogDet(0.6), lambda x: [x == x.T, -0.6 * cp.log_det((x + x.T) / 2)]),
}
each = pytest.mark.parametrize(("h", "twin"), CATALOGUE.values(), ids=CATALOGUE.keys())


@each
@pytest.mark.filterwarnings("ignore::UserWarning:cvxpy")
def test_value_and_prox_match_cvxpy(h, twin):
    x, prox = cp.Variable((3, 3)), jax.jit(h.prox)
    parts = found if isinstance(found := twin(x), list) else [found]
    value = sum(part for part in parts if isinstance(part, cp.Expression))
    constraints = [part for part in parts if isinstance(part, cp.Constraint)]
    for scale, step in ((0.1, 0.3), (3, 0.5), (3, 2)):
        v = scale * np.random.default_rng(1).standard_normal((3, 3))
        best = cp.Problem(cp.Minimize(cp.sum_squares(x - v) / 2 + step * value), constraints)
        best.solve("CLARABEL")
        found = prox(v, step)
        assert_allclose(found, x.value, atol=1e-3)
        assert_allclose(np.sum((found - v) ** 2) / 2 + step * h(found), best.value, atol=1e-6)


@each
def test_prox_has_derivatives_and_keeps_float32(h, twin):
    v, direction = np.random.default_rng(2).standard_normal((2, 3, 3))

    def loss(t, v):
        return jnp.sum(jnp.sin(h.prox(2 * v + t * direction, 0.5 + t)))

    both = jax.jit(jax.value_and_grad(loss))
    assert_allclose(both(0.0, v)[1], central_difference(lambda t: both(t, v)[0], 0.0), atol=1e-6)
    assert np.isfinite(both(0.0, 0 * v)[1])
    with jax.enable_x64(False):
        single = jax.jit(lambda h, v: h.prox(v, 0.5))(jax.tree.map(np.asarray, h), 2 * v)
    assert single.dtype == np.float32
    assert_allclose(single, h.prox(2 * v, 0.5), atol=1e-5)


@pytest.mark.parametrize(
    "h",
    [
        js.Huber(0.7, 2.0),
        js.L1Ball(2.0),
        js.L2Norm(),
        js.SortedL1(FALLING),
        CATALOGUE["GroupL1"][0],
    ],
)
def test_complex_entries_keep_their_phase(h):
    phases = np.exp(1j * W)
    assert_allclose(h.prox(C * phases, 0.5), phases * h.prox(C, 0.5), atol=1e-12)
    assert_allclose(h(C * phases), h(C))


PIECEWISE = [CATALOGUE[name][0] for name in ("Huber", "Pinball", "Hinge", "Linear")]
PIECEWISE += [js.ElasticNet(W, C), js.Bounded(js.L1(W), -9, np.inf), js.SquaredDistance(C, W)]


@pytest.mark.parametrize("h", PIECEWISE, ids=lambda h: type(h).__name__)
def test_pieces_add_up_to_the_function(h):
    t, grid = 2 * np.random.default_rng(3).standard_normal((3, 3)), np.linspace(-12, 12, 24_001)
    total = 0
    for lower, upper, center, softness in h.pieces():
        u = np.clip(grid[:, None, None], lower, upper)
        total += np.max(u * (t - center) - softness * u**2 / 2, axis=0).sum()
    assert_allclose(total, h(t), atol=1e-5)


def test_losses_of_a_linear_predictor():
    A, labels = gaussian(7, 3, 1)[0], np.array([0, 2, 1, 1, 0, 2, 2])
    z = A @ C
    assert_allclose(
        js.Poisson(A, labels, 2.0)(C[:, 0]), 2 * np.sum(np.exp(z[:, 0]) - labels * z[:, 0])
    )
    assert_allclose(
        js.Multinomial(A, labels)(C), -scipy.special.log_softmax(z, 1)[range(7), labels].sum()
    )
    assert np.isfinite(js.Multinomial(1e6 * A, labels)(C))
    for f, x in (
        (js.Poisson(A, labels, np.arange(7)), C[0]),
        (js.Multinomial(A, labels, np.arange(7)), C),
    ):
        assert_allclose(np.sum(f.gradient(x)), central_difference(f, x), atol=1e-6)
        assert_allclose(f.hessian_product(x, x), central_difference(f.gradient, x, x), atol=1e-6)


MISTAKES = [
    (lambda: js.Huber(0), "delta must be finite and positive"),
    (lambda: js.Pinball(1.5), "quantile must be from 0 to 1"),
    (lambda: js.Hinge(-1), "weight must be"),
    (lambda: js.Hinge()([1j]), "needs real data"),
    (lambda: js.KL([1, -1]), "counts must be finite and non-negative"),
    (lambda: js.Poisson(C, [1, -1, 2]), "y must be finite and non-negative"),
    (lambda: js.Multinomial(C, [0, 0.5, 1]), "whole numbers"),
    (lambda: js.Multinomial(C, [0, 1, 2], classes=2), "below classes"),
    (lambda: js.Multinomial(C, np.eye(3)), "one-hot"),
    (lambda: jax.jit(js.Multinomial)(C, np.arange(3)), "pass classes"),
    (lambda: js.Simplex(-1), "total must be"),
    (lambda: js.Simplex(axis=2)(C), "axis 2 does not exist"),
    (lambda: js.L1Ball([1, 2]), "one number"),
    (lambda: js.PSD()(C[:2]), "square matrix"),
    (lambda: js.SortedL1([1, 2]), "must not rise"),
    (lambda: js.SortedL1([2, 1])(C), "2 weights for 9 entries"),
    (lambda: js.GroupL1([1, 2], groups=[0, 1, 2]), "each of 3 groups"),
    (lambda: js.GroupL1(1, groups=[0.5, 1]), "integer label"),
    (lambda: js.GroupL1(1, groups=[0, 1])(C[0]), "one label for each entry"),
    (lambda: js.Denoiser(lambda v, step: v[0]).prox(C, 1), "turned shape"),
]


@pytest.mark.parametrize(("mistake", "message"), MISTAKES, ids=[m[1] for m in MISTAKES])
def test_mistakes_are_named(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake()


@pytest.mark.optimised
def test_sorted_l1_pools_long_runs_in_few_passes(monkeypatch):
    def at_most_twenty(body, start, while_):
        return jax.lax.fori_loop(0, 20, lambda _, carry: body(carry), start)

    monkeypatch.setattr("jaxsplit.functions.ordered.repeat", at_most_twenty)
    v, index = np.sort(np.random.default_rng(0).random(4000))[::-1], np.arange(4000)
    weights = np.array([index < 2000, 0.3 * (index < 3999), 1 - index / 4000, (index < 1) * 1e3])
    found = jax.jit(jax.vmap(lambda w: js.SortedL1(w).prox(v, 1.0)))(weights)
    expected = [scipy.optimize.isotonic_regression(v - w, increasing=False).x for w in weights]
    assert_allclose(found, np.maximum(expected, 0), atol=1e-12)
