"""The derivative of a piecewise problem's solution, by one factorization on its active set."""

import functools
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.conic.cones.base import ConeTerm
from jaxsplit.conic.cones.product import Rotation
from jaxsplit.conic.newton import Newton
from jaxsplit.conic.piecewise import Piecewise
from jaxsplit.core import implicit
from jaxsplit.core.inputs import PyTree
from jaxsplit.core.numerics import divide, epsilon, max_abs, positive_or
from jaxsplit.derivatives.vertex import at_vertex
from jaxsplit.functions.separable import Separable
from jaxsplit.linear import krylov, saddle
from jaxsplit.problems.state import Point

_Params: TypeAlias = tuple[tuple[Piecewise, Array], Newton]  # with each row's argument


def differentiable(form: Piecewise, solution: Point) -> Point:
    """The solution, with derivatives from Newton's equations on its active set."""
    return implicit.lazily(_differentiable, form, solution)


def _differentiable(form: Piecewise, solution: Point) -> Point:
    fixed, (z, arguments, multipliers) = lax.stop_gradient((form, form.lifted(solution)))
    newton = Newton.of(fixed, z)
    arguments, multipliers = at_vertex(newton, z, arguments, multipliers)
    params = form, arguments
    z, multipliers = implicit.root(_on_active_set, (params, newton), (z, multipliers))

    def point(inputs: PyTree) -> Point:
        (form, arguments), z, multipliers = inputs
        moved, slopes, _ = _rows_at(form, arguments, z, multipliers)
        return form.point(z, moved, slopes)

    return implicit.same_as(point, (params, z, multipliers), solution)


def _rows_at(
    form: Piecewise, arguments: Array, z: Array, multipliers: Array
) -> tuple[Array, Array, Array]:
    """Each row's argument, multiplier and equation, if those at a kink or bound stay there."""
    images = form.K(z) - form.offsets(z)

    def own(h: Separable | ConeTerm, found: Array, image: Array, multiplier: Array) -> PyTree:
        # From the argument that was found: the image may be a rounding beyond a kink.
        moving = found + (image - lax.stop_gradient(image))
        if isinstance(h, ConeTerm):
            return moving, multiplier, moving - h.center
        free = lax.stop_gradient(h).is_free(found)
        moved = jnp.where(free, moving, h.pinned(found))
        slope = jnp.where(free, h.slope_where_free(moved), multiplier)
        return moved, slope, jnp.where(free, -multiplier, image - moved)

    return form.each(own, arguments, images, multipliers)


def _freedom(h: Separable | ConeTerm, t: Array) -> tuple[Array, Array]:
    """Which rows follow a smooth function, and its curvature."""
    if isinstance(h, ConeTerm):
        return jnp.zeros_like(t, bool), jnp.zeros_like(t)
    return h.is_free(t), h.curvature(t)


def _on_active_set(params: _Params, solution: tuple[Array, Array]) -> implicit.Equations:
    """A cone's equation is t = prox(t + u/stiffness), in equilibrated units."""
    (form, arguments), newton = params
    columns, rows, x = newton.columns, newton.rows, solution[0] / newton.columns
    cones, u = form.cones.in_units(rows), solution[1] * rows
    free, curvature = form.each(_freedom, arguments)
    curvature = jnp.where(free, curvature * rows**2, 0)
    stiffness = jnp.maximum(newton.curvature[1], jnp.max(curvature))
    if cones:  # they curve by the ratio of their multipliers to their rows
        lengths = max_abs((x, cones.of(arguments / rows)))
        stiffness = jnp.maximum(stiffness, divide(max_abs(cones.of(u)), lengths))
    stiffness, slack = positive_or(stiffness, 1), epsilon(x) ** 0.55
    metrics = cones.each(
        lambda c, t, u: c.contact(t - c.center, u, stiffness).metric, arguments / rows, u
    )
    weights = jnp.where(free, curvature, stiffness / slack)
    weights = cones.put(weights, [1 / (slack / stiffness + own.give) for own in metrics])
    rotation = Rotation(cones, [own.frame for own in metrics])
    rotated = newton.rotated(rotation.frames)
    solve = rotated.factorized(x, weights, stiffness * slack**1.2, 16 * epsilon(x))

    def residual(params: _Params, point: tuple[Array, Array]) -> PyTree:
        form, arguments = params[0]
        _, slopes, equations = _rows_at(form, arguments, *point)
        stationarity = form.gradient(point[0]) + form.K.adjoint(slopes)
        equations *= jnp.where(free, rows / stiffness, 1 / rows)
        step, moving = 1 / stiffness, form.cones.in_units(rows)
        gaps = moving.each(
            lambda c, t, u: t - c.h.prox(t + step * u, step), equations, slopes * rows
        )
        return columns * stationarity / stiffness, cones.put(equations, gaps)

    def roughly(a: Array, b: Array) -> saddle.Pair:
        dx, t = solve(stiffness * a, rotation(jnp.where(free, 0, b)))
        return dx, jnp.where(free, -b, rotation.adjoint(weights / stiffness * t))

    def on_cones(v: Array) -> Array:
        return cones.put(jnp.zeros_like(v), cones.of(v))

    # A cone's equation is that of a weighted row once its right-hand side is added to du.

    def forward(rhs: saddle.Pair) -> saddle.Pair:
        dx, du = roughly(rhs[0] + newton.K.adjoint(on_cones(rhs[1])), rhs[1])
        return dx, du - on_cones(rhs[1])

    def backward(rhs: saddle.Pair) -> saddle.Pair:
        dx, du = roughly(*rhs)
        return dx, du + on_cones(newton.K(dx) - rhs[1])

    invert, invert_adjoint = (
        functools.partial(krylov.for_derivative, krylov.refinement, precondition=each)
        for each in ((forward, backward) if cones else (lambda rhs: roughly(*rhs),) * 2)
    )
    return implicit.Equations(residual, invert, (columns, stiffness / rows), invert_adjoint)
