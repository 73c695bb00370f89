"""Speed and memory against peers. Run everything with `python -m benchmarks`."""
