"""GuardedADMM against the paper's recurrence and its published step counts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import gaussian, relative_kkt

import jaxsplit as js


def logsum_prox(v, t, eps):
    a = np.abs(v)
    discriminant = (a + eps) ** 2 - 4 * t
    root = np.maximum((a - eps + np.sqrt(np.abs(discriminant))) / 2, 0) * (discriminant >= 0)
    return np.sign(v) * root * ((root - a) ** 2 / 2 + t * np.log(1 + root / eps) < a**2 / 2)


def transcription(A, b, weight, eps, rho, eta, guard, steps):
    z = u = z_before = u_before = np.zeros(A.shape[1])
    alpha, accepted = 1.0, []
    for k in range(steps):
        x = np.linalg.solve(A.T @ A + rho * np.eye(len(z)), A.T @ b + rho * z - u)
        z_bar = logsum_prox(x + u / rho, weight / rho, eps)
        u_bar = u + rho * (x - z_bar)
        following = (1 + np.sqrt(1 + 4 * alpha**2)) / 2
        theta = (alpha - 1) / following
        z_hat, u_hat = z_bar + theta * (z_bar - z_before), u_bar + theta * (u_bar - u_before)
        gamma = np.sum((u_hat - u) ** 2) / rho + rho * np.sum((z_hat - z) ** 2)
        first = gamma if k == 0 else first  # noqa: F821
        accepted.append(not guard or gamma < first * eta**k)
        z, u, alpha = (z_hat, u_hat, following) if accepted[-1] else (z_bar, u_bar, 1.0)
        z_before, u_before = z_bar, u_bar
    return z_bar, u_bar, accepted


@pytest.mark.parametrize(("eta", "guard"), [(0.95, True), (0.7, True), (0.95, False)])
def test_iterates_match_numpy(eta, guard):
    A, b = gaussian(30, 80, 6)
    z, u, accepted = transcription(A, b, 5e-3, 0.1, 4.0, eta, guard, 80)
    problem = js.Composite(js.LeastSquares(A, b), js.LogSum(5e-3, 0.1))
    sol = js.unroll(problem, js.GuardedADMM(4.0, eta, guard), 80, history=True)
    assert_allclose(sol.x, z, atol=1e-10)
    assert_allclose(sol.dual, u, atol=1e-10)
    assert sol.history["accepted"].tolist() == accepted
    if eta == 0.7:
        assert 3 < sum(accepted) < 60


@pytest.fixture(scope="module")
def instance():
    return gaussian(720, 2560, 80)


@pytest.mark.parametrize(("guard", "steps"), [(True, 372), (False, 726)])
def test_published_step_counts(instance, guard, steps):
    problem = js.Composite(js.LeastSquares(*instance), js.LogSum(5e-4, 0.1))
    sol = js.solve(problem, js.GuardedADMM(4.0, guard=guard), stop=js.stopping.SmallChange(1e-5))
    assert sol.converged
    assert abs(sol.steps / steps - 1) < 0.1
    assert_allclose(sol.objective, 0.0910176, atol=2e-7)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_needs_no_parameters_at_any_scale(instance, dtype):
    A, b = instance
    steps = []
    for of_A, of_b in [(1, 1), (1e3, 1e3), (1e-3, 1e-3), (1e-3, 1)]:
        f = js.LeastSquares((of_A * A).astype(dtype), (of_b * b).astype(dtype))
        sol = js.solve(
            js.Composite(f, js.LogSum(5e-4 * of_b**2, 0.1 * of_b / of_A)), js.GuardedADMM()
        )
        assert sol.converged
        assert_allclose(sol.objective / of_b**2, 0.0910176, rtol=1e-4)
        steps.append(sol.steps)
    assert max(steps) < 1.5 * min(steps)


@pytest.mark.parametrize("method", [None, *map(js.ReweightedL1, (1, 2, 3))])
def test_the_default_and_the_baselines_reach_the_same_point(instance, method):
    g = js.LogSum(5e-4, 0.1)
    sol = js.solve(js.Composite(js.LeastSquares(*instance), g), method, tol=1e-5)
    assert_allclose(sol.objective, 0.091017554, atol=1e-9)
    assert relative_kkt(*instance, g, sol.x) < 1e-7
