"""Batches of CVXPY problems as layers, forward and backward, against cvxpylayers."""

import functools
import importlib.util
import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from cvxpylayers.jax import CvxpyLayer

from benchmarks.layer_models import MODELS
from benchmarks.timing import duration, once, publish, race, times
from jaxsplit.cvxpy import Layer

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")
ERROR, CHECKED = 1e-3, 32  # in x, relative to its largest entry, in nine of ten checked lanes


def both_ways(layer, **options):
    def loss(*values):
        (x,) = layer(*values, **options)
        return jnp.sum(x**2), x

    return jax.grad(loss, (0, 1), has_aux=True)


def reference(make, values):
    problem, parameters, variable, _ = make()
    for lane in range(CHECKED):
        for parameter, value in zip(parameters, values, strict=True):
            parameter.value = value[lane]
        problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
        yield variable.value


def is_accurate(run, best):
    gradients, x = run()
    errors = np.abs(x[:CHECKED] - best).max(1) / np.abs(best).max(1)
    return np.quantile(errors, 0.9) <= ERROR and np.isfinite(gradients[0]).all()


def peers(make, values):
    """For each back end, its runs from the loosest tolerance to the tightest."""
    problem, parameters, variable, _ = make()
    values = [jnp.asarray(value) for value in values]
    layer = CvxpyLayer(problem, parameters, [variable], solver="DIFFCP")
    settings = [{"eps": eps} for eps in (1e-3, 1e-4, 1e-5, 1e-6, 1e-8)]
    yield [functools.partial(both_ways(layer, solver_args=own), *values) for own in settings]
    if importlib.util.find_spec("moreau"):
        layer = CvxpyLayer(problem, parameters, [variable], solver="MOREAU")
        yield [functools.partial(jax.jit(both_ways(layer)), *values)]


def loosest(best, runs):
    """The first accurate run or else the last, and a remark on that."""
    return next(((run, "") for run in runs if is_accurate(run, best)), (runs[-1], " (wrong x)"))


def row(name, make, lanes):
    problem, parameters, variable, draw = make()
    values = draw(np.random.default_rng(0), lanes)
    best = np.array(list(reference(make, values)))
    ours = jax.jit(both_ways(Layer(problem, parameters, [variable])))
    ours = functools.partial(ours, *(jnp.asarray(value, jnp.float32) for value in values))
    first = once(ours)
    assert is_accurate(ours, best)
    runs = dict(map(functools.partial(loosest, best), peers(make, values)))
    seconds = race({run: run for run in (ours, *runs)}, repeats=3, budget=6.0)
    ratios = [times(seconds[run] / seconds[ours]) + remark for run, remark in runs.items()]
    print(name, lanes, *map(duration, seconds.values()), *ratios, sep="; ", flush=True)
    return [name, f"{lanes:,}", duration(seconds[ours]), *[*ratios, "–"][:2], duration(first)]


if __name__ == "__main__":
    rows = [row(name, make, lanes) for name, make in MODELS.items() for lanes in (64, 1024)]
    publish("layers", ["layer", "lanes", "jaxsplit", "on diffcp", "on Moreau", "first call"], rows)
