"""Sparse models against CVXPY with Clarabel, and sparse control programs in lanes."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.spatial

import jaxsplit as js
from benchmarks import programs
from benchmarks.quadratic import ours
from benchmarks.timing import duration, loosest, publish, race, timed, times


def transport(rng, shape=(180, 220)):
    import cvxpy as cp

    sources, sinks = ((masses := rng.uniform(0.1, 1, side)) / masses.sum() for side in shape)
    cost = scipy.spatial.distance.cdist(*(rng.random((side, 2)) for side in shape), "sqeuclidean")

    def model():
        totals = js.MatrixFree(lambda x: jnp.concatenate([x.sum(1), x.sum(0)]), cost.shape)
        return js.Linear(cost) + js.Equal().of(totals, np.r_[sources, sinks]) + js.Box(0, np.inf)

    def peer():
        x = cp.Variable(cost.shape, nonneg=True)
        total = cp.Minimize(cp.sum(cp.multiply(cost, x)))
        return cp.Problem(total, [x.sum(1) == sources, x.sum(0) == sinks]).solve("CLARABEL")

    return model, peer


def graph_variation(rng, size=15_000):
    import cvxpy as cp

    points = rng.random((size, 2))
    neighbours = scipy.spatial.KDTree(points).query(points, 7)[1][:, 1:].ravel()
    edges = np.unique(np.sort([np.arange(size).repeat(6), neighbours], 0), axis=1)
    places = np.tile(np.arange(edges.shape[1]), 2), edges.ravel()
    D = scipy.sparse.csc_array((np.repeat([1.0, -1], edges.shape[1]), places))
    y = np.sum(points > [0.5, 0.3], 1) + 0.3 * rng.standard_normal(size)

    def peer():
        x = cp.Variable(size)
        total = cp.sum_squares(x - y) / 2 + 0.3 * cp.norm1(D @ x)
        return cp.Problem(cp.Minimize(total)).solve("CLARABEL")

    return lambda: js.SquaredDistance(y) + js.L1(0.3).of(D), peer


def model_row(name, make, is_double):
    model, peer = make(np.random.default_rng(0))
    with jax.enable_x64(is_double):
        sol, first = timed(lambda: js.solve(model()))
        mine, theirs = race({0: lambda: js.solve(model()), 1: peer}, repeats=3).values()
    excess = float(sol.objective) / peer() - 1
    assert sol.converged and abs(excess) < (1e-6 if is_double else 1e-3)
    cells = [duration(mine), duration(theirs), times(theirs / mine), f"{excess:.0e}"]
    return [name, sol.x.dtype, int(sol.steps), *cells, duration(first)]


def control_row(horizon, lanes=64):
    """The lanes differ in their first state. The gradient is that of ‖x‖² in it."""
    import qpax

    from benchmarks.standard_programs import with_piqp

    P, q, A, lower, upper = programs.control(horizon)
    starts, equal = np.random.default_rng(0).standard_normal((lanes, 6)), lower == upper
    dense = [jnp.asarray(M.toarray()) for M in (P, A[equal], A[~equal])]

    def bounds(xp, start):
        return [xp.concatenate([start, each[6:]]) for each in (lower, upper)]

    def our_x(tol, start):
        return ours(P, q, A, *bounds(jnp, start), tol=tol).x

    def qpax_x(tol, start):
        (Q, E, G), b = dense, bounds(jnp, start)[0][equal]
        limits = jnp.concatenate([G, -G]), np.r_[upper[~equal], -lower[~equal]]
        return qpax.solve_qp_primal(Q, q, E, b, *limits, solver_tol=tol)

    def piqp_loop():
        return [with_piqp((P, q, A, *bounds(np, start)))[0].copy() for start in starts]

    def mapped(fn, is_static):
        lanes = jax.jit(jax.vmap(fn, (None, 0)), static_argnums=(0,) * is_static)
        return lambda tol: lanes(tol, starts)

    def accurate(x):
        return np.quantile(np.abs(x - best).max(1), 0.9) <= 1e-4

    best, runs = np.array(piqp_loop()), {"PIQP": piqp_loop}
    for name, x in (("ours", our_x), ("qpax", qpax_x)):
        runs[name] = loosest([mapped(x, name == "qpax")], accurate, 10.0 ** -np.arange(3, 11), 1e-6)
        gradient = jax.grad(lambda tol, start, x=x: jnp.sum(x(tol, start) ** 2), 1)
        runs[name, "grad"] = functools.partial(mapped(gradient, name == "qpax"), *runs[name].args)
    first, _ = (timed(runs[name, "grad"])[1] for name in ("ours", "qpax"))
    loop, mine, my_gradient, theirs, their_gradient = race(runs, 3, 3.0).values()
    cells = [duration(mine), times(loop / mine), times(theirs / mine), duration(my_gradient)]
    return [f"{lanes} × {len(q)}", *cells, times(their_gradient / my_gradient), duration(first)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    models = {"transport, 180 × 220": transport, "TV on a graph of 15,000": graph_variation}
    header = [
        "model",
        "dtype",
        "steps",
        "jaxsplit",
        "CVXPY",
        "speed-up",
        "our excess",
        "first call",
    ]
    rows = [model_row(*each, is_double) for each in models.items() for is_double in (True, False)]
    publish("sparse_models", header, rows)
    header = ["lanes × unknowns", "jaxsplit", "on a loop of PIQP", "on qpax", "with gradient"]
    publish("control_batches", [*header, "on qpax", "compiling that"], [control_row(40)])
