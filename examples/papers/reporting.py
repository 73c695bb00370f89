"""Set-up for the papers' scripts: float64, the examples' helpers, and a progress bar."""

import sys
from pathlib import Path

import jax
from tqdm.auto import tqdm

import jaxsplit as js

sys.path.append(str(Path(__file__).parent.parent))
from common import print_table, save, timed, wants_full

__all__ = ["lasso_data", "print_table", "progress", "save", "timed", "wants_full"]

jax.config.update("jax_enable_x64", True)


def progress(items, name):
    return tqdm(items, desc=name, leave=False)


def lasso_data(m, n, seed=0):
    """Unit Gaussian columns, 100 nonzeros and noise of variance 0.001."""
    return js.datasets.sparse_recovery(jax.random.key(seed), m, n, 100, noise=0.001**0.5)[:2]
