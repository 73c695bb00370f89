"""Separable losses of a residual or margin, for use as `loss.of(A, b)`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsplit.core.inputs import NONNEGATIVE, POSITIVE, Input, Numeric, Requirement, as_array
from jaxsplit.core.numerics import divide, real_scalar, sqrt
from jaxsplit.core.pytree import Given, data, parameter
from jaxsplit.functions.forms import Piece
from jaxsplit.functions.separable import Separable

_QUANTILE = Requirement("from 0 to 1", lambda v: (v >= 0) & (v <= 1))


class Huber(Separable):
    """Σ weight·(t²/2 for |t| ≤ delta, else delta·(|t| − delta/2)).

    Args:
        delta: where it turns from quadratic to linear; positive, and one number or one for each
            entry.
        weight: at least 0; one number, or one for each entry.

    References:
        Huber (1964), Robust estimation of a location parameter.

    Examples:
        >>> float(js.Huber(1.0)(jnp.array([1.0, -3.0])))
        3.0
    """

    delta: Given[Array] = parameter(POSITIVE)
    weight: Given[Array] = parameter(NONNEGATIVE, default=1.0)

    smooth = bounded_curvature = True

    def _clipped(self, t: Array, limit: Numeric) -> Array:
        is_far = jnp.abs(t) > limit
        return jnp.where(is_far, limit * t / jnp.abs(jnp.where(is_far, t, 1)), t)

    def entries(self, x: Array) -> Array:
        inside = self._clipped(x, self.delta)
        return self.weight * (inside.conj() * (x - inside / 2)).real

    def gradient(self, x: Array) -> Array:
        return self.weight * self._clipped(x, self.delta)

    def hessian_product(self, x: Array, v: Array) -> Array:
        return jax.jvp(self.gradient, (x,), (v,))[1]

    def prox(self, v: Input, step: Numeric) -> Array:
        v, gain = as_array(v, "v"), step * self.weight
        return v - gain * self._clipped(v / (1 + gain), self.delta)

    def lipschitz(self, x: Array) -> Array:
        return jnp.max(self.weight)

    def hessian_diagonal(self, x: Array) -> Array:
        return real_scalar(self.weight, x)

    def strong_convexity(self, x: Array) -> Numeric:
        return 0.0

    def pieces(self) -> list[Piece]:
        return [Piece.quadratic(self.weight, delta=self.delta)]


class _Kinked(Separable):
    """Two half-lines that meet at the kink, where the value is 0."""

    def _sides(self) -> tuple[Numeric, Numeric]:
        raise NotImplementedError

    def _beyond(self, x: Input) -> Array:
        if jnp.iscomplexobj(x):
            raise TypeError(f"{type(self).__name__} needs real data, and this problem is complex")
        return as_array(x, "x") - self.kink()

    def entries(self, x: Array) -> Array:
        (left, right), t = self._sides(), self._beyond(x)
        return jnp.where(t < 0, left, right) * t

    def slopes(self, x: Array) -> tuple[Array, Array]:
        (left, right), t = self._sides(), self._beyond(x)
        return jnp.where(t <= 0, left, right) + 0 * t, jnp.where(t < 0, left, right) + 0 * t

    def prox(self, v: Input, step: Numeric) -> Array:
        (left, right), t = self._sides(), self._beyond(v)
        below, above = t - step * left, t - step * right
        return self.kink() + jnp.where(below < 0, below, jnp.where(above > 0, above, 0))

    def pieces(self) -> list[Piece]:
        return [Piece(*self._sides(), self.kink())]


class Pinball(_Kinked):
    """Σ weight·max((1 − quantile)·t, −quantile·t), so `.of(A, b)` fits that quantile of b.

    Args:
        quantile: between 0 and 1; one number, or one for each entry.
        weight: at least 0; one number, or one for each entry.

    References:
        Koenker and Bassett (1978), Regression quantiles.

    Examples:
        >>> float(js.Pinball(0.75)(jnp.array([-4.0, 4.0])))
        4.0
    """

    quantile: Given[Array] = parameter(_QUANTILE)
    weight: Given[Array] = parameter(NONNEGATIVE, default=1.0)

    def _sides(self) -> tuple[Numeric, Numeric]:
        return -self.quantile * self.weight, (1 - self.quantile) * self.weight


class Hinge(_Kinked):
    """Σ weight·max(0, 1 − t). For a support vector machine, t is the margins.

    Args:
        weight: at least 0; one number, or one for each entry.

    Examples:
        >>> float(js.Hinge()(jnp.array([-1.0, 3.0])))
        2.0
    """

    weight: Given[Array] = parameter(NONNEGATIVE, default=1.0)

    def kink(self) -> Numeric:
        return 1.0

    def _sides(self) -> tuple[Numeric, Numeric]:
        return -self.weight, 0.0


class KL(Separable):
    """Σ weight·(t − counts·log t) for t ≥ 0: Poisson noise on an intensity t.

    Args:
        counts: at least 0, of t's shape.
        weight: at least 0; one number, or one for each entry.

    Examples:
        >>> js.KL([6.0]).prox(jnp.array([2.0]), 1.0).tolist()
        [3.0]
    """

    counts: Given[Array] = data(NONNEGATIVE)
    weight: Given[Array] = parameter(NONNEGATIVE, default=1.0)

    def bounds(self) -> tuple[Numeric, Numeric]:
        return 0.0, np.inf

    def _is_inside(self, x: Array) -> Array:
        if jnp.iscomplexobj(x):
            raise TypeError("KL needs real data, and this problem is complex")
        return (x > 0) | (x == 0) & (self.weight * self.counts == 0)

    def entries(self, x: Array) -> Array:
        value = self.weight * (x - self.counts * jnp.log(jnp.where(x > 0, x, 1)))
        return jnp.where(self._is_inside(x), value, jnp.inf)

    def slopes(self, x: Array) -> tuple[Array, Array]:
        slope = self.weight * (1 - divide(self.counts, x))
        return jnp.where(x > 0, slope, -jnp.inf), jnp.where(self._is_inside(x), slope, -jnp.inf)

    def project(self, x: Array) -> Array:
        return jnp.where(self._is_inside(x), x, self.counts)

    def prox(self, v: Input, step: Numeric) -> Array:
        # The positive root of t² − middle·t − mass, in a form that cancels no digits.
        middle, mass = as_array(v, "v") - step * self.weight, step * self.weight * self.counts
        root = sqrt(middle**2 + 4 * mass)
        return jnp.where(middle > 0, (middle + root) / 2, divide(2 * mass, root - middle))
