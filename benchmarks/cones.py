"""Load the standard cone programs, write them as sums, and check an answer in NumPy."""

import json
from typing import NamedTuple

import numpy as np
import scipy.sparse

import jaxsplit as js


class Program(NamedTuple):
    """min cᵀx subject to Gx + h in a product of cones."""

    c: np.ndarray
    G: scipy.sparse.csr_array
    h: np.ndarray
    cones: dict  # by kind and size, the rows of each cone


def optima(folder):
    return json.loads((folder / "optima.json").read_text())


def load(folder, name):
    data, cones = np.load(folder / f"{name}.npz"), {}
    ends = np.cumsum(data["rows"])
    for kind, size, end in zip(data["kinds"].tolist(), data["rows"].tolist(), ends, strict=True):
        rows = np.arange(end - size, end).reshape(
            -1, 1 if kind in ("zero", "nonnegative") else size
        )
        cones.setdefault((kind, rows.shape[1]), []).extend(rows)
    entries, shape = (data["G_data"], (data["G_row"], data["G_col"])), (ends[-1], len(data["c"]))
    G = scipy.sparse.csr_array(entries, shape)
    return Program(data["c"], G, data["h"], {key: np.array(rows) for key, rows in cones.items()})


def arranged(kind, rows):
    """With a column for each cone, or as a stack of matrices."""
    side = round(rows.shape[1] ** 0.5)
    return rows.reshape(-1, side, side) if kind == "semidefinite" else rows.T


def model(program):
    functions = {
        "zero": js.Equal(),
        "nonnegative": js.Box(0.0, np.inf),
        "second_order": js.SecondOrderCone(),
        "exponential": js.ExponentialCone(),
        "semidefinite": js.PSD(),
    }
    total = js.Linear(program.c)
    for (kind, _), rows in program.cones.items():
        rows = arranged(kind, rows)
        A = js.Reshape(rows.size, rows.shape) @ js.as_operator(program.G[rows.ravel()])
        total += functions[kind].of(A, -program.h[rows])
    return total


def violation(kind, t):
    """At least the distance of some entry from what would put t in its cones."""
    if kind == "second_order":
        return np.linalg.norm(t[1:], axis=0) - t[0]
    if kind == "semidefinite":
        return -np.linalg.eigvalsh(t)
    if kind == "exponential":
        x, y, z = t[0], *np.maximum(t[1:], 1e-300)
        by_x, by_z = x - y * (np.log(z) - np.log(y)), y * np.exp(np.minimum(x / y, 600)) - z
        return np.max([np.minimum(by_x, by_z), -t[1], -t[2]], 0)
    return np.abs(t) if kind == "zero" else -t


def is_solved(program, x, optimum):
    t = program.G @ np.asarray(x, float) + program.h
    worst = max(
        violation(key[0], t[arranged(key[0], rows)]).max() for key, rows in program.cones.items()
    )
    is_optimal = abs(program.c @ np.asarray(x) - optimum) <= 1e-5 * (1 + abs(optimum))
    return bool(is_optimal and worst <= 1e-5 * (1 + np.abs(t).max()))
