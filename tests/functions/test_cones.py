"""Projections onto cones, by Moreau's decomposition in NumPy."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsplit as js

ALPHA = 0.1
# Each with a test of whether a point is in it, and one for its polar.
CONES = {
    js.SecondOrderCone(): (
        lambda t, a, b: np.hypot(a, b) <= t,
        lambda t, a, b: np.hypot(a, b) <= -t,
    ),
    js.ExponentialCone(): (
        lambda r, s, t: (s > 0) & (r <= s * np.log(t / s)),
        lambda r, s, t: (r > 0) & (s <= r * (1 + np.log(-t / r))),
    ),
    js.PowerCone(ALPHA): (
        lambda x, y, z: x**ALPHA * y ** (1 - ALPHA) >= abs(z),
        lambda x, y, z: (-x / ALPHA) ** ALPHA * (-y / (1 - ALPHA)) ** (1 - ALPHA) >= abs(z),
    ),
}


def is_near(is_inside, points, distance):
    corners = itertools.product([-distance, 0, distance], repeat=3)
    with np.errstate(all="ignore"):
        return np.any([is_inside(*(points + np.c_[list(corner)])) for corner in corners], 0)


@pytest.mark.optimised
@pytest.mark.parametrize("cone", CONES, ids=lambda cone: type(cone).__name__)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_point_splits_into_the_cone_and_its_polar_at_any_scale(cone, dtype):
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    v = rng.standard_normal((3, 6000)) * 10 ** (rng.uniform(-9, 9, (3, 6000)) * rng.random(6000))
    v = (v * (rng.random(v.shape) < 0.9) * 10 ** rng.uniform(-15, 15, 6000)).astype(dtype)
    found, slopes = jax.jit(jax.vmap(lambda v: jax.jvp(cone.project, (v,), (v,)), 1, 1))(v)
    unit = np.abs(np.float64(v)).max(0) + 1e-300
    part, rest = np.float64(found) / unit, (np.float64(v) - np.float64(found)) / unit
    assert is_near(CONES[cone][0], part, 64 * eps).all()
    assert is_near(CONES[cone][1], rest, 64 * eps).all()
    assert_allclose(np.sum(part * rest, 0), 0, atol=64 * eps)
    assert_allclose(np.float64(slopes) / unit, part, atol=eps**0.5)  # it is homogeneous
    assert cone(found) == 0 and cone(v) == np.inf


def test_a_stack_of_matrices_is_projected_one_by_one():
    stack = np.random.default_rng(0).standard_normal((2, 3, 3))
    values, vectors = np.linalg.eigh((stack + stack.mT) / 2)
    found = js.PSD().prox(stack, 1.0)
    assert_allclose(found, vectors * np.maximum(values, 0)[:, None] @ vectors.mT, atol=1e-12)
    assert js.PSD()(found) == 0 and js.PSD()(np.stack([found[0], stack[1]])) == np.inf


def test_a_cone_on_an_affine_map():
    """With exp(x) ≤ t, the least t − 2x is at x = log 2."""
    cone = js.ExponentialCone().of([[1, 0], [0, 0], [0, 1]], [0, -1, 0])
    assert_allclose(js.solve(js.Linear([-2.0, 1]) + cone).x, [np.log(2), 2], rtol=1e-5)


def test_shapes_that_do_not_fit():
    with pytest.raises(ValueError, match="needs 3 entries along axis 0"):
        js.ExponentialCone().prox(np.ones(4), 1.0)
    with pytest.raises(ValueError, match="axis 2 does not exist"):
        js.SecondOrderCone(2).prox(np.ones(4), 1.0)
    with pytest.raises(ValueError, match="strictly between 0 and 1"):
        js.PowerCone(1.0)
