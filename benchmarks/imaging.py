"""512 × 512 isotropic TV deblurring in float32, against the scico in $SCICO_PYTHON."""

import functools
import itertools
import json
import os
import subprocess
import tempfile
import time

import jax
import numpy as np
import skimage.data

import jaxsplit as js
from benchmarks.timing import duration, once, publish, times
from benchmarks.tv_problem import WEIGHT, blur, objective

SETTINGS = list(itertools.product((0.04, 0.06, 0.08, 0.12, 0.16), (1.5, 1.8)))  # rho, relaxation


@jax.jit
def deblur(kernel, blurred, method, steps):
    f = js.LeastSquares(js.Convolution(kernel, blurred.shape), blurred)
    problem = js.Composite(f, js.GroupL1(WEIGHT), js.FiniteDifference(blurred.shape, periodic=True))
    return js.solve(problem, method, start=blurred, tol=0.0, max_steps=steps).x


def compare(kernel, blurred, scico):
    def ours(method, steps):
        return deblur(kernel, blurred, method, steps)

    target = (1 + 1e-4) * objective(kernel, blurred, ours(js.ADMM(0.2, 1.8), 3000))

    def our_steps(method):
        counts = range(10, 1000, 5)
        return next(n for n in counts if objective(kernel, blurred, ours(method, n)) <= target)

    steps, best = min((scico(*setting, 400, target, 0)[1], setting) for setting in SETTINGS)
    tuned = js.ADMM(*best)
    cases = {
        "one step, of 200": (tuned, 200, 200, 200),
        "the objective, both with scico's best settings": (tuned, our_steps(tuned), steps, 1),
        "the objective, jaxsplit with no settings": (None, our_steps(None), steps, 1),
    }
    rows = []
    for name, (method, mine, theirs, per) in cases.items():
        samples = []
        for _ in range(7):
            time.sleep(0.1)
            own = once(functools.partial(ours, method, mine))
            samples.append([own, *(scico(*best, theirs, 0, by_solve)[0] for by_solve in (1, 0))])
        own, *peers = np.median(samples, axis=0) / per
        against = [f"{duration(seconds)}, {times(seconds / own)}" for seconds in peers]
        rows.append([name, f"{mine} and {theirs}", duration(own), *against])
    print("scico's best rho and relaxation:", best)
    publish("imaging", ["time for", "steps", "jaxsplit", "scico `solve()`", "scico `step()`"], rows)


def main(python):
    image, kernel = skimage.data.camera() / 255, np.ones((5, 5), np.float32) / 25
    noise = 0.01 * np.random.default_rng(0).standard_normal(image.shape)
    blurred = (blur(kernel, image) + noise).astype(np.float32)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/tv.npz", kernel=kernel, blurred=blurred)
        command = [python, "-m", "benchmarks.scico_peer", f"{folder}/tv.npz"]
        with subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        ) as peer:

            def scico(*request):
                print(*request, file=peer.stdin, flush=True)
                return json.loads(peer.stdout.readline())

            compare(kernel, blurred, scico)


if __name__ == "__main__":
    if "SCICO_PYTHON" in os.environ:
        main(os.environ["SCICO_PYTHON"])
    else:
        print("imaging skipped: set SCICO_PYTHON, as docs/benchmarks.md describes")
