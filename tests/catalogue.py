"""Every function of the catalogue beside a weighted distance, with a planted solution.

A point and a subgradient come from the function's prox, which other tests check against CVXPY and
brute force. The solver cannot use that prox alone, for the distance's weights differ.
"""

import jax.numpy as jnp
import numpy as np
import scipy.special
from planted import Case

import jaxsplit as js

SHAPE, LABELS = (3, 3), np.array([[0, 0, 1], [1, 1, 2], [2, 0, 1]])
COUNTS = np.arange(9.0).reshape(SHAPE) % 4

# Each for an objective that is counted in 1/v, and an x that is counted in 1/u.
BY_PROX = {
    "Zero": lambda v, u: js.Zero(),
    "L1": lambda v, u: js.L1(v / u),
    "ElasticNet": lambda v, u: js.ElasticNet(v / u, v / u**2),
    "Huber": lambda v, u: js.Huber(0.7 * u, v / u**2),
    "Pinball": lambda v, u: js.Pinball(0.8, v / u),
    "Hinge": lambda v, u: js.Hinge(v).of(1 / u),
    "KL": lambda v, u: js.KL(COUNTS * u, v / u),
    "Linear": lambda v, u: js.Linear(COUNTS * v / u),
    "Equal": lambda v, u: js.Equal(COUNTS * u),
    "Box": lambda v, u: js.Box(-u, u / 2),
    "Bounded": lambda v, u: js.Bounded(js.L1(v / u), -u, u / 2),
    "Simplex": lambda v, u: js.Simplex(3 * u),
    "L1Ball": lambda v, u: js.L1Ball(4 * u),
    "L2Ball": lambda v, u: js.L2Ball(3 * u),
    "L2Norm": lambda v, u: js.L2Norm(2 * v / u),
    "GroupL1": lambda v, u: js.GroupL1(2 * v / u, groups=LABELS),
    "SortedL1": lambda v, u: js.SortedL1(np.linspace(2, 0, 9) * v / u),
    "Nuclear": lambda v, u: js.Nuclear(2 * v / u),
    "PSD": lambda v, u: js.PSD(),
    "SecondOrderCone": lambda v, u: js.SecondOrderCone(),
    "ExponentialCone": lambda v, u: js.ExponentialCone(1),
    "PowerCone": lambda v, u: js.PowerCone(0.3),
    "NegLogDet": lambda v, u: js.NegLogDet(v),
    # The distance outweighs their concavity, so there is one stationary point.
    "LogSum": lambda v, u: js.LogSum(2 * v, 2 * u),
    "MCP": lambda v, u: js.MCP(v / u, 3 * u**2 / v),
    "SCAD": lambda v, u: js.SCAD(1.0, 3.7),
}

# Each with the slope of its loss in z = Ax, for labels of 0, 1 or 2.
LOSSES = {
    "LeastSquares": (js.LeastSquares, lambda z, y: z - y),
    "Logistic": (
        lambda A, y, weight: js.Logistic(A, np.where(y > 0, 1, -1), weight),
        lambda z, y: scipy.special.expit(z) - (y > 0),
    ),
    "Poisson": (js.Poisson, lambda z, y: np.exp(z) - y),
    "Multinomial": (
        lambda A, y, weight: js.Multinomial(A, y, weight, classes=3),
        lambda z, y: scipy.special.softmax(z, 1) - np.eye(3)[y],
    ),
}


def with_distance(d, term, best, slope, unit):
    """Extreme weights pin some entries."""
    weights = d.rng.uniform(1, 3, best.shape)
    weights *= d.huge(np.arange(best.size).reshape(best.shape) % 4 == 0)
    center = d.given(unit * (best + slope / weights))
    model = js.SquaredDistance(center, d.given(d.value / unit**2 * weights)) + term
    return Case(model, lambda sol: [np.abs(np.asarray(sol.x, float) / unit - best).max() / 4])


def by_prox(name):
    def make(d):
        v, unit = 2 * d.rng.standard_normal(SHAPE), d.columns[0]
        if name == "SCAD":  # its weight is both a slope and a length
            d.value = unit = 1.0
        h = js.Hinge() if name == "Hinge" else BY_PROX[name](1.0, 1.0)
        best = np.asarray(h.prox(jnp.asarray(v), 1.0))
        return with_distance(d, BY_PROX[name](d.value, unit), best, v - best, unit)

    make.__name__ = name
    return make


def by_gradient(name):
    def make(d):
        (loss, slope), y, unit = LOSSES[name], d.rng.integers(3, size=d.m), d.columns[0]
        best = d.rng.standard_normal((d.n, 3) if name == "Multinomial" else d.n)
        best *= d.rng.random(best.shape) < 0.7
        term = loss(d.given(d.K / unit), y, d.value) + js.L1(d.value / unit)
        return with_distance(
            d, term, best, d.K.T @ slope(d.K @ best, y) + d.subgradient(best), unit
        )

    make.__name__ = name
    return make


CATALOGUE = [*map(by_prox, BY_PROX), *map(by_gradient, LOSSES)]
