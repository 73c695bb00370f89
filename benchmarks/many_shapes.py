"""One process solves 500 shapes. Its memory maps must level off: Linux allows 65,530."""

import sys
from pathlib import Path

import numpy as np

import jaxsplit as js
from benchmarks.timing import peak_gigabytes, publish

if __name__ == "__main__":
    rows, total = [], int(sys.argv[1]) if sys.argv[1:] else 500
    for count in range(1, total + 1):
        # The model that compiles fastest; what is kept is a number of programs, whatever they are.
        center = np.arange(count + 1, dtype=np.float32)
        x = js.solve(js.SquaredDistance(center) + js.L1(0.5)).x
        assert np.allclose(np.asarray(x), np.maximum(center - 0.5, 0), atol=1e-2)
        if count in (10, 50, 100, 250, total):
            maps = Path("/proc/self/maps").read_text().count("\n")
            rows.append([count, f"{maps:,}", f"{peak_gigabytes():.2f} GB"])
    publish("many_shapes", ["shapes solved", "memory maps", "peak memory"], rows)
