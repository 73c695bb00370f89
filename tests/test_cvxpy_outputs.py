"""A layer's dual variables and geometric programs, against Clarabel and closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsplit.cvxpy import Layer

SHARP = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


def test_dual_variables_of_every_kind_of_constraint_are_those_of_clarabel():
    X, y, z, S = cp.Variable((2, 3)), cp.Variable(4), cp.Variable((3, 2)), cp.Variable((2, 2))
    constraints = [
        X <= 0.5,
        cp.sum(X, axis=0) == -1,
        cp.norm(y[:2]) <= 0.1,
        cp.NonNeg(y[2] - 3),
        cp.Zero(y[3] - 1),
        cp.SOC(z[0], z[1:]),
        S >> 0,
    ]
    x, target = cp.hstack([cp.vec(v, "C") for v in (X, y, z, S)]), cp.Parameter(20)
    problem = cp.Problem(cp.Maximize(-cp.sum_squares(x - target)), constraints)
    target.value = np.r_[4, 0, -3, 0, 4, 1, 1, 2, 1, 2, 0.5, 0.2, 1, 2, -2, 1, 1, 2, 2, -1]
    wanted = [X, *(dual for each in constraints for dual in each.dual_variables)]
    found = Layer(problem, [target], wanted)(target.value)
    problem.solve(cp.CLARABEL, **SHARP)
    for value, variable in zip(found, wanted, strict=True):
        assert value.shape == variable.shape and np.abs(value).max() > 0.1
        assert_allclose(value, np.reshape(variable.value, value.shape), atol=1e-4)


def test_the_price_of_a_budget_and_its_derivative():
    x, target, budget = cp.Variable(3), cp.Parameter(3), cp.Parameter()
    limit = cp.sum(x) <= budget
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [limit, x >= 0])
    layer = Layer(problem, [target, budget], limit.dual_variables)
    with jax.enable_x64(False):
        both = jax.vmap(jax.value_and_grad(lambda b: layer(jnp.array([3.0, 2, -1]), b)[0]))
        prices, slopes = both(jnp.array([0.5, 2, 9]))
    assert_allclose(prices, [5, 3, 0], atol=1e-5)
    assert_allclose(slopes, [-2, -1, 0], atol=1e-5)


def test_a_complex_constraint_has_no_dual_output():
    z, p = cp.Variable(complex=True), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.abs(z - p)), [fixed := z == 1j])
    with pytest.raises(ValueError, match="complex constraint"):
        Layer(problem, [p], fixed.dual_variables)


def test_a_geometric_program_agrees_with_its_closed_form():
    """The largest xy under a·x + y ≤ 2, and the least z with z^power ≥ a."""
    x, y, z = (cp.Variable(pos=True) for _ in range(3))
    a, power = cp.Parameter(pos=True), cp.Parameter()
    constraints = [budget := a * x + y <= 2, z**power >= a]
    problem = cp.Problem(cp.Maximize(x * y / z), constraints)
    layer = Layer(problem, [power, a], [x, z, *budget.dual_variables], gp=True)

    def exact(power, a):
        return jnp.array([1 / a, a ** (1 / power), 2])

    for transform in (lambda f: f, lambda f: jax.jacrev(f, (0, 1))):
        found = transform(lambda *values: jnp.stack(layer(*values)))(2.0, 3.0)
        assert_allclose(found, transform(exact)(2.0, 3.0), atol=1e-5)
    assert a.value is None
    with pytest.raises(ValueError, match="positive"):
        layer(2.0, 0.0)


def test_problems_that_are_no_geometric_layer_say_why():
    x, a, power = cp.Variable(pos=True), cp.Parameter(pos=True), cp.Parameter()
    for objective, words in [(x - a * power, "that is DGP"), ((a * x) ** power, "not DPP")]:
        with pytest.raises(ValueError, match=words):
            Layer(cp.Problem(cp.Minimize(objective), [x >= 1]), [a, power], [x], gp=True)
