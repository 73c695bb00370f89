"""The gallery's models on larger data, against CVXPY with Clarabel and against specialists."""

import functools
import os
import sys
import warnings

import cvxpy
import jax
import numpy as np
import skimage.data

import jaxsplit as js
from benchmarks import gallery_models
from benchmarks.specialists import deblurred_by_scico, of_skglm, of_sklearn
from benchmarks.timing import duration, loosest, once, publish, race, times

CLARABEL = {"solver": "CLARABEL", "time_limit": 20.0}


def larger_data():
    """Correlated columns in raw units, an intercept and an offset."""
    rng, photo = np.random.default_rng(0), skimage.data.camera() / 1.0
    X = (rng.standard_normal((1500, 60)) + rng.standard_normal((1500, 1)) + 3) * rng.uniform(
        0.5, 20, 60
    )
    truth = rng.standard_normal(60) * (rng.random(60) < 0.3)
    y, ones = X @ truth + 20 * rng.standard_normal(1500), np.ones(1500)
    scores = (y - y.mean()) / y.std()
    return {
        "X": X,
        "A": np.c_[X, ones],
        "b": y + 1000,
        "counts": rng.poisson(np.exp(scores / 2 + 1)),
        "groups": np.r_[np.sort(rng.integers(12, size=60)), 12],
        "W": np.c_[X[:, :30], ones],
        "labels": np.digitize(scores, [0.0, 1.0]) % 2 + (scores > 1) * 2,
        "signal": np.tile(photo[300], 2)[:1000],
        "image": photo[96:224:4, 192:320:4],
        "table": X[:30, :20],
        "S": np.cov(X[:100, :30].T),
    }


def against_cvxpy(twin, sol, warm):
    if twin is None:
        return ["–", "–", "–"]
    problems = []
    try:
        seconds = once(lambda: problems.append(twin()) or problems[0].solve(**CLARABEL))
    except cvxpy.SolverError:
        return ["failed", "–", "–"]
    if problems[0].status == "user_limit":
        return [f"> {duration(seconds)}", f"> {times(seconds / warm)}", "–"]
    best = problems[0].value
    return [duration(seconds), times(seconds / warm), f"{(sol.objective - best) / abs(best):.0e}"]


def against_specialist(d, name, sol):
    model, target = d.models[name](1.0), sol.objective + 1e-5 * abs(sol.objective)

    def accurate(x):
        """Rounding may leave an isotonic fit a hair outside its constraint."""
        return model(np.maximum.accumulate(x) if "isotonic" in name else np.asarray(x)) <= target

    def seconds(solver):
        run = loosest([solver], accurate, [1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-7])
        return run and race({0: run}, 3, 1.0)[0]

    def ours(tol):
        return js.solve(model, tol=tol).x

    for peer, solvers in (("skglm", of_skglm(d)), ("scikit-learn", of_sklearn(d))):
        if name in solvers:
            theirs = seconds(solvers[name])
            return f"{peer}, {times(theirs / seconds(ours)) if theirs else 'inaccurate'}"
    if name == "zero-boundary deblurring" and "SCICO_PYTHON" in os.environ:
        theirs, x = deblurred_by_scico(d, target)
        return f"scico, {'' if accurate(x) else '> '}{times(theirs / seconds(ours))}"
    return "–"


def row(d, name, twin):
    run = functools.partial(js.solve, d.models[name](1.0))
    first, sol = once(run), run()
    warm = race({0: run}, repeats=3, budget=0.5)[0]
    cells = [name, duration(warm) if sol.converged else "not converged", duration(first)]
    cells += [*against_cvxpy(twin, sol, warm), against_specialist(d, name, sol)]
    print(cells, int(sol.steps), flush=True)
    return cells


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    d = gallery_models.load(**larger_data())
    twins = gallery_models.in_cvxpy(d)
    header = [
        "model",
        "jaxsplit",
        "first call",
        "CVXPY",
        "speed-up",
        "our excess",
        "specialist",
    ]
    publish("gallery", header, [row(d, n, twins.get(n)) for n in sys.argv[1:] or d.models])
