"""XLA's compiler for an H100 takes every method, its gradient and a layer. It needs no GPU."""

import functools

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import topologies
from roster import ROSTER, B

import jaxsplit as js

pytestmark = pytest.mark.gpu_compiler

# An H100 SXM, from NVIDIA's data sheet, and the versions of CUDA 13.0's libraries.
DEVICE = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "cuda_compute_capability": "{major: 9}",
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    **{f"thread_dim_limit_{k}": v for k, v in zip("xyz", (1024, 1024, 64), strict=True)},
    **{f"block_dim_limit_{k}": v for k, v in zip("xyz", (2**31 - 1, 65535, 65535), strict=True)},
    "registers_per_core_limit": 1 << 16,
    "registers_per_block_limit": 1 << 16,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 227 << 10,
    "shared_memory_per_core": 228 << 10,
    "memory_bandwidth": 3_350_000_000_000,
    "l2_cache_size": 50 << 20,
    "device_memory_size": 80_000_000_000,
    **{f"{k}_version": '"13.0.0"' for k in ("driver", "runtime", "compile_time_toolkit")},
    "dnn_version": '"9.12.0"',
    "cub_version": '"3.1.2"',
}


@functools.cache
def h100():
    pytest.importorskip("jax_cuda13_plugin")
    fields = " ".join(f"{name}: {value}" for name, value in DEVICE.items())
    target = f'platform_name: "CUDA" gpu_device_info {{{fields}}}'
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return jax.sharding.make_single_device_sharding(topology.devices[0])


def compiled(fn, *shapes):
    with jax.enable_x64(False):
        arguments = [jax.ShapeDtypeStruct(shape, "f4", sharding=h100()) for shape in shapes]
        text = jax.jit(fn).lower(*arguments).compile({"xla_gpu_autotune_level": 0}).as_text()
    assert " fusion(" in text
    assert "lapack" not in text
    return text


SHORT = "GuardedADMM", "WorkingSet", "PrimalDual"
NAMES = [pytest.param(k, marks=() if k in SHORT else pytest.mark.exhaustive) for k in ROSTER]


@pytest.mark.parametrize("name", NAMES)
def test_lanes_of_a_method_and_both_kinds_of_gradient(name):
    method, make = ROSTER[name]

    def loss(weight, b):
        problem = make(weight, b)
        return js.solve(problem, method).x.sum() + js.unroll(problem, method, 3).x.sum()

    assert " while(" in compiled(jax.vmap(jax.value_and_grad(loss), (0, None)), (4,), B.shape)


def test_a_sparse_factor():
    differences = scipy.sparse.eye(2000, 2001) - scipy.sparse.eye(2000, 2001, 1)
    text = compiled(lambda y: js.solve(js.SquaredDistance(y) + js.L1(2).of(differences)).x, (2001,))
    assert "scatter" in text


@pytest.mark.exhaustive
def test_a_batch_of_layers_with_gradients():
    import cvxpy as cp

    from jaxsplit.cvxpy import Layer

    x, mean = cp.Variable(10, nonneg=True), cp.Parameter(10)
    problem = cp.Problem(cp.Maximize(mean @ x), [cp.sum(x) == 1, cp.norm(np.tri(10) @ x) <= 2])
    layer = Layer(problem, [mean], [x])
    assert "f64" in compiled(jax.grad(lambda means: (layer(means)[0] ** 2).sum()), (256, 10))
