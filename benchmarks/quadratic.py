"""Batches of dense programs against qpax and PIQP, and 1-D total variation."""

import functools
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxsplit as js
from benchmarks import programs
from benchmarks.timing import duration, loosest, once, publish, race, times

TOLERANCES = [10.0**-k for k in range(3, 12)]


def ours(P, q, A, lower, upper, **options):
    return js.solve(js.Composite(js.Quadratic(P, q), js.Box(lower, upper), K=A), **options)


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


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    main(sys.argv[1:] or ["batches", "tv"])
