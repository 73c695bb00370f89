"""The models of docs/gallery.md, and the same ones in CVXPY."""

import re
import types
from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.sparse

PAGE = Path(__file__).parent.parent / "docs" / "gallery.md"


def load(**data):
    """The page's variables, after running its models on its own data or on `data`."""
    first, *blocks = re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)
    names = {"__name__": "gallery"}
    exec(first, names)
    names |= data
    for block in blocks:
        if "models = " in block or "models |= " in block:
            exec(block.partition("\nsol = ")[0], names)
    return types.SimpleNamespace(**names)


def matrix_of(operator):
    units = np.eye(np.prod(operator.in_shape)).reshape(-1, *operator.in_shape)
    matrix = np.stack([np.ravel(operator @ unit) for unit in units], 1)
    return scipy.sparse.csr_array(np.where(np.abs(matrix) > 1e-14, matrix, 0))


def problem(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints))


def regressions(d):
    x = cp.Variable(d.n)
    r, l1 = d.A @ x - d.b, cp.norm1(x[:-1])
    fit = cp.sum_squares(r) / 2
    by_group = sum(w * cp.norm2(x[d.groups == g]) for g, w in enumerate(d.per_group) if w)
    correlations = (d.A.T @ d.A) @ x - d.b @ d.A
    return {
        "Huber lasso": lambda: problem(cp.sum(cp.huber(r, 10)) / 2 + 300 * l1),
        "quantile regression": lambda: problem(cp.sum(cp.maximum(0.1 * r, -0.9 * r)) + 10 * l1),
        "square-root lasso": lambda: problem(cp.norm2(r) + 3 * l1),
        "SLOPE": lambda: problem(fit + cp.dotsort(cp.abs(x), np.linspace(3e3, 300, d.n))),
        "group lasso": lambda: problem(fit + 3e3 * by_group),
        "sparse-group lasso": lambda: problem(fit + 1e3 * by_group + 3e3 * l1),
        "fused lasso": lambda: problem(fit + 1e3 * l1 + 3e3 * cp.norm1(cp.diff(x[:-1]))),
        "zero-sum lasso": lambda: problem(fit + 3e3 * l1, cp.sum(x[:-1]) == 0),
        "Dantzig selector": lambda: problem(l1, cp.abs(correlations) <= 3e3),
        "Poisson lasso": lambda: problem(cp.sum(cp.exp(d.A @ x)) - d.counts @ d.A @ x + 100 * l1),
    }


def own_losses(d):
    x, at_risk = cp.Variable(d.n), cp.Variable(len(d.b))  # the logarithm of the running sum
    z, l1, risks = d.A @ x, cp.norm1(x[:-1]), d.A[d.order, :-1] @ x[:-1]
    sums = cp.exp(at_risk[:-1] - at_risk[1:]) + cp.exp(risks[1:] - at_risk[1:]) <= 1
    cox, exposed = d.events @ (at_risk[d.tied] - risks), z + np.log(d.exposure)
    return {
        "Cox lasso": lambda: problem(cox + 50 * l1, sums, at_risk[0] == risks[0]),
        "Gamma lasso": lambda: problem(cp.sum(z + cp.exp(np.log(d.b) - z)) + l1),
        "Poisson lasso with exposure": lambda: problem(
            cp.sum(cp.exp(exposed)) - d.counts @ exposed + 100 * l1
        ),
    }


def classifiers(d):
    x, X = cp.Variable(d.W.shape[1]), cp.Variable((d.W.shape[1], d.labels.max() + 1))
    scores, chosen = d.W @ X, np.eye(X.shape[1])[d.labels]
    entropy = cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.sum(cp.multiply(chosen, scores))
    hinge = cp.sum(cp.pos(1 - d.margins @ x))
    return {
        "multinomial lasso": lambda: problem(entropy + 2 * cp.sum(cp.abs(X[:-1]))),
        "support vector machine": lambda: problem(hinge + cp.sum_squares(x[:-1]) / 2),
    }


def signals(d):
    x, c = cp.Variable(len(d.signal)), cp.Variable(d.atoms.shape[1])
    fit = cp.sum_squares(x - d.signal) / 2
    return {
        "trend filter, order 1": lambda: problem(fit + 100 * cp.norm1(cp.diff(x))),
        "trend filter, order 2": lambda: problem(fit + 1e3 * cp.norm1(cp.diff(x, 2))),
        "trend filter, order 3": lambda: problem(fit + 1e4 * cp.norm1(cp.diff(x, 3))),
        "isotonic regression": lambda: problem(fit, cp.diff(x) >= 0),
        "basis pursuit denoising": lambda: problem(
            cp.norm1(c), cp.norm2(d.atoms @ c - d.mixture) <= 3
        ),
    }


def matrices(d):
    P, M = cp.Variable(d.S.shape, symmetric=True), cp.Variable(d.table.shape)
    x, plan = cp.Variable(len(d.S)), cp.Variable(d.cost.shape)
    # Clarabel fails on a raw covariance, so it gets the same problem in standard units.
    units = np.sqrt(np.outer(np.diag(d.S), np.diag(d.S)))
    sparsity = 0.1 * cp.sum(cp.multiply(d.off_diagonal / units, cp.abs(P)))
    likelihood = np.log(np.diag(d.S)).sum() - cp.log_det(P) + cp.trace(d.S / units @ P)
    misfit = cp.sum_squares(cp.multiply(d.seen, M - d.table)) / 2
    risk = cp.quad_form(x, cp.psd_wrap(d.S)) / 2 - np.sqrt(np.diag(d.S)) @ x
    flows = cp.sum(plan, 1) == d.sources, cp.sum(plan, 0) == d.sinks, plan >= 0
    return {
        "graphical lasso": lambda: problem(likelihood + sparsity),
        "matrix completion": lambda: problem(misfit + 2 * cp.normNuc(M)),
        "robust PCA": lambda: problem(cp.normNuc(M) + 0.35 * cp.sum(cp.abs(M - d.table))),
        "nearest correlation matrix": lambda: problem(
            cp.sum_squares(P - d.guess) / 2, P >> 0, cp.diag(P) == 1
        ),
        "portfolio": lambda: problem(risk, x >= 0, cp.sum(x) == 1),
        "optimal transport": lambda: problem(cp.sum(cp.multiply(d.cost, plan)), *flows),
    }


def images(d):
    x, z = cp.Variable(d.image.size), cp.Variable((d.image.size, 2))

    def tv():
        return sum_of_norms(matrix_of(d.edges) @ x, 2)

    def poisson():
        t = matrix_of(d.blur) @ x
        return problem(cp.sum(t) - d.photons.ravel() @ cp.log(t) + 0.02 * tv(), x >= 0)

    def deblur():
        return problem(cp.sum_squares(matrix_of(d.cropped) @ x - np.ravel(d.blurred)) / 2 + tv())

    def mri():
        """In real and imaginary parts, which CVXPY builds far faster than complex moduli."""
        C, scan = matrix_of(d.coils), np.ravel(d.scan)
        real, imaginary = C.real @ z[:, 0] - C.imag @ z[:, 1], C.imag @ z[:, 0] + C.real @ z[:, 1]
        fit = (cp.sum_squares(real - scan.real) + cp.sum_squares(imaginary - scan.imag)) / 2
        return problem(fit + 3 * cp.sum(cp.norm(matrix_of(d.haar) @ z, 2, axis=1)))

    return {
        "Poisson deconvolution": poisson,
        "zero-boundary deblurring": deblur,
        "multi-coil MRI": mri,
    }


def sum_of_norms(rows, length):
    return cp.sum(cp.norm(cp.reshape(rows, (length, rows.size // length), order="C"), 2, axis=0))


def with_blocks(d):
    L, S, pixels = cp.Variable(d.table.shape), cp.Variable(d.table.shape), d.image.ravel()
    u, t, v = cp.Variable(pixels.size), cp.Variable(pixels.size), cp.Variable(2 * pixels.size)

    def generalised_variation():
        first, second = matrix_of(d.edges) @ u - v, matrix_of(d.bends) @ v
        penalty = 10 * (sum_of_norms(first, 2) + sum_of_norms(second, 3))
        return problem(cp.sum_squares(u - pixels) / 2 + penalty)

    def cartoon():
        penalty = 12 * cp.norm1(matrix_of(d.cosines) @ t) + 6 * sum_of_norms(
            matrix_of(d.edges) @ u, 2
        )
        return problem(cp.sum_squares(u + t - pixels) / 2 + penalty)

    def coding():
        atoms = scipy.sparse.hstack(list(map(matrix_of, d.synthesis.values())))
        x = cp.Variable(atoms.shape[1])
        return problem(cp.sum_squares(atoms @ x - pixels) / 2 + 10 * cp.norm1(x))

    return {
        "low rank plus sparse": lambda: problem(
            cp.normNuc(L) + cp.sum_squares(L + S - d.table) / 2 + 0.35 * cp.sum(cp.abs(S))
        ),
        "total generalised variation": generalised_variation,
        "cartoon plus texture": cartoon,
        "convolutional sparse coding": coding,
    }


def in_cvxpy(d):
    """For each convex model, what builds it at weight 1."""
    families = regressions, own_losses, classifiers, signals, matrices, images, with_blocks
    return {name: twin for family in families for name, twin in family(d).items()}
