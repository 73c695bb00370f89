"""Programs with known answers, in each way of factorizing."""

import json
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from reference import central_difference, gaussian, kkt

import jaxsplit as js
from benchmarks import programs

METHOD, INF = js.InteriorPoint(), np.inf


def program(P, q, A, lower, upper):
    return js.Composite(js.Quadratic(P, q), js.Box(lower, upper), A)


# Two unknowns and three rows each, so that they share one compilation.
NONE, EYE = np.zeros((2, 2)), np.eye(2)
BOUNDED_SUM, TWICE = [[1, 0], [0, 1], [1, 1]], [[1, 1], [2, 2], [1, -1]]
SMALL = {
    "linear": ((NONE, [-1, -2], BOUNDED_SUM, [0, 0, -INF], [INF, INF, 1]), [0, 1]),
    "degenerate vertex": ((NONE, [-1, -1], BOUNDED_SUM, [-INF] * 3, [1, 1, 2]), [1, 1]),
    "redundant equations": ((EYE, [0, 0], TWICE, [1, 2, -INF], [1, 2, INF]), [0.5, 0.5]),
    "no bounds": ((EYE, [1, -2], TWICE, [-INF] * 3, [INF] * 3), [-1, 2]),
    "remote bounds": (([[1, 0], [0, 0]], [-3, 1], BOUNDED_SUM, [-1e20, 2, 1], [1e20] * 3), [3, 2]),
    "barely feasible": ((EYE, [0, 0], BOUNDED_SUM, [1, 1, -INF], [INF, INF, 2 + 1e-10]), [1, 1]),
    "one feasible point": ((EYE, [5, 0], BOUNDED_SUM, [1, 1, -INF], [INF, INF, 2]), [1, 1]),
    "at the origin": (
        (NONE, [3, 1], [[1, 0.3], [0.7, -1], [0.1, 0.9]], [0, -1, 0], [9, 9, 9]),
        [0, 0],
    ),
    "infeasible": (
        (EYE, [0, 0], BOUNDED_SUM, [1, 1, -INF], [INF, INF, 1.99]),
        js.Status.INFEASIBLE,
    ),
    "contradiction": ((NONE, [-1, 1], TWICE, [1, 2.1, -INF], [1, 2.1, INF]), js.Status.INFEASIBLE),
    "unbounded": (
        ([[1, 0], [0, 0]], [0, -1], BOUNDED_SUM, [0, 0, 1], [1, INF, INF]),
        js.Status.UNBOUNDED,
    ),
    "a ray, but no feasible point": (
        (NONE, [0, -1], [[1, 0], [2, 0], [1, 1]], [1, -INF, 0], [INF, 1.99, INF]),
        js.Status.INFEASIBLE,
    ),
}


@pytest.mark.optimised
def test_each_lane_has_its_own_answer_or_certificate():
    lanes = [
        np.array(part, float) for part in zip(*(case for case, _ in SMALL.values()), strict=True)
    ]
    sols = jax.jit(jax.vmap(lambda *parts: js.solve(program(*parts))))(*lanes)
    for index, (name, (_, expected)) in enumerate(SMALL.items()):
        assert sols.status[index] == (expected if isinstance(expected, js.Status) else 0), name
        if not isinstance(expected, js.Status):
            assert_allclose(sols.x[index], expected, atol=1e-7, err_msg=name)
    assert "contradicts itself" in str(sols)
    assert "falls for ever" in str(sols)


@pytest.mark.optimised
def test_lanes_with_large_matrices_of_their_own_run_in_turn():
    P, q, G, h = programs.batch(3, 45)
    solved = jax.vmap(lambda *parts: js.solve(program(P[0], *parts[:2], -INF, parts[2])))
    assert "f64[3,45,45]" not in str(jax.make_jaxpr(solved)(q, G, h))
    sols = solved(q, G, h)
    slack = h - np.einsum("bmn,bn->bm", G, sols.x)
    assert_allclose(sols.x @ P[0] + q, -np.einsum("bm,bmn->bn", sols.dual, G), atol=1e-6)
    assert_allclose(np.minimum(slack, sols.dual), 0, atol=1e-6)


def test_an_intercept_that_takes_all_of_the_load():
    """No feature tells the classes apart, so the machine votes for the larger one."""
    A, signs = np.c_[30 + gaussian(200, 3, 1)[0], np.ones(200)], np.where(np.arange(200) % 5, 1, -1)
    sol = js.solve(js.Hinge().of(signs[:, None] * A) + js.SquaredDistance(0, [1, 1, 1, 0]))
    assert_allclose(sol.x, [0, 0, 0, 1], atol=1e-6)


def test_warm_starts_and_changed_problems():
    A, b = gaussian(14, 9, noise=0.3)

    def problem(shift):
        return program(np.eye(9), b @ A + shift, A, -0.1, np.full(14, 0.05))

    cold = js.solve(problem(0.0))
    assert js.solve(problem(0.0), start=cold).steps == 0
    assert js.solve(problem(1e-3), start=cold).steps <= 2 < cold.steps
    assert_allclose(js.solve(problem(-2.0), start=cold).x, js.solve(problem(-2.0)).x, atol=1e-7)
    assert set(np.asarray(cold.y)[cold.dual != 0]) == {-0.1, 0.05}


@pytest.mark.optimised
def test_a_proof_is_not_kept_for_another_problem():
    def solve(cost, lower, upper, start=None):
        rows = js.Box(np.array(lower, float), np.array(upper, float)).of([[1, 0], [0, 1], [1, 1]])
        return js.solve(js.Linear(cost) + rows, start=start)

    free, far = [np.inf] * 3, 1e20
    with pytest.warns(js.ConvergenceWarning):
        unbounded = solve([1, 2], [-np.inf, -np.inf, 1], free)
        infeasible = solve([1, 2], [0, 0, 3], [1, 1, far])
        assert solve([1, 2], [0, 0, 3], [1, 1, far], infeasible).status == js.Status.INFEASIBLE
    assert (unbounded.status, infeasible.status) == (js.Status.UNBOUNDED, js.Status.INFEASIBLE)
    assert_allclose(solve([1, 2], [0, 0, 1], free, unbounded).x, [1, 0], atol=1e-6)
    solved = solve([1, 2], [0, 0, 3], [2, 2, far], infeasible)
    assert_allclose(solved.x, [2, 1], atol=1e-6)
    assert_allclose(solve([1, 2], [0, 0, 3], [3, 3, far], solved).x, [3, 0], atol=1e-6)


def test_gradients_in_every_part_of_a_program():
    rng = np.random.default_rng(0)
    A, root = gaussian(9, 6)[0], rng.standard_normal((6, 4))
    parts = root @ root.T, 3 * rng.standard_normal(6), A, -rng.random(9), rng.random(9)

    def loss(*parts):
        sol = js.solve(program(*parts), tol=1e-11)
        return jnp.sum(jnp.sin(sol.x)) + jnp.sum(sol.dual**2) + sol.objective

    both = jax.jit(jax.value_and_grad(loss, range(5)))
    for index, gradient in enumerate(both(*parts)[1]):
        direction = rng.standard_normal(gradient.shape)

        def moved(part, index=index):
            return both(*parts[:index], part, *parts[index + 1 :])[0]

        expected = central_difference(moved, parts[index], direction)
        assert abs(expected) > 1e-3
        assert_allclose(np.sum(gradient * direction), expected, rtol=1e-5)


def test_a_wide_program_is_factorized_by_its_rows():
    A, b = gaussian(12, 400, 5)
    problem = js.EqualityConstrained(js.L1(1.0), A, b)
    expected = scipy.optimize.linprog(np.ones(800), A_eq=np.hstack([A, -A]), b_eq=b).x
    x = js.solve(problem).x
    assert_allclose(x, expected[:400] - expected[400:], atol=1e-8)
    assert np.count_nonzero(x) == 12
    assert "f64[400,400]" not in str(jax.make_jaxpr(js.solve)(problem))


@pytest.mark.optimised
@pytest.mark.parametrize("width", [2, 7])
def test_a_shuffled_band_alone_and_in_lanes(width):
    rng, n = np.random.default_rng(0), 3000
    band = scipy.sparse.diags(rng.standard_normal((width + 1, n)), range(width + 1), (n - width, n))
    K, centers = band.tocsc()[:, rng.permutation(n)], rng.standard_normal((2, n))
    solved = jax.vmap(lambda c: js.solve(js.Composite(js.SquaredDistance(c), js.L1(0.3), K)))
    assert f"[{n},{n}]" not in str(jax.make_jaxpr(solved)(centers))
    sols = solved(centers)
    for center, x, y, dual in zip(
        centers, *map(np.asarray, (sols.x, sols.y, sols.dual)), strict=True
    ):
        assert_allclose(x - center, -dual @ K, atol=1e-6)
        assert_allclose(K @ x, y, atol=1e-6)
        assert kkt(-dual, js.L1(0.3), y) < 1e-12


def test_a_smooth_f_with_a_domain_and_a_path():
    A = gaussian(3, 5)[0]
    f = js.Smooth(lambda x: jnp.sum(20 * x - jnp.log(x) + jnp.sqrt(1 + (x - 30) ** 2)))
    weights = [50.0, 5.0]
    sols = js.path(js.Composite(f, js.L1(1.0), A), weights, METHOD, start=np.full(5, 40.0))
    for weight, x, y, dual in zip(weights, sols.x, sols.y, sols.dual, strict=True):
        assert_allclose(20 - 1 / x + (x - 30) / np.hypot(1, x - 30), -dual @ A, atol=1e-4)
        assert_allclose(A @ x, y, atol=1e-7)
        assert kkt(-dual, js.L1(weight), y) < 1e-9


def test_what_it_does_not_take():
    image = js.SquaredDistance(np.zeros((128, 128))) + js.L1(1.0).of(
        js.FiniteDifference((128, 128))
    )
    assert js.explain(image).endswith("PrimalDual")
    with pytest.raises(ValueError, match="cannot factorize for 16384 unknowns"):
        js.solve(image + js.L1(1.0).of(js.Wavelet((128, 128))), METHOD)
    with pytest.raises(TypeError, match="piecewise"):
        js.solve(js.SquaredDistance([1.0, 2]) + js.SortedL1([2.0, 1]), METHOD)


@pytest.mark.parametrize(
    "name",
    ["QSHARE1B", "QRECIPE", "QBORE3D", "QFORPLAN", "LIPMWALK1", "LISWET2", "QUADCMPC3", "finnis"],
)
def test_standard_programs(name):
    if "JAXSPLIT_DATA" not in os.environ:
        pytest.skip("JAXSPLIT_DATA is not set")
    folder = Path(os.environ["JAXSPLIT_DATA"]) / ("qp" if name.isupper() else "programs")
    groups = json.loads((folder / "optima.json").read_text())
    data = programs.load(folder, name)
    if name == "QUADCMPC3":  # its optimal value is 0, which the dense factorization leaves as noise
        data = data._replace(P=data.P.toarray(), A=data.A.toarray())
    sol = js.solve(program(*data))
    optimum = next((group[name] for group in groups.values() if name in group), 0.0)
    assert sol.converged and programs.is_solved(data, sol.x, optimum)


def test_infeasibility_that_stalls_the_steps_is_proved_with_a_shifted_cost():
    if "JAXSPLIT_DATA" not in os.environ:
        pytest.skip("JAXSPLIT_DATA is not set")
    data = programs.load(Path(os.environ["JAXSPLIT_DATA"]) / "programs", "pang")
    with pytest.warns(js.ConvergenceWarning):
        assert js.solve(program(*data)).status == js.Status.INFEASIBLE


def test_steps_do_not_bounce_between_the_bounds_of_a_control_problem():
    to_position = 0.04 * np.tri(15) @ np.tri(15)
    coasting = 1.027 - 0.556 * 0.2 * np.arange(1, 16)
    cost = js.LeastSquares(to_position, -coasting) + js.SquaredDistance(0.0, 20.0)
    sol = js.solve(cost + js.Box(-1, 1) + js.Box(-0.1, np.inf).of(to_position, -coasting))
    # Only the last position touches the wall.
    hessian, last = to_position.T @ to_position + 20 * np.eye(15), to_position[-1]
    system = np.block([[hessian, last[:, None]], [last, 0]])
    expected = np.linalg.solve(system, np.r_[-coasting @ to_position, -0.1 - coasting[-1]])
    assert_allclose(sol.x, expected[:-1], atol=1e-6)
