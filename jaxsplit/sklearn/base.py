"""What the estimators share: fitting at one alpha, and choosing it by cross-validation."""

import copy
import inspect
import numbers
import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from sklearn import get_config
from sklearn.base import BaseEstimator, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.utils import Tags, assert_all_finite
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from jaxsplit.core import backend
from jaxsplit.core.inputs import NONNEGATIVE, POSITIVE, Input, Shape, check_count, unmasked
from jaxsplit.core.pytree import require
from jaxsplit.drivers.solution import Status
from jaxsplit.functions.base import Function
from jaxsplit.functions.penalties import L1
from jaxsplit.operators.base import size_of
from jaxsplit.planning import widening
from jaxsplit.sklearn import penalties
from jaxsplit.sklearn.design import Design
from jaxsplit.sklearn.fitting import Task
from jaxsplit.sklearn.losses import Loss, OfLabels

INPUT = {"accept_sparse": ("csc", "csr"), "dtype": (np.float64, np.float32)}
FIT_INPUT = INPUT | {"ensure_all_finite": False}  # `Design` checks that in passing


class Sample(NamedTuple):
    X: Input
    y: np.ndarray  # as the user gave it
    targets: np.ndarray  # as the loss takes them, with a column for each output
    shares: np.ndarray  # sample weights that sum to 1
    groups: Input = None  # for the folds


def shares_of(sample_weight: Input, samples: int) -> np.ndarray:
    weights, sample_weight = np.ones(samples), unmasked(sample_weight, "sample_weight")
    if isinstance(sample_weight, numbers.Real):
        weights = weights * float(sample_weight)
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


class _Problem(NamedTuple):
    design: Design
    tasks: list[Task]
    offsets: np.ndarray  # taken off the targets

    def coefficients(self, xs: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """With a row for each output."""
        coefficients, intercepts = self.design.coefficients(np.column_stack(xs))
        return coefficients.T, (intercepts + self.offsets).astype(coefficients.dtype)


class SparseModel(BaseEstimator):
    penalty: Function | None
    fit_intercept: bool
    tol: float | None
    max_steps: int
    coef_: np.ndarray
    intercept_: np.ndarray
    warm_start = False  # cross-validation has no such parameter

    def __setstate__(self, state: dict[str, Input]) -> None:
        """A pickle of an earlier release gets the default of each parameter that it lacks."""
        parameters = inspect.signature(type(self)).parameters.values()
        defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
        super().__setstate__(defaults | state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _validated(self, X: Input, y: Input, **options: bool) -> tuple[Input, np.ndarray]:
        return validate_data(self, unmasked(X, "X"), unmasked(y, "y"), **FIT_INPUT, **options)

    def _alpha_for(self, loss: Loss, sample: Sample) -> float:
        return self.alpha

    def _for_fitting(self, shares: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The shares that a fit goes by, given the user's."""
        return shares

    def _stored(self) -> tuple[np.ndarray, np.ndarray]:
        """The reverse of `_store`."""
        return np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)

    def _store(self, coefficients: np.ndarray, intercepts: np.ndarray) -> None:
        self.coef_, self.intercept_ = coefficients, intercepts

    def _fit(self, loss: Loss, sample: Sample) -> list[int]:
        """Returns each task's steps. float32 is widened if that is cheap, or needed."""
        check_count(self.max_steps, "max_steps", 1)
        require(self.tol or 0.0, "tol", NONNEGATIVE)
        dtype, columns = sample.X.dtype, sample.X.shape[1]
        if backend.has_float64() and widening.fits(columns, columns, sample.X.size):
            sample = _in_float64(sample)
        with jax.enable_x64(sample.X.dtype == np.float64):
            require(alpha := self._alpha_for(loss, sample), "alpha", NONNEGATIVE)
        sample = sample._replace(shares=self._for_fitting(sample.shares, sample.y))
        sample = sample if loss.is_smooth else _without_repeats(sample)
        fitted, statuses, steps = self._fit_at(alpha, loss, sample)
        self._warn(statuses)
        self._store(*(part.astype(dtype) for part in fitted))
        return list(steps)

    def _fit_at(
        self, alpha: float, loss: Loss, sample: Sample
    ) -> tuple[tuple[np.ndarray, np.ndarray], Sequence[Status], Sequence[int]]:
        """JAX computes in X's precision, whatever its global setting."""
        with jax.enable_x64(sample.X.dtype == np.float64):
            problem = self._problem(loss, sample)
            shares = problem.design.padded(sample.shares)
            fits = [
                task.fit(shares, alpha, start, self.tol, self.max_steps)
                for task, start in zip(problem.tasks, self._starts(problem), strict=True)
            ]
        xs, statuses, steps = zip(*fits, strict=True)
        return problem.coefficients(xs), statuses, steps

    def _problem(self, loss: Loss, sample: Sample) -> _Problem:
        X, targets, shares = sample.X, sample.targets, sample.shares
        penalty = L1(1.0) if self.penalty is None else self.penalty
        is_entrywise = penalties.is_entrywise(penalty)
        design = Design.of(X, shares, self.fit_intercept, widen=is_entrywise)
        offsets = loss.levels(targets, shares) * self.fit_intercept
        targets, width = design.padded(targets - offsets, loss.fill), size_of(design.A.in_shape)
        shape: Shape = (width, loss.classes) if isinstance(loss, OfLabels) else (width,)
        parts = list(targets.T)
        if not (is_entrywise or is_classifier(self)) and len(parts) > 1:
            parts, shape = [targets], (width, len(parts))
        g = penalties.alpha_penalty(penalty, X.shape[1], shape)
        return _Problem(design, [Task(loss, design.A, part, g, shape) for part in parts], offsets)

    def _starts(self, problem: _Problem) -> Sequence[np.ndarray | None]:
        outputs = sum(size_of(task.shape[1:]) for task in problem.tasks)
        if not (self.warm_start and hasattr(self, "coef_")):
            return [None] * len(problem.tasks)
        coefficients, intercepts = self._stored()
        if coefficients.shape != (outputs, len(problem.design.means)):
            return [None] * len(problem.tasks)
        x = problem.design.start(coefficients.T, self.fit_intercept * intercepts - problem.offsets)
        return [x] if len(problem.tasks[0].shape) > 1 else list(x.T)

    def _warn(self, statuses: Sequence[Array | Status]) -> None:
        if worst := Status(int(np.max(statuses))):
            message = f"{type(self).__name__} did not converge. {worst.advice}"
            warnings.warn(message, ConvergenceWarning, stacklevel=4)

    def _linear(self, X: Input) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, unmasked(X, "X"), reset=False, **INPUT)
        return X @ self.coef_.T + self.intercept_


def _in_float64(sample: Sample) -> Sample:
    return sample._replace(X=sample.X.astype(np.float64, copy=False))


def _without_repeats(sample: Sample) -> Sample:
    """A piecewise linear loss may have many minimisers: equivalent samples get the same one."""
    X, y, targets, shares, _ = sample
    assert_all_finite(X, input_name="X")
    keys = np.c_[targets, X @ np.cos(np.arange(1.0, X.shape[1] + 1))]
    _, rows, kinds = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    if abs(X - X[rows[kinds.ravel()]]).max():  # two different rows shared a key
        return sample
    shares = np.bincount(kinds.ravel(), shares)
    rows, shares = rows[shares > 0], shares[shares > 0]
    return Sample(X[rows], y[rows], targets[rows], shares)


class CrossValidated(SparseModel):
    alphas: Input
    eps: float
    cv: Input
    scoring: Input = None

    __metadata_request__fit = {"groups": True}  # as scikit-learn's splitters ask for them

    def _folds(self, sample: Sample) -> Iterable[tuple[np.ndarray, np.ndarray]]:
        splitter, groups = (
            check_cv(self.cv, sample.y, classifier=is_classifier(self)),
            sample.groups,
        )
        is_routed = get_config()["enable_metadata_routing"]
        if is_routed and not get_routing_for_object(splitter).consumes("split", ["groups"]):
            groups = None  # they were meant for an outer search
        return splitter.split(sample.X, sample.y, **({} if groups is None else {"groups": groups}))

    def _alpha_for(self, loss: Loss, sample: Sample) -> float:
        shares = self._for_fitting(sample.shares, sample.y)
        problem = self._problem(loss, sample._replace(shares=shares))
        self.alphas_, folds = self._grid(problem, shares), self._folds(sample)
        self.cv_path_ = np.column_stack([self._held_out(problem, sample, *fold) for fold in folds])
        mean = self.cv_path_.mean(1)
        self.alpha_ = float(self.alphas_[np.argmin(mean if self.scoring is None else -mean)])
        return self.alpha_

    def _grid(self, problem: _Problem, shares: np.ndarray) -> np.ndarray:
        if not isinstance(self.alphas, numbers.Integral):
            require(np.asarray(unmasked(self.alphas, "alphas")), "alphas", NONNEGATIVE)
            return np.sort(np.asarray(self.alphas, float))[::-1]
        check_count(self.alphas, "alphas", 1)
        require(self.eps, "eps", POSITIVE)
        top = np.max(
            [task.top(problem.design.padded(shares), self.max_steps) for task in problem.tasks]
        )
        if np.isnan(top):
            raise ValueError(
                "no alpha zeroes every coefficient under this penalty; list the alphas"
            )
        return max(top, 1e-15) * np.geomspace(1, self.eps, int(self.alphas))

    def _held_out(
        self, problem: _Problem, sample: Sample, train: np.ndarray, test: np.ndarray
    ) -> np.ndarray:
        """For each alpha: the mean loss on the test rows, or their score."""

        def shares(rows: np.ndarray) -> np.ndarray:
            weights = np.zeros_like(sample.shares)
            np.add.at(weights, rows, sample.shares[rows])
            return weights / (weights.sum() or 1)

        on_train = problem.design.padded(self._for_fitting(shares(train), sample.y))
        options = (
            on_train,
            problem.design.padded(shares(test)),
            self.alphas_,
            self.tol,
            self.max_steps,
        )
        xs, losses, statuses = zip(*(task.path(*options) for task in problem.tasks), strict=True)
        self._warn(statuses)
        if self.scoring is None:
            return np.sum(losses, 0)
        fitted, weights = copy.copy(self), sample.shares[test]
        fitted.__dict__.pop("feature_names_in_", None)  # X is an array by now
        scorer, scores = check_scoring(fitted, self.scoring), []
        weighted = {"sample_weight": weights} if np.ptp(weights) else {}
        for each in zip(*map(np.asarray, xs), strict=True):
            fitted._store(*problem.coefficients(each))
            scores.append(scorer(fitted, sample.X[test], sample.y[test], **weighted))
        return np.array(scores)
