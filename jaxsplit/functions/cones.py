"""The indicators of cones, with one cone along `axis` for each index of the other axes."""

from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsplit.core import control
from jaxsplit.core.inputs import Input, Numeric, Requirement, Shape, as_array
from jaxsplit.core.numerics import divide, epsilon, positive_or, positive_root, sqrt
from jaxsplit.core.pytree import Given, parameter, static
from jaxsplit.functions.base import Function, unseen
from jaxsplit.functions.ordered import indicator
from jaxsplit.linear.equilibration import power_of_two

_ROUNDINGS = 256  # by which a projection may miss its cone
_LAST_STEP = 0.75  # a power of one rounding: after so short a step Newton's error is below one
_FRACTION = Requirement("strictly between 0 and 1", lambda v: (v > 0) & (v < 1))


class Cone(Function):
    """A subclass has a field `axis`, and projects cones of size about 1 that lie along axis 0."""

    length: ClassVar[int | None] = None
    if TYPE_CHECKING:  # as a field here it would come before a subclass's own
        axis = 0

    def _projected(self, v: Array) -> Array:
        raise NotImplementedError

    def _is_inside(self, v: Array) -> Array:
        raise NotImplementedError

    def _is_polar(self, v: Array) -> Array:
        raise NotImplementedError

    def _largest(self, x: Array) -> Array:
        return jnp.max(jnp.abs(x), self.axis, keepdims=True)

    def project(self, x: Array) -> Array:
        name, axis = type(self).__name__, self.axis
        if jnp.iscomplexobj(x):
            raise TypeError(f"{name} needs real data, and this problem is complex")
        if not -x.ndim <= axis < x.ndim:
            raise ValueError(f"{name}: axis {axis} does not exist in shape {x.shape}")
        if self.length not in (None, x.shape[axis]):
            raise ValueError(f"{name} needs {self.length} entries along axis {axis} of {x.shape}")
        unit = power_of_two(positive_or(self._largest(x), 1))
        return unit * jnp.moveaxis(self._projected(jnp.moveaxis(x / unit, axis, 0)), 0, axis)

    def prox(self, v: Input, step: Numeric) -> Array:
        return self.project(as_array(v, "v") * 1.0)

    def __call__(self, x: Input) -> Array:
        x = lax.stop_gradient(as_array(x, "x") * 1.0)
        distances = jnp.abs(self.project(x) - x)
        return indicator(jnp.all(distances <= _ROUNDINGS * epsilon(x) * self._largest(x)), x)

    def pooled(self, values: Array) -> Array:
        return jnp.broadcast_to(self._largest(values), values.shape) if values.ndim else values

    def in_units(self, unit: Array) -> Self:
        return self

    def violation(self, x: Array, other_gradient: Array, scale: Array) -> Array:
        """With each x as large as its own gradient, so that no cone hides behind another."""
        gradient_sizes = jnp.maximum(jnp.abs(other_gradient), scale)
        slopes = self._largest(gradient_sizes)
        x = divide(x, self._largest(x)) * slopes
        return jnp.abs(x - self.project(x - other_gradient)) + unseen(gradient_sizes, slopes)

    def held_to(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def complementarity(self, x: Array, other_gradient: Array) -> Array:
        axis = self.axis
        point, slope = (
            jnp.moveaxis(divide(v, self._largest(v)), axis, 0) for v in (x, -other_gradient)
        )
        is_inside = jnp.expand_dims(self._is_inside(point) & self._is_polar(slope), axis)
        share = jnp.abs(jnp.mean(x * other_gradient, axis, keepdims=True))
        return jnp.broadcast_to(jnp.where(is_inside, share, jnp.inf), x.shape)


class SecondOrderCone(Cone):
    """The indicator of x₀ ≥ ‖x₁…‖₂.

    Args:
        axis: a cone lies along it, for each index of the other axes.

    Examples:
        >>> js.SecondOrderCone().prox([0, 3, 4], 1.0).tolist()
        [2.5, 1.5, 2.0]
    """

    axis: int = static(default=0)

    def _is_inside(self, v: Array) -> Array:
        return sqrt(jnp.sum(v[1:] ** 2, 0)) <= v[0]

    def _is_polar(self, v: Array) -> Array:
        return self._is_inside(-v)

    def _projected(self, v: Array) -> Array:
        bound, length = v[:1], sqrt(jnp.sum(v[1:] ** 2, 0, keepdims=True))
        level = jnp.maximum(bound + length, 0) / 2
        return jnp.where(length <= bound, v, jnp.append(level, divide(level, length) * v[1:], 0))


class ExponentialCone(Cone):
    """The indicator of x₁·exp(x₀/x₁) ≤ x₂ with x₁ > 0, and of its closure.

    Args:
        axis: a cone lies along it, for each index of the other axes. It has length 3.

    References:
        Friberg (2023), Projection onto the exponential cone: a univariate root-finding problem.

    Examples:
        >>> float(js.ExponentialCone()([1, 1, 3])), float(js.ExponentialCone()([1, 1, 2]))
        (0.0, inf)
    """

    axis: int = static(default=0)
    length: ClassVar[int] = 3

    def _is_inside(self, v: Array) -> Array:
        r, s, t = v
        return (s > 0) & (t > 0) & (r <= s * (_log(t) - _log(s)))

    def _is_polar(self, v: Array) -> Array:
        r, s, t = v
        return (r > 0) & (t < 0) & (s <= r * (1 + _log(-t) - _log(r)))

    def _projected(self, v: Array) -> Array:
        r, s, _ = fixed = lax.stop_gradient(v)
        is_inside, is_polar = self._is_inside(fixed), self._is_polar(fixed)
        on_face = (r <= -epsilon(v) * s) & (s <= -epsilon(v) * r)  # or within a rounding of it
        curved = _onto_exponential(jnp.where(is_inside | is_polar | on_face, 1, v))
        flat = jnp.append(jnp.minimum(v[:1], 0), jnp.maximum(v[1:], 0), 0)
        return jnp.where(is_inside, v, jnp.where(is_polar, 0, jnp.where(on_face, flat, curved)))


@jax.jit  # a solve projects in many places, and so traces it only once
def _onto_exponential(v: Array) -> Array:
    """Onto the ray (ρ, 1, exp ρ) whose normal passes through v. Large terms are scaled down."""
    r, s, t = v

    def misfit(angle: Array) -> Array:
        rho = jnp.sinh(angle)
        small = jnp.exp(-jnp.abs(rho))
        up, down = jnp.where(rho > 0, 1, small**2), jnp.where(rho > 0, small**2, 1)
        return ((rho - 1) * r + s) * up - (r - rho * s) * down - (rho * (rho - 1) + 1) * small * t

    far = 16 / epsilon(v)
    lowest = jnp.where(r > 0, jnp.clip(1 - divide(s, r), -far, far), -far)
    highest = jnp.where(s > 0, jnp.clip(divide(r, s), -far, far), far)
    rho = jnp.sinh(_root(misfit, jnp.arcsinh(lowest), jnp.arcsinh(highest)))
    ray = jnp.stack([rho, jnp.ones_like(rho), jnp.exp(jnp.minimum(rho, 0))])
    ray = ray.at[:2].multiply(jnp.exp(-jnp.maximum(rho, 0)))
    return ray * (jnp.maximum(jnp.sum(ray * v, 0), 0) / jnp.sum(ray**2, 0))


class PowerCone(Cone):
    """The indicator of x₀^alpha·x₁^(1 − alpha) ≥ |x₂| with x₀, x₁ ≥ 0.

    Args:
        alpha: strictly between 0 and 1; one number, or one for each cone.
        axis: a cone lies along it, for each index of the other axes. It has length 3.

    References:
        Hien (2015), Differential properties of Euclidean projection onto power cone.

    Examples:
        >>> float(js.PowerCone(0.5)([1, 4, 1.5])), float(js.PowerCone(0.5)([1, 4, 2.5]))
        (0.0, inf)
    """

    alpha: Given[Array] = parameter(_FRACTION)
    axis: int = static(default=0)
    length: ClassVar[int] = 3

    def parameter_shapes(self) -> dict[str, Shape]:
        return {}

    def _powers(self, v: Array) -> Array:
        if jnp.shape(self.alpha) not in ((), v.shape[1:]):
            raise ValueError(f"PowerCone: alpha must be one number or have shape {v.shape[1:]}")
        return jnp.stack([self.alpha + 0 * v[0], 1 - self.alpha + 0 * v[0]]).astype(v.dtype)

    def _is_inside(self, v: Array) -> Array:
        mean = jnp.sum(self._powers(v) * _log(v[:2]), 0)
        return jnp.all(v[:2] >= 0, 0) & (mean >= _log(jnp.abs(v[2])))

    def _is_polar(self, v: Array) -> Array:
        return self._is_inside(jnp.append(-v[:2] / self._powers(v), v[2:], 0))

    def _projected(self, v: Array) -> Array:
        is_flat, powers = jnp.abs(v[2]) <= epsilon(v), self._powers(v)
        is_inside, is_polar = self._is_inside(v) & ~is_flat, self._is_polar(v) & ~is_flat
        curved = _onto_power(jnp.where(is_inside | is_polar | is_flat, 1, v), powers)
        flat = jnp.append(jnp.maximum(v[:2], 0), jnp.all(v[:2] > 0, 0) * v[2:], 0)
        return jnp.where(is_inside, v, jnp.where(is_polar, 0, jnp.where(is_flat, flat, curved)))


@jax.jit
def _onto_power(v: Array, powers: Array) -> Array:
    """The unknown is the logit of the share of x₂ that is kept, so both ends keep their digits."""

    def point(logit: Array) -> Array:
        kept = v[2:] * jax.nn.sigmoid(logit)
        sides = positive_root(v[:2], powers * kept * v[2:] * jax.nn.sigmoid(-logit))[0]
        return jnp.append(sides, kept, 0)

    def misfit(logit: Array) -> Array:
        logs = _log(jnp.abs(point(logit)))
        return logs[2] - jnp.sum(powers * logs[:2], 0)

    far = jnp.full_like(v[0], -2 * np.log(epsilon(v)))
    return point(_root(misfit, -far, far))


def _log(x: Array) -> Array:
    return jnp.log(jnp.maximum(x, jnp.finfo(x.dtype).tiny))


class _Search(NamedTuple):
    x: Array
    # Carried, not recomputed: fused copies of the map round differently, and near the root one
    # copy would bisect while another stops the search.
    value: Array
    slope: Array
    low: Array
    high: Array
    step: Array  # the last one's length; 0 once x is found


def _root(rising: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Of a map that acts entry by entry, by Newton's steps, or bisection where they are slow."""
    eps = epsilon(low)

    def bracketed(fn: Callable[[Array], Array], _: Array) -> Array:
        def narrow(old: _Search) -> _Search:
            is_above = old.value > 0
            low, high = jnp.where(is_above, old.low, old.x), jnp.where(is_above, old.x, old.high)
            newton, size = old.x - old.value / old.slope, 1 + jnp.abs(old.x)
            is_fast = (newton >= low) & (newton <= high) & (2 * jnp.abs(newton - old.x) <= old.step)
            x = jnp.where(is_fast, newton, (low + high) / 2)
            step = jnp.abs(x - old.x)
            step = jnp.where(step > jnp.where(is_fast, eps**_LAST_STEP, eps) * size, step, 0)
            value, slope = jax.jvp(fn, (x,), (jnp.ones_like(x),))
            return control.select(old.step > 0, _Search(x, value, slope, low, high, step), old)

        # Without a slope the first step bisects.
        start = _Search(low, -jnp.ones_like(low), jnp.zeros_like(low), low, high, high - low)
        return control.repeat(narrow, start, while_=lambda now: jnp.any(now.step > 0)).x

    def divided(slope: Callable[[Array], Array], rhs: Array) -> Array:
        return rhs * divide(1, slope(jnp.ones_like(low)))

    low, high = lax.stop_gradient((low, high))
    return lax.custom_root(rising, low, bracketed, divided)
