"""Sparsity penalties: separable functions of |x|, for real and complex x."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsplit.core.control import run_if
from jaxsplit.core.inputs import NONNEGATIVE, POSITIVE, THRESHOLD, Input, Numeric, above
from jaxsplit.core.numerics import direction, divide, soft, sqrt, with_sign
from jaxsplit.core.pytree import Given, parameter
from jaxsplit.functions.forms import Piece
from jaxsplit.functions.separable import Separable


class Penalty(Separable):
    """Σ cost(|xᵢ|). A subclass defines `cost` and its prox `shrink`, for magnitudes a ≥ 0.

    That gives it `WorkingSet`, `Bounded`, complex data and the estimators.

    Examples:
        >>> class Ridge(js.Penalty):
        ...     weight: float
        ...     cost = lambda self, a: self.weight * a**2 / 2
        ...     shrink = lambda self, a, step: a / (1 + step * self.weight)
        >>> Ridge(1.0).prox(jnp.array([-4.0]), 1.0).tolist()
        [-2.0]
    """

    def cost(self, a: Array) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must define cost")

    def shrink(self, a: Array, step: Numeric) -> Array:
        """The global minimiser over x ≥ 0 of ½(x − a)² + step·cost(x)."""
        raise NotImplementedError(f"{type(self).__name__} must define shrink")

    def slope(self, a: Array) -> Array:
        """The derivative of `cost`, from the right."""
        return jax.jvp(self.cost, (a,), (jnp.ones_like(a),))[1]

    def valleys(self, a: Array, step: Numeric) -> list[Array]:
        """Magnitudes among which are all positive local minimisers of the prox objective."""
        return [self.shrink(a, step)]

    def heavier(self, factor: Numeric) -> Self:
        weight = getattr(self, "weight", None)
        return self if weight is None else self.replace(weight=factor * weight)

    def entries(self, x: Array) -> Array:
        costs = self.cost(a := jnp.abs(x))
        return jnp.where(jnp.isnan(costs), a, costs)  # an infinite weight gives NaN at zero

    def prox(self, v: Input, step: Numeric) -> Array:
        v = jnp.asarray(v)
        return with_sign(self.shrink(jnp.abs(v), step), v)

    def local_minima(self, v: Array, step: Numeric) -> list[Array]:
        return [jnp.zeros_like(v)] + [with_sign(a, v) for a in self.valleys(jnp.abs(v), step)]

    def slopes(self, x: Array) -> tuple[Array, Array]:
        slope = self.slope(jnp.abs(x))
        if jnp.iscomplexobj(x):
            away = slope * direction(x)
            return jnp.where(x == 0, -slope, away), jnp.where(x == 0, slope, away)
        return jnp.where(x > 0, slope, -slope), jnp.where(x < 0, -slope, slope)

    def curvature(self, x: Array) -> Array:
        a = jnp.abs(x)
        return jax.jvp(self.slope, (a,), (jnp.ones_like(a),))[1]

    def violation(self, x: Array, other_gradient: Array, scale: Array) -> Array:
        at_zero = soft(jnp.abs(other_gradient), self.slope(jnp.zeros_like(x.real)))
        return jnp.where(x == 0, at_zero, jnp.abs(self.slopes(x)[1] + other_gradient))


class L1(Penalty):
    """Σ weight·|x|.

    Args:
        weight: at least 0; one number, or one for each entry. An entry of weight 0 is not
            penalised, and one of infinite weight is held at 0.

    Examples:
        >>> js.L1(1.0).prox([-3.0, 0.5], 1.0).tolist()
        [-2.0, 0.0]
    """

    weight: Given[Array] = parameter(THRESHOLD)

    def cost(self, a: Array) -> Array:
        return self.weight * a

    def shrink(self, a: Array, step: Numeric) -> Array:
        return soft(a, step * self.weight)

    def slope_at_prox(self, v: Array, step: Numeric) -> Array:
        return jnp.where(
            jnp.abs(v) < step * self.weight, v * (1 / step), self.weight * direction(v)
        )

    def in_units(self, unit: Array) -> Self:
        return self.replace(weight=self.weight * unit)

    def pieces(self) -> list[Piece]:
        return [Piece(-self.weight, self.weight)]


class ElasticNet(Penalty):
    """l1·‖x‖₁ + l2/2·‖x‖². `path` varies l1.

    Args:
        l1: at least 0; one number, or one for each entry.
        l2: likewise.

    References:
        Zou and Hastie (2005), Regularization and variable selection via the elastic net.

    Examples:
        >>> js.ElasticNet(1.0, 1.0).prox([5.0, 0.5], 1.0).tolist()
        [2.0, 0.0]
    """

    l1: Given[Array] = parameter(THRESHOLD)
    l2: Given[Array] = parameter(NONNEGATIVE)

    def cost(self, a: Array) -> Array:
        return (self.l1 + self.l2 / 2 * a) * a

    def shrink(self, a: Array, step: Numeric) -> Array:
        return soft(a, step * self.l1) / (1 + step * self.l2)

    def pieces(self) -> list[Piece]:
        return [Piece(-self.l1, self.l1), Piece.quadratic(self.l2)]

    def strong_convexity(self, x: Array) -> Numeric:
        return jnp.min(self.l2)

    def with_weight(self, weight: Numeric) -> Self:
        return self.replace(l1=weight)

    def heavier(self, factor: Numeric) -> Self:
        return self.with_weight(factor * self.l1)


class L0(Penalty):
    """Σ weight·[x ≠ 0]. It is not convex.

    Args:
        weight: at least 0; one number, or one for each entry.

    Examples:
        >>> js.L0(2.0).prox([-3.0, 1.5], 1.0).tolist()
        [-3.0, 0.0]
    """

    weight: Given[Array] = parameter(THRESHOLD)

    convex = False

    def cost(self, a: Array) -> Array:
        return self.weight * jnp.sign(a)

    def slope(self, a: Array) -> Array:
        return jnp.where((a == 0) & (self.weight > 0), jnp.inf, jnp.zeros_like(a))

    def shrink(self, a: Array, step: Numeric) -> Array:
        return jnp.where(a * a < 2 * step * self.weight, 0, a)

    def valleys(self, a: Array, step: Numeric) -> list[Array]:
        return [a]


class LogSum(Penalty):
    """Σ weight·log(1 + |x|/eps). It is not convex.

    Args:
        weight: at least 0; one number, or one for each entry.
        eps: positive, likewise. The smaller it is, the nearer the penalty is to `L0`.

    References:
        Candès, Wakin and Boyd (2008), Enhancing sparsity by reweighted ℓ1 minimization.

    Examples:
        >>> js.LogSum(4.0, 1.0).prox([4.0, 1.0], 1.0).round(3).tolist()
        [3.0, 0.0]
    """

    weight: Given[Array] = parameter(THRESHOLD)
    eps: Given[Array] = parameter(POSITIVE)

    convex = False

    def cost(self, a: Array) -> Array:
        return self.weight * jnp.log1p(a / self.eps)

    def slope(self, a: Array) -> Array:
        return self.weight / (self.eps + a)

    def weak_convexity(self) -> Numeric:
        return self.weight / self.eps**2

    def valleys(self, a: Array, step: Numeric) -> list[Array]:
        # The larger root of x² + (eps − a)x + t − a·eps, in a form that cancels no digits.
        t, reach = step * self.weight, a + self.eps
        discriminant = reach**2 - 4 * t
        root = a - 2 * t / (reach + sqrt(discriminant))
        return [jnp.where((discriminant < 0) | (root < 0), 0, root)]

    @jax.jit
    def shrink(self, a: Array, step: Numeric) -> Array:
        (root,) = self.valleys(a, step)
        t = step * self.weight

        def zero_wins() -> Array:
            return (a * self.eps < t) & (root * (root / 2 - a) + step * self.cost(root) >= 0)

        # With t ≤ eps² the objective is convex, and the costly logarithms are not needed.
        has_two_minima = t > self.eps**2
        if jnp.ndim(has_two_minima):  # looking for one such entry would take longer to compile
            return jnp.where(has_two_minima & zero_wins(), 0, root)
        return jnp.where(
            run_if(has_two_minima, zero_wins, jnp.zeros(root.shape, bool), root.size), 0, root
        )


class MCP(Penalty):
    """The minimax concave penalty: weight·|x| − x²/(2·gamma), flat beyond gamma·weight.

    Args:
        weight: its slope at zero; at least 0, and one number or one for each entry.
        gamma: positive, likewise. The larger it is, the nearer the penalty is to `L1`.

    References:
        Zhang (2010), Nearly unbiased variable selection under minimax concave penalty.

    Examples:
        >>> js.MCP(1.0, 2.0).prox([0.5, 1.5, 3.0], 1.0).tolist()
        [0.0, 1.0, 3.0]
    """

    weight: Given[Array] = parameter(THRESHOLD)
    gamma: Given[Array] = parameter(POSITIVE)

    convex = False
    levels_off = True

    def cost(self, a: Array) -> Array:
        a = jnp.minimum(a, self.gamma * self.weight)
        return a * (self.weight - a / (2 * self.gamma))

    def slope(self, a: Array) -> Array:
        return jnp.where(a < self.gamma * self.weight, self.weight - a / self.gamma, 0)

    def weak_convexity(self) -> Numeric:
        return 1 / self.gamma

    def valleys(self, a: Array, step: Numeric) -> list[Array]:
        firm = divide(soft(a, step * self.weight), jnp.maximum(1 - step / self.gamma, 0))
        return [jnp.where(a < self.gamma * self.weight, firm, a), a]

    def shrink(self, a: Array, step: Numeric) -> Array:
        hard = jnp.where(a * a < step * self.gamma * self.weight**2, 0, a)
        return jnp.where(step < self.gamma, self.valleys(a, step)[0], hard)


class SCAD(Penalty):
    """Smoothly clipped absolute deviation: weight·|x| up to weight, flat beyond gamma·weight.

    Args:
        weight: its slope at zero; at least 0, and one number or one for each entry.
        gamma: above 1, and usually 3.7. The larger it is, the nearer the penalty is to `L1`.

    References:
        Fan and Li (2001), Variable selection via nonconcave penalized likelihood and its oracle
        properties.

    Examples:
        >>> js.SCAD(1.0, 3.7).prox([0.5, 1.5, 5.0], 1.0).tolist()
        [0.0, 0.5, 5.0]
    """

    weight: Given[Array] = parameter(THRESHOLD)
    gamma: Given[Array] = parameter(above(1))

    convex = False
    levels_off = True

    def cost(self, a: Array) -> Array:
        a = jnp.minimum(a, self.gamma * self.weight)
        return self.weight * a - soft(a, self.weight) ** 2 / (2 * (self.gamma - 1))

    def slope(self, a: Array) -> Array:
        falling = self.weight - soft(a, self.weight) / (self.gamma - 1)
        return jnp.where(a < self.gamma * self.weight, falling, 0)

    def weak_convexity(self) -> Numeric:
        return 1 / (self.gamma - 1)

    def valleys(self, a: Array, step: Numeric) -> list[Array]:
        weight, gamma = self.weight, self.gamma
        lasso = soft(a, step * weight)
        bent = divide((gamma - 1) * a - step * gamma * weight, jnp.maximum(gamma - 1 - step, 0))
        continuous = jnp.where(lasso < weight, lasso, jnp.where(a < gamma * weight, bent, a))
        return [continuous, lasso, a]

    def shrink(self, a: Array, step: Numeric) -> Array:
        continuous, *ends = self.valleys(a, step)
        return jnp.where(step < self.gamma - 1, continuous, self.best_of(ends, a, step))
