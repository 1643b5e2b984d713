"""Compiles every kernel into Numba's cache, so that no later program waits for one."""

import argparse
import contextlib
import importlib
import io
import pkgutil
import time
from pathlib import Path

import joblib

from tvopt.engine.program import Program
from tvopt.jit.kernel import Kernel
from tvopt.progress import progress_bar


def all_kernels() -> list[Kernel]:
    found: dict[Kernel, None] = {}
    for each in pkgutil.walk_packages([str(Path(__file__).parent)], "tvopt."):
        with contextlib.suppress(ImportError):  # a module that needs an extra
            names = vars(importlib.import_module(each.name))
            found |= {value: None for value in names.values() if isinstance(value, Kernel)}
    return list(found)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m tvopt.precompile", description=__doc__)
    parser.add_argument("--jobs", type=int, default=-1, help="processes; by default one a core")
    jobs = parser.parse_args(arguments).jobs
    began, kernels = time.perf_counter(), all_kernels()
    in_parallel = joblib.Parallel(jobs, return_as="generator_unordered", batch_size=1)
    with progress_bar(len(kernels), None, "kernel") as advance:
        for _ in in_parallel(map(joblib.delayed(_compile), kernels)):
            advance(1)
    print(f"{len(kernels)} kernels are in the cache, after {time.perf_counter() - began:.0f} s.")


def _compile(kernel: Kernel) -> int:
    with contextlib.redirect_stderr(io.StringIO()):  # each process would announce the wait
        Program([])  # the loop that calls the kernels
        return kernel.address


if __name__ == "__main__":
    main()
