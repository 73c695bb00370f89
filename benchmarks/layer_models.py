"""Small problems as layers: each gives its problem, parameters, variable and random data."""

import cvxpy as cp
import numpy as np


def portfolio(assets=20, factors=5):
    """The largest return within a limit on the risk."""
    w, returns, loadings = (
        cp.Variable(assets),
        cp.Parameter(assets),
        cp.Parameter((factors, assets)),
    )
    risk = cp.norm(cp.hstack([loadings @ w, 0.1 * w]))
    problem = cp.Problem(cp.Maximize(returns @ w), [cp.sum(w) == 1, w >= 0, risk <= 0.08])

    def draw(rng, lanes):
        return rng.normal(0.05, 0.05, (lanes, assets)), rng.normal(
            0, 0.08, (lanes, factors, assets)
        )

    return problem, [returns, loadings], w, draw


def control(states=8, inputs=4):
    """The input that minimises a quadratic cost-to-go, with a limit on its length."""
    rng = np.random.default_rng(0)
    A, B = (
        np.eye(states) + 0.1 * rng.standard_normal((states, states)),
        rng.standard_normal((states, inputs)),
    )
    u, following = cp.Variable(inputs), cp.Variable(states)
    state, root = cp.Parameter(states), cp.Parameter((states, states))
    cost = cp.sum_squares(u) + cp.sum_squares(root @ following)
    problem = cp.Problem(cp.Minimize(cost), [following == A @ state + B @ u, cp.norm(u) <= 0.5])

    def draw(rng, lanes):
        return rng.standard_normal((lanes, states)), np.eye(states) + rng.normal(
            0, 0.1, (lanes, states, states)
        )

    return problem, [state, root], u, draw


def entropy(size=20):
    """A softmax whose outputs have upper bounds."""
    p, scores, caps = cp.Variable(size), cp.Parameter(size), cp.Parameter(size)
    problem = cp.Problem(cp.Maximize(scores @ p + cp.sum(cp.entr(p))), [cp.sum(p) == 1, p <= caps])

    def draw(rng, lanes):
        return rng.standard_normal((lanes, size)), rng.uniform(1.5, 4, (lanes, size)) / size

    return problem, [scores, caps], p, draw


MODELS = {
    "risk-limited portfolio": portfolio,
    "control step": control,
    "entropy projection": entropy,
}
