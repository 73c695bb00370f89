"""JAX's checking modes, and the programs that the library keeps."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose
from reference import P_A, P_B, P_X, gaussian, lasso, soft
from roster import each

import jaxsplit as js
from jaxsplit.compilation import programs

ROWS = jnp.array([[0.0, 0, 1, 1]], "f4")


def denoised(weight, method=None, rows=ROWS):
    K = js.FiniteDifference(rows.shape, axes=-1)
    return js.solve(js.Composite(js.SquaredDistance(rows), js.L1(weight), K), method).x[0, 0]


@each({"default": None, "ADMM": js.ADMM()})
def test_strict_promotion(method):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        slopes = jax.vmap(jax.grad(lambda w: js.solve(lasso(weight=w), method).x[0]))
        assert_allclose(slopes(jnp.array([0.4, 0.5])), -1, atol=1e-6)
        assert_allclose(jax.value_and_grad(denoised)(0.25, method), [0.125, 0.5], atol=1e-3)


def test_debug_nans_with_a_history():
    with jax.debug_nans(True):
        sol = js.solve(lasso(), history=True, max_steps=50)
    assert_allclose(sol.history["objective"][sol.steps - 1], 1.375)


def test_checking_leaks_under_vmap_of_a_closure():
    def x(center):
        f = js.Smooth(lambda x: jnp.sum((x - center) ** 2) / 2)
        return js.solve(js.Composite(f, js.L1(0.5)), start=jnp.zeros(2)).x

    with jax.checking_leaks():
        assert_allclose(jax.vmap(x)(jnp.array(P_A.T)), soft(P_A.T, 0.5), atol=1e-6)


@pytest.mark.sharded
@each({"default": None, "ADMM": js.ADMM()})
def test_inside_shard_map(method):
    def fit(weight):
        f = js.Smooth(lambda x: jnp.sum((P_A @ x - P_B) ** 2) / 2 + 0 * weight)
        own = js.solve(js.Composite(f, js.L1(weight)), method, start=jnp.zeros(3)).x[0]
        return js.solve(lasso(weight=weight), method).x[0] + own + denoised(weight / 2, method)

    lanes = PartitionSpec("d")
    mapped = jax.shard_map(
        lambda w: jnp.stack(jax.value_and_grad(fit)(w[0]))[None],
        mesh=Mesh(jax.devices(), ("d",)),
        in_specs=lanes,
        out_specs=lanes,
    )
    weights = np.array([0.2, 0.3, 0.4, 0.5])
    expected = np.c_[4 - 1.75 * weights, np.full(4, -1.75)]
    assert_allclose(jax.jit(mapped)(weights), expected, atol=1e-3)


@pytest.mark.sharded
def test_progress_with_a_sharded_matrix(capsys):
    A, b = gaussian(8, 12)
    A = jax.device_put(A, NamedSharding(Mesh(jax.devices(), ("d",)), PartitionSpec("d")))
    sol = js.solve(lasso(A, b, 0.1), progress=True)
    jax.effects_barrier()
    assert f"{sol.steps} steps" in capsys.readouterr().err


def test_ordinary_arguments():
    assert_allclose(js.solve(lasso(), max_steps=10**10).x, P_X, atol=1e-6)
    for grid in ((1.0, 2.0), pd.Series([1.0, 2.0], index=[5, 3]), range(1, 3)):
        assert js.sweep(jnp.square, grid, progress=False).tolist() == [1, 4]


def test_only_the_latest_programs_are_kept_and_the_users_are_untouched(compilations):
    def live():
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    def run(sizes):
        for size in sizes:
            programs.call(jnp.cumsum, np.ones(size))

    own = jax.jit(jnp.sin)
    own(1.0)
    run(range(1, programs.KEPT + 1))
    before = live()
    run(range(100, 100 + programs.KEPT))
    assert live() <= before
    compilations.clear()
    own(2.0)
    run([100])
    assert not compilations
