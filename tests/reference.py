"""Problems and independent answers. Nothing here calls a jaxsplit solver or function."""

import numpy as np

import jaxsplit as js

P_A, P_B = np.array([[1.0, 0, 1], [0, 1, 1]]), np.array([3.0, 1])
P_X = np.array([1.5, 0, 1])


def lasso(A=P_A, b=P_B, weight=0.5):
    return js.Composite(js.LeastSquares(A, b), js.L1(weight))


def gaussian(m, n, nonzeros=4, seed=0, noise=0.01):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n))
    A /= np.linalg.norm(A, axis=0)
    values, x = rng.standard_normal(nonzeros), np.zeros(n)
    x[rng.choice(n, nonzeros, replace=False)] = values
    return A, A @ x + noise * rng.standard_normal(m)


def soft(v, t):
    return np.sign(v) * np.maximum(np.abs(v) - t, 0)


def value(g, x):
    """The penalty's terms, from its textbook definition."""
    a, name = np.abs(x), type(g).__name__
    if name in ("Box", "Bounded"):
        inside = (x >= np.asarray(g.lower)) & (x <= np.asarray(g.upper))
        return np.where(inside, value(g.h, x) if name == "Bounded" else 0, np.inf)
    if name == "Zero":
        return 0 * a
    if name == "ElasticNet":
        return g.l1 * a + g.l2 / 2 * a**2
    w = np.asarray(g.weight)
    if name == "MCP":
        return np.where(a <= g.gamma * w, w * a - a**2 / (2 * g.gamma), g.gamma * w**2 / 2)
    if name == "SCAD":
        middle = (2 * g.gamma * w * a - a**2 - w**2) / (2 * (g.gamma - 1))
        return np.select([a <= w, a <= g.gamma * w], [w * a, middle], w**2 * (g.gamma + 1) / 2)
    if name == "LogSum":
        return w * np.log(1 + a / g.eps)
    return w * (a if name == "L1" else a != 0)


def slope(g, a):
    name = type(g).__name__
    if name in ("Box", "Zero", "Bounded"):
        return slope(g.h, a) if name == "Bounded" else 0 * a
    if name == "ElasticNet":
        return g.l1 + g.l2 * a
    w = np.asarray(g.weight)
    if name == "MCP":
        return np.maximum(w - a / g.gamma, 0)
    if name == "SCAD":
        return np.clip((g.gamma * w - a) / (g.gamma - 1), 0, w)
    if name == "L0":
        return np.where(a == 0, np.inf, 0)
    return w / (g.eps + a) if name == "LogSum" else w + 0 * a


def kkt(gradient, g, x):
    """The max-norm distance from −gradient to the penalty's subdifferential."""
    dtype, x = x.dtype, np.asarray(x, float)
    s = slope(g, np.abs(x))
    low, high = np.where(x > 0, s, -s), np.where(x < 0, -s, s)
    if hasattr(g, "lower"):
        lower, upper = np.asarray(g.lower, dtype), np.asarray(g.upper, dtype)
        assert np.all((x >= lower) & (x <= upper))
        low, high = np.where(x == lower, -np.inf, low), np.where(x == upper, np.inf, high)
    return np.abs(np.clip(-gradient, low, high) + gradient).max()


def relative_kkt(A, b, g, x):
    return kkt((A @ np.asarray(x, float) - b) @ A, g, x) / np.abs(b @ A).max()


def logistic_gradient(A, y, x):
    return -(y * (1 - np.tanh(y * (A @ np.asarray(x, float)) / 2)) / 2) @ A


def central_difference(fn, x, direction=1.0, h=1e-6):
    return (np.asarray(fn(x + h * direction)) - np.asarray(fn(x - h * direction))) / (2 * h)
