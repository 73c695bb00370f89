"""A first call compiles only what it needs, and no answer depends on that."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import gaussian

import jaxsplit as js
from benchmarks import first_calls
from jaxsplit.compilation import cache

# Operations in each lowered program: up to 6% above today's. Each adds about 1 ms to a first call.
MOST_OPERATIONS = {
    first_calls.lasso: 2100,
    first_calls.estimator: 2650,
    first_calls.sparse_logistic: 2950,
    first_calls.program: 4400,
    first_calls.trend: 4950,
    first_calls.image: 2500,
}
ALLOWANCE = 1.05 if jax.__version_info__ < (0, 11) else 1  # jax 0.10 lowers to up to 5% more


class Lowered(Exception):
    pass


@pytest.mark.parametrize("task", MOST_OPERATIONS, ids=lambda task: task.__name__)
def test_default_programs_stay_small(task, monkeypatch):
    def lower(program, args, *_):
        raise Lowered(program.lower(*args).as_text())

    monkeypatch.setattr(cache, "load_or_compile", lower)
    with jax.enable_x64(False), pytest.raises(Lowered) as text:
        task("jaxsplit")()
    lines = str(text.value).splitlines()
    assert sum(line.lstrip().startswith("%") for line in lines) <= ALLOWANCE * MOST_OPERATIONS[task]


def test_a_rare_case_is_compiled_once_it_is_met(compilations):
    K, found = np.array([[1.0, 1.0], [1.0, 1.0]]), []
    for upper in (3.0, 4.0, 0.0, 5.0, -1.0, 1e30):
        box = js.Box(np.array([1, -np.inf]), np.array([np.inf, upper]))
        with warnings.catch_warnings(action="ignore", category=js.ConvergenceWarning):
            sol = js.solve(
                js.Composite(js.SquaredDistance(np.zeros(2)), box, K), js.InteriorPoint()
            )
        found.append((js.Status(int(sol.status)).name, len(compilations)))
    assert [name[0] for name, _ in found] == list("CCICIC")
    assert [count - found[0][1] for _, count in found] == [0, 0, 1, 1, 1, 1]


def test_a_gradient_outside_jit_runs_the_lean_program(monkeypatch):
    A, b = gaussian(8, 12)

    def size(weight):
        return jnp.sum(js.solve(js.LeastSquares(A, b) + js.L1(weight)).x ** 2)

    kept, load = [], cache.load_or_compile
    monkeypatch.setattr(cache, "load_or_compile", lambda *a: kept.append(a[0]) or load(*a))
    slope = jax.grad(size)(0.1)
    assert [program.__name__ for program in kept] == ["_one_stage"]
    x = np.asarray(js.solve(js.LeastSquares(A, b) + js.L1(0.1)).x)
    support, x = A[:, x != 0], x[x != 0]
    assert_allclose(slope, -2 * x @ np.linalg.solve(support.T @ support, np.sign(x)), rtol=1e-6)
