"""Every choice that depends on the hardware."""

import math
import os
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

# For the compiler. Only a program that is not part of another can have them.
Options: TypeAlias = tuple[tuple[str, str | bool], ...]

# GPUs and TPUs multiply below float32 by default, which no residual of ours would survive.
PRECISION = jax.lax.Precision.HIGHEST
# The CPU keeps all digits anyway. Asked for them, jax 0.12.2 takes 10 to 60 times as long.
CPU_PRECISION = jax.lax.Precision.DEFAULT

# The largest side of a matrix that is ever factorized: 0.5 GB in float64.
MAX_FACTORED_SIDE = 8192

# Up to this many entries a product costs less than launching it, so shortcuts do not pay.
SMALL_MATRIX = 1 << 15

# Up to this many terms, adding them one by one loses no digit that counts.
SHORT_SUM = 4096

# Fewer columns than this are multiplied no faster, so they are not gathered.
FEWEST_GATHERED = 32

# Rows added in one turn of a loop down a matrix: enough to hide the loop's own cost.
ROWS_AT_ONCE = 8

# Rows of a tall matrix that are transposed at once: fresh memory for all would cost more.
ROWS_IN_SLAB = 1024

# On smaller matrices, waking LAPACK's threads takes longer than Gauss-Jordan sweeps do.
SWEPT_UP_TO = 64

# A sparse factor's updates in one launch on an accelerator: more would pad the narrow levels.
SPARSE_CHUNK = 4096

# Beyond this many constraints, passes over them are what a step costs, and Anderson's memory
# costs more than it saves.
MEMORY_BOUND_SIZE = 1 << 16

_LANE = 1 << 12  # entries, below which launching its kernels is most of what a lane costs
_FEWEST_IN_LOCKSTEP = 64  # lanes: fewer would leave the vector units idle
_TILE, _TILE_WIDTH = 1 << 15, 256  # entries and columns: a tile and its copy stay in the cache
_CPU_ALIGNMENT = 64  # bytes; the CPU backend adopts host memory so aligned, without a copy


def bulk_dtype(dtype: DTypeLike, entries: int) -> DTypeLike:
    """The dtype for products whose errors a later full-precision pass corrects."""
    return dtype if entries <= SMALL_MATRIX else jnp.float32


def has_float64() -> bool:
    return jax.default_backend() != "tpu"


def sums_columns_by_rows() -> bool:
    """XLA's CPU reduction down columns is up to 12 times slower than a loop over the rows."""
    return jax.default_backend() == "cpu"


def runs_scalar_loops() -> bool:
    """On the CPU a loop over single entries is one kernel. Elsewhere each turn is a launch."""
    return jax.default_backend() == "cpu"


def is_one_cpu() -> bool:
    """There, lanes side by side gain nothing but the products that they share."""
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def lanes_at_once(count: int, own: int, shared: int) -> int:
    """Of so many lanes, with so many entries of their own and in common.

    On one CPU fewer stay in the cache, and wait less for the slowest. But each group launches the
    kernels and reads what is shared again, so its own entries should outweigh both.
    """
    if not is_one_cpu():
        return count
    overhead = max(shared, _LANE)
    return 1 if own > overhead else max(_FEWEST_IN_LOCKSTEP, overhead // max(own, 1))


def adoptable_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Host memory that `jax.device_put` takes over on the CPU."""
    room = np.zeros(math.prod(shape) * np.dtype(dtype).itemsize + _CPU_ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, room, -room.ctypes.data % _CPU_ALIGNMENT)


def copy_into(target: np.ndarray, source: np.ndarray, less: np.ndarray | None = None) -> None:
    """target = source − less. From column to row order, tiles are twice as fast as one sweep."""
    if source.ndim != 2 or not source.flags.fnc:
        np.copyto(target, source) if less is None else np.subtract(source, less, out=target)
        return
    width = min(source.shape[1], _TILE_WIDTH)
    height = _TILE // width
    for top in range(0, len(source), height):
        rows = slice(top, top + height)
        for left in range(0, source.shape[1], width):
            target[rows, left : left + width] = source[rows, left : left + width]
        if less is not None:
            target[rows] -= less


def device_copy(array: np.ndarray | jax.Array) -> jax.Array:
    """Host data as a JAX array that later writes to the original do not reach.

    For a large matrix `jnp.asarray` would hold two copies at once, and take far longer.
    """
    if isinstance(array, jax.Array):
        return array
    if array.size <= SMALL_MATRIX:
        return jax.device_put(array.copy())
    if jax.default_backend() == "cpu":
        dtype = jax.dtypes.canonicalize_dtype(array.dtype)
        array, original = adoptable_zeros(array.shape, dtype), array
        copy_into(array, original)
    return jax.block_until_ready(jax.device_put(array))


def device_indices(indices: np.ndarray | jax.Array) -> jax.Array:
    """As int32. Concrete ones stay concrete under a trace, so that planning can read them."""
    with jax.ensure_compile_time_eval():
        return device_copy(indices.astype(np.int32))


def rows_on_host(matrix: jax.Array, rows: np.ndarray) -> np.ndarray:
    """On the CPU the whole is a view, and picking from it needs no program."""
    if jax.default_backend() == "cpu":
        return np.asarray(matrix)[rows]
    with jax.ensure_compile_time_eval():
        return np.asarray(matrix[rows])


def without_tree_reductions() -> Options:
    """XLA splits a sum of over 32 terms into three kernels, which only long sums need."""
    is_ours_to_set = "xla_disable_hlo_passes" not in os.environ.get("XLA_FLAGS", "")
    applies = is_ours_to_set and jax.default_backend() == "cpu"
    return (("xla_disable_hlo_passes", "tree_reduction_rewriter"),) * applies


def with_older_emitters() -> Options:
    """They nearly halve the first call on jax 0.10, whose newer ones compile slowly.

    Passes over images, a sparse matrix's scatters and the working set's pivots run slower.
    """
    is_offered = jax.__version_info__ < (0, 11) and jax.default_backend() == "cpu"
    return (("xla_cpu_use_fusion_emitters", False),) * is_offered
