"""The large applications, beside the quickest accurate CVXPY loop and solver called directly.

Each row is one replay in a new process, so our first sample also loads the kernels. The memory is
what the replay adds to the process at its peak. A solver that is called directly is not charged for
CVXPY's canonical data, in time or in memory.
"""

import argparse

from benchmarks.exact import contest
from benchmarks.large.replays import BUILDS, OURS, RIVALS, Replay, recording_of, replay
from benchmarks.replay import CACHE
from benchmarks.size import apart
from benchmarks.tables import ratio, table

_HEADS = ["Mean", "Over `step`", "Worst", "First", "Memory", "Error", "Optimal"]


def replays(name: str, folder: str, alone: bool) -> dict[str, Replay | None]:
    recording = recording_of(name, folder)
    found: dict[str, Replay | None] = {way: apart(replay, name, folder, way) for way in OURS}
    for way, makers in ({} if alone else RIVALS).items():
        if winner := contest.best(contest.contest(makers(recording), recording)):
            solver, tolerance = winner.label.split(" at ")
            rival = solver, float(tolerance)
            found[f"{way}, {winner.label}"] = apart(replay, name, folder, way, rival)
        else:
            found[f"{way}: none is accurate"] = None
    return found


def cells(each: Replay | None, step: Replay) -> list[str]:
    if each is None:
        return [""] * len(_HEADS)
    mean, worst, first = (
        f"{1e3 * seconds:,.{2 if seconds < 0.01 else 0}f} ms"
        for seconds in (each.later.mean(), each.later.max(), each.first)
    )
    behind = ratio(each.later.mean() / step.later.mean())
    solved = f"{each.solved} of {len(each.later) + 1}"
    return [mean, behind, worst, first, f"{each.megabytes:.0f} MB", f"{each.error:.0e}", solved]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(BUILDS)}; by default all")
    parser.add_argument("--alone", action="store_true", help="only tvopt, with no rival")
    parser.add_argument("--cache", default=str(CACHE), help="the folder of the recordings")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in BUILDS]:
        parser.error(f"no application is called {unknown[0]}; choose from {', '.join(BUILDS)}")
    for name in arguments.names or BUILDS:
        found = replays(name, arguments.cache, arguments.alone)
        step = found["`step`"]
        assert step is not None
        table([name, *_HEADS], [[way, *cells(each, step)] for way, each in found.items()])


if __name__ == "__main__":
    main()
