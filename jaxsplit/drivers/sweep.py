"""Map a function over a grid that is too large to hold in memory at once."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

from jaxsplit.compilation import programs
from jaxsplit.core.inputs import Input, PyTree, check_count, unmasked
from jaxsplit.core.program import Program

T = TypeVar("T")


def sweep(
    fn: Callable[..., T],
    *grids: Input,
    product: bool = False,
    chunk_size: int = 64,
    args: Sequence[PyTree] = (),
    progress: bool = True,
) -> T:
    """`jax.vmap(fn)(*grids)`, run some lanes at a time with one compilation.

    Args:
        fn: called with one value from each grid, and then `args`.
        *grids: arrays or pytrees of them, with the lanes on axis 0.
        product: take every combination of the grids' values, which may then differ in number.
        chunk_size: the lanes that are in memory at once.
        args: passed to every lane, unmapped.
        progress: show a bar.

    Returns:
        What `fn` returns, with all lanes on axis 0; for a product, with an axis for each grid.

    Raises:
        ValueError: if the grids differ in length.

    Examples:
        >>> f = js.LeastSquares([[1, 0, 1], [0, 1, 1]], [3, 1])
        >>> fit = lambda weight, f: js.solve(js.Composite(f, js.L1(weight))).x[2]
        >>> js.sweep(fit, [1.0, 3.0, 5.0], args=(f,), progress=False).round(3).tolist()
        [1.0, 0.5, 0.0]
    """
    check_count(chunk_size, "chunk_size", 1)
    grids = tuple(map(_as_grid, grids))
    shape = tuple(map(_length, grids)) if product else (_length(grids),)
    total = math.prod(shape)

    def chunk_from(begin: int) -> PyTree:
        """The last one repeats its last lane, to keep the shape that was compiled."""
        lanes = np.minimum(np.arange(begin, begin + size), total - 1)
        each = np.unravel_index(lanes, shape) if product else [lanes] * len(grids)
        return [jax.tree.map(lambda v, i=i: v[i], own) for own, i in zip(grids, each, strict=True)]

    size = min(chunk_size, total)
    mapped = jax.vmap(lambda lane, shared: fn(*lane, *shared), in_axes=(0, None))
    program = Program.of(mapped, chunk_from(0), tuple(args))

    results = []
    with tqdm(total=total, desc="jaxsplit", unit=" lanes", disable=not progress) as bar:
        for begin in range(0, total, size):
            found = programs.call(Program.__call__, program, chunk_from(begin), tuple(args))
            results.append(jax.block_until_ready(found))
            bar.update(min(size, total - begin))

    def joined(*parts: jax.Array) -> jax.Array:
        return jnp.concatenate(parts)[:total].reshape(shape + parts[0].shape[1:])

    return jax.tree.map(joined, *results)


def _length(grids: PyTree) -> int:
    lengths = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(grids)}
    if len(lengths) != 1 or lengths <= {(), (0,)}:
        raise ValueError(
            f"grids must share one non-empty first axis, got lengths {lengths}; "
            "pass product=True for every combination"
        )
    return lengths.pop()[0]


def _as_grid(grid: Input) -> PyTree:
    """A sequence of values as an array; any other pytree leaf by leaf."""
    if isinstance(grid, list) or isinstance(grid, tuple) and all(map(jnp.isscalar, grid)):
        return jnp.asarray(unmasked(grid, "grid"))
    return jax.tree.map(_as_array, grid)


def _as_array(leaf: Input) -> jax.Array:
    return leaf if isinstance(leaf, jax.Array) else jnp.asarray(np.asarray(unmasked(leaf, "grid")))
