"""For whoever has a GPU or TPU: is every method right there, and how fast are large solves?

python -m benchmarks.accelerator [shrink]     `shrink` divides the large cases' sides
"""

import functools
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import skimage.data

import jaxsplit as js
from benchmarks import quick
from benchmarks.learned import normal, soft
from benchmarks.timing import duration, race, show, timed, times

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from roster import ROSTER, B  # noqa: E402

AGREEMENT = 2e-3, 2e-2  # in float32, of an answer and of a gradient, relative to the largest entry


def distance(found, expected):
    return float(np.abs(np.asarray(found) - np.asarray(expected)).max() / np.abs(expected).max())


def method_row(name):
    method, make = ROSTER[name]

    def loss(b):
        solution = js.solve(make(0.1, b), method)
        return jnp.sum(jnp.sin(solution.x)), solution

    def on(device):
        with jax.default_device(device):
            gradient, solution = jax.jit(jax.grad(loss, has_aux=True))(B.astype("f4"))
        return solution, gradient

    (ours, slope), (reference, expected) = on(jax.devices()[0]), on(jax.devices("cpu")[0])
    errors = distance(ours.x, reference.x), distance(slope, expected)
    is_right = ours.converged and all(np.less(errors, AGREEMENT))
    return [name, *(f"{error:.0e}" for error in errors), "ok" if is_right else "WRONG"]


def fista(A, b, prox, steps):
    """With restarts. The norm of a Gaussian matrix is known in advance."""
    step = 1 / (1.02 * (1 + (A.shape[1] / A.shape[0]) ** 0.5) ** 2)

    def advance(_, carry):
        x, ahead, t = carry
        new = prox(ahead - step * ((A @ ahead - b) @ A), step)
        t = jnp.where(jnp.vdot(ahead - new, new - x) > 0, 1.0, t)
        following = (1 + jnp.sqrt(1 + 4 * t**2)) / 2
        return new, new + (t - 1) / following * (new - x), following

    return jax.lax.fori_loop(0, steps, advance, (jnp.zeros_like(A[0]),) * 2 + (1.0,))[0]


def recovery_data(rows, columns):
    A = normal(rows, columns) / np.float32(rows**0.5)
    return A, A[:, : rows // 9] @ normal(rows // 9, seed=1) + normal(rows, seed=2) / 100


def log_sum(shrink):
    def model(A, b):
        return js.LeastSquares(A, b) + js.LogSum(5e-4, 0.1)

    def prox(v, step):
        root = jnp.sqrt(jnp.maximum((abs(v) + 0.1) ** 2 - 4 * step * 5e-4, 0))
        return jnp.sign(v) * jnp.maximum((abs(v) - 0.1 + root) / 2, 0)

    def objective(x, A, b):
        return model(A, b)(x)

    data = recovery_data(7200 // shrink, 25600 // shrink)
    return (
        lambda *data: js.solve(model(*data)),
        lambda n, A, b: fista(A, b, prox, n),
        objective,
        data,
    )


def sweep(shrink):
    weights = np.geomspace(0.3, 3e-3, 1024 // shrink, dtype="f4")

    def ours(A, b):
        return jax.vmap(lambda w: js.solve(js.LeastSquares(A, b) + js.L1(w)))(weights)

    def loop(steps, A, b):
        return jax.vmap(lambda w: fista(A, b, lambda v, t: soft(v, t * w), steps))(weights)

    def objective(xs, A, b):
        return jnp.sum((xs @ A.T - b) ** 2, 1) / 2 + weights * jnp.sum(abs(xs), 1)

    return ours, loop, objective, recovery_data(720, 2560)


def image(shrink):
    side = 2048 // shrink
    truth = jax.image.resize(skimage.data.camera() / np.float32(255), (side, side), "linear")
    D = js.FiniteDifference((side, side))

    def model(y):
        return js.SquaredDistance(y) + js.GroupL1(0.1).of(D)

    def loop(steps, y):
        """Chambolle and Pock's accelerated method."""

        def advance(_, carry):
            x, ahead, u, tau = carry
            u = u + D(ahead) / (8 * tau)
            u = u / jnp.maximum(jnp.sqrt(u[0] ** 2 + u[1] ** 2) / 0.1, 1)
            new, theta = (x - tau * (D.adjoint(u) - y)) / (1 + tau), (1 + 0.7 * tau) ** -0.5
            return new, new + theta * (new - x), u, theta * tau

        return jax.lax.fori_loop(0, steps, advance, (y, y, 0 * D(y), 0.25))[0]

    noisy = truth + normal(side, side) / 10
    return lambda y: js.solve(model(y)), loop, lambda x, y: model(y)(x), (noisy,)


def loop_row(name, case):
    """The loop gets about the fewest steps that come within 1e-5 of our objective."""
    ours, loop, objective, data = case
    ours, loop, objective, data = *map(jax.jit, (ours, loop, objective)), jax.device_put(data)
    solution, first = timed(lambda: ours(*data))
    assert solution.converged.all()
    goal, runs = objective(solution.x, *data) * (1 + 1e-5), {"ours": lambda: ours(*data)}
    for steps in np.geomspace(20, 20_000, 39).astype(int).tolist():
        if (objective(loop(steps, *data), *data) <= goal).all():
            runs["loop"] = functools.partial(loop, steps, *data)
            break
    return timed_row(name, runs, first, "a loop by hand")


def programs_row(shrink):
    count = 16384 // shrink**2
    roots, G = normal(count, 20, 20), normal(count, 40, 20, seed=1)
    Q = roots @ roots.swapaxes(1, 2) / 20 + np.eye(20, dtype="f4") / 10
    data = jax.device_put((Q, normal(count, 20, seed=2), G, np.ones((count, 40), "f4")))

    def solve(Q, q, G, h):
        return js.solve(js.Quadratic(Q) + js.Linear(q) + js.Box(-np.inf, h).of(G))

    runs = {"ours": functools.partial(jax.jit(jax.vmap(solve)), *data)}
    solution, first = timed(runs["ours"])
    assert solution.converged.all()
    try:
        import qpax
    except ImportError:
        return timed_row(f"{count} QPs", runs, first, "qpax, not installed")

    def theirs(Q, q, G, h):
        return qpax.solve_qp(Q, q, jnp.zeros((0, 20)), jnp.zeros(0), G, h)[0]

    runs["loop"] = functools.partial(jax.jit(jax.vmap(theirs)), *data)
    share = np.mean(np.abs(runs["loop"]() - solution.x).max(1) < 1e-2)
    return timed_row(f"{count} QPs", runs, first, f"qpax, which agrees in {share:.0%}")


def timed_row(name, runs, first, peer):
    seconds = race(runs, repeats=3)
    ratio = times(seconds["loop"] / seconds["ours"]) if "loop" in runs else "–"
    return [name, duration(seconds["ours"]), duration(first), ratio, peer]


def large_rows(shrink):
    names = f"log-sum, {7200 // shrink} × {25600 // shrink}", f"{1024 // shrink} weights"
    cases = zip((*names, f"TV, {2048 // shrink}²"), (log_sum, sweep, image), strict=True)
    with jax.default_matmul_precision("highest"):  # the peers must reach the same accuracy
        return [*(loop_row(name, case(shrink)) for name, case in cases), programs_row(shrink)]


if __name__ == "__main__":
    rows = [method_row(name) for name in ROSTER]
    show("against the CPU", ["method", "answer", "gradient", "verdict"], rows)
    header = ["task", "jaxsplit", "first call", "speed-up", "against"]
    show("large cases", header, large_rows(int(sys.argv[1]) if sys.argv[1:] else 1))
    warnings.simplefilter("ignore")
    show("quick", quick.HEADER, quick.main(quick.CASES)[0])
    sys.exit(any(row[-1] != "ok" for row in rows))
