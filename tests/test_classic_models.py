"""Textbook models by Solver and by a Layer in float32, judged by CVXPY and against Clarabel."""

import warnings

import cvxpy as cp
import jax
import numpy as np
import pytest
from classic_models import MODELS

import jaxsplit as js
from jaxsplit.cvxpy import Layer, Solver

DRAWS = 10


def by_solver(problem):
    def solve():
        problem.solve(solver=Solver(), warm_start=False)
        assert problem.status == cp.OPTIMAL
        return problem.solver_stats.num_iters

    return solve


def by_layer(problem):
    layer = Layer(problem, problem.parameters(), problem.variables())

    def solve():
        with jax.enable_x64(False):
            found, sol = layer.solve(*(np.float32(each.value) for each in problem.parameters()))
        assert sol.converged
        for variable, value in zip(problem.variables(), found, strict=True):
            variable.save_value(np.asarray(value, float))
        return int(sol.steps)

    return solve


def by_clarabel(problem):
    """Its steps, or None if it fails."""
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            problem.solve(solver=cp.CLARABEL)
    except cp.SolverError:
        return None
    return problem.solver_stats.num_iters if problem.status == cp.OPTIMAL else None


def cases():
    """Each model compiles a program of its own, so by default the two ways take turns."""
    for index, name in enumerate(MODELS):
        for turn, (way, error) in enumerate([(by_layer, 1e-4), (by_solver, 1e-6)]):
            marks = [pytest.mark.exhaustive] * ((index + turn) % 2)
            yield pytest.param(name, way, error, id=f"{name}-{way.__name__}", marks=marks)


@pytest.mark.parametrize(("name", "way", "error"), list(cases()))
def test_a_feasible_point_as_good_as_clarabels_in_at_most_twice_its_steps(name, way, error):
    problem, draw = MODELS[name]()
    twin, solve, compared = cp.Problem(problem.objective, problem.constraints), way(problem), 0
    sense = 1 if isinstance(problem.objective, cp.Minimize) else -1
    for seed in range(DRAWS):
        for parameter, value in draw(np.random.default_rng(seed)).items():
            parameter.value = np.float32(value).astype(float)
        if (steps := by_clarabel(twin)) is None:
            continue
        assert solve() <= 2 * steps
        assert sense * (problem.objective.value - twin.value) <= error * abs(twin.value)
        for constraint in problem.constraints:
            size = max(np.abs(each.value).max() for each in constraint.variables())
            assert np.max(constraint.violation()) <= error * max(size, 1)
        compared += 1
    assert compared >= DRAWS / 2


def test_the_design_for_a_quintic_has_its_known_determinant():
    V, w = np.vander(np.linspace(-1, 1, 101), 6).T, cp.Variable(101, nonneg=True)
    problem = cp.Problem(cp.Maximize(cp.log_det(V @ cp.diag(w) @ V.T)), [cp.sum(w) == 1])
    assert problem.solve(solver=Solver()) == pytest.approx(-16.2392174, abs=1e-5)
    assert problem.status == cp.OPTIMAL


def test_the_dual_optimum_is_not_reported_across_a_duality_gap():
    """The zero in the corner makes a = 0, but a = −1 is feasible in the limit of a large b."""
    a, b = cp.Variable(), cp.Variable()
    problem = cp.Problem(cp.Minimize(a), [cp.bmat([[0, a, 0], [a, b, 0], [0, 0, 1 + a]]) >> 0])
    with pytest.raises(cp.SolverError):
        problem.solve(solver=Solver())


def test_an_objective_that_rises_ever_more_slowly_has_no_optimum():
    x, price = cp.Variable(), cp.Parameter(nonneg=True)
    layer = Layer(cp.Problem(cp.Maximize(cp.log(x) - price * x)), [price], [x])
    for dtype in ("f4", "f8"):
        with pytest.warns(js.ConvergenceWarning):
            (found,), sol = layer.solve(np.array([0, 1e-3, 2], dtype))
        assert sol.converged.tolist() == [False, True, True]
        np.testing.assert_allclose(found[1:], [1000, 0.5], rtol=1e-4)
