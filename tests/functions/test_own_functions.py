"""A user's function sees its variables as they are when a solve runs."""

import gc
import types
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from reference import P_A, P_B, P_X, central_difference, lasso, soft

import jaxsplit as js

TARGET = np.array([3.0, 1.0])


def shrunk(f, weight=0.5):
    return js.solve(js.Composite(f, js.L1(weight)), start=jnp.zeros(2)).x


def distance(x, center):
    return jnp.sum(jnp.abs(x - center) ** 2) / 2


def to_global(x):
    return distance(x, TARGET)


class Holder:
    def __init__(self, center):
        self.center = center

    def __call__(self, x):
        return distance(x, self.center)


def test_globals_are_read_at_each_solve_and_never_compile_again(monkeypatch, compilations):
    f = js.Smooth(to_global)
    assert_allclose(shrunk(f), [2.5, 0.5], atol=1e-6)
    monkeypatch.setitem(globals(), "TARGET", np.array([-5.0, 7.0]))
    compilations.clear()
    assert_allclose(shrunk(f), [-4.5, 6.5], atol=1e-6)
    assert not compilations


def test_later_changes_reach_variables_and_attributes_but_not_arguments():
    center, holder, factor = TARGET.copy(), Holder(TARGET.copy()), 1.0
    module = types.ModuleType("settings")
    module.center = TARGET

    def of_module(x, settings=module):
        return distance(x, settings.center)

    fixed = [js.Smooth(distance, center), js.Smooth(Partial(distance, center=center))]
    following = [
        js.Smooth(lambda x: distance(x, center)),
        js.Smooth(lambda x: distance(x, factor * TARGET)),
        js.Smooth(of_module),
        js.Smooth(holder),
        js.LeastSquares(js.MatrixFree(lambda x: factor * x, 2), TARGET),
    ]
    assert_allclose([shrunk(f) for f in following], [[2.5, 0.5]] * 5, atol=1e-6)
    center[:], module.center, holder.center, factor = -TARGET, -TARGET, -TARGET, -1.0
    assert_allclose([shrunk(f) for f in following], [[-2.5, -0.5]] * 5, atol=1e-6)
    assert_allclose([shrunk(f) for f in fixed], [[2.5, 0.5]] * 2, atol=1e-6)


def test_a_denoiser_sees_new_values_when_solved_and_when_unrolled():
    model = js.SquaredDistance(TARGET) + js.Denoiser(lambda v, step: v / (1 + step * weight))
    for weight in (1.0, 3.0):
        assert_allclose(js.solve(model, js.ADMM(1.0)).x, TARGET / (1 + weight), atol=1e-6)
        assert_allclose(js.unroll(model, js.ADMM(1.0), 50).x, TARGET / (1 + weight), atol=1e-6)


def test_an_operator_in_a_method_sees_new_values():
    factor = 2.0
    method = js.MNormADMM(1.0, M=js.MatrixFree(lambda x: factor * x, 3), s=4.0)
    for factor in (1.0, 3.0):
        plain = js.MNormADMM(1.0, M=factor * np.eye(3), s=4.0)
        assert_allclose(*(js.unroll(lasso(), each, 3).x for each in (method, plain)), atol=1e-6)


def test_new_numbers_in_a_coupling_do_not_compile_again(compilations):
    def solved(k):
        f, g = js.SquaredDistance(TARGET), js.SquaredDistance(0.0)
        return js.solve(js.TwoBlock(f, g, 1.0, -1.0, 0.0, lambda x, y: k * x @ y)).x

    solved(0.1)
    compilations.clear()
    assert_allclose(solved(0.25), TARGET / 2.5, atol=1e-6)
    assert not compilations


def test_captured_values_do_not_set_the_type_of_x():
    def solved(y, start):
        f = js.Smooth(lambda x: distance(x, y))
        return js.solve(js.Composite(f, js.L1(0.5)), start=start).x

    x = jax.jit(solved)(jnp.array([3 + 4j, 1 + 1j]), jnp.zeros(2, "f4"))
    assert x.dtype == np.float32
    assert_allclose(x, [2.5, 0.5], atol=1e-4)


def test_captured_integers_and_booleans():
    def total(center, order, used):
        return shrunk(js.Smooth(lambda x: distance(x[order], jnp.where(used, center, 0))))[0]

    gradient = jax.jit(jax.grad(total))(TARGET, jnp.array([1, 0]), jnp.array([False, True]))
    assert_allclose(gradient, [0, 1], atol=1e-6)


class Bowl(eqx.Module):
    center: jax.Array
    size: int

    def __call__(self, x):
        return distance(x[: self.size], self.center)


def test_equinox_modules_as_functions_and_as_parameters():
    for center in (TARGET, -2 * TARGET):
        assert_allclose(shrunk(js.Smooth(Bowl(jnp.array(center), 2))), soft(center, 0.5), atol=1e-6)

    def total(net):
        return shrunk(js.Smooth(lambda x, net: distance(x, 9 + net(jnp.ones(3))), net)).sum()

    net = eqx.nn.MLP(3, 2, 4, 1, key=jax.random.key(0))
    assert_allclose(total(net), 17 + net(jnp.ones(3)).sum(), atol=1e-5)
    assert_allclose(eqx.filter_grad(total)(net).layers[-1].bias, 1, atol=1e-6)


def test_custom_derivative_rules_count():
    @jax.custom_vjp
    def half_square(r):
        return jax.lax.stop_gradient(r @ r / 2)

    half_square.defvjp(lambda r: (half_square(r), r), lambda r, g: (g * r,))

    def solved(center):
        f = js.Smooth(lambda x: half_square(x - center))
        return js.solve(js.Composite(f, js.L1(0.5)), start=jnp.zeros(2))

    assert_allclose(solved(TARGET).x, [2.5, 0.5], atol=1e-6)
    assert_allclose(jax.jacfwd(lambda c: solved(c).x)(TARGET), np.eye(2), atol=1e-6)


def test_values_that_only_a_rule_reads_are_not_stale():
    def x(weight, slope):
        @jax.custom_jvp
        def line(x):
            return slope * x

        line.defjvp(lambda p, t: (line(*p), slope * t[0]))
        return shrunk(js.Smooth(lambda x: distance(line(x), TARGET)), weight)[0]

    for slope in (np.array([1.0, 1]), np.array([2.0, 2])):
        assert_allclose(jax.grad(x)(0.5, slope), -1 / slope[0] ** 2, atol=1e-6)


@pytest.mark.parametrize("wrap", [Partial, lambda fn, A: lambda x: fn(A, x)])
def test_nothing_is_kept_alive_or_compiled_again(wrap, compilations):
    def first(weight, A):
        return js.solve(lasso(js.MatrixFree(wrap(jnp.dot, A), 3), P_B, weight)).x[0]

    seen = []
    for k in range(1, 6):
        A = jax.device_put(k * P_A)
        seen.append(weakref.ref(A))
        assert_allclose(first(0.5 * k, A), P_X[0] / k, atol=1e-5)
        assert_allclose(jax.grad(first)(0.5 * k, A), -1 / k**2, atol=1e-6)
        if k == 1:
            compilations.clear()
    assert not compilations
    del A
    gc.collect()
    assert not any(array() is not None for array in seen)


def test_sweep_compiles_once_and_sees_new_values(compilations):
    def fit(weight):
        return js.solve(lasso(np.eye(2), target, weight)).x

    for k in (1, 2):
        target = k * TARGET
        compilations.clear()
        xs = js.sweep(fit, (0.25, 0.5), progress=False)
        assert_allclose(xs, soft(target, np.array([[0.25], [0.5]])), atol=1e-9)
    assert not compilations


def test_a_stopping_rule_sees_new_values_without_compiling_again(compilations):
    def rule(problem, previous, state):
        return state.count >= last

    problem = lasso()
    for last in (3.0, 5.0):
        compilations.clear()
        sol = js.solve(problem, js.ADMM(), stop=rule)
        assert last == 3 or not compilations
        assert sol.steps == last
    single = lasso(P_A.astype("f4"), P_B.astype("f4"))
    for last in (3, 5):
        assert js.solve(single, js.ADMM(), stop=rule, float64=True).steps == last


class Product(js.Operator):
    A: jax.Array

    in_shape = property(lambda self: self.A.shape[1:])
    out_shape = property(lambda self: self.A.shape[:1])

    def __call__(self, x):
        return self.A @ x


class Misfit(js.Function):
    A: jax.Array

    def __call__(self, x):
        return distance(self.A @ x, 1.0)


def test_products_ask_for_full_precision_except_on_the_cpu():
    """There it buys nothing, and jax 0.12.2 multiplies by a vector over ten times slower."""

    def loss(A):
        b, twice = P_B.astype("f4"), lambda x: jax.lax.map(lambda x: A @ x, jnp.stack([x, x]))
        fits = (
            js.LeastSquares(A, b),
            js.LeastSquares(js.MatrixFree(lambda x: A @ x, 3), b),
            js.Smooth(lambda x: distance(jax.jit(twice)(x), 1.0)),
            js.LeastSquares(Product(A), b),
            Misfit(A),
        )
        return sum(js.solve(js.Composite(f, js.L1(0.5)), start=jnp.zeros(3)).x[0] for f in fits)

    with jax.enable_x64(False):
        traced = jax.jit(jax.grad(loss)).trace(P_A.astype("f4"))
        for platform in ("cpu", "cuda", "tpu"):
            lines = traced.lower(lowering_platforms=(platform,)).as_text().splitlines()
            asks = {"HIGHEST" in line for line in lines if "stablehlo.dot_general" in line}
            assert asks == {platform != "cpu"}


def test_a_step_stays_inside_the_domain():
    def x(k, method=None):
        f = js.Smooth(lambda x: jnp.sum(x - k * jnp.log(x)))
        return js.solve(js.Composite(f, js.Box(0, np.inf)), method, start=jnp.ones(1)).x[0]

    for k in (0.03, 1e-4, 0.3):
        assert_allclose([x(k), x(k, js.ProxGradient())], k, rtol=1e-5)
    assert_allclose(x(0.03, js.ADMM()), 0.03, rtol=1e-5)
    assert_allclose(jax.grad(x)(0.03), central_difference(x, 0.03, h=1e-3), rtol=1e-4)


class Rectifier(js.Operator):
    in_shape = out_shape = (3,)

    def __call__(self, x):
        return jnp.maximum(x, 0)


NOT_LINEAR = {
    "square": js.MatrixFree(lambda v: v**2, 3),
    "affine": js.MatrixFree(lambda v: v + 1e-9, 3),
    "clipped": js.MatrixFree(lambda v: jnp.clip(v, -1e3, 1e3), 3),
    "median": js.MatrixFree(lambda v: jnp.full(3, jnp.median(v)), 3),
    "subclass": Rectifier(),
}


@pytest.mark.parametrize("A", NOT_LINEAR.values(), ids=NOT_LINEAR)
def test_a_map_that_is_not_linear_is_refused(A):
    def solve(b):
        return js.solve(js.LeastSquares(A, b) + js.L1(0.01))

    with pytest.raises(ValueError, match=r"must be linear.*Smooth"):
        solve([4, 9, 1])
    if isinstance(A, Rectifier):  # under a trace all go one way
        assert (jax.vmap(solve)(jnp.ones((2, 3))).status == js.Status.INVALID_PARAMETER).all()


def test_a_field_may_not_hide_a_method():
    with pytest.raises(TypeError, match="strong_convexity hides a method"):

        class Ridge(js.Function):
            strong_convexity: float
