"""Plots of a solve, a path and a cross-validation. They need the `plot` extra."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from jaxsplit.core.inputs import Input
from jaxsplit.drivers.solution import Solution

__all__ = ["convergence", "cross_validation", "path"]


def convergence(
    solution: Solution, measure: str = "residual", *, ax: Axes | None = None, **style: Input
) -> Axes:
    """One of the history's measures against the step, a line for each lane.

    Args:
        solution: of a solve with `history=True`.
        measure: a key of its history.
        ax: Matplotlib's axes to draw in; by default new ones.
        **style: passed to `ax.plot`.

    Returns:
        The axes.

    Raises:
        ValueError: if the solution has no such history.

    Examples:
        >>> import jaxsplit.plot
        >>> lasso = js.LeastSquares([[1, 0, 1], [0, 1, 1]], [3, 1]) + js.L1(0.5)
        >>> sol = js.solve(lasso, js.GuardedADMM(rho=1.0), history=True)
        >>> js.plot.convergence(sol).get_ylabel()
        'residual'
    """
    if solution.history is None:
        raise ValueError("solution has no history; solve with history=True")
    if measure not in solution.history:
        raise ValueError(f"measure must be one of {sorted(solution.history)}, got {measure!r}")
    ax = ax or plt.subplots()[1]
    values = np.asarray(solution.history[measure], float)
    lanes = values.reshape(-1, values.shape[-1])
    for lane, steps in zip(lanes, np.ravel(solution.steps), strict=True):
        ax.plot(np.arange(1, steps + 1), lane[:steps], **style)
    ax.set(xlabel="step", ylabel=measure, yscale="log" if measure == "residual" else "linear")
    return ax


def path(weights: Input, solutions: Solution, *, ax: Axes | None = None, **style: Input) -> Axes:
    """Each coefficient that is ever nonzero, against the weight.

    Args:
        weights: those that `path` was given, one number for each point.
        solutions: what it returned.
        ax: Matplotlib's axes to draw in; by default new ones.
        **style: passed to `ax.plot`.

    Returns:
        The axes.

    Examples:
        >>> import jaxsplit.plot
        >>> lasso = js.LeastSquares([[1, 0, 1], [0, 1, 1]], [3, 1]) + js.L1(0.5)
        >>> len(js.plot.path([5.0, 3.0, 1.0], js.path(lasso, [5.0, 3.0, 1.0])).lines)
        2
    """
    weights, x = np.asarray(weights), np.asarray(solutions.x)
    if weights.ndim != 1 or np.shape(solutions.status) != weights.shape:
        raise ValueError("weights must be the one number per solution that was given to path")
    ax = ax or plt.subplots()[1]
    x = np.abs(x) if np.iscomplexobj(x) else x
    x = x.reshape(len(weights), -1)
    ax.plot(weights, x[:, np.any(x != 0, axis=0)], **style)
    ax.set(xlabel="weight", ylabel="coefficient", xscale="log")
    ax.set_xlim(weights.max(), weights[weights > 0].min())
    return ax


def cross_validation(estimator: Input, *, ax: Axes | None = None, **style: Input) -> Axes:
    """A fitted CV estimator's held-out loss or score against alpha: each fold's, and their mean.

    Args:
        estimator: a fitted `SparseRegressorCV` or `SparseClassifierCV`.
        ax: Matplotlib's axes to draw in; by default new ones.
        **style: passed to `ax.plot`.

    Returns:
        The axes.

    Examples:
        >>> import jaxsplit.plot
        >>> from jaxsplit.sklearn import SparseRegressorCV
        >>> model = SparseRegressorCV(alphas=[1, 0.1], cv=2).fit([[0], [1], [2], [3]], [1, 3, 5, 7])
        >>> js.plot.cross_validation(model).get_xlabel()
        'alpha'
    """
    if not hasattr(estimator, "cv_path_"):
        raise ValueError("estimator has no cv_path_; fit a SparseRegressorCV or SparseClassifierCV")
    ax = ax or plt.subplots()[1]
    ax.plot(estimator.alphas_, estimator.cv_path_, color="0.8")
    ax.plot(estimator.alphas_, estimator.cv_path_.mean(1), **style)
    ax.axvline(estimator.alpha_, linestyle=":", color="0.3")
    measure = "loss" if estimator.scoring is None else "score"
    ax.set(xlabel="alpha", ylabel=f"held-out {measure}", xscale="log")
    return ax
