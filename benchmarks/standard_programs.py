"""The standard linear and quadratic programs, against PIQP, Clarabel and OSQP.

Two processes first compile every solve into a cache. Only then is anything timed.
"""

import functools
import json
import multiprocessing
import os
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import scipy.sparse

import jaxsplit as js
from benchmarks import programs
from benchmarks.quadratic import ours
from benchmarks.timing import duration, peak_gigabytes, publish, timed, times

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")


def with_jaxsplit(program):
    """Like the others: x, whether it says solved, and whether it says infeasible."""
    sol = ours(*program)
    return sol.x, bool(sol.converged), bool(sol.status == js.Status.INFEASIBLE)


def with_piqp(program):
    import piqp

    P, q, A, lower, upper = program
    equal, solver = lower == upper, piqp.SparseSolver()
    solver.setup(P, q, A[equal], upper[equal], A[~equal], lower[~equal], upper[~equal])
    status = solver.solve()
    return solver.result.x, status == piqp.PIQP_SOLVED, status == piqp.PIQP_PRIMAL_INFEASIBLE


def with_clarabel(program):
    import clarabel

    P, q, A, lower, upper = program
    equal = lower == upper
    above, below = ~equal & (upper < np.inf), ~equal & (lower > -np.inf)
    rows = scipy.sparse.vstack([A[equal], A[above], -A[below]], "csc")
    bounds = np.r_[upper[equal], upper[above], -lower[below]]
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    found = clarabel.DefaultSolver(
        scipy.sparse.triu(P, format="csc"), q, rows, bounds, cones, settings
    ).solve()
    return found.x, str(found.status) == "Solved", str(found.status) == "PrimalInfeasible"


def with_osqp(program):
    import osqp

    solver = osqp.OSQP()
    solver.setup(
        *program, eps_abs=1e-6, eps_rel=1e-6, max_iter=20_000, time_limit=2.0, verbose=False
    )
    found = solver.solve(raise_error=False)
    return found.x, found.info.status == "solved", found.info.status == "primal infeasible"


SOLVERS = [with_jaxsplit, with_piqp, with_clarabel, with_osqp]


def first_call(folder, name):
    program = programs.load(folder, name)
    return timed(functools.partial(with_jaxsplit, program))[1], peak_gigabytes()


def results(folder, name, optimum):
    """For each solver, whether it is right, and its time."""
    program = programs.load(folder, name)
    for solver in SOLVERS:
        run = functools.partial(solver, program)
        if solver is with_jaxsplit:
            run()  # loads its program
        (x, is_solved, is_infeasible), seconds = timed(run)
        if seconds < 0.1:
            seconds = np.median([seconds, timed(run)[1], timed(run)[1]])
        if optimum is None:
            is_right = is_infeasible
        else:
            is_right = is_solved and programs.is_solved(program, x, optimum)
        is_wrong = (is_solved or is_infeasible) and not is_right
        assert not (is_wrong and solver is with_jaxsplit), f"the claim about {name} is wrong"
        yield is_right, seconds


def row(group, cases, first_calls):
    found = []
    for case, (first, peak) in zip(cases, first_calls, strict=True):
        found.append(list(results(*case)))
        cells = (f"{is_right} {duration(seconds)}" for is_right, seconds in found[-1])
        print(case[1], *cells, duration(first), f"{peak:.1f} GB", sep="; ", flush=True)
    solved, seconds = np.array(found).T
    typical = np.exp(np.log(seconds).mean(1))
    cells = [f"{n:.0f}, {duration(t)}" for n, t in zip(solved.sum(1), typical, strict=True)]
    firsts = [duration(np.quantile([first for first, _ in first_calls], q)) for q in (0.5, 1)]
    ratio = times(np.median(seconds[1] / seconds[0]))
    return [f"{len(cases)} {group}", *cells, ratio, " and ".join(firsts)]


def groups(data):
    for folder in (data / "qp", data / "programs"):
        for group, optima in json.loads((folder / "optima.json").read_text()).items():
            known = dict.fromkeys(optima) if group == "infeasible" else optima
            yield group, [(folder, name, optimum) for name, optimum in known.items()]


if __name__ == "__main__":
    if "JAXSPLIT_DATA" not in os.environ:
        raise SystemExit(print("standard_programs skipped: set JAXSPLIT_DATA"))
    rows = []
    with tempfile.TemporaryDirectory() as os.environ["JAXSPLIT_CACHE_DIR"]:
        for group, cases in groups(Path(os.environ["JAXSPLIT_DATA"])):
            if group in (sys.argv[1:] or [group]):
                with multiprocessing.get_context("spawn").Pool(2) as pool:
                    first_calls = pool.starmap(first_call, [case[:2] for case in cases], 1)
                rows.append(row(group, cases, first_calls))
                print(*rows[-1], sep="; ", flush=True)
    header = ["programs", "jaxsplit", "PIQP", "Clarabel", "OSQP", "median on PIQP"]
    if not sys.argv[1:]:
        publish("standard_programs", [*header, "median and longest first call"], rows)
