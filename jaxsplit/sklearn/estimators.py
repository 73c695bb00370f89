"""Sparse linear models with scikit-learn's interface and scaling."""

from typing import Self

import numpy as np
from scipy.special import expit, log_expit, softmax
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from jaxsplit.core.inputs import Input
from jaxsplit.functions.base import Function
from jaxsplit.functions.separable import Separable
from jaxsplit.sklearn import losses
from jaxsplit.sklearn.base import CrossValidated, Sample, SparseModel, shares_of
from jaxsplit.sklearn.losses import OfLabels


class _Regressor(RegressorMixin, SparseModel):
    loss: Separable | str | None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        # Counts may have columns too, but scikit-learn would check that with negative ones.
        tags.target_tags.multi_output = not self._is_poisson
        tags.target_tags.positive_only = self._is_poisson
        # At alpha = 1 a loss with slopes below 1 leaves standardised data unfitted.
        tags.regressor_tags.poor_score = self.loss is not None and hasattr(self, "alpha")
        return tags

    @property
    def _is_poisson(self) -> bool:
        return isinstance(self.loss, str) and self.loss == "poisson"

    def _fit_to(self, X: Input, y: Input, sample_weight: Input, groups: Input = None) -> Self:
        loss = losses.for_regression(self.loss)
        X, y = self._validated(X, y, y_numeric=True, multi_output=True)
        if self._is_poisson and y.shape[1:] == (1,):
            y = column_or_1d(y, warn=True)
        targets, shares = y.reshape(len(y), -1).astype(float), shares_of(sample_weight, len(y))
        if self._is_poisson and (
            targets.min() < 0 or self.fit_intercept and not np.all(shares @ targets)
        ):
            raise ValueError(
                "y must hold counts for a Poisson loss: none negative, and not all zero"
            )
        self.n_iter_ = max(self._fit(loss, Sample(X, y, targets, shares, groups)))
        return self

    def _store(self, coefficients: np.ndarray, intercepts: np.ndarray) -> None:
        which = 0 if len(coefficients) == 1 else slice(None)
        super()._store(coefficients[which], intercepts[which])

    def predict(self, X: Input) -> np.ndarray:
        return np.exp(self._linear(X)) if self._is_poisson else self._linear(X)


class SparseRegressor(_Regressor):
    """Minimises the mean loss of Xw + intercept, plus penalty(w) with its weights times `alpha`.

    A fit sets `coef_` and `intercept_`.

    Args:
        alpha: at least 0, as in scikit-learn.
        penalty: a function with a prox. The default, `L1(1.0)`, gives `Lasso`, and `ElasticNet(r, 1
            - r)` gives scikit-learn's with l1_ratio r. With a 2-D y, `GroupL1(1.0, axis=1)` gives
            `MultiTaskLasso`.
        fit_intercept: whether to fit one. It is never penalised.
        tol: on the relative optimality residual; by default at least as tight as `solve`'s.
        max_steps: of each solve.
        loss: by default half the squared residual; or "poisson", or a separable function of the
            residual such as `Huber(1.0)` or `Pinball(0.9)`.
        warm_start: start from the last fit.

    Examples:
        >>> from jaxsplit.sklearn import SparseRegressor
        >>> model = SparseRegressor(alpha=1.25).fit([[0], [1], [2], [3]], [1, 3, 5, 7])
        >>> model.coef_.round(3).tolist()
        [1.0]
    """

    def __init__(
        self,
        alpha: float = 1.0,
        penalty: Function | None = None,
        *,
        fit_intercept: bool = True,
        tol: float | None = None,
        max_steps: int = 1000,
        loss: Separable | str | None = None,
        warm_start: bool = False,
    ) -> None:
        self.alpha = alpha
        self.penalty = penalty
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_steps = max_steps
        self.loss = loss
        self.warm_start = warm_start

    def fit(self, X: Input, y: Input, sample_weight: Input = None) -> Self:
        return self._fit_to(X, y, sample_weight)


class SparseRegressorCV(_Regressor, CrossValidated):
    """`SparseRegressor` with `alpha_` chosen by cross-validation.

    `cv_path_` has a row for each of `alphas_` and a column for each fold: the held-out loss, or the
    score if `scoring` is given.

    Args:
        alphas: a sequence, or the length of a geometric grid that starts at the alpha which zeroes
            every penalised coefficient.
        penalty: a function with a prox; by default `L1(1.0)`.
        eps: the grid's last alpha over its first.
        cv: the number of folds or a splitter, as in scikit-learn.
        fit_intercept: whether to fit one. It is never penalised.
        tol: on the relative optimality residual; by default at least as tight as `solve`'s.
        max_steps: of each solve.
        loss: by default half the squared residual; or "poisson", or a separable function of the
            residual such as `Huber(1.0)` or `Pinball(0.9)`.
        scoring: as in scikit-learn; by default the model's own loss.

    Examples:
        >>> from jaxsplit.sklearn import SparseRegressorCV
        >>> model = SparseRegressorCV(alphas=[1, 0.1], cv=2).fit([[0], [1], [2], [3]], [1, 3, 5, 7])
        >>> float(model.alpha_)
        0.1
    """

    def __init__(
        self,
        alphas: Input = 100,
        penalty: Function | None = None,
        *,
        eps: float = 1e-3,
        cv: Input = None,
        fit_intercept: bool = True,
        tol: float | None = None,
        max_steps: int = 1000,
        loss: Separable | str | None = None,
        scoring: Input = None,
    ) -> None:
        self.alphas = alphas
        self.penalty = penalty
        self.eps = eps
        self.cv = cv
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_steps = max_steps
        self.loss = loss
        self.scoring = scoring

    def fit(self, X: Input, y: Input, sample_weight: Input = None, groups: Input = None) -> Self:
        """`groups` go to a splitter such as `GroupKFold`."""
        self._fit_to(X, y, sample_weight, groups)
        self.__dict__.pop("mse_path_", None)
        if self.loss is None and self.scoring is None:
            self.mse_path_ = 2 * self.cv_path_ / np.size(self.intercept_)
        return self


def _never(like: np.ndarray) -> float:
    """A score below any other. It is finite, as scikit-learn's metrics ask."""
    return -(2.0 ** (np.finfo(like.dtype).maxexp // 2))


class _Classifier(ClassifierMixin, SparseModel):
    loss: str
    class_weight: Input

    def _fit_to(self, X: Input, y: Input, sample_weight: Input, groups: Input = None) -> Self:
        X, y = self._validated(X, y)
        check_classification_targets(y)
        shares = shares_of(sample_weight, len(y))
        self.classes_, labels = np.unique(y, return_inverse=True)
        present = np.flatnonzero(np.bincount(labels, self._for_fitting(shares, y)))
        if len(present) < 2:
            raise ValueError("y has only one class with weight; a classifier needs two classes")
        is_binary = len(self.classes_) == 2
        loss = losses.for_classification(self.loss, len(present), is_binary)
        # A class without weight has no best intercept, so it gets no fit and is never predicted.
        self._fitted_classes = present[1:] if is_binary else present
        if isinstance(loss, OfLabels):
            shares = shares_of(shares * np.isin(labels, present), len(y))
            targets = np.argmax(labels[:, None] == present, 1, keepdims=True)
        else:
            targets = np.where(labels[:, None] == self._fitted_classes, 1, -1)
        self.n_iter_ = np.array(self._fit(loss, Sample(X, y, targets, shares, groups)))
        return self

    def _for_fitting(self, shares: np.ndarray, y: np.ndarray) -> np.ndarray:
        if self.class_weight is None or not shares.any():
            return shares
        labels = np.searchsorted(self.classes_, y)
        if self.class_weight == "balanced":
            totals = np.bincount(labels, shares)[labels]
            return shares_of(shares / np.where(totals > 0, totals, 1), len(y))
        by_class = compute_class_weight(self.class_weight, classes=self.classes_, y=y)
        return shares_of(shares * by_class[labels], len(y))

    def _stored(self) -> tuple[np.ndarray, np.ndarray]:
        fitted = self.intercept_ > _never(self.intercept_)
        return self.coef_[fitted], self.intercept_[fitted]

    def _store(self, coefficients: np.ndarray, intercepts: np.ndarray) -> None:
        count = len(self.classes_)
        rows = np.zeros_like(coefficients, shape=(count, self.n_features_in_))
        levels = np.full_like(intercepts, _never(intercepts), shape=count)
        rows[self._fitted_classes], levels[self._fitted_classes] = coefficients, intercepts
        kept = slice(1 if count == 2 else 0, None)
        super()._store(rows[kept], levels[kept])

    def decision_function(self, X: Input) -> np.ndarray:
        scores = self._linear(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    @available_if(lambda self: self.loss != "hinge")
    def predict_proba(self, X: Input) -> np.ndarray:
        scores = self._linear(X)
        if scores.shape[1] == 1:
            return expit(np.hstack([-scores, scores]))
        return softmax(scores if self.loss == "multinomial" else log_expit(scores), axis=1)

    def predict(self, X: Input) -> np.ndarray:
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]


class SparseClassifier(_Classifier):
    """Minimises the mean loss + penalty(w), with its weights times `alpha`.

    A fit sets `classes_`, `coef_` and `intercept_`.

    Args:
        alpha: at least 0; 1/(C·n_samples) in the terms of `LogisticRegression`.
        penalty: a function with a prox; by default `L1(1.0)`.
        fit_intercept: whether to fit one. It is never penalised.
        tol: on the relative optimality residual; by default at least as tight as `solve`'s.
        max_steps: of each solve.
        loss: "logistic" or "hinge", each one class against the rest, or "multinomial".
        class_weight: a dict from classes to weights, or "balanced".
        warm_start: start from the last fit.

    Examples:
        >>> from jaxsplit.sklearn import SparseClassifier
        >>> SparseClassifier().fit([[0], [1], [2], [3]], [0, 0, 1, 1]).predict([[2.5]]).tolist()
        [1]
    """

    def __init__(
        self,
        alpha: float = 0.01,
        penalty: Function | None = None,
        *,
        fit_intercept: bool = True,
        tol: float | None = None,
        max_steps: int = 1000,
        loss: str = "logistic",
        class_weight: Input = None,
        warm_start: bool = False,
    ) -> None:
        self.alpha = alpha
        self.penalty = penalty
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_steps = max_steps
        self.loss = loss
        self.class_weight = class_weight
        self.warm_start = warm_start

    def fit(self, X: Input, y: Input, sample_weight: Input = None) -> Self:
        return self._fit_to(X, y, sample_weight)


class SparseClassifierCV(_Classifier, CrossValidated):
    """`SparseClassifier` with `alpha_` chosen as in `SparseRegressorCV`, on stratified folds.

    Args:
        alphas: a sequence, or the length of a geometric grid that starts at the alpha which zeroes
            every penalised coefficient.
        penalty: a function with a prox; by default `L1(1.0)`.
        eps: the grid's last alpha over its first.
        cv: the number of folds or a splitter, as in scikit-learn.
        fit_intercept: whether to fit one. It is never penalised.
        tol: on the relative optimality residual; by default at least as tight as `solve`'s.
        max_steps: of each solve.
        loss: "logistic" or "hinge", each one class against the rest, or "multinomial".
        class_weight: a dict from classes to weights, or "balanced".
        scoring: as in scikit-learn; by default the model's own loss.

    Examples:
        >>> from jaxsplit.sklearn import SparseClassifierCV
        >>> X, y = [[0], [3], [1], [4]], [0, 1, 0, 1]
        >>> model = SparseClassifierCV(alphas=[9, 0.01], cv=2).fit(X, y)
        >>> float(model.alpha_)
        0.01
    """

    def __init__(
        self,
        alphas: Input = 100,
        penalty: Function | None = None,
        *,
        eps: float = 1e-3,
        cv: Input = None,
        fit_intercept: bool = True,
        tol: float | None = None,
        max_steps: int = 1000,
        loss: str = "logistic",
        class_weight: Input = None,
        scoring: Input = None,
    ) -> None:
        self.alphas = alphas
        self.penalty = penalty
        self.eps = eps
        self.cv = cv
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_steps = max_steps
        self.loss = loss
        self.class_weight = class_weight
        self.scoring = scoring

    def fit(self, X: Input, y: Input, sample_weight: Input = None, groups: Input = None) -> Self:
        """`groups` go to a splitter such as `GroupKFold`."""
        return self._fit_to(X, y, sample_weight, groups)
