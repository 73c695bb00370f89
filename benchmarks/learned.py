"""Unrolled solvers beside the loops that a JAX user would write, and gradients on images."""

import functools
import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import skimage.data

import jaxsplit as js
from benchmarks.timing import duration, in_fresh_process, once, publish, race, times

BELL = np.exp(-(np.arange(-4, 5, dtype="f4") ** 2) / 4.5)
KERNEL = np.outer(BELL, BELL) / BELL.sum() ** 2
SHIFTS = [(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1)]


def soft(v, threshold):
    return jnp.sign(v) * jnp.maximum(jnp.abs(v) - threshold, 0)


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def admm_layers(solve, prox, params, like):
    def layer(carry, p):
        z, u = carry
        x = solve(z - u / p["rho"], p["rho"])
        z = prox(x + u / p["rho"], 1 / p["rho"], p)
        return (z, u + p["rho"] * (x - z)), None

    return jax.lax.scan(layer, (jnp.zeros_like(like),) * 2, params)[0][0]


def training_step(restore):
    def loss(params, shared, data, truth):
        return jnp.mean((jax.vmap(restore, (None, None, 0))(params, shared, data) - truth) ** 2)

    return jax.grad(loss)


def signals():
    A, truth = normal(250, 500) / 16, normal(128, 500, seed=1) * (normal(128, 500, seed=2) > 1.3)
    params = {"rho": np.linspace(0.3, 1, 12, dtype="f4"), "weight": np.full(12, 0.05, "f4")}

    def ours(params, A, b):
        def layer(p):
            return js.LeastSquares(A, b) + js.L1(p["weight"])

        return js.unroll(layer, lambda p: js.ADMM(p["rho"]), 12, per_step=params).x

    def loop(params, A, b):
        values, vectors = jnp.linalg.eigh(A @ A.T)
        rows, target = vectors.T @ A, b @ vectors

        def solve(v, rho):
            return v + ((target - rows @ v) / (values + rho)) @ rows

        return admm_layers(solve, lambda v, t, p: soft(v, t * p["weight"]), params, A[0])

    return training_step(ours), training_step(loop), (params, A, truth @ A.T, truth)


def images():
    truth = (skimage.data.camera() / np.float32(255)).reshape(8, 64, 8, 64)[:, :, 3]
    params = {"rho": np.full(8, 0.05, "f4"), "in": normal(8, 9, 8) / 3, "out": normal(8, 8) / 50}

    def denoise(v, step, p):
        patches = jnp.stack([jnp.roll(v, shift, (0, 1)) for shift in SHIFTS], -1)
        return v - jnp.tanh(patches @ p["in"]) @ p["out"]

    def ours(params, kernel, b):
        def layer(p):
            return js.LeastSquares(js.Convolution(kernel, b.shape), b) + js.Denoiser(denoise, p)

        return js.unroll(layer, lambda p: js.ADMM(p["rho"]), 8, per_step=params).x

    def loop(params, kernel, b):
        padded = jnp.zeros_like(b).at[:9, :9].set(kernel)
        gain = jnp.fft.rfft2(padded)
        target = gain.conj() * jnp.fft.rfft2(b)

        def solve(v, rho):
            return jnp.fft.irfft2((target + rho * jnp.fft.rfft2(v)) / (abs(gain) ** 2 + rho))

        return admm_layers(solve, denoise, params, b)

    blurred = jax.vmap(js.Convolution(KERNEL, (64, 64)))(truth)
    return training_step(ours), training_step(loop), (params, KERNEL, blurred, truth)


def sweep():
    A, steps = normal(250, 500) / 16, 200
    b = A @ (normal(500, seed=1) * (normal(500, seed=2) > 1.3))

    def ours(weight, A, b):
        return js.unroll(js.LeastSquares(A, b) + js.L1(weight), js.GuardedADMM(1.0), steps).x

    def loop(weight, A, b):
        inverse = jnp.linalg.inv(A @ A.T + jnp.eye(len(A)))

        def step(carry, _):
            z_old, u_old, z_ahead, u_ahead, alpha, limit = carry
            v = z_ahead - u_ahead
            x = v + (inverse @ (b - A @ v)) @ A
            z = soft(x + u_ahead, weight)
            u = u_ahead + x - z
            following = (1 + jnp.sqrt(1 + 4 * alpha**2)) / 2
            ahead = [
                new + (alpha - 1) / following * (new - old) for new, old in [(z, z_old), (u, u_old)]
            ]
            gamma = jnp.sum((ahead[0] - z_ahead) ** 2) + jnp.sum((ahead[1] - u_ahead) ** 2)
            rest = jax.lax.cond(
                gamma < 0.95 * limit, lambda: (*ahead, following), lambda: (z, u, 1.0)
            )
            return (z, u, *rest, jnp.where(limit < 0, gamma, 0.95 * limit)), None

        return jax.lax.scan(step, (*[jnp.zeros_like(A[0])] * 4, 1.0, -1.0), length=steps)[0][0]

    weights = np.geomspace(0.5, 0.02, 64, dtype="f4")
    return *(jax.vmap(fn, (0, None, None)) for fn in (ours, loop)), (weights, A, b)


TASKS = {
    "12-layer ADMM-Net, 128 signals of 500": signals,
    "8-layer deblurring net, 8 images of 64²": images,
    "64 weights, 200 steps of `GuardedADMM`": sweep,
}


def first_call(task, index):
    *functions, args = TASKS[task]()
    return once(lambda: jax.jit(functions[int(index)])(*args))


def unrolled_row(task):
    *functions, args = TASKS[task]()
    args = jax.device_put(args)
    runs = {index: functools.partial(jax.jit(fn), *args) for index, fn in enumerate(functions)}
    for ours, theirs in zip(*(jax.tree.leaves(run()) for run in runs.values()), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-3 * np.abs(theirs).max())
    seconds = race(runs)
    first = [duration(in_fresh_process(__spec__.name, task, index)) for index in runs]
    return [task, duration(seconds[0]), times(seconds[1] / seconds[0]), *first]


def image_models(truth):
    noise, shape = normal(*truth.shape), truth.shape
    blur, differences = js.Convolution(KERNEL, shape), js.FiniteDifference(shape)
    cosines = scipy.fft.dct(np.eye(3, dtype="f4"), norm="ortho", axis=0)

    def responses(x):
        patches = jnp.stack([jnp.roll(x, shift, (0, 1)) for shift in SHIFTS])
        return jnp.tensordot(np.kron(cosines, cosines)[1:], patches, 1)

    noisy = js.SquaredDistance(truth + 0.1 * noise)
    blurred = js.LeastSquares(blur, blur(truth) + 0.01 * noise)
    return {
        "TV denoising": (noisy, js.GroupL1(0.15).of(differences)),
        "anisotropic TV": (noisy, js.L1(0.1).of(differences)),
        "TV deblurring": (blurred, js.GroupL1(0.002).of(differences)),
        "eight filters": (noisy, js.L1(0.03).of(js.MatrixFree(responses, shape))),
    }


def implicit_cell(truth, fit, prior):
    """The cost in solves of the error's gradient in the weight, which a difference confirms."""

    def error(weight, fit):
        return jnp.sum((js.solve(fit + prior.with_weight(weight)).x - truth) ** 2)

    weight, forward, both = prior.h.weight, jax.jit(error), jax.jit(jax.grad(error))
    above, below = (forward(weight * factor, fit) for factor in (1.02, 0.98))
    np.testing.assert_allclose(both(weight, fit), (above - below) / (0.04 * weight), rtol=0.03)
    seconds = race({fn: lambda fn=fn: fn(weight, fit) for fn in (forward, both)}, 3, budget=1)
    return f"{seconds[both] / seconds[forward]:.1f} of {duration(seconds[forward])}"


def main():
    header = ["task", "jaxsplit", "on the loop", "first call", "the loop's"]
    publish("learned", header, [unrolled_row(task) for task in TASKS])
    rows, camera = {}, skimage.data.camera() / np.float32(255)
    for stride in (4, 2, 1):
        truth = camera[::stride, ::stride]
        for name, model in image_models(truth).items():
            rows.setdefault(name, [name]).append(implicit_cell(truth, *model))
            print(*rows[name], flush=True)
    publish("image_gradients", ["solves for a gradient", "128²", "256²", "512²"], rows.values())


if __name__ == "__main__":
    print(json.dumps(first_call(*sys.argv[1:]))) if sys.argv[1:] else main()
