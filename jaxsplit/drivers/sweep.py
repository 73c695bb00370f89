"""Map a function over a grid that is too large to hold in memory at once."""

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
    chunk_size: int = 64,
    args: Sequence[PyTree] = (),
    progress: bool = True,
) -> T:
    """`jax.vmap(fn)(*grids)`, run some lanes at a time with one compilation.

    Args:
        fn: called with one value from each grid, and then `args`.
        *grids: arrays or pytrees of them, with the lanes on axis 0.
        chunk_size: the lanes that are in memory at once.
        args: passed to every lane, unmapped.
        progress: show a bar.

    Returns:
        What `fn` returns, with all lanes on axis 0.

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
    lengths = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(grids)}
    if len(lengths) != 1 or lengths <= {(), (0,)}:
        raise ValueError(f"grids must share one non-empty first axis, got lengths {lengths}")
    ((total,),) = lengths
    size = min(chunk_size, total)
    mapped = jax.vmap(lambda lane, shared: fn(*lane, *shared), in_axes=(0, None))
    program = Program.of(mapped, jax.tree.map(lambda grid: grid[:size], grids), tuple(args))

    results = []
    with tqdm(total=total, desc="jaxsplit", unit=" lanes", disable=not progress) as bar:
        for begin in range(0, total, size):
            # The last chunk repeats its last lane, to keep the shape that was compiled.
            lanes = jnp.minimum(jnp.arange(begin, begin + size), total - 1)
            chunk = jax.tree.map(lambda grid, lanes=lanes: grid[lanes], grids)
            results.append(
                jax.block_until_ready(programs.call(Program.__call__, program, chunk, tuple(args)))
            )
            bar.update(min(size, total - begin))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:total], *results)


def _as_grid(grid: Input) -> PyTree:
    """A sequence of values as an array; any other pytree leaf by leaf."""
    if isinstance(grid, list) or isinstance(grid, tuple) and all(map(jnp.isscalar, grid)):
        return jnp.asarray(unmasked(grid, "grid"))
    return jax.tree.map(_as_array, grid)


def _as_array(leaf: Input) -> jax.Array:
    return leaf if isinstance(leaf, jax.Array) else jnp.asarray(np.asarray(unmasked(leaf, "grid")))
