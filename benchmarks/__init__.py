"""Benchmarks: run `make bench`."""

import warnings

# Some workloads are written stage by stage on purpose.
warnings.filterwarnings("ignore", "Objective contains too many subexpressions")
