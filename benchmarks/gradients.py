"""The cost of implicit and unrolled gradients."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsplit as js
from benchmarks import peers, problems
from benchmarks.timing import duration, loosest, once, publish, race, times


def working_memory(fn, *args):
    return jax.jit(fn).lower(*args).compile().memory_analysis().temp_size_in_bytes / 1e6


def loss(weight, data, tol=None, **options):
    x = js.solve(js.Composite(js.LeastSquares(*data), js.L1(weight)), tol=tol, **options).x
    return jnp.sum(x**2) / 2


def exact_gradient(A, b, weight):
    """In NumPy, from the support and signs, which a duality gap confirms."""
    x = np.asarray(js.solve(js.Composite(js.LeastSquares(A, b), js.L1(weight)), tol=1e-11).x)
    assert problems.relative_gap(A, b, weight, x) < 1e-10
    columns = A[:, x != 0]
    return -x[x != 0] @ np.linalg.solve(columns.T @ columns, np.sign(x[x != 0]))


def implicit_row(A, b, fraction):
    weight, data = fraction * np.abs(b @ A).max(), (jnp.asarray(A), jnp.asarray(b))
    exact, L = exact_gradient(A, b, weight), np.linalg.norm(A, 2) ** 2
    forward, backward = jax.jit(loss), jax.jit(jax.grad(loss))

    def accurate(gradient):
        return abs(gradient / exact - 1) <= 1e-5

    def jaxopt_gradient(linear_solve):
        def their_loss(weight, data, tol):
            solver = peers.jaxopt_fista(
                L, maxiter=20_000, tol=tol, implicit_diff_solve=linear_solve
            )
            return jnp.sum(solver.run(jnp.zeros(A.shape[1]), weight, data).params ** 2) / 2

        gradient = jax.jit(jax.grad(their_loss))
        return lambda tol: gradient(weight, data, tol)

    from jaxopt import linear_solve

    settings = [
        jaxopt_gradient(s) for s in (linear_solve.solve_normal_cg, linear_solve.solve_gmres)
    ]
    tol = next(tol for tol in problems.TOLERANCES if accurate(backward(weight, data, tol)))
    runs = {
        "solve": lambda: forward(weight, data, tol),
        "gradient": lambda: backward(weight, data, tol),
    }
    once(runs["solve"])
    if theirs := loosest(settings, accurate, problems.TOLERANCES[2:14:2]):
        runs["jaxopt"] = theirs
    seconds = race(runs)
    ratio = times(seconds["gradient"] / seconds["solve"])
    against = ["misses the accuracy", "–"]
    if theirs:
        against = [duration(seconds["jaxopt"]), times(seconds["jaxopt"] / seconds["gradient"])]
    return [fraction, duration(seconds["solve"]), duration(seconds["gradient"]), ratio, *against]


def unrolled_rows(A, b):
    data = jnp.asarray(A), jnp.asarray(b)

    def unrolled(steps, checkpoint=False):
        def loss(parameters, data):
            problem = js.Composite(js.LeastSquares(*data), js.LogSum(parameters[0], 0.1))
            sol = js.unroll(problem, js.GuardedADMM(parameters[1]), steps, checkpoint=checkpoint)
            return jnp.sum(sol.x**2)

        return loss

    parameters, rows = jnp.array([5e-4, 4.0]), []
    for checkpoint in (False, True):
        forward = jax.jit(unrolled(300, checkpoint))
        reverse = jax.jit(jax.grad(unrolled(300, checkpoint)))
        runs = {fn: lambda fn=fn: fn(parameters, data) for fn in (forward, reverse)}
        for run in runs.values():
            once(run)
        seconds = race(runs, repeats=5)
        memory = [
            working_memory(jax.grad(unrolled(n, checkpoint)), parameters, data) for n in (300, 3000)
        ]
        name = f"`unroll`, checkpoint={checkpoint}"
        rows.append(
            [name, times(seconds[reverse] / seconds[forward]), *(f"{m:.0f} MB" for m in memory)]
        )

    def implicit(steps):
        return jax.grad(lambda w, data: loss(w, data, method=js.GuardedADMM(4.0), max_steps=steps))

    memory = [working_memory(implicit(steps), 0.03, data) for steps in (300, 3000)]
    return [*rows, ["`solve` (implicit)", "–", *(f"{m:.0f} MB" for m in memory)]]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    A, b = problems.instance(1)
    header = ["weight", "solve", "solve and gradient", "ratio", "jaxopt", "speed-up"]
    publish("implicit", header, [implicit_row(A, b, fraction) for fraction in (0.1, 0.01, 0.001)])
    header = ["gradient through", "time over forward pass", "memory, 300 steps", "3000 steps"]
    publish("unrolled", header, unrolled_rows(A, b))
