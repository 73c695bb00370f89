"""Cones in InteriorPoint, against closed forms, NumPy and the standard programs."""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from reference import central_difference, gaussian

import jaxsplit as js
from benchmarks import cones
from jaxsplit.conic.cones.product import cone_of
from jaxsplit.drivers.request import checked

METHOD = js.InteriorPoint()
KINDS = {
    "second order": (js.SecondOrderCone(1), (2, 4)),
    "long second order": (js.SecondOrderCone(), (11, 2)),
    "groups": (js.GroupL1([0.5, 2.0], groups=[0, 1, 1, 0, 1]), (5,)),
    "ball": (js.L2Ball(1.5), (2, 2)),
    "semidefinite": (js.PSD(), (2, 3, 3)),
    "exponential": (js.ExponentialCone(), (3, 8)),
    "power": (js.PowerCone([0.2, 0.5, 0.9, 0.6], 1), (4, 3)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_frame_diagonalises_the_jacobian_of_the_prox_and_lists_its_entries(kind):
    (h, shape), rng = KINDS[kind], np.random.default_rng(0)
    cone, v, dv = cone_of(h, shape), *rng.standard_normal((2, *shape))

    @jax.jit
    def parts(v):
        frame, ratio = cone.tangent(v, 1.0)
        moved = frame.adjoint(frame(dv) / (1 + 1 / ratio))
        near = [h.prox(v + step * dv, 1.0) for step in (1e-6, -1e-6)]
        return moved, (near[0] - near[1]) / 2e-6, frame(dv), cone.sparse_frame.entries(frame, v)

    moved, expected, rotated, entries = parts(v)
    assert_allclose(moved, expected, atol=1e-7)
    rows, columns, side, links = cone.sparse_frame.pattern()
    M = scipy.sparse.coo_array((entries, (rows, columns)), (side + links,) * 2).toarray()
    through_links = M[:side, side:] @ M[side:, :side]
    assert_allclose((M[:side, :side] + through_links) @ dv.ravel(), rotated.ravel(), atol=1e-12)
    assert (links > 0) == (kind in ("long second order", "groups"))


@pytest.mark.optimised
def test_lanes_with_an_answer_a_certificate_or_a_ray():
    """x₀ + slope·x₁ with ‖(x₁, 1)‖ ≤ x₀ ≤ top."""
    K, offset = np.eye(3, 2), np.array([0, 0, -1.0])

    def solve(slope, top):
        cone = js.SecondOrderCone().of(K, offset)
        return js.solve(js.Linear(jnp.array([1, slope])) + cone + js.Box(-np.inf, top).of(K[:1]))

    sols = jax.jit(jax.vmap(solve))(np.array([0.6, 0.6, 0.6, 2]), np.array([9, 1.1, 0.9, np.inf]))
    assert list(sols.status) == [0, 0, js.Status.INFEASIBLE, js.Status.UNBOUNDED]
    assert_allclose(sols.x[:2], [[1.25, -0.75], [1.1, -(0.21**0.5)]], atol=1e-7)
    on_top, on_cone = sols.dual[2, 0], sols.dual[2, 1:]  # Farkas's weights
    assert on_top > 0 and -on_cone[0] >= np.linalg.norm(on_cone[1:])
    assert_allclose(on_top * K[0] + on_cone @ K, 0, atol=1e-10 * on_top)
    assert 0.9 * on_top + on_cone @ offset < 0


def test_a_long_cone_keeps_the_factor_sparse():
    """The residual of a signal within a ball, which the optimality conditions check."""
    size, D = 3000, js.FiniteDifference(3000)
    signal = np.sin(np.arange(size) / 200) + np.random.default_rng(0).normal(0, 0.1, size)
    rows = scipy.sparse.eye_array(size + 1, size, k=-1)
    model = js.L1(1.0).of(D) + js.SecondOrderCone().of(rows, np.r_[-6.0, signal])
    assert len(checked(model, None, None, None).plan.problem.layout.pattern.rows) < 30 * size
    x = np.asarray(js.solve(model).x)
    slopes, jumps = np.cumsum(x - signal)[:-1], np.diff(x)
    slopes /= np.abs(slopes).max()
    assert np.linalg.norm(x - signal) == pytest.approx(6, rel=1e-7)
    assert_allclose(slopes * jumps, np.abs(jumps), atol=1e-7)


def test_norms_of_a_residual_take_interior_steps_and_have_gradients():
    A, b = gaussian(20, 12, noise=0.3)
    A = A * np.logspace(-2, 2, 12)

    def solve(weight, radius):
        return js.solve(
            js.L2Norm(weight).of(A, b) + js.L1(0.05) + js.L2Ball(radius).of(A[:5]), tol=1e-11
        )

    def loss(both):
        sol = solve(*both)
        return jnp.sum(jnp.sin(sol.x)) + jnp.sum(sol.dual**2), sol.steps

    assert js.explain(js.L2Norm().of(A, b) + js.L1(0.05)).endswith("InteriorPoint")
    value_and_grad, at = jax.jit(jax.value_and_grad(loss, has_aux=True)), np.array([1.3, 0.2])
    (_, steps), gradient = value_and_grad(at)
    expected = [central_difference(lambda v: value_and_grad(v)[0][0], at, way) for way in np.eye(2)]
    assert steps < 25 and np.abs(expected).min() > 1e-2
    assert_allclose(gradient, expected, rtol=1e-4)


def test_the_plan_takes_interior_steps_where_they_are_faster():
    image, S = np.zeros((16, 16)), np.eye(4)
    total_variation = js.GroupL1(0.1).of(js.FiniteDifference(image.shape))
    on_a_larger_image = js.GroupL1(0.1).of(js.FiniteDifference((64, 64)))
    trace = js.as_operator(S.reshape(1, 16)) @ js.Reshape((4, 4), 16)
    for model, methods in [
        (
            js.SquaredDistance(image) + total_variation,
            "PrimalDual, then InteriorPoint if it is slow",
        ),
        (js.SquaredDistance(np.ones((64, 64), "f4")) + on_a_larger_image, "PrimalDual"),
        (js.SquaredDistance(S) + js.PSD() + js.Box(0, 1), "ADMM, then InteriorPoint if it is slow"),
        (js.Linear(S) + js.PSD() + js.Equal(1.0).of(trace), "InteriorPoint"),
        (js.Nuclear(1.0) + js.L1(0.3).of(b=S), "ADMM, then SemismoothNewton if it is slow"),
    ]:
        assert js.explain(model).endswith(f"method  {methods}")


def test_a_cone_on_x_itself_beside_a_box():
    """With its derivative, for the cone's multiplier is in no result."""
    C = np.array([[2.0, -1], [-1, 3]])

    def solve(C):
        corner = js.Box([[1, -9], [-9, -9]], [[1, 9], [9, 9]])
        return js.solve(js.Linear(C) + js.PSD() + corner, METHOD).x

    x, slope = jax.jvp(solve, (C,), (np.array([[0, 0], [0, 1.0]]),))
    assert_allclose(x, [[1, 1 / 3], [1 / 3, 1 / 9]], atol=1e-7)
    assert_allclose(slope, [[0, -1 / 9], [-1 / 9, -2 / 27]], atol=1e-6)


@pytest.mark.parametrize("name", ["demb762", "truss7", "nql30"])
def test_standard_cone_programs(name):
    if "JAXSPLIT_DATA" not in os.environ:
        pytest.skip("JAXSPLIT_DATA is not set")
    folder = Path(os.environ["JAXSPLIT_DATA"]) / "cones"
    program = cones.load(folder, name)
    optimum = next(group[name] for group in cones.optima(folder).values() if name in group)
    sol = js.solve(cones.model(program))
    assert sol.steps < 50 and cones.is_solved(program, sol.x, optimum)
