"""The benchmark of exact tracking: `python -m benchmarks.exact`."""
