"""The headline and each default method in a few minutes, beside the published ratios.

python -m benchmarks quick            compares, and fails if a ratio has halved
python -m benchmarks.quick publish    rewrites the table in docs/benchmarks.md
"""

import sys
import warnings

import jax

import jaxsplit as js
from benchmarks.quick_cases import CASES
from benchmarks.timing import duration, loosest, once, publish, published, race, times

HEADER = ["task", "method", "x64", "against", "jaxsplit", "speed-up", "first call"]


def measured(case):
    """Our seconds, the speed-up, and the seconds of our first call."""
    first = once(lambda: case.ours(1e-3))
    sides = {"jaxsplit": [case.ours], case.against: case.theirs}
    runs = {k: loosest(each, case.accurate, case.tolerances, 1e-4) for k, each in sides.items()}
    if missed := [name for name, run in runs.items() if run is None]:
        raise ArithmeticError(f"{missed[0]} misses the accuracy")
    ours, theirs = race(runs, repeats=7, budget=2.0).values()
    return ours, theirs / ours, first


def method_of(case):
    plan = js.explain(case.model, case.method)
    return plan.partition("  method  ")[2].partition(",")[0]


def comparison(ratio, earlier):
    """The words for a row, and whether it has fallen behind."""
    if earlier is None:
        return "not published", False
    has_halved = ratio <= float(earlier.rstrip("×")) / 2
    return f"published {earlier:>6}" + "  HALVED" * has_halved, has_halved


def main(cases):
    """The table's rows, and the names of those that have halved or failed."""
    print(f"jax {jax.__version__} on {jax.devices()[0].device_kind}", flush=True)
    earlier = {row["task"]: row["speed-up"] for row in published("quick")}
    rows, behind = [], []
    for name, (make, is_double) in cases.items():
        try:
            with jax.enable_x64(is_double):
                case = make()
                method, (ours, ratio, first) = method_of(case), measured(case)
        except ImportError as error:
            print(f"{name:28} skipped: {error.name} is not installed", flush=True)
            continue
        except ArithmeticError as error:
            print(f"{name:28} FAILED: {error}", flush=True)
            behind.append(name)
            continue
        cells = [case.against, duration(ours), times(ratio), duration(first)]
        rows.append([name, f"`{method}`", "on" if is_double else "off", *cells])
        words, has_halved = comparison(ratio, earlier.get(name))
        behind += [name] * has_halved
        line = f"{name:28} {method:16} {cells[1]:>8}, first call {cells[3]:>7}, {cells[2]:>6}"
        print(f"{line} {case.against:15} {words}", flush=True)
    return rows, behind


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # of tolerances that the search tries and a solver cannot reach
    rows, behind = main(CASES)
    if sys.argv[1:] == ["publish"]:
        publish("quick", HEADER, rows)
    elif behind:
        sys.exit(f"Behind the published figures: {'; '.join(behind)}")
