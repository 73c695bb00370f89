"""Quadratic programs against PIQP, Clarabel, OSQP and qpax, and 1-D total variation."""

import functools
import json
import os
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxsplit as js
from benchmarks import programs
from benchmarks.timing import duration, loosest, once, peak_gigabytes, publish, race, times

TOLERANCES = [10.0**-k for k in range(3, 12)]


def ours(P, q, A, lower, upper, **options):
    return js.solve(js.Composite(js.Quadratic(P, q), js.Box(lower, upper), K=A), **options)


def with_jaxsplit(program):
    sol = ours(*program)
    return sol.x, bool(sol.converged)


def with_piqp(program):
    import piqp

    P, q, A, lower, upper = program
    equal, solver = lower == upper, piqp.SparseSolver()
    solver.setup(P, q, A[equal], upper[equal], A[~equal], lower[~equal], upper[~equal])
    is_solved = solver.solve() == piqp.PIQP_SOLVED
    return solver.result.x, is_solved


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
    return found.x, str(found.status) == "Solved"


def with_osqp(program):
    import osqp

    solver = osqp.OSQP()
    solver.setup(
        *program, eps_abs=1e-6, eps_rel=1e-6, max_iter=20_000, time_limit=2.0, verbose=False
    )
    found = solver.solve(raise_error=False)
    return found.x, found.info.status == "solved"


def standard_sets(folder):
    solvers, rows = [with_jaxsplit, with_piqp, with_clarabel, with_osqp], []
    for group, optima in json.loads((folder / "optima.json").read_text()).items():
        solved, seconds, compiling = np.zeros(4, int), [], []
        for name, optimum in optima.items():
            program, results = programs.load(folder, name), []
            first = once(functools.partial(with_jaxsplit, program))
            seconds.append(
                [once(lambda s=s, p=program, r=results: r.append(s(p))) for s in solvers]
            )
            compiling.append(first - seconds[-1][0])
            is_right = [said and programs.is_solved(program, x, optimum) for x, said in results]
            assert is_right[0] or not results[0][1], f"{name} is wrongly converged"
            solved += is_right
            print(
                name, is_right, duration(seconds[-1][0]), f"{peak_gigabytes():.2f} GB", flush=True
            )
        typical = np.exp(np.log(seconds).mean(0))
        cells = [f"{count}, {duration(t)}" for count, t in zip(solved, typical, strict=True)]
        rows.append([f"{len(optima)} {group}", *cells, duration(np.max(compiling))])
    header = ["programs", "jaxsplit", "PIQP", "Clarabel", "OSQP", "our longest compilation"]
    publish("standard_programs", header, rows)


def batch_row(count, n):
    import piqp
    import qpax

    data = programs.batch(count, n)
    on_device, none = tuple(map(jnp.asarray, data)), (jnp.zeros((0, n)), jnp.zeros(0))

    def piqp_loop(tol):
        for P, q, G, h in zip(*data, strict=True):
            solver = piqp.DenseSolver()
            solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tol
            solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = tol / 10
            solver.setup(P, q, None, None, G, None, h)
            solver.solve()
            yield solver.result.x.copy()

    def our_x(tol, P, q, G, h):
        return ours(P, q, G, -np.inf, h, tol=tol).x

    def qpax_x(tol, P, q, G, h):
        return qpax.solve_qp_primal(P, q, *none, G, h, solver_tol=tol)

    def lanes(fn, is_static=False):
        mapped = jax.jit(
            lambda tol, *parts: jax.vmap(functools.partial(fn, tol))(*parts),
            static_argnums=(0,) * is_static,
        )
        return lambda tol: mapped(tol, *on_device)

    def gradient(x):
        return jax.grad(lambda *args: jnp.sum(x(*args) ** 2), (1, 2, 3, 4))

    best = np.array(list(piqp_loop(1e-12)))

    def accurate(x):
        """Nine lanes in ten: qpax leaves a few short of this at every tolerance."""
        return np.quantile(np.abs(np.asarray(x) - best).max(1), 0.9) <= 1e-6

    solvers = {
        "ours": lanes(our_x),
        "qpax": lanes(qpax_x, True),
        "PIQP": lambda tol: list(piqp_loop(tol)),
    }
    runs = {name: loosest([solver], accurate, TOLERANCES) for name, solver in solvers.items()}
    for name, x in (("ours", our_x), ("qpax", qpax_x)):
        runs[name, "grad"] = functools.partial(lanes(gradient(x), name == "qpax"), *runs[name].args)
    first = once(runs["ours", "grad"])
    once(runs["qpax", "grad"])
    mine, *peers, my_gradient, their_gradient = race(runs, repeats=5).values()
    cells = [duration(mine), *(times(t / mine) for t in peers), duration(my_gradient)]
    return [f"{count} × {n}", *cells, times(their_gradient / my_gradient), duration(first)]


def total_variation_row(n):
    rng = np.random.default_rng(0)
    y = np.cumsum(rng.standard_normal(n) * (rng.random(n) < 0.005)) + 0.3 * rng.standard_normal(n)
    run = functools.partial(js.solve, js.SquaredDistance(y) + js.L1(3.0).of(js.FiniteDifference(n)))
    first, warm, sol = once(run), race({0: run}, repeats=3)[0], run()
    x, u = np.asarray(sol.x), np.clip(sol.dual[0, :-1], -3, 3)
    primal, pull = (
        np.sum((x - y) ** 2) / 2 + 3 * np.abs(np.diff(x)).sum(),
        np.diff(u, prepend=0, append=0),
    )
    gap = 1 - (u @ np.diff(y) - pull @ pull / 2) / primal
    return [f"{n:,}", int(sol.steps), duration(warm), f"{gap:.0e}", duration(first - warm)]


def main(parts):
    if "batches" in parts:
        header = [
            "lanes × unknowns",
            "jaxsplit",
            "on qpax",
            "on a loop of PIQP",
            "with gradient",
            "on qpax",
            "compiling that",
        ]
        publish(
            "program_batches",
            header,
            [batch_row(*size) for size in ((256, 10), (128, 30), (32, 100))],
        )
    if "tv" in parts:
        header = ["samples", "steps", "solve", "duality gap", "compilation"]
        publish("total_variation", header, [total_variation_row(n) for n in (10_000, 100_000)])
    if "sets" in parts and "JAXSPLIT_DATA" in os.environ:
        standard_sets(Path(os.environ["JAXSPLIT_DATA"]) / "qp")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    main(sys.argv[1:] or ["batches", "tv", "sets"])
