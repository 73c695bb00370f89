"""A piecewise problem as the method sees it: in equilibrated units, with its pieces in arrays."""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsplit.conic.cones.base import ConeTerm
from jaxsplit.conic.cones.product import Cones
from jaxsplit.conic.newton import Newton
from jaxsplit.conic.piecewise import Piecewise
from jaxsplit.core.numerics import divide, short_sum
from jaxsplit.functions.affine import Equal
from jaxsplit.functions.separable import Box, Separable
from jaxsplit.operators.eigenvalues import probe
from jaxsplit.problems.state import Point


class ActiveGuess(NamedTuple):
    """At the solution and its active set."""

    x: Array
    u: Array
    at_bound: Array  # the multipliers that are on their bounds


class Pieces(NamedTuple):
    """Arrays are indexed [piece, row], and those for the multipliers' bounds [side, piece, row].

    A cone's rows are pieces with no bounds of their own.
    """

    newton: Newton
    cones: Cones
    corner: Array  # the centre, as the term's own argument
    center: Array
    softness: Array
    steepest: Array  # the largest magnitude that the multiplier can have
    fixed: Array  # the multiplier of an idle piece
    is_idle: Array  # its bounds coincide
    sign: Array  # +1 for a lower bound, −1 for an upper one
    bound: Array
    is_bounded: Array
    origin: Array  # the x that the method sets out from
    costs: Array  # the gradient there

    @classmethod
    def of(cls, form: Piecewise, z: Array) -> Self:
        newton = Newton.of(form, z)
        lower, upper, corner, softness = map(jnp.asarray, form.pieces(z))
        is_idle, ends = lower == upper, jnp.stack([lower, upper])
        is_finite = jnp.isfinite(ends)
        bound, is_bounded = jnp.where(is_finite, ends, 0) * newton.rows, is_finite & ~is_idle
        fixed, sign = jnp.where(is_idle, bound[0], 0), jnp.array([1, -1], z.dtype)[:, None, None]
        cones = form.cones.in_units(newton.rows)
        is_bounded = jax.vmap(lambda side: cones.put(side, [False] * len(cones)))(is_bounded)
        if all(isinstance(h, Box | Equal | ConeTerm) for h, _, _ in form.terms):
            # No piece has two bounds, so halve the work.
            sign = jnp.where(is_bounded[:1], sign[0], sign[1])
            bound, is_bounded = jnp.zeros_like(sign), jnp.any(is_bounded, 0, keepdims=True)
        center = jnp.where(is_idle, 0, (corner + form.offsets(z)) / newton.rows)
        steepest = jax.lax.stop_gradient(jnp.maximum(-lower, upper)) * newton.rows
        if cones:
            given = cones.each(lambda cone, *own: cone.given(*own), newton.K(probe(z)), center)
            cones = cones.replace(cones=tuple(given))
        parts = center, softness / newton.rows**2, steepest, fixed, is_idle
        # Only an f that is not quadratic may have a domain to start in.
        x = jnp.zeros_like(z) if form.is_quadratic else z / newton.columns
        costs = jax.lax.stop_gradient(newton.gradient(x))
        return cls(newton, cones, corner, *parts, sign, bound, is_bounded, x, costs)

    @property
    def is_constraint(self) -> Array:
        return ~self.is_idle & (self.steepest == jnp.inf) & (self.softness == 0)

    @property
    def degree(self) -> Array:
        """The gap is so many times mu: one for each bound, the cones' own, and one for τκ."""
        count = jnp.sum(self.is_bounded, dtype=self.center.dtype)
        return count + (sum(cone.degree for cone in self.cones) + 1)

    def is_slack(self, beyond: Array) -> Array:
        """The inequalities that rows so far beyond their centres meet strictly."""
        return self.is_constraint & jnp.any(self.is_bounded & (self.sign * beyond < 0), 0)

    def without(self, is_dropped: Array) -> Self:
        """Without some inequalities."""
        return self._replace(
            center=jnp.where(is_dropped, 0, self.center),
            fixed=self.fixed + jnp.where(is_dropped, short_sum(self.bound), 0),
            is_idle=self.is_idle | is_dropped,
            is_bounded=self.is_bounded & ~is_dropped,
        )

    def held(self, u: Array, at_bound: Array) -> Array:
        """The multipliers, with those `at_bound` put on it."""
        bound = self.fixed + short_sum(jnp.where(at_bound, self.bound, 0))
        return jnp.where(self.is_loose(at_bound), u, bound)

    def is_loose(self, at_bound: Array) -> Array:
        return ~(self.is_idle | functools.reduce(jnp.logical_or, at_bound))

    def guess(self, point: Point) -> ActiveGuess:
        """The reverse of `answer`."""
        z, arguments, multipliers = self.newton.form.lifted(point)
        beyond = (arguments - self.corner) / self.newton.rows
        pressure = -self.sign * (beyond - self.softness * self.bound)
        at_bound = self.is_bounded & (pressure > 0)
        u = self.held(divide(beyond, self.softness), at_bound)
        sharing = self.is_loose(at_bound) & (self.softness == 0)
        rest = divide(multipliers * self.newton.rows - short_sum(u), jnp.sum(sharing, 0, u.dtype))
        own = self.cones.of(multipliers * self.newton.rows)
        u = self.cones.put(u + jnp.where(sharing, rest, 0), own)
        return ActiveGuess(z / self.newton.columns, u, at_bound)

    def answer(self, guess: ActiveGuess, image: Array, of_cones: list[Array]) -> Point:
        """Each row on the corner that it is taken to be at, with a subgradient from there."""
        (x, u, at_bound), newton, form = guess, self.newton, self.newton.form
        images = image * newton.rows - form.offsets(x)
        on_corner = self.is_loose(at_bound) & (self.softness == 0)
        arguments, nearest = images, jnp.full_like(images, jnp.inf)
        for corner, reached in zip(self.corner, on_corner, strict=True):
            distance = jnp.where(reached, jnp.abs(images - corner), jnp.inf)
            arguments = jnp.where(distance < nearest, corner, arguments)
            nearest = jnp.minimum(distance, nearest)

        if self.cones:
            beyond = image - self.center
            rows = self.cones.put(beyond, of_cones)
            # A row that has not moved keeps the digits that a far centre would take.
            rows = jnp.where(rows == beyond, images, rows * newton.rows + self.corner)
            arguments = self.cones.put(arguments, self.cones.of(rows))

        def consistent(
            h: Separable | ConeTerm, argument: Array, slope: Array
        ) -> tuple[Array, Array]:
            if isinstance(h, ConeTerm):
                return argument, slope
            argument = h.project(argument)
            left, right = h.slopes(argument)
            return argument, jnp.where(slope < left, left, jnp.where(slope > right, right, slope))

        arguments, multipliers = form.each(consistent, arguments, short_sum(u) / newton.rows)
        return form.point(newton.columns * x, arguments, multipliers)
