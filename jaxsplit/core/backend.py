"""Every choice that depends on the hardware."""

from typing import Any

import jax
import jax.numpy as jnp

# GPUs and TPUs multiply below float32 by default, which no residual of ours would survive.
PRECISION = jax.lax.Precision.HIGHEST

# The largest side of a matrix that is ever factorized: 0.5 GB in float64.
MAX_FACTORED_SIDE = 8192

# Up to this many entries a product costs less than launching it, so shortcuts do not pay.
SMALL_MATRIX = 1 << 15


def bulk_dtype(dtype: Any, entries: int) -> Any:
    """The dtype for products whose errors a later full-precision pass corrects."""
    return dtype if entries <= SMALL_MATRIX else jnp.float32


def sums_columns_by_rows() -> bool:
    """XLA's CPU reduction down columns is up to 12 times slower than a loop over the rows."""
    return jax.default_backend() == "cpu"
