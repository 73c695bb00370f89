"""Test problems, and accuracy measured in NumPy, independently of every solver."""

import numpy as np

TOLERANCES = [10 ** (-k / 2) for k in range(4, 27)]


def instance(size, seed=0, columns_of_b=None):
    """The sparse recovery problem of Zeng et al. (2025): 720·size × 2560·size."""
    rng = np.random.default_rng(seed)
    m, n, nonzeros = 720 * size, 2560 * size, 80 * size
    A = rng.standard_normal((m, n))
    A /= np.sqrt(np.einsum("ij,ij->j", A, A))

    def measurement():
        values, x = rng.standard_normal(nonzeros), np.zeros(n)
        x[rng.choice(n, nonzeros, replace=False)] = values
        return A @ x + 0.01 * rng.standard_normal(m)

    return A, measurement() if columns_of_b is None else np.stack(
        [measurement() for _ in range(columns_of_b)]
    )


def relative_gap(A, b, weight, x):
    """The lasso's duality gap over its objective."""
    x = np.asarray(x, float)
    r = b - A @ x
    primal = r @ r / 2 + weight * np.abs(x).sum()
    u = r / max(1, np.abs(r @ A).max() / weight)
    return (primal - (b @ u - u @ u / 2)) / primal


class LogSum:
    def __init__(self, weight, eps):
        self.parameters = weight, eps
        self.value = lambda a: weight * np.log1p(a / eps)
        self.slope = lambda a: weight / (eps + a)


class MCP:
    def __init__(self, weight, gamma):
        self.parameters = weight, gamma
        self.value = lambda a: (c := np.minimum(a, gamma * weight)) * (weight - c / (2 * gamma))
        self.slope = lambda a: np.maximum(weight - a / gamma, 0)


def objective(A, b, penalty, x):
    x = np.asarray(x, float)
    return np.sum((A @ x - b) ** 2) / 2 + penalty.value(np.abs(x)).sum()


def kkt(A, b, penalty, x):
    """The max-norm distance from 0 to the subdifferential."""
    x = np.asarray(x, float)
    gradient, slope = (A @ x - b) @ A, penalty.slope(np.abs(x))
    return np.where(x == 0, np.abs(gradient) - slope, np.abs(gradient + slope * np.sign(x))).max()
