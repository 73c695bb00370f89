"""A first call compiles only what it needs, and no answer depends on that."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import gaussian

import jaxsplit as js
from benchmarks import first_calls
from jaxsplit.compilation import cache, programs
from jaxsplit.core.speculation import assume, rarely, speculate

# Operations in each lowered program: up to 6% above today's. Each adds about 1 ms to a first call.
MOST_OPERATIONS = {
    first_calls.lasso: 2100,
    first_calls.estimator: 2600,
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


def doubled_if_negative(x):
    return rarely(x < 0, lambda: 2 * x, x)


def test_a_rare_case_is_compiled_once_it_is_met(compilations):
    found = []
    for x in (1.0, 2.0, -3.0, 4.0, -5.0):
        result = programs.call(doubled_if_negative, x, may_repeat=True)
        found.append((float(result), len(compilations)))
    assert found == [(1, 1), (2, 1), (-6, 2), (4, 2), (-10, 2)]


def test_nothing_is_assumed_inside_a_branch_or_when_not_speculating():
    def in_branch(x):
        return speculate(lambda: jax.lax.cond(x < 9, doubled_if_negative, jnp.sin, x))

    result, holds = jax.jit(in_branch)(-3.0)
    assert result == -6 and holds
    assert not assume(jnp.asarray(True))


def test_a_gradient_outside_jit_runs_the_lean_program(monkeypatch):
    A, b = gaussian(8, 12)

    def size(weight):
        return jnp.sum(js.solve(js.LeastSquares(A, b) + js.L1(weight)).x ** 2)

    kept, load = [], cache.load_or_compile
    monkeypatch.setattr(cache, "load_or_compile", lambda *a: kept.append(a[0]) or load(*a))
    slope = jax.grad(size)(0.1)
    assert [program.__name__ for program in kept] == ["iterated"]
    x = np.asarray(js.solve(js.LeastSquares(A, b) + js.L1(0.1)).x)
    support, x = A[:, x != 0], x[x != 0]
    assert_allclose(slope, -2 * x @ np.linalg.solve(support.T @ support, np.sign(x)), rtol=1e-6)
