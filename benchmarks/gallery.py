"""The gallery's models on larger data, against CVXPY with Clarabel and against specialists."""

import functools
import sys
import warnings

import jax
import numpy as np
import skimage.data
from sklearn.covariance import graphical_lasso
from sklearn.isotonic import isotonic_regression
from sklearn.linear_model import QuantileRegressor

import jaxsplit as js
from benchmarks import gallery_models
from benchmarks.timing import duration, once, publish, race, times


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


def specialists(d):
    """Each returns x."""

    def quantile():
        fit = QuantileRegressor(quantile=0.9, alpha=10 / len(d.b)).fit(d.A[:, :-1], d.b)
        return np.r_[fit.coef_, fit.intercept_]

    return {
        "quantile regression": quantile,
        "graphical lasso": lambda: graphical_lasso(d.S, 0.1, tol=1e-6, enet_tol=1e-8)[1],
        "isotonic regression": lambda: isotonic_regression(d.signal),
    }


def row(name, model, twin, specialist):
    run = functools.partial(js.solve, model)
    first, sol = once(run), run()
    warm, found = race({0: run}, repeats=2, budget=0.5)[0], []
    cells = [name, duration(warm) if sol.converged else "not converged", duration(first)]
    try:
        seconds = once(lambda: found.append(twin().solve("CLARABEL", time_limit=20.0)))
        cells += [
            duration(seconds),
            times(seconds / warm),
            f"{(sol.objective - found[0]) / abs(found[0]):.0e}",
        ]
    except Exception:  # no twin, or Clarabel gave up
        cells += ["failed" if twin else "–", "–", "–"]
    seconds = specialist and once(lambda: found.append(specialist()))
    is_equal = specialist and abs(model(found[-1]) / sol.objective - 1) <= 1e-5
    print(cells, flush=True)
    return [*cells, times(seconds / warm) if is_equal else "inaccurate" if specialist else "–"]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    d = gallery_models.load(**larger_data())
    twins, others = gallery_models.in_cvxpy(d), specialists(d)
    names = sys.argv[1:] or d.models
    rows = [row(name, d.models[name](1.0), twins.get(name), others.get(name)) for name in names]
    header = [
        "model",
        "jaxsplit",
        "first call",
        "CVXPY",
        "speed-up",
        "our excess",
        "on scikit-learn",
    ]
    publish("gallery", header, rows)
