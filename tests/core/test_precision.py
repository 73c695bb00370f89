"""float64 inside a float32 program survives every transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsplit as js
from jaxsplit.core.precision import in_float64

BIG = 2.0**30
X = np.float32([0.3, 1.7, 2.9])


@in_float64
def cube(x):
    """In float32 it would be 0. It holds a loop, and an argmax, which is lowered late."""
    lifted = jax.lax.scan(lambda total, _: (total + x, None), BIG + 0 * x, None, 2)[0]
    return ((lifted - BIG) / 2) ** 3 * jnp.argmax(jnp.stack([0 * x, x]))


def in_scan(fn):
    return lambda x: jax.lax.scan(lambda total, _: (total + fn(x) / 2, None), 0 * x, None, 2)[0]


WAYS = {
    "eager": (lambda x: jnp.stack([cube(each) for each in x]), X**3),
    "vmap of jit": (jax.vmap(jax.jit(cube)), X**3),
    "vmap of scan": (jax.vmap(in_scan(cube)), X**3),
    "jit of vmap of grad": (jax.jit(jax.vmap(jax.grad(cube))), 3 * X**2),
    "grad of vmap of jit": (jax.grad(lambda x: jax.vmap(jax.jit(cube))(x).sum()), 3 * X**2),
    "grad of scan": (jax.vmap(jax.grad(in_scan(cube))), 3 * X**2),
    "grad of checkpoint": (jax.vmap(jax.grad(jax.checkpoint(cube))), 3 * X**2),
    "forward": (jax.vmap(jax.jacfwd(cube)), 3 * X**2),
    "hessian": (jax.vmap(jax.hessian(cube)), 6 * X),
    "grad of grad": (jax.jit(jax.vmap(jax.grad(jax.grad(cube)))), 6 * X),
}


@pytest.mark.oldest
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(("fn", "expected"), WAYS.values(), ids=WAYS)
def test_digits_survive(fn, expected, x64):
    with jax.enable_x64(x64):
        found = fn(X)
    assert found.dtype == np.float32
    assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.oldest
def test_complex_numbers_and_their_gradient():
    square = in_float64(lambda z: jnp.abs(z + BIG - BIG) ** 2)
    with jax.enable_x64(False):
        value, slope = jax.value_and_grad(square)(np.complex64(3 + 4j))
    assert_allclose([value, slope], [25, 6 - 8j], rtol=1e-6)


@pytest.mark.oldest
def test_an_export_for_several_platforms():
    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(jax.grad(cube)), platforms=["cpu", "cuda"])(X[0])
        assert_allclose(exported.call(X[0]), 3 * X[0] ** 2, rtol=1e-6)


def test_a_function_with_jitted_parts_is_widened():
    y = np.array([1, 3, 2], "f4")
    model = js.Smooth(lambda x: jnp.sum(jnp.where(x > y, 1, 3) * (jnp.roll(x, 3) - y) ** 2))
    assert "float64" in js.explain(model, start=0 * y)
    np.testing.assert_allclose(js.solve(model, start=0 * y).x, y, rtol=1e-5)
