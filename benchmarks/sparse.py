"""A large sparse lasso against skglm."""

import json
import sys

import jax
import numpy as np
import scipy.sparse

import jaxsplit as js
from benchmarks import problems
from benchmarks.timing import (
    duration,
    in_fresh_process,
    loosest,
    once,
    peak_gigabytes,
    publish,
    race,
    times,
)


def instance(rows):
    """rows × 10·rows, with 10 entries a column on average and rows/20 true nonzeros."""
    rng, columns, entries = np.random.default_rng(0), 10 * rows, 100 * rows
    positions = rng.integers(rows, size=entries), rng.integers(columns, size=entries)
    A = scipy.sparse.csc_matrix((rng.standard_normal(entries), positions), (rows, columns))
    x = np.zeros(columns)
    x[rng.choice(columns, rows // 20, replace=False)] = rng.standard_normal(rows // 20)
    return A, A @ x + 0.01 * rng.standard_normal(rows)


def lasso_row(rows, fraction):
    import skglm

    from benchmarks import peers

    A, b = instance(rows)
    weight = fraction * np.abs(b @ A).max()

    def accurate(x):
        return problems.relative_gap(A, b, weight, x) <= 1e-6

    ours = peers.ours(js.LeastSquares(A, b), js.L1(weight))
    theirs = peers.skglm_settings(A, b, skglm.penalties.L1(weight / rows))
    ours, theirs = race(
        {k: loosest(v, accurate, problems.TOLERANCES[4:]) for k, v in enumerate((ours, theirs))}
    ).values()
    peak, first = in_fresh_process("benchmarks.sparse", rows, fraction)
    shape = f"{rows:,} × {10 * rows:,}"
    return [
        shape,
        fraction,
        duration(ours),
        duration(theirs),
        times(theirs / ours),
        f"{peak:.2f} GB",
        duration(first),
    ]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:]:
        A, b = instance(int(sys.argv[1]))
        problem = js.Composite(
            js.LeastSquares(A, b), js.L1(float(sys.argv[2]) * np.abs(b @ A).max())
        )
        first = once(lambda: js.solve(problem))
        print(json.dumps([peak_gigabytes(), first]))
    else:
        header = ["shape", "weight", "jaxsplit", "skglm", "speed-up", "peak memory", "first call"]
        publish(
            "sparse", header, [lasso_row(n, w) for w in (0.1, 0.01) for n in (2000, 6000, 20_000)]
        )
