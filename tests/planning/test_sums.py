"""Models written as sums, and unknowns that are pytrees."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from reference import P_A, P_B, P_X, gaussian, kkt, lasso, relative_kkt, soft

import jaxsplit as js

FIT, PENALTY = js.LeastSquares(P_A, P_B), js.L1(0.5)


def test_a_sum_is_the_same_program_as_its_composite(compilations):
    js.solve(lasso())
    compilations.clear()
    for model in (FIT + PENALTY, PENALTY + FIT, sum([FIT, js.L1(0.25), js.L1(0.25)])):
        assert_allclose(js.solve(model).x, P_X, atol=1e-6)
    assert not compilations


def test_neither_order_nor_spelling_changes_the_splitting():
    terms = [
        js.Hinge().of(P_A),
        js.L1(0.1),
        js.Box(0, 1),
        js.Linear([1, 2, 3]),
        js.L2Ball(1).of(P_A, P_B),
    ]
    assert (
        len(
            {
                js.explain(sum(order))
                for order in itertools.islice(itertools.permutations(terms), 0, None, 11)
            }
        )
        == 1
    )
    halves = js.LeastSquares(P_A[:1], P_B[:1]) + js.SquaredDistance(P_B[1:]).of(P_A[1:])
    for model in (halves + PENALTY, FIT + js.SquaredDistance(0.0) + PENALTY + js.Box(0, 1)):
        assert js.explain(model).endswith("WorkingSet")
    assert_allclose(js.solve(halves + PENALTY).x, P_X, atol=1e-6)


def test_values_shifts_and_printing():
    x, model = np.array([1.0, -2, 0.5]), (js.Huber(10.0) + js.L1(2.0).of(b=1)).of(P_A, P_B)
    r = P_A @ x - P_B
    assert_allclose(model(x), r @ r / 2 + 2 * np.abs(r - 1).sum())
    assert_allclose(js.L1(1.0).of(b=x).prox(np.zeros(3), 0.7), x + soft(-x, 0.7))
    printed = str(js.Huber(10.0).of(P_A, P_B) + js.L1(0.1) + js.Box(0, jnp.inf))
    assert printed == "Huber(10).of([2×3], [2]) + L1(0.1) + Box(0, inf)"


def test_mismatched_shapes_raise_at_once_and_name_both_terms():
    with pytest.raises(ValueError, match=r"Hinge.*takes shape \(2,\) but LeastSquares"):
        FIT + js.Hinge().of(P_A.T)
    with pytest.raises(ValueError, match=r"L1: weight has shape \(2,\) but LeastSquares"):
        js.L1([1, 2]) + FIT
    with pytest.raises(ValueError, match=r"Huber.of: b has shape \(3,\)"):
        js.Huber(1.0).of(P_A, [1, 2, 3])


def test_named_methods_take_a_sum_or_say_what_would():
    pursuit = js.L1(1.0) + js.Equal().of(P_A, P_B)
    for method in (js.ALM(), js.ADMM(), js.InteriorPoint()):
        assert_allclose(js.solve(pursuit, method).x, [2, 0, 1], atol=1e-5)
    with pytest.raises(TypeError, match="sum of smooth terms and one such g"):
        js.solve(pursuit, js.ProxGradient())
    with pytest.raises(TypeError, match="use ADMM"):
        js.solve(FIT + PENALTY, js.ALM())


def test_the_other_drivers_vary_the_last_term():
    model = FIT + js.Box(0, 9) + js.L1(0.25) + js.L1(7.0)
    assert_allclose(js.max_weight(model), 3.75)
    assert_allclose(js.path(model, [4.0, 0.25]).x, [0 * P_X, P_X], atol=1e-6)
    assert_allclose(js.path(js.L1(1.0) + FIT, [0.1, 2.0]).x, [0 * P_X, P_X], atol=1e-6)
    assert_allclose(js.unroll(FIT + PENALTY, js.ADMM(), 200).x, P_X, atol=1e-6)
    with pytest.raises(TypeError, match="penalty last"):
        js.max_weight(PENALTY + FIT)


def test_zeros_and_bounds_are_exact_beside_other_terms():
    A, b = gaussian(20, 8, noise=0.1)
    x = js.solve(
        js.LeastSquares(A, b) + js.L1(0.2) + js.Box(-0.1, 1) + js.Equal().of(np.ones((1, 8)))
    ).x
    assert 0 in x
    assert -0.1 in x
    assert abs(x.sum()) < 1e-9


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_poisson_survives_raw_units_and_large_counts(dtype):
    rng = np.random.default_rng(0)
    A = np.c_[rng.standard_normal((60, 3)) * [1e3, 1, 1e-2], np.ones(60)]
    y, g = rng.poisson(np.exp(A @ [1e-3, 0, 50, 11])), js.L1([1e5, 1e5, 1e2, 0])
    sol = js.solve(js.Poisson(A.astype(dtype), y) + g)
    gradient = (np.exp(A @ np.asarray(sol.x, float)) - y) @ A
    assert sol.steps < 40
    assert kkt(gradient, g, sol.x) < (1e-5 if dtype == "f4" else 1e-10) * np.abs(y @ A).max()


def test_a_denoiser_that_is_a_prox_gives_the_minimiser():
    def solved(weight, method=None):
        prior = js.Denoiser(
            lambda v, step, w: jnp.sign(v) * jnp.maximum(jnp.abs(v) - step * w, 0), weight
        )
        return js.solve(FIT + prior, method, start=js.State(np.array([3.0, 1, 0]))).x

    assert_allclose([solved(0.5), solved(0.5, js.ADMM(1.0))], [P_X, P_X], atol=1e-5)
    assert_allclose(jax.jacfwd(solved)(0.5), [-1, 0, 0], atol=1e-6)


def test_a_sparse_equinox_model():
    A, b = gaussian(30, 6, 2)

    def loss(layer):
        return jnp.sum((jax.vmap(layer)(A)[:, 0] - b) ** 2) / 2

    model = js.Smooth(loss) + js.L1(0.1)
    sol = js.solve(model, start=eqx.nn.Linear(6, 1, key=jax.random.key(0)))
    x = np.r_[sol.x.weight[0], sol.x.bias]
    assert relative_kkt(np.c_[A, np.ones(30)], b, js.L1(0.1), x) < 1e-6
    assert np.count_nonzero(x) < 5
    assert "converged" in str(sol)
    assert js.solve(model, start=sol).steps == 0

    def fit(net):
        return jnp.sum((jax.vmap(net)(5 * A)[:, 0] - 5 * b) ** 2) / 2

    start = eqx.nn.MLP(6, 1, 4, 1, jnp.tanh, key=jax.random.key(0))
    net = js.solve(js.Smooth(fit) + js.L1(0.5), start=start, tol=1e-5).x
    slopes, values = (
        np.concatenate([v.ravel() for v in jax.tree.leaves(eqx.filter(t, eqx.is_array))])
        for t in (eqx.filter_grad(fit)(net), net)
    )
    assert kkt(slopes, js.L1(0.5), values) < 1e-3
    assert 0 < np.count_nonzero(values) < len(values) / 2


def test_a_pytree_of_unknowns_maps_differentiates_and_follows_a_path():
    def model(weight):
        return js.Smooth(lambda p: jnp.sum((p[0] - 3) ** 2) / 2 + (p[1] + 2) ** 2 / 2) + js.L1(
            weight
        )

    start = jnp.zeros((2, 1)), 0.0
    slopes = jax.vmap(jax.jacrev(lambda w: js.solve(model(w), start=start).x))(jnp.array([1, 2.5]))
    assert_allclose(slopes[0], np.full((2, 2, 1), -1), atol=1e-6)
    assert_allclose(slopes[1], [1, 0], atol=1e-6)
    assert_allclose(js.path(model(1.0), [2.5, 1], start=start).x[1], [0, -1], atol=1e-6)


def test_a_matrix_without_rows_is_no_constraint():
    f, none, empty = js.SquaredDistance([1.0, 2]), np.zeros((0, 2)), np.zeros(0)
    for problem in (
        f + js.Box(-np.inf, empty).of(none),
        f + js.Equal().of(scipy.sparse.csr_array(none), empty) + js.Equal(empty).of(none),
        js.Composite(f, js.Box(empty, empty), none),
        js.EqualityConstrained(f, none, empty),
    ):
        assert_allclose(js.solve(problem).x, [1, 2])
    with pytest.raises(ValueError, match=r"upper has shape \(0,\)"):
        f + js.Box(0, empty)
    with pytest.raises(ValueError, match="A has no rows"):
        js.Equal().of(none, [1.0])


def test_a_ridge_stays_out_of_a_penalty_that_is_to_be_reweighted():
    model = js.Smooth(jnp.sum).of(np.eye(2)) + js.SquaredDistance(0.0) + js.LogSum(1.0, 0.5)
    assert "g       LogSum(1, 0.5)" in js.explain(model, js.ReweightedL1())
    assert "WorkingSet" in js.explain(model)
