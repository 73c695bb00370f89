"""An estimator's loss as a term of a sum: a mean over the samples, weighted by their shares."""

from typing import ClassVar

import numpy as np
from jax import Array

from jaxsplit.core.inputs import Input
from jaxsplit.core.pytree import Node, static
from jaxsplit.functions.base import Function
from jaxsplit.functions.glm import Multinomial, Poisson
from jaxsplit.functions.losses import Huber, Pinball
from jaxsplit.functions.penalties import L1
from jaxsplit.functions.separable import Separable, SquaredDistance
from jaxsplit.functions.smooth import LeastSquares, Logistic
from jaxsplit.functions.transformed import transformed
from jaxsplit.operators.base import Operator


class Loss(Node):
    fill: ClassVar[float] = 0.0  # a target for the empty rows

    def term(self, A: Operator, targets: Input, shares: Input) -> Function:
        raise NotImplementedError

    def levels(self, targets: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """What may be taken off each column of targets, and added to its intercept."""
        return np.zeros(targets.shape[1])

    @property
    def is_smooth(self) -> bool:
        return True


def _like(shares: Array, targets: Array) -> Array:
    return shares if targets.ndim == 1 else shares[:, None].repeat(targets.shape[1], 1)


class Squared(Loss):
    def levels(self, targets: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return shares @ targets

    def term(self, A: Operator, targets: Input, shares: Input) -> Function:
        return LeastSquares(A, targets, _like(shares, targets))


class OfResidual(Loss):
    h: Separable

    is_smooth = property(lambda self: self.h.smooth)

    def levels(self, targets: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Medians: a mean with an outlier in it would round the other targets away."""
        weights = np.broadcast_to(shares[:, None], targets.shape)
        return np.quantile(targets, 0.5, 0, method="inverted_cdf", weights=weights)

    def term(self, A: Operator, targets: Input, shares: Input) -> Function:
        h, shares = self.h, _like(shares, targets)
        if isinstance(h, Huber | Pinball | L1 | SquaredDistance):
            return h.replace(weight=h.weight * shares).of(A, targets)
        return transformed(h, 1.0, factor=shares).of(A, targets)


class Counts(Loss):
    def term(self, A: Operator, targets: Input, shares: Input) -> Function:
        return Poisson(A, targets, _like(shares, targets))


class OfSigns(Loss):
    fill: ClassVar[float] = 1.0

    def term(self, A: Operator, targets: Input, shares: Input) -> Function:
        return Logistic(A, targets, shares)


class OfMargins(Loss):
    is_smooth = property(lambda self: False)

    def term(self, A: Operator, targets: Input, shares: Input) -> Function:
        """The hinge is a one-sided loss of the residual, so A needs no signs."""
        return Pinball((1 + targets) / 2, shares).of(A, targets)


class OfLabels(Loss):
    classes: int = static()

    def term(self, A: Operator, targets: Input, shares: Input) -> Function:
        return Multinomial(A, targets, shares, self.classes)


def for_regression(loss: Input) -> Loss:
    if loss is None:
        return Squared()
    if isinstance(loss, str) and loss == "poisson":
        return Counts()
    if isinstance(loss, Separable):
        return OfResidual(loss)
    raise ValueError(
        'loss must be None, "poisson" or a separable function of the residual, such as '
        f"jaxsplit.Huber(1.0); got {loss!r}"
    )


def for_classification(loss: Input, classes: int, is_binary: bool) -> Loss:
    if not (isinstance(loss, str) and loss in ("logistic", "multinomial", "hinge")):
        raise ValueError(f'loss must be "logistic", "multinomial" or "hinge"; got {loss!r}')
    if loss == "hinge":
        return OfMargins()
    return OfLabels(classes) if loss == "multinomial" and not is_binary else OfSigns()
