"""Run the benchmarks and write their tables into docs/benchmarks.md.

python -m benchmarks [suite ...]
python -m benchmarks quick      compares a few rows with the published ones, and writes nothing
"""

import subprocess
import sys

SUITES = ["regression", "real_data", "batches", "steps", "gradients", "imaging", "sparse", "scale"]
SUITES += ["shapes", "quadratic", "gallery", "estimators", "many_shapes", "first_calls"]
SUITES += ["cone_programs", "layers", "learned", "waits"]
SUITES += ["image_models", "large_models", "tomography", "standard_programs", "sparse_models"]

if __name__ == "__main__":
    chosen = sys.argv[1:] or SUITES
    if unknown := set(chosen) - {*SUITES, "quick"}:
        sys.exit(f"unknown suite {sorted(unknown)}; choose quick, or among {SUITES}")
    # A process each, so that no suite inherits another's memory or precision.
    codes = [subprocess.call([sys.executable, "-m", f"benchmarks.{suite}"]) for suite in chosen]
    sys.exit(max(codes))
