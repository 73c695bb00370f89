"""Paths, tasks, groups and classes on correlated columns, to objectives within 1e-6 of the best."""

import sys

import jax
import numpy as np
import skglm
from sklearn.linear_model import lasso_path

import jaxsplit as js
from benchmarks.timing import duration, loosest, once, publish, race, times

TOLERANCES = [10.0**-k for k in range(2, 14)]


def correlated(m, n, tasks=(), seed=0):
    """Neighbouring columns have a correlation of 0.6."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, m))
    for column in range(1, n):
        A[column] = 0.6 * A[column - 1] + 0.8 * A[column]
    x = np.zeros((n, *tasks))
    x[rng.choice(n, 20, replace=False)] = rng.standard_normal((20, *tasks))
    return A.T, A.T @ x + rng.standard_normal((m, *tasks))


def row(name, peer, ours, theirs, objective):
    first = once(lambda: ours(1e-9))
    best = objective(np.asarray(ours(1e-9)))

    def accurate(x):
        return np.shape(values := objective(np.asarray(x))) == np.shape(best) and np.all(
            values <= best * (1 + 1e-6)
        )

    mine, other = race(
        {run: loosest([run], accurate, TOLERANCES) for run in (ours, theirs)}, 5, 2.0
    ).values()
    return [name, peer, duration(mine), duration(other), times(other / mine), duration(first)]


def path_row(m, n):
    A, b = correlated(m, n)
    weights = np.abs(b @ A).max() * np.geomspace(1, 0.01, 100)
    model = js.LeastSquares(A, b) + js.L1(1.0)

    def objective(X):
        return np.sum((X @ A.T - b) ** 2, 1) / 2 + weights[: len(X)] * np.abs(X).sum(1)

    def theirs(tol):
        if m > n:
            return lasso_path(A, b, alphas=weights / m, tol=tol, max_iter=100_000)[1].T
        return with_adelie(A, b, weights, tol)

    name, peer = f"lasso path, {m:,} × {n:,}", "scikit-learn" if m > n else "adelie"
    return row(name, peer, lambda tol: js.path(model, weights, tol=tol).x, theirs, objective)


def with_adelie(A, b, weights, tol, **options):
    import adelie

    quiet = {"intercept": False, "early_exit": False, "progress_bar": False}
    state = adelie.grpnet(
        A, adelie.glm.gaussian(b), lmda_path=weights / len(b), tol=tol, **quiet, **options
    )
    return state.betas.toarray()


def tasks_row():
    A, B = correlated(300, 5000, (20,))
    weight = 0.1 * np.linalg.norm(A.T @ B, axis=1).max()
    model = js.LeastSquares(A, B) + js.GroupL1(weight, axis=1)

    def theirs(tol):
        solver = skglm.solvers.MultiTaskBCD(tol=tol, fit_intercept=False)
        return solver.solve(
            A, B, skglm.datafits.QuadraticMultiTask(), skglm.penalties.L2_1(weight / 300)
        )[0]

    def objective(X):
        return np.sum((A @ X - B) ** 2) / 2 + weight * np.linalg.norm(X, axis=1).sum()

    return row(
        "multi-task lasso, 300 × 5,000, 20 tasks",
        "skglm",
        lambda tol: js.solve(model, tol=tol).x,
        theirs,
        objective,
    )


def groups_row():
    A, b = correlated(720, 3000)
    weight = 0.05 * np.linalg.norm((b @ A).reshape(-1, 5), axis=1).max()
    model = js.LeastSquares(A, b) + js.GroupL1(weight, groups=np.arange(3000) // 5)

    def theirs(tol):
        return with_adelie(
            A, b, np.array([weight]), tol, groups=np.arange(0, 3000, 5), penalty=np.ones(600)
        )[-1]

    def objective(x):
        return (
            np.sum((A @ x - b) ** 2) / 2 + weight * np.linalg.norm(x.reshape(-1, 5), axis=1).sum()
        )

    return row(
        "group lasso, 720 × 3,000",
        "adelie",
        lambda tol: js.solve(model, tol=tol).x,
        theirs,
        objective,
    )


def logistic_row(m, n):
    A, b = correlated(m, n)
    y = np.sign(b)
    weight = 0.01 * np.abs(y @ A).max() / 2
    model = js.Logistic(A, y) + js.L1(weight)

    def theirs(tol):
        solver = skglm.solvers.ProxNewton(tol=tol, fit_intercept=False)
        return solver.solve(A, y, skglm.datafits.Logistic(), skglm.penalties.L1(weight / m))[0]

    def objective(x):
        return np.logaddexp(0, -y * (A @ x)).sum() + weight * np.abs(x).sum()

    name = f"logistic lasso, {m:,} × {n:,}"
    return row(name, "skglm", lambda tol: js.solve(model, tol=tol).x, theirs, objective)


def growth_row(task, m, n):
    A, b = correlated(m, n)
    weights = np.abs(b @ A).max() * np.geomspace(1, 0.01, 100)

    def path(A):
        return js.path(js.LeastSquares(A, b) + js.L1(1.0), weights)

    def batch(A):
        return jax.vmap(lambda w: js.solve(js.LeastSquares(A, b) + js.L1(w)))(weights[:64])

    on_device = jax.numpy.asarray(A)
    program = jax.jit(path if task == "path" else batch).lower(on_device).compile()
    assert program(on_device).converged.all()
    seconds = race({0: lambda: program(on_device)}, 3, 2.0)[0]
    held = program.memory_analysis().temp_size_in_bytes / A.nbytes
    return [task, f"{m:,} × {n:,}", duration(seconds), f"{held:.2f}"]


GROWTH = [("path", 200, 10_000), ("path", 200, 100_000), ("path", 10_000, 300)]
GROWTH += [("batch", 720, 3000), ("batch", 720, 30_000)]

ROWS = {
    "wide": lambda: path_row(200, 20_000),
    "tall": lambda: path_row(10_000, 300),
    "tasks": tasks_row,
    "groups": groups_row,
    "tall logistic": lambda: logistic_row(10_000, 300),
    "wide logistic": lambda: logistic_row(500, 10_000),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    header = ["work", "against", "jaxsplit", "it", "speed-up", "first call"]
    publish("shapes", header, [ROWS[name]() for name in sys.argv[1:] or ROWS])
    if not sys.argv[1:]:
        header = ["work", "shape", "time", "working memory, in copies of A"]
        publish("growth", header, [growth_row(*case) for case in GROWTH])
