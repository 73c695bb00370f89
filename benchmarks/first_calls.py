"""The first call of a new process, with an empty cache on disk and with a filled one.

Each task is a model in float32 at default settings, timed from NumPy data to a NumPy answer.
"""

import functools
import importlib
import json
import os
import sys
import tempfile
import time
import warnings

import jax
import numpy as np
import scipy.sparse

from benchmarks.timing import duration, in_fresh_process, publish

REPEATS = 3
AGREEMENT = 1e-2  # between a peer's answer and ours, relative to its largest entry
PACKAGES = {"scikit-learn": "sklearn.linear_model", "celer": "celer", "skglm": "skglm"}


def regression():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((500, 2000), np.float32)
    b = A[:, :20].sum(1) + rng.standard_normal(500, np.float32)
    return A, b, 0.1 * float(np.abs(b @ A).max())


def lasso(solver):
    A, b, weight = regression()
    if solver in PACKAGES:
        Lasso = importlib.import_module(PACKAGES[solver]).Lasso
        return lambda: Lasso(weight / len(b), fit_intercept=False).fit(A, b).coef_
    import jaxsplit as js

    return lambda: js.solve(js.LeastSquares(A, b) + js.L1(weight)).x


def gradient(solver, transform=lambda fn: fn):
    import jaxsplit as js

    def size(weight, A, b):
        return (js.solve(js.LeastSquares(A, b) + js.L1(weight)).x ** 2).sum()

    A, b, weight = regression()
    return lambda: transform(jax.grad(size))(weight, A, b)


def estimator(solver):
    A, b, weight = regression()
    if solver == "scikit-learn":
        from sklearn.linear_model import Lasso as Estimator
    else:
        from jaxsplit.sklearn import SparseRegressor as Estimator

    return lambda: Estimator(weight / len(b)).fit(A, b).coef_


def sparse_logistic(solver):
    rng = np.random.default_rng(0)
    A = scipy.sparse.random_array((2000, 5000), density=0.01, format="csr", dtype="f4", rng=rng)
    y = np.sign(A @ rng.standard_normal(5000, np.float32) + 1e-3)
    if solver == "scikit-learn":
        from sklearn.linear_model import LogisticRegression

        model = LogisticRegression(l1_ratio=1, solver="liblinear", fit_intercept=False, tol=1e-6)
        return lambda: model.fit(A, y).coef_[0]
    import jaxsplit as js

    return lambda: js.solve(js.Logistic(A, y) + js.L1(1.0)).x


def program(solver):
    rng = np.random.default_rng(0)
    root, G = rng.standard_normal((2, 60, 30), np.float32)
    Q, q, h = root.T @ root, 30 * rng.standard_normal(30, np.float32), np.ones(60, np.float32)
    if solver == "qpax":
        import qpax

        none = np.zeros((0, 30), np.float32), np.zeros(0, np.float32)
        return lambda: jax.jit(qpax.solve_qp)(Q, q, *none, G, h)[0]
    if solver == "CVXPY":
        return in_cvxpy(30, lambda cp, x: (cp.quad_form(x, Q) / 2 + q @ x, [G @ x <= h]))
    import jaxsplit as js

    return lambda: js.solve(js.Quadratic(Q) + js.Linear(q) + js.Box(-np.inf, h).of(G)).x


def trend(solver):
    noise = np.random.default_rng(0).standard_normal(1000, np.float32)
    y = np.abs(np.linspace(-5, 5, 1000, dtype=np.float32)) + noise
    if solver == "CVXPY":
        return in_cvxpy(
            1000, lambda cp, x: (cp.sum_squares(x - y) / 2 + 10 * cp.norm1(cp.diff(x, 2)), [])
        )
    import jaxsplit as js

    return lambda: (
        js.solve(js.SquaredDistance(y) + js.L1(10.0).of(js.FiniteDifference(1000, order=2))).x
    )


def image(solver):
    noise = np.random.default_rng(0).standard_normal((128, 128), np.float32)
    y = np.kron(np.eye(4, dtype="f4"), np.ones((32, 32), "f4")) + 0.1 * noise

    def model(cp, x):
        down = cp.vstack([cp.diff(x, axis=0), np.zeros((1, 128))])
        across = cp.hstack([cp.diff(x, axis=1), np.zeros((128, 1))])
        lengths = cp.norm(cp.vstack([cp.vec(down, "C"), cp.vec(across, "C")]), axis=0)
        return cp.sum_squares(x - y) / 2 + 0.1 * cp.sum(lengths), []

    if solver == "CVXPY":
        return in_cvxpy(y.shape, model)
    import jaxsplit as js

    return lambda: (
        js.solve(js.SquaredDistance(y) + js.GroupL1(0.1).of(js.FiniteDifference(y.shape))).x
    )


def in_cvxpy(shape, model):
    import cvxpy as cp

    def run():
        objective, constraints = model(cp, x := cp.Variable(shape))
        cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL")
        return x.value

    return run


TASKS = {
    "lasso, 500 × 2,000": (lasso, list(PACKAGES)),
    "the same as an estimator": (estimator, ["scikit-learn"]),
    "its gradient": (gradient, []),
    "its gradient under `jit`": (functools.partial(gradient, transform=jax.jit), []),
    "sparse logistic fit, 2,000 × 5,000": (sparse_logistic, ["scikit-learn"]),
    "quadratic program, 30 unknowns": (program, ["qpax", "CVXPY"]),
    "trend filter, 1,000 samples": (trend, ["CVXPY"]),
    "TV denoising, 128 × 128": (image, ["CVXPY"]),
}


def measure(task, solver):
    run = TASKS[task][0](solver)
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        x = np.asarray(run())
    return time.perf_counter() - start, x.tolist()


def row(task):
    solvers = ["first", "second", *TASKS[task][1]]
    seconds, answers = {solver: [] for solver in solvers}, {}
    for _ in range(REPEATS):
        with tempfile.TemporaryDirectory() as os.environ["JAXSPLIT_CACHE_DIR"]:
            for solver in solvers:
                taken, answers[solver] = in_fresh_process(__spec__.name, task, solver)
                seconds[solver].append(taken)
    assert answers["first"] == answers["second"]
    for x in answers.values():
        np.testing.assert_allclose(answers["first"], x, atol=AGREEMENT * np.abs(x).max())
    cells = {solver: duration(np.median(own)) for solver, own in seconds.items()}
    peers = "; ".join(f"{peer}, {cells[peer]}" for peer in solvers[2:])
    return [task, cells["first"], cells["second"], peers or "–"]


def main():
    header = ["task", "first process", "a later one", "peers, in a new process"]
    publish("first_calls", header, [row(task) for task in TASKS])


if __name__ == "__main__":
    print(json.dumps(measure(*sys.argv[1:]))) if sys.argv[1:] else main()
