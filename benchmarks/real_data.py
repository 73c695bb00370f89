"""The default solver against celer on ill-conditioned real data, from $JAXSPLIT_DATA."""

import json
import os
from pathlib import Path

import jax
import numpy as np

import jaxsplit as js
from benchmarks import peers, problems
from benchmarks.timing import duration, loosest, publish, race, times


def row(A, b, optimum):
    weight = optimum["weight"]

    def celer_at(gap):
        def accurate(x):
            return problems.relative_gap(A, b, weight, x) <= gap

        return loosest(peers.celer_settings(A, b, weight), accurate, problems.TOLERANCES)

    def excess(dtype):
        f = js.LeastSquares(A.astype(dtype), b.astype(dtype))
        x = np.asarray(js.solve(js.Composite(f, js.L1(weight))).x, float)
        value = np.sum((A @ x - b) ** 2) / 2 + weight * np.abs(x).sum()
        return f"{value / optimum['objective'] - 1:.0e}"

    problem = js.Composite(js.LeastSquares(A, b), js.L1(weight))
    assert problems.relative_gap(A, b, weight, js.solve(problem).x) <= 1e-6
    # Where celer stops short of the gap at every tolerance, it is excused a digit.
    runs = {"ours": lambda: js.solve(problem).x, "celer": celer_at(1e-6) or celer_at(1e-5)}
    seconds = race(runs)
    ratio = times(seconds["celer"] / seconds["ours"])
    return [*map(duration, seconds.values()), ratio, excess(np.float64), excess(np.float32)]


def main(folder):
    rows = []
    for name, optima in json.loads((folder / "lasso_optima.json").read_text()).items():
        data = np.load(folder / f"{name}.npz")
        A, b = np.asfortranarray(data["X"] - data["X"].mean(0)), data["y"] - data["y"].mean()
        label = f"{name} {A.shape[0]} × {A.shape[1]}"
        rows += [[label, optimum["fraction"], *row(A, b, optimum)] for optimum in optima]
    header = ["data", "weight", "jaxsplit", "celer", "speed-up", "excess, float64", "float32"]
    publish("real_data", header, rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if "JAXSPLIT_DATA" in os.environ:
        main(Path(os.environ["JAXSPLIT_DATA"]))
    else:
        print("real_data skipped: set JAXSPLIT_DATA, as docs/development.md describes")
