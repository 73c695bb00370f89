"""A progress bar that a compiled loop updates."""

import jax
from jax import Array
from tqdm.auto import tqdm

# The compiled program is reused across solves, so it cannot hold a bar of its own.
_open_bars: list[tqdm] = []


def _update(steps: Array, residual: Array, is_last: Array) -> None:
    if not _open_bars:
        _open_bars.append(tqdm(desc="jaxsplit", unit=" steps"))
    bar = _open_bars[0]
    bar.set_postfix_str(f"residual {float(residual):.1e}", refresh=False)
    bar.update(max(int(steps) - bar.n, 0))
    if is_last:
        _open_bars.pop().close()


def show(steps: Array, residual: Array, in_order: bool, is_last: Array | bool = False) -> None:
    jax.debug.callback(_update, steps, residual, is_last, ordered=in_order)
