"""Growth with size, peak memory, and the time of a first call in a fresh process."""

import json
import sys
import tempfile
import time

import jax
import numpy as np

import jaxsplit as js
from benchmarks import problems
from benchmarks.timing import duration, in_fresh_process, once, peak_gigabytes, publish, race


def logsum(A, b):
    problem = js.Composite(js.LeastSquares(A, b), js.LogSum(5e-4, 0.1))
    first = once(lambda: js.solve(problem, tol=1e-4))
    warm = race({0: lambda: js.solve(problem, tol=1e-4)}, repeats=5)[0]
    x, peak = js.solve(problem, tol=1e-4).x, peak_gigabytes()
    assert problems.kkt(np.asarray(A), np.asarray(b), problems.LogSum(5e-4, 0.1), x) <= 1e-6
    return {"first": first, "warm": warm, "peak": peak, "matrix": A.nbytes / 1e9}


def from_jax(size):
    shape = (side * int(size) for side in (720, 2560, 80))
    return logsum(
        *jax.block_until_ready(js.datasets.sparse_recovery(jax.random.key(0), *shape)[:2])
    )


def from_numpy(size):
    return logsum(*problems.instance(int(size)))


def first_lasso(name):
    import skglm

    from benchmarks import peers

    A, b = problems.instance(1)
    A, weight = np.asfortranarray(A), 0.01 * np.abs(b @ A).max()
    start = time.perf_counter()
    solvers = {
        "skglm": lambda: peers.skglm_settings(A, b, skglm.penalties.L1(weight / 720)),
        "celer": lambda: peers.celer_settings(A, b, weight),
        "scikit-learn": lambda: peers.sklearn_settings(A, b, weight),
    }
    if name in solvers:
        solvers[name]()[0](1e-8)
    else:
        if name != "jaxsplit":
            jax.config.update("jax_compilation_cache_dir", name)
        jax.block_until_ready(peers.ours(js.LeastSquares(A, b), js.L1(weight))[0](None))
    return time.perf_counter() - start


def main():
    rows = []
    for size in (1, 2, 4, 10):
        r, copied = (in_fresh_process("benchmarks.scale", each, size) for each in ("jax", "numpy"))
        per_entry = f"{r['warm'] / (r['matrix'] * 1e9 / 8) * 1e9:.1f} ns"
        memory = [f"{m['peak']:.2f} GB, {m['peak'] / m['matrix']:.1f}×" for m in (r, copied)]
        compilation = duration(r["first"] - r["warm"])
        rows.append([size, duration(r["warm"]), per_entry, compilation, *memory])
    header = ["size", "solve", "per entry of A", "compilation"]
    publish("scale", [*header, "peak memory, A in JAX", "A also kept in NumPy"], rows)

    def first(name):
        return duration(
            np.median([in_fresh_process("benchmarks.scale", "first", name) for _ in range(3)])
        )

    rows = [[name, first(name)] for name in ("jaxsplit", "skglm", "celer", "scikit-learn")]
    with tempfile.TemporaryDirectory() as cache:
        in_fresh_process("benchmarks.scale", "first", cache)
        rows.insert(1, ["jaxsplit, persistent cache filled", first(cache)])
    publish("cold", ["solver", "first call"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:]:
        task = {"jax": from_jax, "numpy": from_numpy, "first": first_lasso}[sys.argv[1]]
        print(json.dumps(task(sys.argv[2])))
    else:
        main()
