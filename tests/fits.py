"""Penalised fits, each with its objective in NumPy and its minimum by Clarabel."""

import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.special import huber

import jaxsplit as js

ALLOWED = 1e-4  # of the objective


class Fit(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    loss: str = "squares"
    penalty: str = "lasso"
    weight: float = 0.5
    has_intercept: bool = False  # in the last column
    size: int = 3  # of a group

    @property
    def weights(self):
        return self.weight * np.r_[np.ones(self.A.shape[1] - 1), not self.has_intercept]

    @property
    def labels(self):
        """An intercept is a group of its own."""
        labels = np.arange(self.A.shape[1]) // self.size
        return np.r_[labels[:-1], labels[-2] + 1] if self.has_intercept else labels

    @property
    def groups(self):
        return [np.flatnonzero(self.labels == label) for label in np.unique(self.labels)]

    def model(self):
        A, b, weights = self.A, self.b, self.weights
        losses = {
            "squares": lambda: js.LeastSquares(A, b),
            "huber": lambda: js.Huber(1.0).of(A, b),
            "poisson": lambda: js.Poisson(A, b),
            "logistic": lambda: js.Logistic(A, b),
            "quantile": lambda: js.Pinball(0.5).of(A, b),
            "smooth": lambda: js.Smooth(lambda e, b: ((e - b) ** 2).sum() / 2, b).of(A),
            "matrix-free": lambda: js.LeastSquares(js.MatrixFree(lambda x: A @ x, A.shape[1]), b),
        }
        penalties = {
            "lasso": lambda: js.L1(weights),
            "net": lambda: js.ElasticNet(weights, weights),
            "groups": lambda: js.GroupL1([weights[g[0]] for g in self.groups], groups=self.labels),
            "nonnegative": lambda: js.Box(np.where(weights > 0, 0, -np.inf), np.inf),
            "sorted": lambda: js.SortedL1(self.weight * np.linspace(1, 0.5, len(weights))),
        }
        return losses[self.loss]() + penalties[self.penalty]()

    def objective(self, x):
        x, weights = np.asarray(x, float), self.weights
        z, b = self.A.astype(float) @ x, self.b.astype(float)
        losses = {
            "huber": lambda: huber(1.0, z - b),
            "poisson": lambda: np.exp(z) - b * z + b * np.log(np.maximum(b, 1e-9)) - b,
            "logistic": lambda: np.logaddexp(0, -b * z),
            "quantile": lambda: np.abs(z - b) / 2,
        }
        penalties = {
            "lasso": lambda: weights @ np.abs(x),
            "net": lambda: weights @ (np.abs(x) + x**2 / 2),
            "groups": lambda: sum(weights[g[0]] * np.linalg.norm(x[g]) for g in self.groups),
            "nonnegative": lambda: 0 if all(x[weights > 0] >= 0) else np.inf,
            "sorted": lambda: self.weight * np.linspace(0.5, 1, len(x)) @ np.sort(np.abs(x)),
        }
        loss = losses.get(self.loss, lambda: (z - b) ** 2 / 2)()
        return loss.sum() + penalties[self.penalty]()

    def minimum(self):
        """The objective at Clarabel's answer: the best of its tries in several sets of units."""
        A = self.A.astype(float)
        centring = np.eye(A.shape[1])
        centring[-1, :-1] = -A[:, :-1].mean(0) * self.has_intercept
        lengths = np.linalg.norm(A @ centring, axis=0)
        balanced = centring / (lengths + (lengths == 0))
        tries = (np.eye(len(lengths)), 1), (balanced, 1), (balanced, np.abs(self.b).mean())
        return min(self._by_clarabel(basis * unit, unit) for basis, unit in tries)

    def _by_clarabel(self, basis, unit):
        scaled, b, weights = cp.Variable(len(basis)), self.b.astype(float), self.weights
        x, z = basis @ scaled, (self.A.astype(float) @ basis) @ scaled
        r = (z - b) / unit
        losses = {
            "huber": lambda: unit**2 * cp.sum(cp.huber(r, 1 / unit)) / 2,
            "poisson": lambda: cp.sum(cp.exp(z)) - b @ z,
            "logistic": lambda: cp.sum(cp.logistic(cp.multiply(-b, z))),
            "quantile": lambda: unit * cp.norm1(r) / 2,
        }
        penalties = {
            "lasso": lambda: weights @ cp.abs(x),
            "net": lambda: weights @ (cp.abs(x) + x**2 / 2),
            "groups": lambda: sum(weights[g[0]] * cp.norm(x[g]) for g in self.groups),
            "nonnegative": lambda: 0,
            "sorted": lambda: cp.dotsort(cp.abs(x), self.weight * np.linspace(1, 0.5, x.size)),
        }
        loss = losses.get(self.loss, lambda: unit**2 * cp.sum_squares(r) / 2)()
        lower = np.where((self.penalty == "nonnegative") & (weights > 0), 0, -np.inf)
        bounds = [scaled[lower == 0] >= 0] if (lower == 0).any() else []
        try:
            with warnings.catch_warnings(action="ignore"):
                total = (loss + penalties[self.penalty]()) / unit
                cp.Problem(cp.Minimize(total), bounds).solve("CLARABEL")
                return np.inf if x.value is None else self.objective(np.maximum(x.value, lower))
        except cp.SolverError:
            return np.inf

    def excess(self, x):
        """Of x's objective over the minimum, relative. Rounding x to its dtype is not counted."""
        best, x = self.minimum(), np.asarray(x)
        assert np.isfinite(best)
        rounding = np.finfo(x.dtype).eps * np.abs(x) * (1 - 2 * (np.arange(len(x)) % 2))
        moved = (
            self.objective(x + sign * each)
            for each in (rounding, abs(rounding))
            for sign in (1, -1)
        )
        return (2 * self.objective(x) - max(moved) - best) / abs(best)


def with_heavy_rows(rng, scale, shape=(40, 10), count=2, **options):
    A = rng.standard_normal((shape[0] + count, shape[1]))
    b = A @ (rng.standard_normal(shape[1]) * (rng.random(shape[1]) < 0.5))
    b += rng.standard_normal(len(b))
    A[:count], b[:count] = scale * A[:count], scale * b[:count]
    return Fit(A, b, **options)


def with_fill_values(rng, fill, loss, shape=(200, 12), **options):
    """In about four rows and four columns."""
    X = rng.standard_normal(shape)
    z = (X[:, 0] - X[:, 1]) / 2
    b = rng.poisson(np.exp(z)) if loss == "poisson" else z + rng.standard_normal(len(z)) / 3
    X[rng.integers(shape[0], size=6), rng.integers(4, size=6)] = fill
    b = np.sign(b) if loss == "logistic" else b
    return Fit(np.c_[X, np.ones(len(X))], b * 1.0, loss, has_intercept=True, **options)


def in_single(fit):
    return fit._replace(A=fit.A.astype("f4"), b=fit.b.astype("f4"))
