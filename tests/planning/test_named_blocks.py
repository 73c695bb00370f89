"""Models with several named unknowns. The gallery has more."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from reference import central_difference, soft

import jaxsplit as js

rng = np.random.default_rng(0)
A = rng.standard_normal((30, 12)) * np.logspace(-1, 2, 12)
B = A[:, :3] @ [5, 1, -2] + 100 + rng.standard_normal(30) + 30 * (np.arange(30) < 3)
ONES, SLOPES = np.ones((30, 1)), np.linspace(1, 2, 30)
M = rng.standard_normal((6, 2)) @ rng.standard_normal((2, 5)) + 5 * (rng.random((6, 5)) < 0.1)
LASSO = js.LeastSquares({"w": A, "c": ONES}, B) + js.L1(5.0).on("w")

w, c, e = cp.Variable(12, name="w"), cp.Variable(1, name="c"), cp.Variable(30, name="e")
MISFIT = A @ w + ONES @ c + e - B
MODELS = {
    "sparse matrix": (
        js.LeastSquares({"w": scipy.sparse.csr_array(A), "c": ONES, "e": 1}, B)
        + (js.L1(5.0) + js.SquaredDistance(0, 0.1)).on("w")
        + js.L1(SLOPES).on("e")
        + js.Box(0, 50).on("c"),
        "WorkingSet",
        cp.sum_squares(MISFIT) / 2 + 5 * cp.norm1(w) + cp.sum_squares(w) / 20 + SLOPES @ cp.abs(e),
        [c >= 0, c <= 50],
    ),
    "cones": (
        js.L1(5.0).on("w")
        + js.L2Ball(45.0).on("e")
        + js.Equal().of({"w": A, "c": ONES, "e": 1}, B),
        "InteriorPoint",
        5 * cp.norm1(w),
        [MISFIT == 0, cp.norm(e) <= 45],
    ),
}


@pytest.mark.parametrize(("model", "method", "value", "rows"), MODELS.values(), ids=MODELS.keys())
def test_each_block_is_that_of_cvxpy_and_has_exact_zeros(model, method, value, rows):
    sol = js.solve(model, getattr(js, method)())
    cp.Problem(cp.Minimize(value), rows).solve("CLARABEL")
    for block in (w, c, e):
        assert_allclose(sol.x[block.name()], block.value, atol=2e-3)
    assert_allclose(sol.objective, value.value, rtol=1e-6)
    assert np.array_equal(sol.x["w"] == 0, np.abs(w.value) < 1e-6)


def test_paths_warm_starts_and_gradients_are_those_of_the_joined_model():
    joined = js.LeastSquares(np.c_[A, ONES], B) + js.L1(np.r_[np.ones(12), 0])
    assert "WorkingSet" in js.explain(LASSO)
    assert_allclose(top := js.max_weight(LASSO), np.abs((B - B.mean()) @ A).max())
    found, expected = (js.path(each, [top, 50, 5]).x for each in (LASSO, joined))
    assert_allclose(np.c_[found["w"], found["c"]], expected, atol=1e-7)
    assert js.solve(LASSO, start={name: x[-1].tolist() for name, x in found.items()}).steps == 0
    assert_allclose(
        LASSO({name: x[-1] for name, x in found.items()}),
        5 * joined.terms[1](expected[-1]) + joined.terms[0](expected[-1]),
    )

    def intercept(weight):
        return js.solve(LASSO.with_weight(weight), tol=1e-11).x["c"][0]

    assert_allclose(jax.grad(intercept)(50.0), central_difference(intercept, 50.0), rtol=1e-3)


@pytest.mark.parametrize("method", [js.GuardedADMM(rho=1.0), js.MNormADMM(rho=1.0)], ids=type)
def test_two_blocks_under_an_equation_take_the_steps_of_a_two_block(method):
    f, g, start = js.SquaredDistance(M[0]), js.L1(0.5), {"x": np.ones(5), "a": np.arange(6.0)}
    named = g.on("a") + js.Equal().of({"x": M, "a": -2}, M[:, 0]) + f.on("x")
    found = js.unroll(named, method, 4, start=start, iterates=True)
    expected = js.unroll(
        js.TwoBlock(f, g, M, -2, M[:, 0]), method, 4, start=js.State(*start.values())
    )
    assert_allclose(found.history["x"]["x"][-1], expected.x, atol=1e-12)
    assert_allclose(found.x["a"], expected.y, atol=1e-12)
    assert_allclose(found.objective, expected.objective)


def test_a_smooth_term_of_all_blocks_is_the_coupling():
    coupling = js.Smooth(lambda p: jnp.sum((p["x"] - 2 * p["a"]) ** 2) / 2)
    model = js.Equal(M[0]).of({"x": 1, "a": 1}) + coupling + js.L1(1.0).on("x")
    assert js.explain(model).startswith("TwoBlock")
    sol = js.path(model, [1.0, 3.0])
    expected = np.stack([soft(2 * M[0] / 3, weight / 9) for weight in (1, 3)])
    assert_allclose([sol.x["x"], sol.x["a"]], [expected, M[0] - expected], atol=1e-6)


@pytest.mark.optimised
def test_the_primal_dual_method_takes_the_same_steps_in_any_unit_of_a_block():
    edges = js.FiniteDifference(M.shape)

    def denoised(unit):
        model = js.SquaredDistance(M).on("u") + js.Box(-1, 1).on("u") + js.L1(0.2 * unit).on("v")
        model += js.GroupL1(0.3).of({"u": edges, "v": -unit})
        x = js.unroll(model, js.PrimalDual(balance=1 / 3), 300).x
        return x["u"], unit * x["v"]

    u, v = jax.jit(jax.vmap(denoised))(jnp.array([1.0, 1e-3]))
    x, slopes = cp.Variable(M.size), cp.Variable((2, M.size))
    rows = cp.reshape(np.asarray(edges.to_matrix(jnp.asarray(M))) @ x, (2, M.size), order="C")
    penalty = 0.2 * cp.sum(cp.abs(slopes)) + 0.3 * cp.sum(cp.norm(rows - slopes, 2, 0))
    fit = cp.sum_squares(x - M.ravel()) / 2
    cp.Problem(cp.Minimize(fit + penalty), [cp.abs(x) <= 1]).solve("CLARABEL")
    assert_allclose(u[0].ravel(), x.value, atol=1e-3)
    assert_allclose(u[1], u[0], atol=1e-9)
    assert_allclose(v[1], v[0], atol=1e-9)


def test_a_denoiser_on_one_block_is_the_prox_that_it_stands_for():
    rest = js.SquaredDistance(M).of({"a": 1, "b": 1}) + js.L1(0.5).on("b")
    x = js.solve(rest + js.Denoiser(lambda v, step: v / (1 + step)).on("a")).x
    assert_allclose([x["a"], x["b"]], [(M - soft(M, 1)) / 2, soft(M, 1)], atol=1e-5)


def test_an_operator_on_a_sum_of_blocks_in_float32():
    """Its blocks share their primal step, and only one has a distance to fold in."""
    both = js.L1(0.5).of(js.Diagonal(np.ones(M.shape, "f4"))).of({"a": 1, "b": -1})
    model = both + js.SquaredDistance(M.astype("f4")).on("a") + js.Box(0, 0).on("b")
    x = js.solve(model + js.Linear(0.0).on("b"), js.PrimalDual()).x
    assert x["a"].dtype == np.float32
    assert_allclose(x["a"], soft(M, 0.5), atol=1e-4)


def shapes(model, start=None):
    return jax.tree.map(jnp.shape, jax.eval_shape(lambda: js.unroll(model, None, 0, start=start).x))


def test_shapes_come_from_the_terms_or_the_start():
    broadcast = js.L1(np.ones(5)).on("a") + js.L1(1.0).of(M).on("b")
    joined = js.SquaredDistance(M[:5]).of({"a": 1, "b": 2})
    assert shapes(broadcast + joined) == {"a": (5, 5), "b": (5, 5)}
    classes = js.Multinomial({"w": A, "c": ONES}, np.arange(30) % 3) + js.Nuclear(1.0).on("w")
    assert shapes(classes) == {"w": (12, 3), "c": (1, 3)}
    assert shapes(js.L1(1.0).of({"a": 1, "b": 1}), {"a": M}) == {"a": M.shape, "b": M.shape}


MISTAKES = [
    (lambda: js.solve(LASSO + js.L1(1.0).on("W")), "shape of block 'W'; check its spelling"),
    (lambda: js.solve(LASSO, start={"W": B}), r"start has 'W'.*\['c', 'w'\]"),
    (lambda: js.solve(LASSO, start=np.zeros(13)), "start must be a dict"),
    (lambda: js.solve(LASSO, start={"w": B}), r"'w' has shape \(30,\), but a term takes \(12,\)"),
    (lambda: js.solve(LASSO + js.L1(SLOPES).on("w")), r"weight has shape \(30,\)"),
    (lambda: LASSO + js.L1(SLOPES), r"give the other its \.on\(name\)"),
    (lambda: LASSO.on("u"), "acts on named blocks already"),
    (lambda: LASSO({"w": np.zeros(12)}), r"dict with the blocks \['w', 'c'\]"),
    (lambda: js.L1(1.0).of({"u": A, "v": M}), r"one shape, got \(30,\) from 'u', \(6,\) from 'v'"),
    (lambda: js.solve(js.L1(1.0).of({"w": A, "c": 1}), start={"c": 0}), r"\(\) from 'c'"),
    (lambda: js.L1(1.0).on(0), "names of blocks"),
]


@pytest.mark.parametrize(("mistake", "message"), MISTAKES, ids=[m[1] for m in MISTAKES])
def test_mistakes_are_named(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake()
