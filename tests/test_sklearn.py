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


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix])
def test_a_constant_column_stays_at_zero(form):
    t = np.arange(51.0)
    model = SparseRegressor(0).fit(form(np.c_[t, np.ones(51)]), t % 3 + 0.1 * t)
    slope, intercept = np.polyfit(t, t % 3 + 0.1 * t, 1)
    assert_allclose([*model.coef_, model.intercept_], [slope, 0, intercept], atol=1e-8)


def test_alpha_scales_every_penalty():
    X, y = np.array([[1.0, 0], [0, 1], [1, 1], [2, 1]]), [1, 2, 3, 5]
    for alpha in (0.001, 1.0):
        expected = linear_model.Ridge(4 * alpha).fit(X, y).coef_
        assert_allclose(SparseRegressor(alpha, js.SquaredDistance(0.0)).fit(X, y).coef_, expected)


def test_sparse_x_with_a_large_mean():
    X = scipy.sparse.csr_matrix([[0, 2000.0], [0, 2001], [0, 2002], [0, 2003]])
    model = SparseRegressor(0.1).fit(X, [0, 1, 3, 2])
    assert_allclose(model.coef_, [0, 0.72])
    assert model.n_iter_ < 20


def test_sample_weights_of_any_type_and_size():
    expected = SparseRegressor(0.1).fit(X, y).coef_
    full = [np.full(len(y), v) for v in (np.float16(6e4), np.int64(2**62), np.float32(3e38), 1e308)]
    for weights in (np.float32(2), *full):
        assert_allclose(SparseRegressor(0.1).fit(X, y, weights).coef_, expected, atol=1e-6)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix])
def test_neighbouring_widths_share_a_program(form, compilations):
    A, b = reference.gaussian(30, 60)
    for width in range(35, 55):
        model = SparseRegressor(0.003).fit(form(A[:, :width]), b)
        theirs = linear_model.Lasso(0.003, **EXACT).fit(A[:, :width], b)
        assert_allclose(model.coef_, theirs.coef_, atol=1e-6)
    assert len(compilations) <= 2
