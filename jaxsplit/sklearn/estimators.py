"""Sparse linear models with scikit-learn's interface and scaling."""

import contextlib
import numbers
import warnings
from collections.abc import Iterator
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit, log_expit, softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import check_cv
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from jaxsplit.core.inputs import NONNEGATIVE, Input, check_count
from jaxsplit.core.pytree import require
from jaxsplit.drivers import programs
from jaxsplit.drivers.max_weight import max_weight
from jaxsplit.drivers.path import path
from jaxsplit.drivers.solution import Status
from jaxsplit.drivers.solve import solve
from jaxsplit.functions.base import Function
from jaxsplit.functions.smooth import LeastSquares, LinearModel, Logistic
from jaxsplit.problems.composite import Composite
from jaxsplit.sklearn.terms import Design, design

_INPUT = {"accept_sparse": ("csc", "csr"), "dtype": (np.float64, np.float32)}


def _solve(
    f: LinearModel, g: Function, tol: float | None, max_steps: int
) -> tuple[Array, Array, Array]:
    solution = solve(Composite(f, g), tol=tol, max_steps=max_steps)
    return solution.x, solution.status, solution.steps


def _fold_errors(
    f: LinearModel,
    g: Function,
    alphas: Array,
    train: Array,
    test: Array,
    tol: float | None,
    max_steps: int,
) -> tuple[Array, Array]:
    def fold(weights: tuple[Array, Array]) -> tuple[Array, Array]:
        problem = Composite(f.replace(weight=weights[0]), g)
        solutions = path(problem, alphas, tol=tol, max_steps=max_steps)
        return 2 * jax.vmap(f.replace(weight=weights[1]))(solutions.x), solutions.status

    return jax.lax.map(fold, (train, test))


def _shares(sample_weight: Input, samples: int) -> np.ndarray:
    """Sample weights that sum to 1."""
    weights = np.ones(samples)
    if sample_weight is not None and np.isscalar(sample_weight):
        weights = weights * float(sample_weight)  # type: ignore[arg-type]
    elif sample_weight is not None:
        weights = check_array(
            sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
        )
    if weights.shape != (samples,):
        raise ValueError(f"sample_weight has shape {weights.shape}; expected ({samples},)")
    require(weights, "sample_weight", NONNEGATIVE)
    if not weights.any():
        raise ValueError("sample_weight is zero for every sample; give one a positive weight")
    weights = weights / weights.max()  # their sum could overflow
    return weights / weights.sum()


class _SparseModel(BaseEstimator):
    def __init__(
        self,
        alpha: float = 1.0,
        penalty: Function | None = None,
        *,
        fit_intercept: bool = True,
        tol: float | None = None,
        max_steps: int = 1000,
    ) -> None:
        self.alpha = alpha
        self.penalty = penalty
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_steps = max_steps

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @contextlib.contextmanager
    def _design(self, X: Input, shares: np.ndarray) -> Iterator[Design]:
        """Within it JAX computes in X's precision, whatever its global setting."""
        check_count(self.max_steps, "max_steps", 1)
        require(self.tol or 0.0, "tol", NONNEGATIVE)
        with jax.enable_x64(X.dtype == np.float64):
            yield design(X, shares, self.penalty, self.fit_intercept)

    def _fit_one(
        self, problem: Design, f: LinearModel, alpha: float
    ) -> tuple[np.ndarray, np.ndarray, int]:
        require(alpha, "alpha", NONNEGATIVE)
        # The last digits cost a round or two, and make equivalent fits agree closely.
        tol = 1e-9 if self.tol is None and problem.means.dtype == np.float64 else self.tol
        x, status, steps = _solve(f, problem.g.replace(weight=float(alpha)), tol, self.max_steps)
        self._warn(status)
        return *problem.coefficients(x), int(steps)

    def _warn(self, status: Array) -> None:
        if worst := Status(int(np.max(status))):
            message = f"{type(self).__name__} did not converge. {worst.advice}"
            warnings.warn(message, ConvergenceWarning, stacklevel=4)

    def _linear(self, X: Input) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **_INPUT) @ self.coef_.T + self.intercept_


class _Regressor(RegressorMixin, _SparseModel):
    def _choose_alpha(
        self, problem: Design, f: LinearModel, X: Input, y: Input, shares: np.ndarray
    ) -> float:
        return self.alpha

    def fit(self, X: Input, y: Input, sample_weight: Input = None) -> Self:
        X, y = validate_data(self, X, y, y_numeric=True, **_INPUT)
        shares = _shares(sample_weight, len(y))
        offset = shares @ y if self.fit_intercept else 0.0
        with self._design(X, shares) as problem:
            f = LeastSquares(problem.A, problem.padded(y - offset), problem.padded(shares))
            alpha = self._choose_alpha(problem, f, X, y, shares)
            self.coef_, intercept, self.n_iter_ = self._fit_one(problem, f, alpha)
        self.intercept_ = X.dtype.type(intercept + offset)
        return self

    def predict(self, X: Input) -> np.ndarray:
        return self._linear(X)


class SparseRegressor(_Regressor):
    """Minimises ½·mean((y − Xw − intercept)²) + penalty(w), with its weights times `alpha`.

    `penalty` is any separable jaxsplit function. The default, `L1(1.0)`, gives `Lasso`, and
    `ElasticNet(r, 1 - r)` gives scikit-learn's with l1_ratio r.
    """


class SparseRegressorCV(_Regressor):
    """`SparseRegressor` with `alpha_` chosen by cross-validation, in one compiled program.

    `alphas` is a sequence, or the length of a geometric grid from the alpha that zeroes every
    coefficient down to `eps` times that.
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
    ) -> None:
        self.alphas = alphas
        self.penalty = penalty
        self.eps = eps
        self.cv = cv
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_steps = max_steps

    def _grid(self, problem: Design, f: LinearModel) -> np.ndarray:
        if not isinstance(self.alphas, numbers.Integral):
            require(np.asarray(self.alphas), "alphas", NONNEGATIVE)
            return np.sort(np.asarray(self.alphas, float))[::-1]
        # y is centred, so the intercept's gradient is zero and it may be penalised here.
        everywhere = problem.g.replace(applies=jnp.ones_like(problem.g.applies))
        top = float(max_weight(Composite(f, everywhere)))
        if np.isnan(top):
            raise ValueError(
                "no alpha zeroes every coefficient under this penalty; list the alphas"
            )
        return max(top, 1e-15) * np.geomspace(1, self.eps, self.alphas)

    def _choose_alpha(
        self, problem: Design, f: LinearModel, X: Input, y: Input, shares: np.ndarray
    ) -> float:
        self.alphas_ = self._grid(problem, f)
        folds = list(check_cv(self.cv).split(X, y))
        weights = np.zeros((2, len(folds), len(y)))
        for fold, sides in enumerate(folds):
            for side, rows in enumerate(sides):
                np.add.at(weights[side, fold], rows, shares[rows])
        totals = weights.sum(-1, keepdims=True)
        train, test = problem.padded(weights / np.where(totals > 0, totals, 1))
        errors, status = programs.call(
            _fold_errors, f, problem.g, self.alphas_, train, test, self.tol, self.max_steps
        )
        self._warn(status)
        self.mse_path_ = np.array(errors).T
        self.alpha_ = float(self.alphas_[np.argmin(self.mse_path_.mean(1))])
        return self.alpha_


class SparseClassifier(ClassifierMixin, _SparseModel):
    """Minimises the mean logistic loss + penalty(w), with its weights times `alpha`.

    More than two classes are fitted one against the rest. `alpha` is 1/(C·n_samples) in the
    terms of `LogisticRegression`.
    """

    def __init__(
        self,
        alpha: float = 0.01,
        penalty: Function | None = None,
        *,
        fit_intercept: bool = True,
        tol: float | None = None,
        max_steps: int = 1000,
    ) -> None:
        super().__init__(alpha, penalty, fit_intercept=fit_intercept, tol=tol, max_steps=max_steps)

    def fit(self, X: Input, y: Input, sample_weight: Input = None) -> Self:
        X, y = validate_data(self, X, y, **_INPUT)
        check_classification_targets(y)
        shares, self.classes_ = _shares(sample_weight, len(y)), np.unique(y)
        if len(np.unique(y[shares > 0])) < 2:
            raise ValueError("y has only one class with weight; a classifier needs two classes")
        with self._design(X, shares) as problem:
            fits = []
            for label in self.classes_[1:] if len(self.classes_) == 2 else self.classes_:
                signs = problem.padded(np.where(y == label, 1, -1), fill=1)
                f = Logistic(problem.A, signs, problem.padded(shares))
                fits.append(self._fit_one(problem, f, self.alpha))
        self.coef_, self.intercept_, self.n_iter_ = map(np.array, zip(*fits, strict=True))
        return self

    def decision_function(self, X: Input) -> np.ndarray:
        scores = self._linear(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_proba(self, X: Input) -> np.ndarray:
        scores = self._linear(X)
        if scores.shape[1] == 1:
            return expit(np.hstack([-scores, scores]))
        return softmax(log_expit(scores), axis=1)

    def predict(self, X: Input) -> np.ndarray:
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]
