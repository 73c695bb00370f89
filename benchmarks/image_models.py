"""Five total-variation models in float32, against a Chambolle–Pock loop with tuned steps.

Each side runs to an objective within 1e-4 of the optimum. The loop is given the best balance of a
search, the number of steps, and a start from the data.
"""

import functools
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
import skimage.data

import jaxsplit as js
from benchmarks.timing import duration, loosest, publish, race, timed, times

SIDE, ACCURACY, MOST_STEPS = 256, 1e-4, 600
TOLERANCES = [10 ** (-k / 4) for k in range(4, 21)]
BELL = np.exp(-(np.arange(-4, 5) ** 2) / 4.5)
KERNEL = np.float32(np.outer(BELL, BELL) / BELL.sum() ** 2)


class Case(NamedTuple):
    """min primal(x) + data(A(x)) + weight·TV(x), with ‖A‖ ≤ 1. Its maps take NumPy or JAX first."""

    model: js.Function
    start: np.ndarray
    weight: float
    misfit: Callable  # in NumPy
    prox: Callable = lambda xp, v, tau: v
    A: Callable | None = None
    adjoint: Callable | None = None
    dual_prox: Callable | None = None


def gradient(xp, x):
    return xp.stack([xp.diff(x, axis=0, append=x[-1:]), xp.diff(x, axis=1, append=x[:, -1:])])


def divergence(xp, p):
    return xp.diff(p[0], axis=0, prepend=0) + xp.diff(p[1], axis=1, prepend=0)


def blur(room):
    spectrum = np.fft.rfft2(np.roll(np.pad(KERNEL, (0, room - 9)), (-4, -4), (0, 1)))

    def apply(xp, x):
        return xp.fft.irfft2(spectrum * xp.fft.rfft2(x, (room, room)))[:SIDE, :SIDE]

    return apply


def cases():
    rng, shape = np.random.default_rng(0), (SIDE, SIDE)
    photo = skimage.data.camera().reshape(SIDE, 512 // SIDE, SIDE, -1).mean((1, 3)) / 255

    def noisy(clean, level):
        return np.float32(clean + level * rng.standard_normal(clean.shape))

    def edges(weight):
        return js.GroupL1(weight).of(js.FiniteDifference(shape))

    def denoising(y, seen, weight):
        return Case(
            js.SquaredDistance(y, seen) + edges(weight),
            np.float32(np.where(seen, y, y.mean())),
            weight,
            lambda x: np.sum(seen * (x - y) ** 2) / 2,
            lambda xp, v, tau: (v + tau * seen * y) / (1 + tau * seen),
        )

    def fit(A, b):
        return {
            "misfit": lambda x: np.sum(np.abs(A(np, x) - b) ** 2) / 2,
            "dual_prox": lambda xp, v, sigma: (v - sigma * b) / (1 + sigma),
            "A": A,
        }

    yield "denoising", denoising(noisy(photo, 0.1), 1.0, 0.1)
    yield "inpainting", denoising(noisy(photo, 0.02), np.float32(rng.random(shape) < 0.3), 0.02)

    A = blur(SIDE + 14)
    b, ours = noisy(A(np, photo), 0.01), js.Convolution(KERNEL, shape, True, "zero")
    model = js.LeastSquares(ours, b) + edges(0.002) + js.Box(0, 1)
    boxed = {"prox": lambda xp, v, tau: xp.clip(v, 0, 1), "adjoint": A}
    yield "deblurring in a box", Case(model, b, 0.002, **boxed, **fit(A, b))

    B = blur(SIDE)
    counts = np.float32(rng.poisson(100 * B(np, photo)))
    model = js.KL(counts).of(js.Convolution(KERNEL, shape, True)) + js.Box(0, np.inf) + edges(0.03)

    def kl_conjugate(xp, v, sigma):
        return (1 + v - xp.sqrt((v - 1) ** 2 + 4 * sigma * counts)) / 2

    parts = lambda xp, v, tau: xp.maximum(v, 0), B, B, kl_conjugate
    yield (
        "Poisson deconvolution",
        Case(model, counts, 0.03, lambda x: scipy.special.kl_div(counts, B(np, x)).sum(), *parts),
    )

    plane = np.add.outer(1j * np.linspace(-1, 1, SIDE), np.linspace(-1, 1, SIDE))
    maps = 1 / (plane - 1.8 * np.exp(0.25j * np.pi * np.arange(8))[:, None, None])
    maps = np.complex64(maps / np.linalg.norm(maps, axis=0))
    lines = (rng.random(SIDE) < 0.22) | (np.abs(np.fft.fftfreq(SIDE)) < 0.04)

    def coils(xp, x):
        return lines * xp.fft.fft2(maps * x, norm="ortho")

    def combined(xp, y):
        return xp.sum(maps.conj() * xp.fft.ifft2(lines * y, norm="ortho"), 0)

    scan = np.complex64(coils(np, photo) + lines * (rng.normal(0, 0.01, (8, *shape, 2)) @ [1, 1j]))
    model = js.LeastSquares(js.CoilFourier(maps, np.broadcast_to(lines, shape)), scan) + edges(5e-3)
    yield "8-coil MRI", Case(model, combined(np, scan), 5e-3, adjoint=combined, **fit(coils, scan))


def chambolle_pock(case):
    """Over-relaxed, with each block scaled to norm 1."""

    def step(balance, state):
        x, p, q = state
        tau, sigma = (each / (2 if case.A else 1) ** 0.5 for each in (balance, 1 / balance))
        slope = (case.adjoint(jnp, q) if case.A else 0) - divergence(jnp, p)
        new_x = case.prox(jnp, x - tau * slope, tau)
        ahead = 2 * new_x - x
        v = p + sigma / 8 * gradient(jnp, ahead)
        squares = (v[0] * v[0].conj() + v[1] * v[1].conj()).real
        new_p = v * jnp.minimum(1, case.weight * jax.lax.rsqrt(squares))
        new_q = case.dual_prox(jnp, q + sigma * case.A(jnp, ahead), sigma) if case.A else q
        return jax.tree.map(lambda a, b: a + 1.8 * (b - a), state, (new_x, new_p, new_q))

    @jax.jit
    def run(state, balance, steps):
        return jax.lax.fori_loop(0, steps, lambda _, state: step(balance, state), state)

    x = jnp.asarray(case.start)
    return run, (x, jnp.zeros_like(gradient(jnp, x)), 0 * case.A(jnp, x) if case.A else 0 * x[0])


def in_pyproximal(case, balance, steps):
    """Its solver on the same maps, in NumPy and without over-relaxation, which it lacks."""
    import pylops
    import pyproximal

    x, size = case.start, case.start.size
    like = case.A(np, x) if case.A else np.zeros(0, x.dtype)

    def forward(v):
        v = v.reshape(x.shape)
        return np.r_[gradient(np, v).ravel() / 8**0.5, case.A(np, v).ravel() if case.A else like]

    def backward(w):
        p, q = w[: 2 * size].reshape(2, *x.shape), w[2 * size :].reshape(like.shape)
        return np.ravel((case.adjoint(np, q) if case.A else 0) - divergence(np, p) / 8**0.5)

    class Primal(pyproximal.ProxOperator):
        def __call__(self, v):
            return 0.0

        def prox(self, v, tau):
            return case.prox(np, v.reshape(x.shape), tau).ravel()

    class Dual(Primal):
        def proxdual(self, w, sigma):
            p, q = w[: 2 * size].reshape(2, -1), w[2 * size :].reshape(like.shape)
            p = p / np.maximum(1, np.linalg.norm(p, axis=0) / (8**0.5 * case.weight))
            return np.r_[p.ravel(), np.ravel(case.dual_prox(np, q, sigma) if case.A else q)]

    K = pylops.FunctionOperator(forward, backward, 2 * size + like.size, size, dtype=x.dtype)
    tau, mu = (np.float32(each / (2 if case.A else 1) ** 0.5) for each in (balance, 1 / balance))
    solve = pyproximal.optimization.primaldual.PrimalDual
    return functools.partial(solve, Primal(), Dual(), K, x.ravel(), tau, mu, niter=steps)


def row(name, case):
    def objective(x):
        x = np.asarray(x).reshape(SIDE, SIDE) * np.float64(1)
        return case.misfit(x) + case.weight * np.linalg.norm(gradient(np, x), axis=0).sum()

    best, first = timed(lambda: js.solve(case.model))
    assert best.converged
    target, (run, start) = (1 + ACCURACY) * objective(best.x), chambolle_pock(case)

    def steps_at(balance, most):
        state = start
        for steps in range(10, most + 1, 10):
            state = run(state, balance, 10)
            if objective(case.prox(np, np.asarray(state[0]), 0)) <= target:
                return steps
        return most + 1

    steps, balance = MOST_STEPS, None
    for each in np.abs(case.start).max() * 2.0 ** np.array([1, 2, 0, 3, -1, 4, -2, -3, -4, -5, -6]):
        steps, balance = min((steps, balance or each), (steps_at(float(each), steps), each))
    ours = loosest(
        [lambda tol: js.solve(case.model, tol=tol)],
        lambda sol: objective(sol.x) <= target,
        TOLERANCES,
        first=1e-3,
    )
    runs = {"ours": ours, "loop": lambda: run(start, float(balance), steps)}
    runs |= {
        "PyProximal": in_pyproximal(case, balance, steps),
        "default": lambda: js.solve(case.model),
    }
    mine, loop, theirs, default = race(runs, repeats=5, budget=1.5).values()
    counts, leads = f"{ours().steps} and {steps}", (times(t / mine) for t in (loop, theirs))
    cells = [name, f"{ours.args[0]:.0e}", counts, duration(mine), *leads]
    print(*(cells := [*cells, duration(default), duration(first)]), sep="; ", flush=True)
    return cells


def growth_row(shape):
    y = jnp.asarray(np.random.default_rng(0).random(shape, np.float32))

    def denoise(y, steps):
        model = js.SquaredDistance(y) + js.GroupL1(0.1).of(js.FiniteDifference(shape))
        return js.solve(model, tol=0.0, max_steps=steps).x

    program = jax.jit(denoise).lower(y, 0).compile()
    seconds = race({0: lambda: program(y, 100)}, 3, 2.0)[0] / 100
    held = program.memory_analysis().temp_size_in_bytes / y.nbytes
    return [" × ".join(map(str, shape)), f"{1e9 * seconds / y.size:.1f} ns", f"{held:.0f}"]


if __name__ == "__main__":
    rows = [row(*each) for each in cases() if all(word in each[0] for word in sys.argv[1:])]
    if not sys.argv[1:]:
        header = ["model", "our `tol`", "steps, ours and the loop's", "jaxsplit", "on the loop"]
        header += ["on PyProximal", "at the default `tol`", "its first call"]
        publish("image_models", header, rows)
        header = ["shape", "a step, for each pixel", "working memory, in images"]
        shapes = (256, 256), (1024, 1024), (128, 128, 128)
        publish("image_growth", header, [growth_row(shape) for shape in shapes])
