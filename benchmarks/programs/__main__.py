"""Runs each program with its library's own solver and with `method="tvopt"`, and compares them.

It fails if their results differ. Times are the processor's, with the kernels already loaded.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import cvxpy as cp
import numpy as np
from scipy.stats import gmean

import tvopt
from benchmarks.programs import control, portfolios
from benchmarks.tables import ratio, table

PROGRAMS = portfolios.PROGRAMS | control.PROGRAMS
_COMPILING = 2  # calls
_TOLERANCE = 5e-3  # of weights and positions near 1; OSQP's defaults give about three digits


class Timing(NamedTuple):
    results: np.ndarray
    whole: float
    first: float  # the calls of `solve` that compile, together
    later: float  # the mean of the others


def timed(program: Callable[[dict[str, Any]], np.ndarray], **options: Any) -> Timing:
    solve, calls = cp.Problem.solve, []

    def timed_solve(*arguments: Any, **keywords: Any) -> float:
        began = time.process_time()
        value = solve(*arguments, **keywords)
        calls.append(time.process_time() - began)
        return value

    tvopt.clear_cache()
    with mock.patch.object(cp.Problem, "solve", timed_solve):
        began = time.process_time()
        results = program(options)
        whole = time.process_time() - began
    return Timing(results, whole, sum(calls[:_COMPILING]), float(np.mean(calls[_COMPILING:])))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""], help="only the programs so named")
    words = parser.parse_args().words
    warnings.simplefilter("ignore")

    rows, gains, wrong = [], [], []
    for name in (name for name in PROGRAMS if any(word in name for word in words)):
        timed(PROGRAMS[name], method=tvopt.METHOD)  # loads the kernels, and the library's modules
        theirs, ours = timed(PROGRAMS[name]), timed(PROGRAMS[name], method=tvopt.METHOD)
        difference = np.abs(ours.results - theirs.results)[~np.isnan(theirs.results)].max()
        wrong += [] if difference <= _TOLERANCE else [name]
        gains.append((theirs.later / ours.later, theirs.whole / ours.whole))
        rows.append(
            [
                name,
                f"{1e3 * theirs.first:,.0f} / {1e3 * ours.first:,.0f}",
                f"{1e3 * theirs.later:,.1f} / {1e3 * ours.later:,.1f}",
                *map(ratio, gains[-1]),
                f"{difference:.0e}",
            ]
        )
    heads = ["Program", "First two calls, ms", "A later call, ms", "Gain there", "Gain as a whole"]
    table([*heads, "Results differ by"], rows)
    (later, whole), least = gmean(gains), np.min(gains, axis=0)
    print(f"\nGain in later calls: {later:.1f}× in geometric mean, and {least[0]:.1f}× at least.")
    print(f"Gain as a whole: {whole:.1f}× in geometric mean, and {least[1]:.1f}× at least.")
    if wrong:
        sys.exit(f"The results differ in: {'; '.join(wrong)}.")


if __name__ == "__main__":
    main()
