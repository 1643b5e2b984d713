"""The user's CVXPY loop with `method="tvopt"`, against the same loop with its best accurate solver.

A kept model is timed from the first assignment of a parameter to the end of `solve`. A rebuilt one
has the sample's numbers as constants, and only its `solve` is timed.
"""

import argparse
import itertools
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.stats import gmean

import tvopt
from benchmarks import applications
from benchmarks.exact import contest
from benchmarks.replay import CACHE, Recording, Sample, assign, cached
from benchmarks.tables import micro, ratio, table
from benchmarks.tools import Loop


class Kept(Loop):
    """Without a solver, the loop with tvopt."""

    def __init__(
        self,
        model: cp.Problem,
        tables: Mapping[cp.Parameter, np.ndarray],
        solver: str | None = None,
        tolerance: float | None = None,
    ) -> None:
        super().__init__(model, tables, solver, tolerance)
        if solver is None:
            tvopt.clear_cache()
            self.options = {"method": "tvopt"}

    def step(self, prepared: Sample) -> None:
        assign(prepared)
        self.model.solve(**self.options)


class Rebuilt(Kept):
    def __init__(self, model: cp.Problem, *others: Any) -> None:
        super().__init__(model, *others)
        self.written = model

    def prepare(self, k: int) -> cp.Problem:
        constants = {id(p): cp.Constant(table[k]) for p, table in self.tables.items()}
        roots = self.written.objective, *self.written.constraints
        objective, *constraints = (each.tree_copy(constants) for each in roots)
        return cp.Problem(objective, constraints)

    def step(self, prepared: cp.Problem) -> None:
        self.model = prepared
        prepared.solve(**self.options)


def first_calls(tool: Kept, recording: Recording) -> np.ndarray:
    taken = itertools.islice(contest.outcomes(tool, recording), 2)
    return np.array([outcome.seconds for outcome in taken])


def compare(kind: type[Kept], recordings: dict[str, Recording]) -> None:
    rows, gains = [], []
    for name, recording in recordings.items():
        make = partial(kind, recording.problem, recording.tables)
        ours = contest.measure("tvopt", make, recording)
        rival = contest.best(contest.loops(recording, kind))
        if rival is None:
            rows.append([name, "None is accurate", *[""] * 5])
            continue
        later = [each.seconds[1:].mean() for each in (rival, ours)]
        gains.append(later[0] / later[1])
        solver = rival.label.split()[0]
        starts = [first_calls(tool, recording) for tool in (make(solver), make())]
        rows.append(
            [
                *(name, rival.label, *map(micro, later), ratio(gains[-1])),
                f"{rival.error:.0e} / {ours.error:.0e}",
                " / ".join(" + ".join(f"{1e3 * call:.0f}" for call in each) for each in starts),
            ]
        )
    heads = [f"{kind.__name__} model", "Best accurate solver", "With it", "With tvopt", "Gain"]
    table([*heads, "Worst errors", "First two calls, ms"], rows)
    print(f"\nGain: {gmean(gains):.1f}× in geometric mean, and {min(gains):.1f}× at least.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the applications; by default all")
    parser.add_argument("--only", choices=["kept", "rebuilt"])
    parser.add_argument("--samples", type=int, default=100, help="a third of them if rebuilt")
    parser.add_argument("--cache", default=CACHE, help="the folder of the recordings")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the error column tells

    builds = [b for b in applications.ALL if b.__name__ in (arguments.names or [b.__name__])]
    whole = {build.__name__: cached(build, arguments.cache) for build in builds}
    for kind, samples in (Kept, arguments.samples), (Rebuilt, arguments.samples // 3):
        if arguments.only in (None, kind.__name__.lower()):
            compare(kind, {name: recording.head(samples) for name, recording in whole.items()})


if __name__ == "__main__":
    main()
