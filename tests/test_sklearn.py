import pickle

import cvxpy as cp
import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import reference
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn import config_context, linear_model
from sklearn.datasets import load_breast_cancer, load_diabetes, load_linnerud, load_wine
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import jaxsplit as js
import jaxsplit.plot
from jaxsplit.sklearn import (
    SparseClassifier,
    SparseClassifierCV,
    SparseRegressor,
    SparseRegressorCV,
)

X, y = load_diabetes(return_X_y=True)
X = X + 0.05  # so that the intercept is not simply y's mean
WEIGHTS = np.random.default_rng(0).uniform(0, 3, len(y))
EXACT = {"tol": 1e-13, "max_iter": 1_000_000}
REGRESSION_LOSSES = None, "poisson", js.Huber(1.0), js.Pinball(0.7)
CLASS_LOSSES = "logistic", "multinomial", "hinge"


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(
    "estimator",
    [
        *(SparseRegressor(loss=loss) for loss in REGRESSION_LOSSES),
        *(SparseClassifier(loss=loss) for loss in CLASS_LOSSES),
        *(SparseRegressorCV(alphas=5, cv=3, loss=loss) for loss in REGRESSION_LOSSES),
        *(SparseClassifierCV(alphas=3, cv=3, loss=loss) for loss in CLASS_LOSSES),
    ],
    ids=lambda estimator: f"{type(estimator).__name__}-{str(estimator.loss)[:7]}",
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


RAW = load_diabetes(return_X_y=True, scaled=False)[0]
GROUPS = np.array([0, 0, 1, 1, 2, 2, 2, 2, 2, 3])


def in_cvxpy(loss, penalty, model):
    """The optimum, and the fitted model's value."""
    w, intercept = cp.Variable(10), cp.Variable()
    objective = cp.sum(loss(RAW @ w + intercept - y)) / len(y) + penalty(w)
    best = cp.Problem(cp.Minimize(objective)).solve("CLARABEL")
    w.value, intercept.value = model.coef_, model.intercept_
    return objective.value, best


def group_norms(w):
    return sum(cp.norm(w[label == GROUPS]) for label in range(4))


FALLING = np.linspace(2, 0.2, 10)
PENALTIES = {
    "groups": (js.GroupL1(1.0, groups=GROUPS), group_norms),
    "sparse groups": (
        js.L1(0.5) + js.GroupL1(1.0, groups=GROUPS),
        lambda w: cp.norm1(w) / 2 + group_norms(w),
    ),
    "SLOPE": (js.SortedL1(FALLING), lambda w: cp.dotsort(cp.abs(w), FALLING)),
}


@pytest.mark.parametrize(("ours", "theirs"), PENALTIES.values(), ids=PENALTIES.keys())
def test_penalties_that_couple_coefficients(ours, theirs):
    model = SparseRegressor(8.0, ours).fit(RAW, y)
    assert_allclose(*in_cvxpy(lambda r: r**2 / 2, lambda w: 8 * theirs(w), model), rtol=1e-7)


def test_robust_losses_on_raw_features():
    model = SparseRegressor(0.5, loss=js.Huber(5.0)).fit(RAW, y)
    assert_allclose(
        *in_cvxpy(lambda r: cp.huber(r, 5) / 2, lambda w: cp.norm1(w) / 2, model), rtol=1e-7
    )

    def pinball(model):
        r = model.predict(RAW) - y
        return (
            np.average(np.maximum(0.1 * r, -0.9 * r), weights=WEIGHTS)
            + 0.05 * np.abs(model.coef_).sum()
        )

    ours, theirs = (
        SparseRegressor(0.05, loss=js.Pinball(0.9)),
        linear_model.QuantileRegressor(quantile=0.9, alpha=0.05),
    )
    assert_allclose(*(pinball(model.fit(RAW, y, WEIGHTS)) for model in (ours, theirs)), rtol=1e-7)


def test_matches_poisson_and_multi_task_regression():
    ours = SparseRegressor(2.0, js.ElasticNet(0, 1.0), loss="poisson").fit(RAW, y)
    theirs = linear_model.PoissonRegressor(alpha=2.0, solver="newton-cholesky", tol=1e-10)
    assert_allclose(ours.predict(RAW), theirs.fit(RAW, y).predict(RAW), rtol=1e-7)

    X, Y = load_linnerud(return_X_y=True)
    for penalty, peer in (
        (js.GroupL1(1.0, axis=1), linear_model.MultiTaskLasso),
        (None, linear_model.Lasso),
    ):
        ours, theirs = SparseRegressor(20.0, penalty).fit(X, Y), peer(20.0, **EXACT).fit(X, Y)
        assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
        assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-4)


def test_multinomial_and_hinge_with_class_weights():
    X, labels = load_wine(return_X_y=True)
    shares = 1 / (3 * np.bincount(labels)[labels])
    model = SparseClassifier(0.02, loss="multinomial", class_weight="balanced").fit(X, labels)
    misfit = shares[:, None] * (model.predict_proba(X) - np.eye(3)[labels])
    assert reference.kkt(misfit.T @ X, js.L1(0.02), model.coef_) < 1e-7
    assert np.abs(misfit.sum(0)).max() < 1e-9

    model = SparseClassifier(0.02, loss="hinge", class_weight={1: 3}).fit(X, (labels == 1) * 1)
    w, intercept, signs = cp.Variable(13), cp.Variable(), np.where(labels == 1, 1, -1)
    losses = cp.pos(1 - cp.multiply(signs, X @ w + intercept))
    objective = (2 + signs) @ losses / np.sum(2 + signs) + 0.02 * cp.norm1(w)
    best = cp.Problem(cp.Minimize(objective)).solve("CLARABEL")
    w.value, intercept.value = model.coef_[0], model.intercept_[0]
    assert_allclose(objective.value, best, rtol=1e-6)
    assert not hasattr(model, "predict_proba")


@pytest.mark.parametrize("light", [1e-7, 1e-9, 1e-11])
def test_a_class_that_outweighs_the_others_by_far(light):
    X, labels = load_wine(return_X_y=True)
    weights = {0: 1, 1: light, 2: light}
    model = SparseClassifier(0.02, loss="multinomial", class_weight=weights).fit(X, labels)
    odds = np.log(np.bincount(labels) * [1, light, light])
    assert not model.coef_.any()
    assert_allclose(model.intercept_, odds - odds.mean(), atol=1e-4)


@pytest.mark.parametrize("loss", [None, js.Pinball(0.7)], ids=["squared", "pinball"])
def test_the_grid_starts_where_the_penalised_columns_vanish(loss):
    penalty, target = js.L1(np.r_[0, 0, np.ones(8)]), y + np.cos(np.arange(len(y)))
    frame = pd.DataFrame(RAW).add_prefix("x")
    model = SparseRegressorCV(3, penalty, cv=2, loss=loss, scoring="r2").fit(frame, target)
    above, below = (
        SparseRegressor(k * model.alphas_[0], penalty, loss=loss).fit(RAW, target)
        for k in (1.001, 0.99)
    )
    assert above.coef_[:2].all()
    assert [fit.coef_[2:].any() for fit in (above, below)] == [False, True]
    assert model.alpha_ == model.alphas_[np.argmax(model.cv_path_.mean(1))]
    assert model.feature_names_in_[0] == "x0"
    assert len(js.plot.cross_validation(model).lines) == 4
    plt.close()


def test_classifier_cross_validation_is_stratified_and_scores_its_own_loss():
    X, labels = load_breast_cancer(return_X_y=True)
    X, labels = X[np.argsort(labels)], np.sort(labels)
    model = SparseClassifierCV([1.0, 0.01], cv=3).fit(X, labels)
    search = GridSearchCV(SparseClassifier(), {"alpha": [1.0, 0.01]}, scoring="neg_log_loss", cv=3)
    assert_allclose(
        model.cv_path_.mean(1), -search.fit(X, labels).cv_results_["mean_test_score"], rtol=1e-4
    )


def test_warm_start_and_advice():
    model = SparseRegressor(0.1, warm_start=True)
    assert model.fit(X + 1, y).n_iter_ > model.fit(X + 1, y).n_iter_ == 0
    with pytest.warns(UserWarning, match="Raise max_steps"):
        SparseRegressor(0.001, max_steps=1).fit(X, y)


@pytest.mark.parametrize(
    ("model", "target", "message"),
    [
        (SparseRegressor(loss="poisson"), -y, "none negative"),
        (SparseRegressor(loss="huber"), y, "loss must be"),
        (SparseClassifier(), 0 * y, "only one class"),
        (SparseRegressor(penalty=js.GroupL1(1.0, groups=[0, 1])), y, "groups has shape"),
    ],
)
def test_mistakes_are_named(model, target, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, target)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_bad_entry_raises_even_in_a_row_without_weight(bad, form):
    X, y = np.random.default_rng(0).standard_normal((12, 3)), np.arange(12.0)
    X[4, 1], weights = bad, np.arange(12) != 4
    for options in ({}, {"fit_intercept": False}, {"loss": js.Pinball(0.5)}):
        for model in (SparseRegressor(**options), SparseRegressorCV(**options)):
            with pytest.raises(ValueError, match="Input X contains"):
                model.fit(form(X), y, sample_weight=weights)


def test_alpha_scales_a_wrapped_penalty_and_leaves_bounds_alone():
    X, y, shifted = [[1.0], [-1]], [2.0, -2], js.SquaredDistance(0.0).of(b=[1.0])
    for alpha, penalty, expected in (
        (0.1, shifted, 2.1 / 1.1),
        (10.0, shifted, 12 / 11),
        (0.5, js.Bounded(js.Huber(9.0), 0, 9).of(b=[1.0]), 2.5 / 1.5),
        (0.5, js.MCP(1.0, 1.5) + js.SquaredDistance(0.0), 2 / 1.5),
        (0.0, js.L1(1.0) + js.Box(0, 1.5), 1.5),
        (0.0, js.L1(1.0) + js.Box(-np.inf, 0), 0),
    ):
        assert_allclose(SparseRegressor(alpha, penalty).fit(X, y).coef_, expected, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "upper"),
    [("groups", np.inf), ("sparse groups", np.inf), ("SLOPE", np.inf), ("groups", 3)],
)
def test_penalties_that_couple_bounded_coefficients(name, upper):
    ours, theirs = PENALTIES[name]
    model = SparseRegressor(8.0, ours + js.Box(0, upper)).fit(RAW, y)
    w, intercept = cp.Variable(10), cp.Variable()
    objective = cp.sum_squares(RAW @ w + intercept - y) / (2 * len(y)) + 8 * theirs(w)
    cp.Problem(cp.Minimize(objective), [w >= 0, w <= min(upper, 1e3)]).solve("CLARABEL")
    assert_allclose(model.coef_, w.value, atol=2e-3)
    assert model.coef_.min() == 0


def test_nonnegative_groups_at_any_alpha():
    penalty = js.GroupL1(1.0, groups=[0, 0]) + js.Box(0, np.inf)
    for alpha, expected in ((0.5, [2, 0]), (0.0, [3, 0])):
        model = SparseRegressor(alpha, penalty, fit_intercept=False).fit(np.eye(2), [3, -4])
        assert_allclose(model.coef_, expected, atol=1e-6)


@pytest.mark.parametrize("class_weight", ["balanced", {0: 5}])
def test_class_weights_are_for_fitting_only(class_weight):
    X, labels = load_breast_cancer(return_X_y=True)
    options = {"scoring": "accuracy", "cv": KFold(3)}
    model = SparseClassifierCV([1.0, 0.01], class_weight=class_weight, **options).fit(X, labels)
    for alpha, scores in zip(model.alphas_, model.cv_path_, strict=True):
        single = SparseClassifier(alpha, class_weight=class_weight)
        assert_allclose(scores, cross_val_score(single, X, labels, **options))


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_a_class_without_weight_is_as_good_as_absent(loss):
    X, labels = load_wine(return_X_y=True)
    labels[::9] = -1
    model = SparseClassifier(0.02, loss=loss, warm_start=True).fit(X, labels, labels >= 0)
    without = SparseClassifier(0.02, loss=loss).fit(X[labels >= 0], labels[labels >= 0])
    expected = np.c_[np.zeros(len(X)), without.predict_proba(X)]
    assert_allclose(model.predict_proba(X), expected, atol=1e-5)
    assert_allclose(model.fit(X, labels, labels >= 0).predict_proba(X), expected, atol=1e-5)


def test_grouped_folds_directly_and_by_routing():
    groups, splitter = np.arange(len(y)) % 7, GroupKFold(3)
    listed = SparseRegressorCV(cv=list(splitter.split(X, y, groups))).fit(X, y).cv_path_
    assert_allclose(SparseRegressorCV(cv=splitter).fit(X, y, groups=groups).cv_path_, listed)
    with config_context(enable_metadata_routing=True):
        routed = make_pipeline(SparseRegressorCV(cv=splitter)).fit(X, y, groups=groups)
        make_pipeline(SparseRegressorCV(cv=3)).fit(X, y, groups=groups)  # warns of nothing
    assert_allclose(routed[-1].cv_path_, listed)


@pytest.mark.parametrize(("dtype", "outlier"), [("f4", 1e9), ("f8", 1e20)])
@pytest.mark.parametrize(
    ("loss", "expected"),
    [(js.Pinball(0.5), [2, 1.1]), (js.Huber(1.0), [1.96896, 1.26554])],
    ids=["pinball", "huber"],
)
def test_an_outlier_leaves_a_robust_fit_alone(dtype, outlier, loss, expected):
    t = np.arange(9.0)
    target = 2 * t + 1 + [0.1, -0.2, 0.3, outlier, 0, -0.1, 0.2, -0.3, 0.1]
    model = SparseRegressor(0.01, loss=loss).fit(t[:, None].astype(dtype), target.astype(dtype))
    assert_allclose([model.coef_[0], model.intercept_], expected, atol=1e-4)


@pytest.mark.parametrize("kind", [SparseRegressor, SparseRegressorCV, SparseClassifier])
@pytest.mark.parametrize("name", ["X", "y", "sample_weight"])
def test_masked_entries_are_refused(kind, name):
    data = {"X": np.arange(6.0)[:, None], "y": np.arange(6) % 2, "sample_weight": np.arange(6.0)}
    with pytest.raises(ValueError, match=f"{name} has masked entries"):
        kind().fit(**data | {name: np.ma.masked_equal(data[name], 1)})


def test_masked_entries_are_not_predicted_from():
    with pytest.raises(ValueError, match="X has masked entries"):
        SparseRegressor(0.1).fit(X, y).predict(np.ma.masked_less(X, 0))


def test_a_denoiser_as_the_penalty_sees_new_values_at_each_fit():
    X, y = 2 * np.eye(4), np.arange(4.0)
    penalty = js.Denoiser(lambda v, step: v.clip(max=ceiling))
    for ceiling in (1.0, 0.5):
        model = SparseRegressor(penalty=penalty, fit_intercept=False).fit(X, y)
        assert_allclose(model.coef_, np.minimum(y / 2, ceiling), atol=1e-5)


def test_alpha_is_the_weight_of_a_nonconvex_penalty_on_groups():
    X = np.sqrt(8) * np.linalg.qr(np.random.default_rng(0).standard_normal((8, 4)))[0]
    penalty = js.GroupPenalty(js.MCP(1.0, 3.0), groups=[0, 0, 1, 1])
    fit = SparseRegressor(2.0, penalty=penalty, fit_intercept=False).fit(X, X @ [3, 4, 1, 1])
    assert_allclose(fit.coef_, [2.7, 3.6, 0, 0], atol=1e-5)  # (5 − 2)/(1 − 1/3) is 4.5
