"""Solvers made for one of the gallery's models, each as a function from a tolerance to x."""

import os
import tempfile

import numpy as np
import skglm
from skglm import datafits, penalties, solvers
from skglm.experimental import SqrtLasso
from sklearn.covariance import graphical_lasso
from sklearn.isotonic import isotonic_regression
from sklearn.linear_model import QuantileRegressor

from benchmarks.timing import in_fresh_process


def of_skglm(d):
    """It gets centred columns, which it needs, and fits the intercept itself."""
    rows, means = len(d.b), d.A[:, :-1].mean(0)
    X = np.asfortranarray(d.A[:, :-1] - means)

    def shifted(w, intercept):
        return np.r_[w, intercept - means @ w]

    def solver(kind, y, datafit, weight):
        def run(tol):
            w = kind(tol=tol, max_iter=200).solve(X, y, datafit, penalties.L1(weight / rows))[0]
            return shifted(w[:-1], w[-1])

        return run

    def estimator(model):
        return lambda tol: shifted(model.set_params(tol=tol).fit(X, d.b).coef_, model.intercept_)

    def slope(tol):
        penalty = penalties.SLOPE(np.linspace(3e3, 300, d.n) / rows)
        fista = solvers.FISTA(max_iter=5000, tol=tol, opt_strategy="fixpoint")
        return fista.solve(np.asfortranarray(d.A), d.b, datafits.Quadratic(), penalty)[0]

    groups = [list(np.flatnonzero(d.groups == g)) for g in range(d.groups[-1])]
    return {
        "Huber lasso": solver(solvers.AndersonCD, d.b, datafits.Huber(10.0), 300),
        "Poisson lasso": solver(solvers.ProxNewton, 1.0 * d.counts, datafits.Poisson(), 100),
        "square-root lasso": estimator(SqrtLasso(3.0)),
        "group lasso": estimator(skglm.GroupLasso(groups, 3e3 / rows, d.per_group[:-1])),
        "SLOPE": slope,
    }


def of_sklearn(d):
    def quantile(_):
        fit = QuantileRegressor(quantile=0.9, alpha=10 / len(d.b)).fit(d.A[:, :-1], d.b)
        return np.r_[fit.coef_, fit.intercept_]

    return {
        "quantile regression": quantile,
        "graphical lasso": lambda tol: graphical_lasso(d.S, 0.1, tol=tol, enet_tol=tol / 100)[1],
        "isotonic regression": lambda _: isotonic_regression(d.signal),
    }


def deblurred_by_scico(d, target):
    """The seconds to an objective of `target`, and x."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/data.npz", kernel=d.kernel, blurred=d.blurred, target=target)
        arguments = "benchmarks.scico_gallery", f"{folder}/data.npz"
        return in_fresh_process(*arguments, python=os.environ["SCICO_PYTHON"])
