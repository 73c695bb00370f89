"""Quadratic programs, min ½xᵀPx + qᵀx subject to lower ≤ Ax ≤ upper, and their check in NumPy."""

from typing import NamedTuple

import numpy as np
import scipy.sparse


class Program(NamedTuple):
    P: object
    q: np.ndarray
    A: object
    lower: np.ndarray
    upper: np.ndarray


def load(folder, name):
    data = np.load(folder / f"{name}.npz")

    def matrix(key, rows):
        entries = data[f"{key}_data"], (data[f"{key}_row"], data[f"{key}_col"])
        return scipy.sparse.csc_matrix(entries, (rows, len(data["q"])))

    P, A = matrix("P", len(data["q"])), matrix("A", len(data["l"]))
    return Program(P, data["q"], A, data["l"], data["u"])


def is_solved(program, x, optimum):
    (P, q, A, lower, upper), x = program, np.asarray(x, float)
    rows, objective = A @ x, x @ (P @ x) / 2 + q @ x
    is_feasible = np.maximum(lower - rows, rows - upper).max() <= 1e-5 * (1 + np.abs(rows).max())
    return bool(is_feasible and abs(objective - optimum) <= 1e-5 * (1 + abs(optimum)))


def batch(count, n, seed=0):
    """Dense programs with n unknowns and 2n inequalities Gx ≤ h."""
    rng = np.random.default_rng(seed)
    root, G = rng.standard_normal((count, n, n)), rng.standard_normal((count, 2 * n, n))
    h = np.einsum("bmn,bn->bm", G, rng.standard_normal((count, n))) + rng.random((count, 2 * n))
    P = root @ root.transpose(0, 2, 1) / n + 0.1 * np.eye(n)
    return P, rng.standard_normal((count, n)), G, h


def control(horizon, carts=3):
    """Bring a chain of carts on springs to rest. The first rows hold its state at the start."""
    springs = np.eye(carts, k=1) + np.eye(carts, k=-1) - 2 * np.eye(carts)
    drift = np.block([[np.zeros((carts, carts)), np.eye(carts)], [springs, -0.1 * np.eye(carts)]])
    now, later = np.eye(2 * carts, 3 * carts), np.eye(horizon, k=-1)
    step = now + 0.2 * np.c_[drift, np.eye(2 * carts, carts, k=-carts)]
    dynamics = np.kron(np.eye(horizon), now) - np.kron(later, step)
    forces = np.kron(np.eye(horizon), np.eye(carts, 3 * carts, k=2 * carts))
    A = scipy.sparse.csc_matrix(np.r_[dynamics, forces])
    start, limit = np.zeros(dynamics.shape[0]), np.full(forces.shape[0], 0.5)
    start[:carts] = np.cos(np.arange(carts))
    P = scipy.sparse.diags(np.tile(np.repeat([1, 1, 0.1], carts), horizon), format="csc")
    return Program(P, np.zeros(P.shape[0]), A, np.r_[start, -limit], np.r_[start, limit])
