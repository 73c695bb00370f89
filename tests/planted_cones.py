"""Random cone programs with a known solution, in the manner of planted.py."""

import numpy as np
from planted import Case, errors_from, outside

import jaxsplit as js
from benchmarks.cones import violation

ALPHA = 0.3


def second_order(rng, length=10):
    """A point on the boundary, the normal there, and a point inside the cone and its dual."""
    tail = rng.standard_normal(length - 1)
    tail /= np.linalg.norm(tail)
    return np.r_[1, tail], np.r_[-1, tail], np.eye(length)[0]


def exponential(rng):
    r = rng.uniform(-4, 2)
    ray, normal = np.array([r, 1, np.exp(r)]), np.array([1, 1 - r, -np.exp(-r)])
    return ray / np.abs(ray).max(), normal / np.abs(normal).max(), np.array([-1, 0.5, 1.2])


def power(rng):
    (x, y), sign = rng.uniform(0.1, 1, 2), rng.choice([-1, 1])
    mean = x**ALPHA * y ** (1 - ALPHA)
    normal = [-ALPHA * mean / x, -(1 - ALPHA) * mean / y, sign]
    return np.array([x, y, sign * mean]), np.array(normal), np.array([1.0, 1, 0])


def semidefinite(rng):
    basis, rank = np.linalg.qr(rng.standard_normal((3, 3)))[0], rng.integers(1, 3)
    values = rng.uniform(0.2, 1, 3)
    parts = (
        (basis * (values * (np.arange(3) < rank))) @ basis.T,
        -(basis * (values * (np.arange(3) >= rank))) @ basis.T,
    )
    return *((part + part.T) / 2 for part in parts), np.eye(3)


def distance(kind, t):
    if kind is power:
        sides = np.maximum(t[:2], 0)
        by_side = (
            (abs(t[2]) / (sides[1] + 1e-300) ** (1 - ALPHA)) ** (1 / ALPHA)
            if sides[1] > 1e-9
            else np.inf
        )
        gap = min(
            abs(t[2]) - sides[0] ** ALPHA * sides[1] ** (1 - ALPHA), by_side - t[0], abs(t[2])
        )
        by_other = (
            (abs(t[2]) / sides[0] ** ALPHA) ** (1 / (1 - ALPHA)) - t[1]
            if sides[0] > 1e-9
            else np.inf
        )
        return max(min(gap, by_other), -t[0], -t[1])
    return np.max(violation(kind.__name__, t))


CONES = {
    second_order: js.SecondOrderCone(1),
    exponential: js.ExponentialCone(1),
    power: js.PowerCone(ALPHA, 1),
    semidefinite: js.PSD(),
}


def rows_of(d, kind, verdict):
    """K, its offset and a multiplier, for cones that are slack, touched, or at their tip.

    The first unknown moves every cone inwards, so that the program has an interior.
    """
    count = max(d.m // 4, 2)
    ray, normal, middle = (
        np.array(each) for each in zip(*(kind(d.rng) for _ in range(count)), strict=True)
    )
    axes = (count, *(1,) * (ray.ndim - 1))
    state, (size, pull) = (
        d.rng.choice(3, axes, p=[0.3, 0.6, 0.1]),
        d.rng.uniform(0.3, 2, (2, *axes)),
    )
    t = size * np.choose(state, [ray + middle * d.huge(state == 0), ray, 0])
    u = pull * np.choose(state, [0, normal, normal - middle])
    K = d.matrix(ray.size, d.n).reshape(*ray.shape, d.n)
    K = (K + K.swapaxes(1, 2)) / 2 if kind is semidefinite else K
    K[..., 0] = middle / 2
    if verdict == "infeasible":  # no cone holds both t and a point beyond −t
        K[1], t[:2] = -K[0], (ray[0], -ray[0] - 10 ** d.rng.uniform(-1.3, 0) * middle[0])
    return K, K @ d.x - t, u, d.scales(count).reshape(axes)


def with_cones(d, *kinds):
    verdict = d.rng.choice(["solvable", "infeasible", "unbounded"], p=[0.8, 0.1, 0.1])
    (P, unique), (lower, upper, u) = d.curvature(), d.box(d.x)
    lower[0], upper[0], u[0] = -np.inf, np.inf, 0
    blocks = [rows_of(d, kind, verdict) for kind in kinds]
    q = -P @ d.x - u - sum(np.tensordot(own, K, own.ndim) for K, _, own, _ in blocks)
    if verdict == "unbounded":
        P[0], P[:, 0], q[0] = 0, 0, -1
    model = d.quadratic(P, q) + js.Box(lower / d.columns, upper / d.columns)
    for kind, (K, b, _, units) in zip(kinds, blocks, strict=True):
        matrix = d.operator(K.reshape(b.size, d.n), np.broadcast_to(units, b.shape).ravel())
        A = js.Reshape(b.size, b.shape) @ js.as_operator(matrix)
        model += CONES[kind].of(A, d.given(b / units))

    def errors(sol):
        x = d.found(sol)
        each = zip(kinds, blocks, strict=True)
        misses = [distance(kind, t) for kind, (K, b, *_) in each for t in K @ x - b]
        misses += list(outside(x, lower, upper))
        return errors_from(d.x, x, lambda x: x @ P @ x / 2 + q @ x, misses, unique)

    return Case(model, errors, verdict)


def second_order_and_exponential(d):
    return with_cones(d, second_order, exponential)


def semidefinite_and_power(d):
    return with_cones(d, semidefinite, power)


def norms(d):
    """Norms of groups of rows, some of weight 0 or prohibitive, within a ball."""
    labels = np.arange(d.m) // 3
    count, A = labels[-1] + 1, d.matrix(d.m, d.n)
    r = d.rng.standard_normal(d.m) * (d.rng.random(count) < 0.7)[labels]
    lengths, weights = (
        np.sqrt(np.bincount(labels, r**2)),
        d.rng.uniform(0.2, 2, count) * (d.rng.random(count) < 0.9),
    )
    slope = weights[labels] * np.where(
        r == 0, d.rng.uniform(-0.5, 0.5, d.m), r / (lengths + (lengths == 0))[labels]
    )
    t, pull = d.rng.standard_normal(d.m), d.rng.choice([0, 1])
    radius = np.linalg.norm(t) * (1 if pull else 1.5 * d.huge(True))
    units, unit = d.scales(count), d.rows[0]
    groups = js.GroupL1(d.value * weights * d.huge(lengths == 0) * units, groups=labels)
    model = groups.of(d.operator(d.K, units[labels]), d.given((d.K @ d.x - r) / units[labels]))
    ball = js.L2Ball(radius / unit).of(
        d.operator(A, np.full(d.m, unit)), d.given((A @ d.x - t) / unit)
    )
    center = d.x + slope @ d.K + pull * t @ A
    return Case(
        model + ball + d.distance(center), lambda sol: [np.abs(d.found(sol) - d.x).max() / 4]
    )


CLASSES = {
    second_order_and_exponential: [js.ADMM()],
    semidefinite_and_power: [js.ADMM()],
    norms: [js.InteriorPoint()],
}
