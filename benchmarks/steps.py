"""A GuardedADMM step against its bare matrix products."""

import json
import sys

import jax
import jax.numpy as jnp
from jax import lax

import jaxsplit as js
from benchmarks import problems
from benchmarks.timing import duration, in_fresh_process, once, publish, race, times

METHOD = js.GuardedADMM(rho=4.0)


def problem_of_size(size):
    A, b = map(jnp.asarray, problems.instance(size))
    return A, js.Composite(js.LeastSquares(A, b), js.LogSum(5e-4, 0.1))


@jax.jit
def bare_products(A, inverse, steps):
    return lax.fori_loop(0, steps, lambda _, x: (inverse @ (A @ x)) @ A, jnp.ones(A.shape[1]))


@jax.jit
def guarded_steps(problem, steps):
    return js.solve(problem, METHOD, tol=0.0, max_steps=steps).x


def row(size):
    A, problem = problem_of_size(size)
    inverse, steps = jnp.linalg.inv(A @ A.T), 900 // size
    runs = {
        "bare": lambda: bare_products(A, inverse, steps),
        "solve": lambda: guarded_steps(problem, steps),
        "set-up": lambda: guarded_steps(problem, 0),
    }
    for run in runs.values():
        once(run)
    seconds = race(runs, repeats=11, budget=20.0)
    step, bare = (seconds["solve"] - seconds["set-up"]) / steps, seconds["bare"] / steps
    compiling = in_fresh_process("benchmarks.steps", size)
    return [
        size,
        *map(duration, (step, bare)),
        times(step / bare),
        *map(duration, (seconds["set-up"], compiling)),
    ]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:]:
        _, problem = problem_of_size(int(sys.argv[1]))
        first, second = (once(lambda: guarded_steps(problem, 0)) for _ in range(2))
        print(json.dumps(first - second))
    else:
        header = ["size", "step", "bare products", "ratio", "set-up", "compilation"]
        publish("steps", header, [row(1), row(3)])
