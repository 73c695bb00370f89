import pickle

import jax
import numpy as np
import pytest
import reference
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn import linear_model
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import jaxsplit as js
from jaxsplit.sklearn import SparseClassifier, SparseRegressor, SparseRegressorCV

X, y = load_diabetes(return_X_y=True)
X = X + 0.05  # so that the intercept is not simply y's mean
WEIGHTS = np.random.default_rng(0).uniform(0, 3, len(y))
EXACT = {"tol": 1e-13, "max_iter": 1_000_000}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(
    "estimator",
    [SparseRegressor(), SparseRegressorCV(alphas=5, cv=3), SparseClassifier()],
    ids=repr,
)
def test_check_estimator(estimator):
    assert sum(result["status"] == "passed" for result in check_estimator(estimator)) > 40


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
def test_matches_lasso(form, fit_intercept, weights):
    with jax.enable_x64(False):
        ours = SparseRegressor(0.1, fit_intercept=fit_intercept).fit(form(X), y, weights)
    theirs = linear_model.Lasso(0.1, fit_intercept=fit_intercept, **EXACT).fit(X, y, weights)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-3)
    assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-3)


def test_other_penalties():
    ours = SparseRegressor(0.01, js.Bounded(js.ElasticNet(0.7, 0.3), 0, np.inf)).fit(X, y)
    theirs = linear_model.ElasticNet(0.01, l1_ratio=0.7, positive=True, **EXACT).fit(X, y)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-4)

    per_feature = np.linspace(0, 2, 10)
    model = SparseRegressor(0.3, js.MCP(per_feature, 1500.0)).fit(X, y)
    gradient = (model.predict(X) - y) @ X / len(y)
    assert reference.kkt(gradient, js.MCP(0.3 * per_feature, 1500.0), model.coef_) < 1e-6


def test_matches_lasso_cv():
    ours, theirs = SparseRegressorCV().fit(X, y), linear_model.LassoCV(**EXACT).fit(X, y)
    assert_allclose(ours.alphas_, theirs.alphas_)
    assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-6)
    assert_allclose(ours.alpha_, theirs.alpha_)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-3)


def test_classifier_on_raw_features_is_optimal():
    X, labels = load_breast_cancer(return_X_y=True)
    model = SparseClassifier(0.01).fit(X, np.where(labels, "yes", "no"))
    misfit = (model.predict_proba(X)[:, 1] - labels) / len(X)
    assert reference.kkt(misfit @ X, js.L1(0.01), model.coef_[0]) < 1e-6
    assert abs(misfit.sum()) < 1e-8


def test_pipeline_grid_search_and_pickle():
    def search(model):
        grid = {f"{type(model).__name__.lower()}__alpha": [0.1, 1.0, 10.0]}
        return GridSearchCV(make_pipeline(StandardScaler(), model), grid).fit(X, y)

    ours, theirs = search(SparseRegressor(penalty=js.L1(1.0))), search(linear_model.Lasso(**EXACT))
    assert_allclose(pickle.loads(pickle.dumps(ours)).predict(X), theirs.predict(X), atol=1e-4)
