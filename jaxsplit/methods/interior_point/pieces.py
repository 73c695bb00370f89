"""A piecewise problem as the method sees it: in equilibrated units, with its pieces in arrays."""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core.numerics import divide, epsilon, max_abs, positive_or, short_sum
from jaxsplit.core.speculation import rarely
from jaxsplit.functions import traits
from jaxsplit.functions.affine import Equal
from jaxsplit.functions.separable import Box, Separable
from jaxsplit.functions.traits import Piece
from jaxsplit.methods.interior_point.extremes import Extremes, discounted
from jaxsplit.operators.eigenvalues import probe
from jaxsplit.optimality.cones.base import Cone, Contact
from jaxsplit.optimality.cones.product import Cones
from jaxsplit.optimality.newton import Newton
from jaxsplit.optimality.piecewise import Piecewise
from jaxsplit.problems.state import Point


class Answer(NamedTuple):
    point: Point
    errors: Array  # the largest in the rows, and in the gradient


class Pieces(NamedTuple):
    """Arrays are indexed [piece, row], and those for the multipliers' bounds [side, piece, row].

    A cone's rows are pieces with no bounds of their own.
    """

    newton: Newton
    cones: Cones
    corner: Array  # the centre, as the term's own argument
    center: Array
    softness: Array
    fixed: Array  # the multiplier of an idle piece
    is_idle: Array  # its bounds coincide
    is_constraint: Array
    extremes: Extremes
    sign: Array  # +1 for a lower bound, −1 for an upper one
    bound: Array
    is_bounded: Array
    is_linear: Array  # whether nothing curves
    degree: Array  # the gap is so many times mu

    @classmethod
    def of(cls, form: Piecewise, z: Array) -> Self:
        newton, found = Newton.of(form, z), form.pieces(z)
        lower, upper, corner, softness = map(jnp.asarray, found)
        is_idle, ends = lower == upper, jnp.stack([lower, upper])
        is_finite = jnp.isfinite(ends)
        bound, is_bounded = jnp.where(is_finite, ends, 0) * newton.rows, is_finite & ~is_idle
        fixed, sign = jnp.where(is_idle, bound[0], 0), jnp.array([1, -1], z.dtype)[:, None, None]
        is_constraint = ~is_idle & ~jnp.all(is_finite, 0) & (softness == 0)
        cones = form.cones.in_units(newton.rows)
        is_bounded = jax.vmap(lambda side: cones.put(side, [False] * len(cones)))(is_bounded)
        if all(isinstance(h, Box | Equal | Cone) for h, _, _ in form.terms):
            # No piece has two bounds, so halve the work.
            sign = jnp.where(is_bounded[:1], sign[0], sign[1])
            bound, is_bounded = jnp.zeros_like(sign), jnp.any(is_bounded, 0, keepdims=True)
        center = jnp.where(is_idle, 0, (corner + form.offsets(z)) / newton.rows)
        softness = softness / newton.rows**2
        scaled = Piece(lower * newton.rows, upper * newton.rows, center, softness)
        extremes = Extremes.of(*lax.stop_gradient((newton, scaled, z / newton.columns)))
        is_linear = (newton.curvature[1] == 0) & jnp.all(softness == 0) & form.is_quadratic
        if cones:
            given = cones.each(lambda cone, *own: cone.given(*own), newton.K(probe(z)), center)
            cones, is_linear = cones.replace(cones=tuple(given)), jnp.asarray(False)
        rest = fixed, is_idle, is_constraint, extremes, sign, bound, is_bounded, is_linear
        return cls(newton, cones, corner, center, softness, *rest, _degree(is_bounded, cones, z))

    def contacts(self, image: Array, u: Array, balance: Array) -> list[Contact]:
        """Of each cone, the nearest complementary rows and multipliers."""
        return self.cones.each(lambda c, t, u: c.contact(t, u, balance), image - self.center, u)

    def amended(self, widening: Array, relaxation: Array) -> Self:
        """With its prohibitive costs capped, and its constraints moved by `relaxation`."""
        extremes = self.extremes
        extremes = extremes._replace(cap=widening * extremes.cap, length=widening * extremes.length)
        cap, center = extremes.cap, self.center + relaxation
        is_capped = extremes.capped_pieces & (self.softness > 0)
        reach = cap * jnp.where(is_capped, self.softness, 1)
        return self._replace(
            extremes=extremes,
            center=jnp.where(is_capped, jnp.clip(center, -reach, reach), center),
            fixed=jnp.where(extremes.capped_pieces, jnp.clip(self.fixed, -cap, cap), self.fixed),
        )

    @property
    def stiffness(self) -> Array:
        """Of elastic constraints: so high that f's Hessian, which stays in the matrix, is lost."""
        return positive_or(self.newton.curvature[1], 1) * epsilon(self.center) ** -0.75

    def elastic_if(self, wanted: Array) -> Self:
        """The constraints alone, each costing its squared violation.

        That has a minimum. It is a feasible point, or its multipliers prove that there is none.
        """
        is_dropped = wanted & ~self.is_constraint
        is_bounded = self.is_bounded & ~is_dropped
        return self._replace(
            softness=jnp.where(wanted, 1 / self.stiffness, self.softness),
            fixed=jnp.where(wanted, 0, self.fixed),
            is_idle=self.is_idle | is_dropped,
            is_bounded=is_bounded,
            is_linear=self.is_linear & ~wanted,
            degree=_degree(is_bounded, self.cones, self.center),
        )

    def capped(self, gradient: Array) -> Array:
        cap = self.extremes.cap
        return jnp.where(self.extremes.capped_columns, jnp.clip(gradient, -cap, cap), gradient)

    def force(self, gradient: Array) -> Array:
        """The steepest ordinary slope of any term."""
        return max_abs((self.capped(gradient), self.extremes.slope, self.fixed))

    def held(self, u: Array, at_bound: Array) -> Array:
        """The multipliers, with those `at_bound` put on it."""
        bound = self.fixed + short_sum(jnp.where(at_bound, self.bound, 0))
        return jnp.where(self.is_loose(at_bound), u, bound)

    def is_loose(self, at_bound: Array) -> Array:
        return ~(self.is_idle | functools.reduce(jnp.logical_or, at_bound))

    def is_out_of_reach(self, image: Array) -> Array:
        """The bounds of remote constraints. Their weights underflow, so steps cannot tell."""
        is_far = -self.sign * (image - self.center) > jnp.abs(self.center) / 2
        return self.is_bounded & self.is_constraint & self.extremes.is_remote & is_far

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
        own = self.cones.of(multipliers * self.newton.rows)
        return self.cones.put(u + jnp.where(sharing, rest, 0), own), at_bound

    def answer(
        self,
        x: Array,
        u: Array,
        at_bound: Array,
        of_cones: list[tuple[Array, Array]],
        image: Array,
        gradient: Array,
        extent: Array,
    ) -> Answer:
        """Each row on the corner that it is taken to be at, with a subgradient from there."""
        newton, form = self.newton, self.newton.form
        images = image * newton.rows - form.offsets(x)
        on_corner = self.is_loose(at_bound) & (self.softness == 0)
        arguments, nearest = images, jnp.full_like(images, jnp.inf)
        for corner, reached in zip(self.corner, on_corner, strict=True):
            distance = jnp.where(reached, jnp.abs(images - corner), jnp.inf)
            arguments = jnp.where(distance < nearest, corner, arguments)
            nearest = jnp.minimum(distance, nearest)

        if self.cones:
            beyond = image - self.center
            rows = self.cones.put(beyond, [t for t, _ in of_cones])
            # A row that has not moved keeps the digits that a far centre would take.
            rows = jnp.where(rows == beyond, images, rows * newton.rows + self.corner)
            arguments = self.cones.put(arguments, self.cones.of(rows))
            u = self.cones.put(u, [own for _, own in of_cones])

        def consistent(h: Separable | Cone, argument: Array, slope: Array) -> tuple[Array, Array]:
            if isinstance(h, Cone):
                return argument, slope
            argument = traits.project(h, argument)
            left, right = h.slopes(argument)
            return argument, jnp.where(slope < left, left, jnp.where(slope > right, right, slope))

        # What the cap took off a cost goes to the bound that holds its entry.
        extremes, capped, own = self.extremes, self.capped(gradient), short_sum(u)
        lone = jnp.where(jnp.any(on_corner, 0), extremes.lone_entries, 0)

        def excess() -> Array:
            return (lone != 0) * newton.K(divide(gradient - capped, newton.K.adjoint(lone)))

        slopes = own - rarely(jnp.any(extremes.capped_columns), excess, jnp.zeros_like(own))
        arguments, multipliers = form.each(consistent, arguments, slopes / newton.rows)

        # The errors are those of the capped problem.
        is_capped = (slopes != own) | jnp.any(jnp.atleast_2d(extremes.capped_pieces), 0)
        stationarity = capped + newton.K.adjoint(
            jnp.where(is_capped, own, multipliers * newton.rows)
        )
        errors = (
            discounted((images - arguments) / newton.rows, image, extent),
            discounted(stationarity, x, extent),
        )
        point = form.point(newton.columns * x, arguments, multipliers)
        return Answer(point, lax.stop_gradient(jnp.stack(list(map(max_abs, errors)))))


def _degree(is_bounded: Array, cones: Cones, like: Array) -> Array:
    """One for each bound, the cones' own, and one for the embedding that goes with them."""
    count = jnp.sum(is_bounded, dtype=like.dtype)
    return count + sum(cone.degree for cone in cones) + 1 if cones else count
