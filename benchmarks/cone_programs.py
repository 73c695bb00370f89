"""The standard cone programs, against Clarabel and SCS."""

import functools
import multiprocessing
import os
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import scipy.sparse

import jaxsplit as js
from benchmarks import cones
from benchmarks.timing import duration, publish, timed, times

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")
ORDER = ["zero", "nonnegative", "second_order", "semidefinite", "exponential"]
GROUPS = {"socp": "second-order", "exp": "exponential", "sdp": "semidefinite"}


def with_jaxsplit(program):
    """Like the others: what runs it, and gives x and whether it says solved."""

    def run():
        sol = js.solve(cones.model(program))
        return sol.x, bool(sol.converged)

    return run


def packed(program, triangle):
    """A, b and each cone's kind and size, in the peers' order, with matrices as triangles."""
    rows, factors, found = [], [], []
    for (kind, size), each in sorted(program.cones.items(), key=lambda c: ORDER.index(c[0][0])):
        factor = np.ones(size)
        if kind == "semidefinite":
            i, j = triangle(size := round(size**0.5))
            each, factor = each[:, i * size + j], np.where(i == j, 1, 2**0.5)
        rows.append(each.ravel())
        factors.append(np.tile(factor, len(each)))
        found += [(kind, len(each))] if kind in ORDER[:2] else [(kind, size)] * len(each)
    rows, factors = np.concatenate(rows), np.concatenate(factors)
    A = -scipy.sparse.diags_array(factors) @ program.G[rows]
    return scipy.sparse.csc_matrix(A), factors * program.h[rows], found


def with_clarabel(program):
    import clarabel as c

    A, b, found = packed(program, np.tril_indices)
    kinds = c.ZeroConeT, c.NonnegativeConeT, c.SecondOrderConeT, c.PSDTriangleConeT
    kinds = dict(zip(ORDER, [*kinds, lambda _: c.ExponentialConeT()], strict=True))
    P, settings = scipy.sparse.csc_matrix((len(program.c),) * 2), c.DefaultSettings()
    settings.verbose, own = False, [kinds[kind](size) for kind, size in found]

    def run():
        sol = c.DefaultSolver(P, program.c, A, b, own, settings).solve()
        return sol.x, str(sol.status) in ("Solved", "AlmostSolved")

    return run


def with_scs(program):
    import scs

    A, b, found = packed(program, np.triu_indices)
    z, n, q, s, e = ([size for own, size in found if own == kind] for kind in ORDER)
    sizes = {"z": sum(z), "l": sum(n), "q": q, "s": s, "ep": len(e)}
    options = {"eps_abs": 1e-6, "eps_rel": 1e-6, "time_limit_secs": 3.0, "verbose": False}

    def run():
        sol = scs.solve({"A": A, "b": b, "c": program.c}, sizes, **options)
        return sol["x"], sol["info"]["status"] == "solved"

    return run


def first_call(folder, name):
    return timed(with_jaxsplit(cones.load(folder, name)))[1]


def results(folder, name, optimum):
    """For each solver, whether it is right, and its time."""
    program = cones.load(folder, name)
    for solver in (with_jaxsplit, with_clarabel, with_scs):
        run = solver(program)
        if solver is with_jaxsplit:
            run()  # loads its program
        (x, says_solved), seconds = timed(run)
        if seconds < 0.3:
            seconds = np.median([seconds, timed(run)[1], timed(run)[1]])
        is_right = says_solved and cones.is_solved(program, x, optimum)
        assert is_right == says_solved or solver is not with_jaxsplit, f"wrong about {name}"
        yield is_right, seconds


def row(folder, group, optima):
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        firsts = pool.map(functools.partial(first_call, folder), optima, 1)
    found = []
    for (name, optimum), first in zip(optima.items(), firsts, strict=True):
        found.append(list(results(folder, name, optimum)))
        cells = (f"{is_right} {duration(seconds)}" for is_right, seconds in found[-1])
        print(name, *cells, duration(first), sep="; ", flush=True)
    solved, seconds = np.array(found).T
    typical = np.exp(np.log(seconds).mean(1))
    cells = [f"{n:.0f}, {duration(t)}" for n, t in zip(solved.sum(1), typical, strict=True)]
    ratios = [times(np.median(peer / seconds[0])) for peer in seconds[1:]]
    firsts = " and ".join(duration(np.quantile(firsts, q)) for q in (0.5, 1))
    return [f"{len(optima)} {GROUPS[group]}", *cells, *ratios, firsts]


if __name__ == "__main__":
    if "JAXSPLIT_DATA" not in os.environ:
        raise SystemExit(print("cone_programs skipped: set JAXSPLIT_DATA"))
    folder = Path(os.environ["JAXSPLIT_DATA"]) / "cones"
    with tempfile.TemporaryDirectory() as os.environ["JAXSPLIT_CACHE_DIR"]:
        rows = [row(folder, *group) for group in cones.optima(folder).items()]
    header = ["programs", "jaxsplit", "Clarabel", "SCS", "median on Clarabel", "on SCS"]
    publish("cone_programs", [*header, "median and longest first call"], rows)
