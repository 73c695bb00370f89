"""Models at real size, against a specialist for each.

Both sides run at their loosest tolerance whose objective is within 1e-4 of the best, and whose
constraints hold as closely. A peer runs on one thread if that is faster.
"""

import sys
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse

import jaxsplit as js
from benchmarks.timing import duration, loosest, publish, race, timed, times

ACCURACY = 1e-4
TOLERANCES = [10 ** (-k / 2) for k in range(1, 17)]


def recovery(noise):
    import spgl1

    rng = np.random.default_rng(0)
    A = rng.standard_normal((700, 2800)) / np.sqrt(700)
    error = noise * rng.standard_normal(700)
    b = A @ (rng.standard_normal(2800) * (rng.random(2800) < 0.03)) + error
    radius = np.linalg.norm(error)

    def objective(x):
        excess = np.linalg.norm(A @ x - b) - radius
        return np.abs(x).sum() if excess <= ACCURACY * np.linalg.norm(b) else np.inf

    def peer(tol):
        with mock.patch("numpy.isreal", lambda _: np.True_):  # its own call fails on NumPy 2.5
            return spgl1.spgl1(A, b, sigma=radius, opt_tol=tol, bp_tol=tol, iter_lim=5000)[0]

    constraint = js.L2Ball(radius) if noise else js.Equal()
    return js.L1(1.0) + constraint.of(A, b), objective, "spgl1", peer


def graphical_lasso():
    from sklearn.covariance import graphical_lasso
    from sklearn.datasets import make_sparse_spd_matrix

    precision = make_sparse_spd_matrix(300, alpha=0.98, random_state=0)
    samples = np.random.default_rng(0).multivariate_normal(
        np.zeros(300), np.linalg.inv(precision), 600
    )
    S, weights = np.corrcoef(samples.T), 0.1 * (1 - np.eye(300))

    def objective(X):
        values = np.linalg.eigvalsh(X)
        misfit = -np.log(values).sum() if values[0] > 0 else np.inf
        return misfit + np.sum(S * X + weights * np.abs(X))

    def peer(tol):
        """With looser inner solves than its default, its outer test is never met."""
        return graphical_lasso(S, 0.1, tol=tol, enet_tol=min(tol / 10, 1e-4))[1]

    return js.NegLogDet() + js.Linear(S) + js.L1(weights), objective, "scikit-learn", peer


def shrunk(matrix, threshold):
    U, s, Vt = np.linalg.svd(matrix, full_matrices=False)
    rank = np.sum(s > threshold)
    return U[:, :rank] * (s[:rank] - threshold) @ Vt[:rank]


def robust_pca():
    rng = np.random.default_rng(0)
    low = rng.standard_normal((3000, 8)) @ rng.standard_normal((8, 160))
    M = low + 0.01 * rng.standard_normal(low.shape)
    M += rng.uniform(-20, 20, low.shape) * (rng.random(low.shape) < 0.1)
    weight = 3000**-0.5

    def objective(X):
        return np.linalg.norm(X, "nuc") + weight * np.abs(M - X).sum()

    def peer(tol):
        """Algorithm 5 of Lin, Chen and Ma (2010), with their constants."""
        top = np.linalg.norm(M, 2)
        dual, rho, X = M / max(top, np.abs(M).max() / weight), 1.25 / top, np.zeros_like(M)
        for _ in range(200):
            v = M - X + dual / rho
            spikes = v - np.clip(v, -weight / rho, weight / rho)
            X = shrunk(M - spikes + dual / rho, 1 / rho)
            misfit = M - X - spikes
            dual, rho = dual + rho * misfit, min(1.5 * rho, 1.25e7 / top)
            if np.linalg.norm(misfit) <= tol * np.linalg.norm(M):
                break
        return X

    return js.Nuclear(1.0) + js.L1(weight).of(b=M), objective, "inexact ALM", peer


def completion():
    rng = np.random.default_rng(0)
    M = rng.standard_normal((700, 10)) @ rng.standard_normal((10, 500))
    seen = rng.random(M.shape) < 0.2
    M = seen * (M + 0.5 * rng.standard_normal(M.shape))

    def objective(X):
        return np.sum(seen * (X - M) ** 2) / 2 + 12 * np.linalg.norm(X, "nuc")

    def peer(tol):
        """Soft-impute (Mazumder et al., 2010) with restarted momentum."""
        X, ahead, count = np.zeros_like(M), np.zeros_like(M), 0
        for _ in range(500):
            new = shrunk(np.where(seen, M, ahead), 12)
            if np.linalg.norm(new - ahead) <= tol * np.linalg.norm(new):
                break
            count = 0 if np.vdot(ahead - new, new - X) > 0 else count + 1
            X, ahead = new, new + count / (count + 3) * (new - X)
        return new

    return js.SquaredDistance(M, seen) + js.Nuclear(12.0), objective, "soft-impute", peer


def support_vectors():
    from sklearn.feature_extraction.text import TfidfTransformer
    from sklearn.svm import LinearSVC

    rng = np.random.default_rng(0)
    words = np.int32(25_000 ** rng.random((10_000, 80)))  # as frequent as Zipf's law says
    places = np.repeat(np.arange(10_000, dtype=np.int32), 80), words.ravel()
    counts = scipy.sparse.coo_array((np.ones(words.size), places), (10_000, 25_000))
    X = TfidfTransformer().fit_transform(counts.tocsr())
    scores = X @ rng.standard_normal(25_000) + 0.3 * rng.standard_normal(10_000)
    y = np.where(scores > np.median(scores), 1.0, -1.0)
    margins = scipy.sparse.diags_array(y) @ X

    def objective(x):
        return np.maximum(1 - margins @ x, 0).sum() + x @ x / 2

    def peer(tol):
        fit = LinearSVC(loss="hinge", fit_intercept=False, tol=tol, max_iter=10**5, random_state=0)
        return fit.fit(X, y).coef_[0]

    return js.Hinge().of(margins) + js.SquaredDistance(0.0), objective, "`LinearSVC`", peer


def own_loss(name, share):
    """The weight is a `share` of the least that gives zero. Rows are in order of falling time."""
    from skglm import datafits, penalties, solvers

    rng = np.random.default_rng(0)
    A = rng.standard_normal((1000, 5000))
    means = np.exp(A[:, :20] @ rng.normal(0, 0.3, 20))
    y = rng.gamma(2, means / 2)
    A, y, events = A[np.argsort(-y)], -np.sort(-y), 1.0 * (rng.random(1000) < 0.7)

    def loss(z, xp=jnp):
        if name == "Gamma":
            return xp.sum(z + y * xp.exp(-z))
        return events @ (xp.log(xp.cumsum(xp.exp(z))) - z)

    fit, by_columns = js.Smooth(loss).of(A), np.asfortranarray(A)
    weight = share * float(js.max_weight(fit + js.L1(1.0)))
    target = y if name == "Gamma" else np.c_[y, events]

    def peer(tol):
        solver = solvers.ProxNewton(tol=tol * weight / 1000, fit_intercept=False, max_iter=100)
        datafit, penalty = getattr(datafits, name)(), penalties.L1(weight / 1000)
        return solver.solve(by_columns, target, datafit, penalty)[0]

    return fit + js.L1(weight), lambda x: loss(A @ x, np) + weight * np.abs(x).sum(), "skglm", peer


def generalised_variation():
    import skimage.data

    photo = skimage.data.camera().reshape(256, 2, 256, 2).mean((1, 3)) / 255
    noisy = jnp.float32(photo + np.random.default_rng(0).normal(0, 0.1, photo.shape))
    edges = js.FiniteDifference(photo.shape)

    def symmetrised(v):
        down, right = edges @ v[0], edges @ v[1]
        return jnp.stack([down[0], right[1], (down[1] + right[0]) / 2**0.5])

    def objective(x):
        u, v = np.float64(x["u"]), np.float64(x["v"])
        first, second = (np.linalg.norm(t, axis=0).sum() for t in (edges @ u - v, symmetrised(v)))
        return np.sum((u - noisy) ** 2) / 2 + 0.08 * first + 0.16 * second

    @jax.jit
    def loop(steps, tau=0.015):
        """Chambolle and Pock's steps. Of τ = 0.003, 0.01 and 0.03 the last two do best."""
        sigma, v = 1 / (12 * tau), jnp.zeros(edges.out_shape, noisy.dtype)

        def within(p, radius):
            return p * jnp.minimum(1, radius * jax.lax.rsqrt(sum(part**2 for part in p)))

        def step(_, old):
            u, v, p, q = old
            new_u = (u - tau * (edges.adjoint(p) - noisy)) / (1 + tau)
            new_v = v - tau * (jax.linear_transpose(symmetrised, v)(q)[0] - p)
            u, v = 2 * new_u - u, 2 * new_v - v
            p, q = p + sigma * (edges @ u - v), q + sigma * symmetrised(v)
            return new_u, new_v, within(p, 0.08), within(q, 0.16)

        u, v, *_ = jax.lax.fori_loop(0, steps, step, (noisy, v, v, symmetrised(v)))
        return {"u": u, "v": v}

    model = js.SquaredDistance(noisy).on("u") + js.GroupL1(0.08).of({"u": edges, "v": -1})
    model += js.GroupL1(0.16).of(js.MatrixFree(symmetrised, edges.out_shape)).on("v")
    return model, objective, "a tuned JAX loop", lambda tol: loop(round(100 * tol**-0.2))


MODELS = {
    "basis pursuit, 700 × 2,800": lambda: recovery(0),
    "the same with noise": lambda: recovery(0.01),
    "graphical lasso, 300 variables": graphical_lasso,
    "robust PCA, 3,000 × 160": robust_pca,
    "matrix completion, 700 × 500": completion,
    "SVM on sparse text, 10,000 × 25,000": support_vectors,
    "Gamma lasso, 1,000 × 5,000, weight 0.1": lambda: own_loss("Gamma", 0.1),
    "Gamma lasso, weight 0.02": lambda: own_loss("Gamma", 0.02),
    "Cox lasso, weight 0.3": lambda: own_loss("Cox", 0.3),
    "Cox lasso, weight 0.1": lambda: own_loss("Cox", 0.1),
    "generalised variation, 256 × 256, float32": generalised_variation,
}


def row(name):
    from threadpoolctl import ThreadpoolController

    model, objective, label, peer = MODELS[name]()
    threads = ThreadpoolController()  # of the libraries that are loaded, SciPy's LAPACK among them
    sol, first = timed(lambda: js.solve(model))
    best = objective(jax.device_get(sol.x))
    assert sol.converged and best <= objective(peer(1e-6)) + ACCURACY * abs(best)

    def accurate(x):
        return abs(objective(jax.device_get(x)) - best) <= ACCURACY * abs(best)

    def on_one_thread(tol):
        with threads.limit(limits=1):
            return peer(tol)

    solvers = {"ours": [lambda tol: js.solve(model, tol=tol).x], "peer": [peer, on_one_thread]}
    runs = {k: loosest(each, accurate, TOLERANCES, first=1e-3) for k, each in solvers.items()}
    ours, theirs = race(runs, repeats=3, budget=3.0).values()
    cells = [name, label, duration(ours), duration(theirs), times(theirs / ours), duration(first)]
    print(*cells, sol.steps, runs["ours"].args, sep="; ", flush=True)
    return cells


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # of the peers, at tolerances that they do not reach
    rows = [row(name) for name in MODELS if all(word in name for word in sys.argv[1:])]
    if not sys.argv[1:]:
        header = ["model", "against", "jaxsplit", "it", "speed-up", "first call, default `tol`"]
        publish("large_models", header, rows)
