"""Prints the tables of exact tracking.

Name models to run only those, and sections after `--only`:
`python -m benchmarks.exact drone mpc --only step peers run`.
"""

import argparse
import sys
import time
from pathlib import Path

from benchmarks.exact.report import APPLICATIONS, WORKLOADS, Report
from benchmarks.replay import CACHE


def main() -> None:
    models = [*APPLICATIONS, *WORKLOADS]
    sections = [name for name in vars(Report) if not name.startswith("_")]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.exact", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="model", help=", ".join(models))
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    parser.add_argument("--cache", type=Path, default=CACHE, help="keeps the oracle's solutions")
    parser.add_argument("--samples", type=int, help="take only so many samples, for a quick look")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(models):
        parser.error(f"unknown model {unknown.pop()}; choose from {', '.join(models)}")
    if arguments.samples is not None and arguments.samples < 2:
        parser.error("--samples must be at least 2, since the first sample is not timed")
    report = Report(arguments.names or models, arguments.cache, arguments.samples)
    for section in arguments.only:
        began = time.perf_counter()
        getattr(report, section)()
        print(f"\n({section} took {time.perf_counter() - began:.0f} s)", file=sys.stderr)


if __name__ == "__main__":
    main()
