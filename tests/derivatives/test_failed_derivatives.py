"""No derivative is silently zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import P_A, P_B, central_difference, gaussian, lasso

import jaxsplit as js

FAILURES = {
    "invalid": (-0.01, {}),
    "cut short": (0.5, {"method": js.ADMM(0.01), "max_steps": 2}),
}


@pytest.mark.parametrize(("weight", "options"), FAILURES.values(), ids=FAILURES.keys())
def test_a_failed_solve_gives_nan_in_every_mode(weight, options):
    def x(weight, b):
        return js.solve(lasso(b=b, weight=weight), **options).x

    with pytest.warns(js.ConvergenceWarning):
        assert np.isnan(jax.grad(lambda w: jnp.sum((x(w, P_B) - 1) ** 2))(weight))

    @jax.jit
    def derivatives(weight, b):
        at_zero = jax.grad(lambda *args: jnp.sum(x(*args) ** 2), (0, 1))(weight, b)
        lanes = jax.vmap(jax.grad(lambda w: x(w, b).sum()))(weight[None])
        return at_zero, lanes, jax.jacfwd(x, (0, 1))(weight, b)

    assert all(np.isnan(leaf).all() for leaf in jax.tree.leaves(derivatives(weight, P_B)))


def test_a_failed_lane_that_is_masked_out_spoils_no_other():
    def total(b):
        sols = jax.vmap(lambda w: js.solve(lasso(b=b, weight=w)))(jnp.array([0.5, -1]))
        return jnp.sum(jnp.where(sols.converged, sols.x[:, 0], 0))

    assert_allclose(jax.grad(total)(P_B), [1, -1], atol=1e-6)


def test_max_weight_passes_its_derivative_on():
    def total(s):
        problem = lasso(b=s * P_B)
        return js.solve(lasso(b=s * P_B, weight=js.max_weight(problem) / 2)).x.sum()

    assert_allclose(jax.grad(total)(1.0), 1, rtol=1e-6)


@pytest.mark.optimised
@pytest.mark.parametrize(
    "make", [lambda t: js.LogSum(1.0, 0.05 + t), lambda t: js.L0(1.0), lambda t: js.GroupL1(1.0)]
)
def test_max_weight_matches_finite_differences(make):
    A, b = gaussian(6, 4, noise=0.3)

    def top(t):
        return js.max_weight(js.Composite(js.LeastSquares(A + t, b * (1 + t)), make(t)))

    assert_allclose(jax.jit(jax.grad(top))(0.0), central_difference(top, 0.0), rtol=1e-5)


def test_results_without_a_derivative_say_so():
    def measures(weight):
        history = js.solve(lasso(P_A, P_B, weight), history=True, max_steps=20).history
        return history["objective"][0], js.unroll(lasso(weight=weight), js.ADMM(), 3).residual

    assert np.isnan(jax.jit(jax.jacrev(measures))(0.5)).all()
