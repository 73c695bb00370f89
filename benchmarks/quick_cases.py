"""The rows of the quick benchmark. One whose peer is not installed raises ImportError."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsplit as js
from benchmarks import in_numpy, large_models, peers, problems, programs, sparse_models
from benchmarks.in_numpy import admm, fista, soft
from benchmarks.large_models import ACCURACY, shrunk


class Case(NamedTuple):
    model: object
    ours: Callable  # from a tolerance to an answer
    against: str
    theirs: list[Callable]  # likewise, for each of the peer's settings
    accurate: Callable
    tolerances: list[float] = large_models.TOLERANCES
    method: js.Method | None = None


def to_objective(model, objective, against, peer, ours=None):
    """Both sides come within 1e-4 of the peer's best objective."""
    best = objective(peer(1e-6))

    def accurate(x):
        return np.all(np.abs(objective(np.float64(x)) - best) <= ACCURACY * np.abs(best))

    ours = ours or (lambda tol: js.solve(model, tol=tol).x)
    return Case(model, ours, against, [peer], accurate)


def log_sum(size, under_jit=False, residual=1e-6):
    (A, b), penalty = problems.instance(size), problems.LogSum(5e-4, 0.1)
    model = js.LeastSquares(A, b) + peers.our_penalty(penalty)
    solve = jax.jit(js.solve) if under_jit else js.solve
    theirs = peers.skglm_settings(np.asfortranarray(A), b, peers.skglm_penalty(penalty, len(b)))
    return Case(
        model,
        lambda tol: solve(model, tol=tol).x,
        "skglm",
        theirs,
        lambda x: problems.kkt(A, b, penalty, x) <= residual,
        problems.TOLERANCES[:12],
    )


@functools.cache
def measurements():
    A, b = map(np.float32, problems.instance(1))
    return A, b, np.linalg.eigvalsh(A @ A.T)[-1]


def lasso_objective(weight, x):
    """x may have a row for each weight."""
    A, b, _ = measurements()
    return np.sum((x @ A.T - b) ** 2, -1) / 2 + weight * np.abs(x).sum(-1)


def by_fista(prox, tol, lanes=()):
    A, b, lipschitz = measurements()
    start = np.zeros((*lanes, A.shape[1]), A.dtype)
    return fista(lambda x: (x @ A.T - b) @ A, prox, lipschitz, start, tol)


def lasso_by_fista(tol):
    return by_fista(lambda v, step: soft(v, step * 0.1), tol)


def sweep():
    weights = np.geomspace(1, 0.05, 32, dtype=np.float32)
    f = js.LeastSquares(*measurements()[:2])
    lanes = jax.jit(lambda f, tol: jax.vmap(lambda w: js.solve(f + js.L1(w), tol=tol).x)(weights))
    return to_objective(
        f + js.L1(1.0),
        functools.partial(lasso_objective, weights),
        "FISTA in NumPy",
        lambda tol: by_fista(lambda v, step: soft(v, step * weights[:, None]), tol, weights.shape),
        lambda tol: lanes(f, tol),
    )


def gradient():
    """Of ½‖x‖² in the weight. NumPy gets it from the support and the signs."""
    A, b, _ = measurements()
    f = js.LeastSquares(A, b)
    slope = jax.jit(jax.grad(lambda w, f, tol: jnp.sum(js.solve(f + js.L1(w), tol=tol).x ** 2) / 2))

    def peer(tol):
        columns, x = A[:, (x := lasso_by_fista(tol)) != 0], x[x != 0]
        return -x @ np.linalg.solve(columns.T @ columns, np.sign(x))

    return to_objective(
        f + js.L1(0.1), float, "FISTA in NumPy", peer, lambda tol: slope(0.1, f, tol)
    )


def norms(x, size):
    """Of groups of so many neighbours."""
    return np.linalg.norm(x.reshape(-1, size), axis=1)


def shrunk_in_groups(v, threshold, size):
    return v * np.repeat(1 - threshold / np.maximum(norms(v, size), threshold), size)


def groups():
    A, b, _ = measurements()
    return to_objective(
        js.LeastSquares(A, b) + js.GroupL1(0.2, groups=np.arange(A.shape[1]) // 5),
        lambda x: lasso_objective(0, x) + 0.2 * norms(x, 5).sum(),
        "FISTA in NumPy",
        functools.partial(by_fista, lambda v, step: shrunk_in_groups(v, 0.2 * step, 5)),
    )


def own_operator():
    A, b, _ = measurements()
    model = js.LeastSquares(js.MatrixFree(lambda x: A @ x, A.shape[1]), b) + js.L1(0.1)
    objective = functools.partial(lasso_objective, 0.1)
    return to_objective(model, objective, "FISTA in NumPy", lasso_by_fista)


def coupled():
    """A lasso whose fit is the coupling of two copies of x."""
    A, b, _ = measurements()
    start = js.SquaredDistance(np.zeros(A.shape[1], A.dtype), 1e-9)
    model = js.TwoBlock(
        start, js.L1(0.1), 1.0, -1.0, 0.0, lambda x, y: jnp.sum((A @ (x + y) / 2 - b) ** 2) / 2
    )
    objective = functools.partial(lasso_objective, 0.1)
    return to_objective(
        model, objective, "FISTA in NumPy", lasso_by_fista, lambda tol: js.solve(model, tol=tol).y
    )


def basis_pursuit(size):
    """With groups of that size."""
    A = measurements()[0]
    labels = np.arange(A.shape[1]) // size
    b = A @ np.float32(labels % 32 == 0)

    def objective(x):
        is_feasible = np.linalg.norm(A @ x - b) <= ACCURACY * np.linalg.norm(b)
        return norms(x, size).sum() if is_feasible else np.inf

    def peer(tol):
        inverse, start = np.linalg.inv(A @ A.T), np.zeros(A.shape[1], A.dtype)
        shrink = functools.partial(shrunk_in_groups, threshold=0.2, size=size)
        return admm(shrink, lambda v: v - inverse @ (A @ v - b) @ A, start, tol)

    in_groups = js.EqualityConstrained(js.GroupL1(1.0, groups=labels), A, b)
    model = js.L1(1.0) + js.Equal().of(A, b) if size == 1 else in_groups
    return to_objective(model, objective, "ADMM in NumPy", peer)


def absolute_values():
    """½‖x − 1‖² + ½‖y‖² with Ax + |y| = 1, which is convex in x and |y|."""
    A = measurements()[0]

    def objective(x):
        slack = 1 - A @ x
        return np.sum((x - 1) ** 2) / 2 + np.sum(slack**2) / 2 + np.sum(np.maximum(-slack, 0)) / 10

    def peer(tol):
        """On the dual, whose gradient is the constraint's residual."""

        def residual(dual):
            return 1 - A @ (1 - dual @ A) - np.maximum(-dual, 0)

        start = np.zeros(len(A), A.dtype)
        return 1 - fista(residual, lambda v, _: v, measurements()[2] + 1, start, tol) @ A

    model = js.AbsConstrained(js.SquaredDistance(1.0), js.SquaredDistance(0.0), A, 1.0)
    return to_objective(model, objective, "FISTA in NumPy", peer)


def robust_pca(height, width):
    rng, weight = np.random.default_rng(0), height**-0.5
    M = rng.standard_normal((height, 3)) @ rng.standard_normal((3, width))
    M = np.float32(M + rng.uniform(-20, 20, M.shape) * (rng.random(M.shape) < 0.1))
    step = 4 * float(np.abs(M).mean())  # as Candès et al. (2011) choose it

    def peer(tol):
        return admm(lambda v: M + soft(v - M, step * weight), lambda v: shrunk(v, step), 0 * M, tol)

    return to_objective(
        js.Nuclear(1.0) + js.L1(weight).of(b=M),
        lambda X: np.linalg.norm(X, "nuc") + weight * np.abs(M - X).sum(),
        "ADMM in NumPy",
        peer,
    )


def denoising():
    i, j = np.indices((256, 256))
    clean = (np.hypot(i - 100, j - 110) < 70) / 2 + (i + j > 300) / 3
    y = np.float32(clean + 0.1 * np.random.default_rng(0).standard_normal(clean.shape))
    return to_objective(
        js.SquaredDistance(y) + js.GroupL1(0.05).of(js.FiniteDifference(y.shape)),
        lambda x: np.sum((x - y) ** 2) / 2 + 0.05 * np.hypot(*in_numpy.differences(x)).sum(),
        "FISTA in NumPy",
        functools.partial(in_numpy.total_variation, y, 0.05),
    )


def guarded():
    A, b, _ = measurements()
    model, method = js.LeastSquares(A, b) + js.L1(0.1), js.GuardedADMM(rho=1.0)

    def peer(tol):
        inverse = np.linalg.inv(A @ A.T + np.eye(len(A), dtype=A.dtype))
        start = np.zeros(A.shape[1], A.dtype)
        return admm(lambda v: v - inverse @ (A @ v - b) @ A, lambda v: soft(v, 0.1), start, tol)

    objective = functools.partial(lasso_objective, 0.1)
    case = to_objective(
        model, objective, "ADMM in NumPy", peer, lambda tol: js.solve(model, method, tol=tol).x
    )
    return case._replace(method=method)


def at_default_settings(model, peer):
    """CVXPY builds its problem in every call, and so do we. Both give the objective."""
    best = peer()
    return Case(
        model(),
        lambda _: js.solve(model()).objective,
        "CVXPY",
        [lambda _: peer()],
        lambda value: abs(value - best) <= 1e-5 * abs(best),
        [1.0],
    )


def dense_program():
    import cvxpy as cp

    P, q, G, h = (part[0] for part in programs.batch(1, 200))

    def peer():
        x = cp.Variable(len(q))
        total = cp.quad_form(x, P, assume_PSD=True) / 2 + q @ x
        return cp.Problem(cp.Minimize(total), [G @ x <= h]).solve("CLARABEL")

    return at_default_settings(lambda: js.Quadratic(P, q) + js.Box(-np.inf, h).of(G), peer)


def transport():
    return at_default_settings(*sparse_models.transport(np.random.default_rng(0)))


# Each row's maker, and whether it runs with x64 on.
CASES = {
    "log-sum, 720 × 2560": (lambda: log_sum(1), True),
    "log-sum, 1440 × 5120": (lambda: log_sum(2), True),
    "the same under `jit`": (lambda: log_sum(2, under_jit=True, residual=1e-5), False),
    "a sweep of 32 lassos": (sweep, False),
    "a lasso's gradient": (gradient, False),
    "group lasso": (groups, False),
    "SVM on sparse text": (lambda: to_objective(*large_models.support_vectors()), True),
    "basis pursuit": (lambda: basis_pursuit(1), False),
    "the same in groups": (lambda: basis_pursuit(5), False),
    "lasso on a `MatrixFree`": (own_operator, False),
    "lasso as a coupling": (coupled, False),
    "lasso by a named method": (guarded, False),
    "absolute values": (absolute_values, False),
    "TV denoising, 256 × 256": (denoising, False),
    "robust PCA, 50 × 40": (lambda: robust_pca(50, 40), False),
    "robust PCA, 500 × 100": (lambda: robust_pca(500, 100), False),
    "dense program, 200 unknowns": (dense_program, True),
    "transport, 180 × 220": (transport, True),
}
