"""Many right-hand sides under vmap, and a path of weights."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxsplit as js
from benchmarks import problems
from benchmarks.problems import TOLERANCES
from benchmarks.timing import (
    duration,
    in_fresh_process,
    loosest,
    once,
    peak_gigabytes,
    publish,
    race,
    times,
)


def fit(A, b, g, method, tol):
    return js.solve(js.Composite(js.LeastSquares(A, b), g), method, tol=tol).x


fit_all = jax.jit(jax.vmap(fit, in_axes=(None, 0, None, None, None)))
LOGSUM = js.LogSum(5e-4, 0.1)


def right_hand_sides():
    import skglm

    from benchmarks import peers

    A, B = problems.instance(1, columns_of_b=64)
    on_device, A = (jnp.asarray(A), jnp.asarray(B)), np.asfortranarray(A)
    penalty, weight = problems.LogSum(5e-4, 0.1), 0.01 * np.abs(B @ A).max(1).mean()

    def each(error):
        return lambda X: all(error(b, x) <= 1e-6 for b, x in zip(B, np.asarray(X), strict=True))

    stationary = each(lambda b, x: problems.kkt(A, b, penalty, x))
    cases = [
        ("log-sum", LOGSUM, peers.skglm_penalty(penalty, 720), stationary),
        ("lasso at 0.01", js.L1(weight), skglm.penalties.L1(weight / 720),
         each(lambda b, x: problems.relative_gap(A, b, weight, x))),
    ]  # fmt: skip
    rows = []
    for name, g, theirs, accurate in cases:
        loops = [
            lambda tol, k=k, p=theirs: [peers.skglm_settings(A, b, p)[k](tol) for b in B]
            for k in (0, 1)
        ]
        mapped = [lambda tol, g=g: fit_all(*on_device, g, None, tol)]
        runs = {"vmap": loosest(mapped, accurate, TOLERANCES[2:])}
        runs["loop"] = loosest(loops, accurate, TOLERANCES[8:])
        rows.append([f"64 right-hand sides, {name}", "skglm in a loop", race(runs, repeats=3)])

    method = js.GuardedADMM(rho=4.0)
    mapped = [lambda tol: fit_all(*on_device, LOGSUM, method, tol)]
    looped = [lambda tol: [fit(on_device[0], b, LOGSUM, method, tol) for b in on_device[1]]]
    runs = {
        "vmap": loosest(mapped, stationary, [1e-4]),
        "loop": loosest(looped, stationary, [1e-4]),
    }
    rows.append(["64 right-hand sides, GuardedADMM", "our own loop", race(runs, repeats=3)])
    return rows


def paths():
    import skglm

    from benchmarks import peers

    A, b = problems.instance(1)
    problem, A = js.Composite(js.LeastSquares(A, b), js.L1(1.0)), np.asfortranarray(A)
    rows = []
    for lowest in (1e-2, 1e-3):
        weights = np.abs(b @ A).max() * np.geomspace(1, lowest, 50)

        def accurate(X, weights=weights):
            pairs = zip(weights, np.asarray(X), strict=True)
            return all(problems.relative_gap(A, b, w, x) <= 1e-6 for w, x in pairs)

        def skglm_path(tol, weights=weights):
            datafit, penalty = skglm.datafits.Quadratic(), skglm.penalties.L1(1.0)
            return peers.skglm_solver(tol, 720).path(A, b, datafit, penalty, weights / 720)[1].T

        solvers = {
            "ours": [lambda tol, weights=weights: js.path(problem, weights, tol=tol).x],
            "skglm": [skglm_path],
            "celer": peers.celer_settings(A, b, weights),
        }
        seconds = race({k: loosest(v, accurate, TOLERANCES[6:]) for k, v in solvers.items()}, 5)
        for peer in ("skglm", "celer"):
            pair = {"ours": seconds["ours"], peer: seconds[peer]}
            rows.append([f"lasso path, 50 weights down to {lowest}", peer, pair])
    return rows


def memory_of_vmap():
    A, B = problems.instance(1, columns_of_b=64)
    first = once(lambda: fit_all(A, B, LOGSUM, None, 1e-4))
    print(json.dumps([peak_gigabytes(), first]))


def memory_of_rho_sweep():
    A, b = problems.instance(1)
    sweep = jax.jit(
        jax.vmap(lambda rho, A: fit(A, b, LOGSUM, js.GuardedADMM(rho), None), (0, None))
    )
    compiled = sweep.lower(jnp.linspace(3, 6, 16), A).compile()
    return compiled.memory_analysis().temp_size_in_bytes / A.nbytes


def main():
    rows = []
    for task, peer, seconds in right_hand_sides() + paths():
        ours, theirs = seconds.values()
        rows.append([task, peer, duration(ours), duration(theirs), times(theirs / ours)])
    publish("batches", ["task", "against", "jaxsplit", "it", "speed-up"], rows)
    peak, first = in_fresh_process("benchmarks.batches", "memory")
    rows = [
        ["64 right-hand sides, log-sum: peak memory of the process", f"{peak:.2f} GB"],
        ["the same: first call, with compilation", duration(first)],
        ["16 values of rho: working memory, in copies of A", f"{memory_of_rho_sweep():.2f}"],
    ]
    publish("batch_memory", ["measure", "value"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    memory_of_vmap() if sys.argv[1:] == ["memory"] else main()
