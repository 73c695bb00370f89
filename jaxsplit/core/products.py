"""Products of dense arrays, at full precision on every device."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core import backend


@functools.partial(jax.jit, static_argnums=2, inline=True)
def contract(left: Array, right: Array, axes: tuple[int, int] = (1, 0)) -> Array:
    """Sum over one axis of each factor; by default left @ right."""
    dtype = jnp.promote_types(left.dtype, right.dtype)
    left, right = left.astype(dtype), right.astype(dtype)
    product = functools.partial(lax.dot_general, dimension_numbers=((axes[:1], axes[1:]), ((), ())))

    def on_cpu(left: Array, right: Array) -> Array:
        plain = functools.partial(product, precision=backend.CPU_PRECISION)
        # The signs keep jax 0.10 from fusing the product into a following sum, on one core.
        if left.size > backend.SMALL_MATRIX and right.ndim == 1:
            return -plain(left, -right)
        if right.size > backend.SMALL_MATRIX and left.ndim == 1:
            return -plain(-left, right)
        return plain(left, right)

    # The choice is made when the program is lowered, for it may be exported to another device.
    elsewhere = functools.partial(product, precision=backend.PRECISION)
    return lax.platform_dependent(left, right, cpu=on_cpu, default=elsewhere)
