"""Whenever a solve says converged, a NumPy KKT check agrees.

`python tests/test_honesty.py 2000` runs more cases and prints how many converged.
"""

import collections
import sys
import warnings

import jax
import numpy as np
import pytest
import reference
from roster import LASSO_METHODS

import jaxsplit as js

PENALTIES = [
    lambda w, x: js.L1(w),
    lambda w, x: js.ElasticNet(w, w / x),
    lambda w, x: js.LogSum(w * x / 5, x / 5),
    lambda w, x: js.MCP(w, 2 * x / w),
    lambda w, x: js.SCAD(w, 3.7),
    lambda w, x: js.L0(w * x / 10),
    lambda w, x: js.Box(0.0, x / 2),
    lambda w, x: js.Bounded(js.L1(w), -x / 3, x),
]
CASES_PER_PROGRAM = 10


def cases(seed):
    """Cases that share a shape, dtype, penalty and method, and so one compilation."""
    rng = np.random.default_rng(seed)
    m, n = np.exp(rng.uniform(0, 5.5, 2)).astype(int)
    dtype, penalty = rng.choice(["f4", "f8"]), PENALTIES[seed % len(PENALTIES)]
    name = "default" if rng.random() < 0.5 else rng.choice(list(LASSO_METHODS)[1:-1])
    for _ in range(CASES_PER_PROGRAM):
        rank = min(m, n) if rng.random() < 0.5 else rng.integers(1, min(m, n) + 1)
        A = rng.standard_normal((m, rank)) @ rng.standard_normal((rank, n)) / np.sqrt(rank)
        A *= 10 ** (rng.choice([0, 2]) * rng.uniform(-1, 1, n))
        b = A @ (rng.standard_normal(n) * (rng.random(n) < 0.2)) + rng.standard_normal(m) / 10
        of_A, of_b = 10 ** rng.uniform(-6, 6, 2)
        A, b = (of_A * A).astype(dtype), (of_b * b).astype(dtype)
        weight = np.abs(b.astype(float) @ A).max() * 10 ** rng.uniform(-3, 0.1)
        yield name, A, b, penalty(weight, of_b / of_A)


def run(seed):
    for name, A, b, g in cases(seed):
        with warnings.catch_warnings(action="ignore", category=js.ConvergenceWarning):
            sol = js.solve(
                js.Composite(js.LeastSquares(A, b), g), LASSO_METHODS[name], max_steps=5000
            )
        error = (
            reference.relative_kkt(A.astype(float), b.astype(float), g, sol.x)
            if sol.converged
            else 0
        )
        assert error <= (2e-5 if A.dtype == "f4" else 1e-7), (seed, name, A.shape, g)
        yield name, A.dtype.name, bool(sol.converged)


@pytest.mark.optimised
@pytest.mark.parametrize("seed", range(16))
def test_converged_means_optimal(seed):
    outcomes = list(run(seed))
    assert sum(converged for *_, converged in outcomes) >= (9 if outcomes[0][0] == "default" else 1)


@pytest.mark.parametrize("g", [js.GroupL1(0.5), js.Nuclear(0.5)], ids=["groups", "nuclear"])
def test_a_start_where_the_gradient_nearly_vanishes_is_not_optimal(g):
    center = np.diag([2.0, 3.0])
    sol = js.solve(js.Composite(js.SquaredDistance(center), g), start=center + 1e-13)
    np.testing.assert_allclose(sol.x, np.diag([1.5, 2.5]), atol=1e-6)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    tally = collections.defaultdict(list)
    for seed in range(int(sys.argv[1]) // CASES_PER_PROGRAM):
        for name, dtype, converged in run(seed):
            tally[name, dtype].append(converged)
        jax.clear_caches()
    for (name, dtype), outcomes in sorted(tally.items()):
        print(f"{name}, {dtype}: {sum(outcomes)} of {len(outcomes)} converged")
