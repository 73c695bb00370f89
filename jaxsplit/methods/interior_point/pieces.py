"""A piecewise problem as the method sees it: in equilibrated units, with its pieces in arrays."""

import functools
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core.numerics import divide, max_abs, short_sum
from jaxsplit.functions import traits
from jaxsplit.functions.affine import Equal
from jaxsplit.functions.separable import Box, Separable
from jaxsplit.linear.equilibration import geometric_mean
from jaxsplit.problems.newton import Newton
from jaxsplit.problems.piecewise import Piecewise
from jaxsplit.problems.state import Point

_REMOTE = 1e6  # times a typical bound: one that far away stands for infinity


class Answer(NamedTuple):
    point: Point
    errors: Array  # the largest in the rows, and in the gradient


class Pieces(NamedTuple):
    """Arrays are indexed [piece, row], and those for the multipliers' bounds [side, piece, row]."""

    newton: Newton
    corner: Array  # the centre, as the term's own argument
    center: Array
    softness: Array
    fixed: Array  # the multiplier of an idle piece
    is_idle: Array  # its bounds coincide
    is_constraint: Array
    is_remote: Array
    sign: Array  # +1 for a lower bound, −1 for an upper one
    bound: Array
    is_bounded: Array

    @classmethod
    def of(cls, form: Piecewise, z: Array) -> Self:
        newton, found = Newton.of(form, z), form.pieces(z)
        lower, upper, corner, softness = map(jnp.asarray, found)
        is_idle, ends = lower == upper, jnp.stack([lower, upper])
        is_finite = jnp.isfinite(ends)
        bound, is_bounded = jnp.where(is_finite, ends, 0) * newton.rows, is_finite & ~is_idle
        fixed, sign = jnp.where(is_idle, bound[0], 0), jnp.array([1, -1], z.dtype)[:, None, None]
        is_constraint = ~is_idle & ~jnp.all(is_finite, 0) & (softness == 0)
        if all(
            isinstance(h, Box | Equal) for h, _, _ in form.terms
        ):  # no piece has two, so halve the work
            sign = jnp.where(is_bounded[:1], sign[0], sign[1])
            bound, is_bounded = jnp.zeros_like(sign), jnp.any(is_bounded, 0, keepdims=True)
        center = jnp.where(is_idle, 0, (corner + form.offsets(z)) / newton.rows)
        is_far = jnp.abs(center) > _REMOTE * geometric_mean(jnp.abs(center))
        is_remote = is_far & is_constraint & jnp.any(is_bounded, 0)
        rest = fixed, is_idle, is_constraint, is_remote, sign, bound, is_bounded
        return cls(newton, corner, center, softness / newton.rows**2, *rest)

    def force(self, gradient: Array) -> Array:
        """The steepest slope of any term."""
        return max_abs((gradient, self.bound, self.fixed))

    def held(self, u: Array, at_bound: Array) -> Array:
        """The multipliers, with those `at_bound` put on it."""
        bound = self.fixed + short_sum(jnp.where(at_bound, self.bound, 0))
        return jnp.where(self.is_loose(at_bound), u, bound)

    def is_loose(self, at_bound: Array) -> Array:
        return ~(self.is_idle | functools.reduce(jnp.logical_or, at_bound))

    def crossed(self, u: Array, image: Array, at_bound: Array) -> Array:
        """The bounds to hold next: a loose multiplier has passed them, or a held one presses on."""
        pressure = -self.sign * (image - self.center - self.softness * u)
        return self.is_bounded & jnp.where(
            functools.reduce(jnp.logical_or, at_bound),
            at_bound & (pressure >= 0),
            self.sign * (u - self.bound) < 0,
        )

    def guess(self, arguments: Array, multipliers: Array) -> tuple[Array, Array]:
        """The pieces' multipliers, and which are at a bound, from the rows' own."""
        beyond = (arguments - self.corner) / self.newton.rows
        pressure = -self.sign * (beyond - self.softness * self.bound)
        at_bound = self.is_bounded & (pressure > 0)
        u = self.held(divide(beyond, self.softness), at_bound)
        sharing = self.is_loose(at_bound) & (self.softness == 0)
        rest = divide(multipliers * self.newton.rows - short_sum(u), jnp.sum(sharing, 0, u.dtype))
        return u + jnp.where(sharing, rest, 0), at_bound

    def answer(self, x: Array, u: Array, at_bound: Array, image: Array, gradient: Array) -> Answer:
        """Each row on the corner that it is taken to be at, with a subgradient from there."""
        newton, form = self.newton, self.newton.form
        images = image * newton.rows - form.offsets(x)
        on_corner = self.is_loose(at_bound) & (self.softness == 0)
        arguments, nearest = images, jnp.full_like(images, jnp.inf)
        for corner, reached in zip(self.corner, on_corner, strict=True):
            distance = jnp.where(reached, jnp.abs(images - corner), jnp.inf)
            arguments = jnp.where(distance < nearest, corner, arguments)
            nearest = jnp.minimum(distance, nearest)

        def consistent(h: Separable, argument: Array, slope: Array) -> tuple[Array, Array]:
            argument = traits.project(h, argument)
            left, right = h.slopes(argument)
            return argument, jnp.where(slope < left, left, jnp.where(slope > right, right, slope))

        arguments, multipliers = form.each(consistent, arguments, short_sum(u) / newton.rows)
        pull = gradient + newton.K.adjoint(multipliers * newton.rows)
        errors = jnp.stack([max_abs((images - arguments) / newton.rows), max_abs(pull)])
        point = form.point(newton.columns * x, arguments, multipliers)
        return Answer(point, lax.stop_gradient(errors))
