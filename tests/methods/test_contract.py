"""What every method promises, whichever driver runs it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from programs import equations, uses_floats
from reference import central_difference
from roster import ROSTER, B

import jaxsplit as js

pytestmark = pytest.mark.parametrize(("method", "make"), ROSTER.values(), ids=ROSTER.keys())
WEIGHT = 0.1


@functools.cache
def compiled(method):
    """One program for a method's tests: `steps` steps, or fewer if `tol` is met."""
    return jax.jit(lambda problem, tol, steps: js.solve(problem, method, tol=tol, max_steps=steps))


def test_jit_equals_eager(method, make):
    problem = make(WEIGHT, B)
    state = method.init(problem, None)
    for count in range(3):
        state = method.step(problem, state.replace(count=count))
    assert_allclose(compiled(method)(problem, 0.0, 3).x, problem.answer(state)[0], atol=1e-7)


def test_resuming_equals_running_on(method, make):
    problem, run = make(WEIGHT, B), compiled(method)
    first, second = (2, 1) if method.check_every == 1 else (7, 8)
    with pytest.warns(js.ConvergenceWarning):
        resumed = js.solve(problem, method, tol=0, max_steps=second, start=run(problem, 0.0, first))
    straight = run(problem, 0.0, first + second)
    assert resumed.steps == second
    assert_allclose(resumed.x, straight.x, atol=1e-10)
    assert_allclose(resumed.dual, straight.dual, atol=1e-10)


@pytest.mark.optimised
def test_vmap_equals_a_loop(method, make):
    weights, bs = jnp.array([0.05, 0.1, 0.3]), jnp.stack([B, -B, 2 * B])
    lanes = jax.vmap(lambda w, b: js.solve(make(w, b), method, tol=1e-7))(weights, bs)
    assert lanes.converged.all()
    for lane, (weight, b) in enumerate(zip(weights, bs, strict=True)):
        alone = compiled(method)(make(weight, b), 1e-7, 20_000)
        assert lanes.steps[lane] == alone.steps
        assert_allclose(lanes.x[lane], alone.x, atol=1e-7)


def test_float32_stays_float32_and_compiles_once(method, make, compilations):
    problems = [make(WEIGHT * k, (B * k).astype(np.float32)) for k in (1, 2, 3)]
    sol = js.solve(problems[0], method)
    assert sol.converged
    assert {leaf.dtype for leaf in jax.tree.leaves(sol) if leaf.dtype.kind == "f"} == {
        np.dtype("f4")
    }
    assert compilations
    compilations.clear()
    for problem in problems[1:]:
        js.solve(problem, method)
    assert not compilations


def test_gradients_match_finite_differences_and_each_other(method, make):
    theta, direction = jnp.append(B, WEIGHT), np.cos(np.arange(9.0)) / 5
    run = compiled(method)

    def loss(sol):
        return jnp.sum(jnp.sin(sol.x)) + sol.objective + jnp.sum(sol.dual**2)

    def problem(theta):
        return make(theta[-1], theta[:-1])

    exact = central_difference(
        lambda t: loss(run(problem(t), 1e-12, 20_000)), theta, direction, 1e-5
    )
    implicit = jax.jit(jax.grad(lambda t: loss(js.solve(problem(t), method, tol=1e-10))))(theta)
    assert_allclose(implicit @ direction, exact, rtol=1e-4)

    steps = int(run(problem(theta), 1e-10, 20_000).steps)

    @jax.jit
    @jax.grad
    def unrolled(theta, pick):
        objectives = js.unroll(problem(theta), method, steps, history=True)
        return pick * objectives.history["objective"][2] + (1 - pick) * loss(objectives)

    assert_allclose(unrolled(theta, 0.0), implicit, rtol=1e-4, atol=1e-5)
    early = central_difference(lambda t: run(problem(t), 0.0, 3).objective, theta, direction, 1e-4)
    assert_allclose(unrolled(theta, 1.0) @ direction, early, rtol=1e-3)


def test_lowers_for_accelerators_in_float32_alone(method, make):
    def everything(weight, b):
        def loss(weight):
            problem = make(weight, b)
            solved = js.solve(problem, method, float64=False)
            return solved.x.sum() + js.unroll(problem, method, 3).x.sum()

        return jax.value_and_grad(loss)(weight)

    with jax.enable_x64(False):
        arguments = np.float32(WEIGHT), B.astype(np.float32)
        exported = jax.export.export(jax.jit(everything), platforms=["cuda", "tpu"])(*arguments)
    program = exported.mlir_module()
    assert exported.platforms == ("cuda", "tpu")
    assert "f64>" not in program
    assert "callback" not in program
    products = [line for line in program.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert not [line for line in products if "HIGHEST" not in line]


def test_no_loop_computes_with_floats_in_its_predicate(method, make):
    def loss(weight):
        return js.solve(make(weight, B), method).x.sum()

    program = jax.make_jaxpr(jax.vmap(jax.value_and_grad(loss)))(jnp.array([0.1, 0.2]))
    loops = [eqn for eqn in equations(program.jaxpr) if eqn.primitive.name == "while"]
    assert loops
    assert not [loop for loop in loops if uses_floats(loop.params["cond_jaxpr"].jaxpr)]
