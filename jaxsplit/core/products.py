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
    numbers = ((axes[0],), (axes[1],)), ((), ())
    product = functools.partial(lax.dot_general, dimension_numbers=numbers)
    # The choice is made when the program is lowered, for it may be exported to another device.
    return lax.platform_dependent(
        left.astype(dtype),
        right.astype(dtype),
        cpu=functools.partial(product, precision=backend.CPU_PRECISION),
        default=functools.partial(product, precision=backend.PRECISION),
    )
