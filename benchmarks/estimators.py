"""The estimators beside scikit-learn's and skglm's, to objectives within 1e-6 of the best."""

import copy
import sys
import time
import warnings

import jax
import numpy as np
import skglm
from scipy.special import logsumexp
from sklearn import linear_model
from sklearn.base import clone, is_classifier

import jaxsplit as js
from benchmarks.shapes import correlated
from benchmarks.timing import duration, loosest, once, publish, race, times
from jaxsplit.sklearn import (
    SparseClassifier,
    SparseClassifierCV,
    SparseRegressor,
    SparseRegressorCV,
    fitting,
)

TOLERANCES = [10.0**-k for k in (1, 2, 3, 4, 5, 6, 8)]
MANY = {"max_iter": 5000}


def l1(w):
    return np.abs(w).sum()


def lasso(z, y):
    return (z - y) ** 2 / 2


def regressions():
    """Ours, the peer, the data, and the objective's loss and penalty."""
    wide, tall, tasks = correlated(1000, 5000), correlated(5000, 200), correlated(300, 5000, (20,))
    counts = tall[0], np.random.default_rng(0).poisson(np.exp(tall[1] / 10))
    huber = skglm.datafits.Huber(1.0), skglm.penalties.L1(0.02), skglm.solvers.AndersonCD()
    return {
        "Lasso": (SparseRegressor(0.05), linear_model.Lasso(0.05, **MANY), wide, lasso, l1),
        "MultiTaskLasso": (
            SparseRegressor(0.5, js.GroupL1(1.0, axis=1)),
            linear_model.MultiTaskLasso(0.5, **MANY),
            tasks,
            lasso,
            lambda w: np.linalg.norm(w, axis=0).sum(),
        ),
        "skglm's GroupLasso": (
            SparseRegressor(0.1, js.GroupL1(1.0, groups=np.arange(5000) // 5)),
            skglm.GroupLasso(5, 0.1),
            wide,
            lasso,
            lambda w: np.linalg.norm(w.reshape(-1, 5), axis=1).sum(),
        ),
        "skglm's Huber lasso": (
            SparseRegressor(0.02, loss=js.Huber(1.0)),
            skglm.GeneralizedLinearEstimator(*huber),
            wide,
            lambda z, y: lasso(z, y) - np.maximum(np.abs(z - y) - 1, 0) ** 2 / 2,
            l1,
        ),
        "QuantileRegressor": (
            SparseRegressor(0.01, loss=js.Pinball(0.9)),
            linear_model.QuantileRegressor(quantile=0.9, alpha=0.01),
            correlated(2000, 100),
            lambda z, y: np.maximum(0.1 * (z - y), 0.9 * (y - z)),
            l1,
        ),
        "PoissonRegressor": (
            SparseRegressor(0.01, js.ElasticNet(0, 1.0), loss="poisson"),
            linear_model.PoissonRegressor(alpha=0.01, **MANY),
            counts,
            lambda z, y: np.exp(z) - y * z,
            lambda w: w @ w / 2,
        ),
    }


def multinomial():
    X, scores = correlated(2000, 100, (4,))
    return (
        SparseClassifier(0.002, loss="multinomial"),
        linear_model.LogisticRegression(C=1 / 4, l1_ratio=1, solver="saga", **MANY),
        (X, scores.argmax(1)),
        lambda z, y: logsumexp(z, 1) - z[np.arange(len(y)), y],
        l1,
    )


def searches():
    """The same grid and folds. The check is on the last fit, whose tol the folds share."""
    X, y = correlated(500, 2000)
    alphas = np.abs((y - y.mean()) @ X).max() / len(y) * np.geomspace(1, 0.01, 100)
    tall, scores = correlated(1000, 100)
    labels = scores + 2 * np.random.default_rng(0).standard_normal(1000) > 0
    grid = np.abs((labels - labels.mean()) @ tall).max() / 1000 * np.geomspace(0.9, 0.01, 20)
    # Its C is on a sum over the 800 rows of a fold, and then over all 1,000.
    options = {"l1_ratios": [1], "solver": "saga", "scoring": "neg_log_loss", **MANY}
    peer = linear_model.LogisticRegressionCV(
        Cs=1 / (800 * grid), use_legacy_attributes=False, **options
    )
    return {
        "LogisticRegressionCV": (
            SparseClassifierCV(grid),
            peer,
            (tall, labels),
            lambda z, y: np.logaddexp(0, np.where(y, -1, 1) * z[:, 0]),
            l1,
        ),
        "LassoCV": (
            SparseRegressorCV(alphas),
            linear_model.LassoCV(alphas=alphas, **MANY),
            (X, y),
            lasso,
            l1,
        ),
    }


def fitter(model, data):
    def fit(tol):
        fresh = copy.copy(model)
        if isinstance(fresh, skglm.GeneralizedLinearEstimator):
            fresh.solver.tol = tol
        elif hasattr(fresh, "tol"):
            fresh.tol = tol
        return fresh.fit(*data)

    return fit


def shares_beyond_solves(fit, X):
    """How much longer a fit takes than its compiled programs, and than those and a copy of X."""
    call, spent, shares = fitting.Task._call, [], []

    def timed(*args, **options):
        start = time.perf_counter()
        result = jax.block_until_ready(call(*args, **options))
        spent.append(time.perf_counter() - start)
        return result

    fitting.Task._call = timed
    for _ in range(5):
        spent.clear()
        whole, copying = once(fit), once(lambda: js.as_operator(X))
        shares.append([whole / sum(spent) - 1, whole / (sum(spent) + copying) - 1])
    fitting.Task._call = call
    return [f"{share:.0%}" for share in np.median(shares, 0)]


def row(name, ours, theirs, data, loss, penalty):
    (X, y), fits = data, [fitter(model, data) for model in (ours, theirs)]
    first = once(lambda: fits[0](1e-9))

    def objective(model, alpha):
        z = X @ model.coef_.T + model.intercept_
        return loss(z, y).sum() / len(y) + alpha * penalty(model.coef_)

    def accurate(model):
        if hasattr(ours, "cv"):
            alpha = 1 / (len(y) * model.C_) if hasattr(model, "C_") else model.alpha_
            exact = (SparseClassifier if is_classifier(ours) else SparseRegressor)(alpha)
        else:
            alpha, exact = ours.alpha, clone(ours)
        best = objective(exact.fit(X, y), alpha)
        return objective(model, alpha) <= best + 1e-6 * abs(best)

    runs = {fit: loosest([fit], accurate, TOLERANCES) for fit in fits}
    mine, other = race(runs, 3, 2.0).values()
    cells = [duration(mine), duration(other), times(other / mine), duration(first)]
    cells = [name, "{:,} × {:,}".format(*X.shape), *cells]
    print(cells := [*cells, *shares_beyond_solves(runs[fits[0]], X)], flush=True)
    return cells


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)  # or the plain copy of X would be in float32
    cases = regressions() | {"multinomial LogisticRegression": multinomial()} | searches()
    header = ["against", "X", "jaxsplit", "it", "speed-up", "first fit"]
    header += ["beyond our programs", "beyond our solve"]
    publish("estimators", header, [row(name, *cases[name]) for name in sys.argv[1:] or cases])
