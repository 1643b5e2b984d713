"""Judges many verdicts on changed models, or replays one case sample by sample."""

import argparse
import itertools
import sys
from collections import defaultdict

import numpy as np

from tests.solver.changes import CHANGES, Case
from tests.solver.judging import DOORS, Tally, judge, replay_command
from tests.solver.plain_models import KINDS


def cases(options):
    """Every kind under every change, in random order, and then again with other numbers."""
    rng = np.random.default_rng(options.seed)
    pairs = list(itertools.product(options.kind, options.change))
    while True:
        for index in rng.permutation(len(pairs)):
            yield Case(*pairs[index], int(rng.integers(10**6)), options.length)


def judged(case, through):
    try:
        return judge(case, through)
    except Exception as error:  # one crash must not end the run
        return Tally(case.samples, wrong=case.samples, remarks=[f"raised {error!r:.200}"])


def print_table(title, tallies):
    print(f"\n{title:28}{'wrong':>8}{'inaccurate':>12}{'slow path':>11}{'total':>8}{'CPU s':>8}")
    for name, each in sorted(tallies.items()):
        counts = f"{each.wrong:8}{each.inaccurate:12}{each.slow:11}{each.total:8}"
        print(f"{name:28}{counts}{each.seconds:8.1f}")


def long_run(options):
    by_kind, by_change, whole = defaultdict(Tally), defaultdict(Tally), Tally()
    for case in itertools.islice(cases(options), -(-options.samples // options.length)):
        tally = judged(case, options.through)
        by_kind[case.kind] += tally
        by_change[case.change] += tally
        whole += tally
        if tally.remarks:
            first = next((r for r in tally.remarks if "inaccurate" not in r), tally.remarks[0])
            summary = f"{tally.wrong} wrong, {tally.inaccurate} inaccurate; {first}"
            print(f"{replay_command(case, options.through)}  # {summary}", flush=True)
    print_table("Kind", by_kind)
    print_table("Change", by_change)
    print_table("", {"All": whole})
    return whole.wrong == 0 and whole.inaccurate < 0.01 * whole.total


def replay(options):
    case = Case(options.kind[0], options.change[0], options.case, options.length)
    print(f"{case!r}.build():", ", ".join(case.build().notes))
    tally = judge(case, options.through)
    print(*tally.remarks, sep="\n")
    print_table("", {case.kind: tally})
    return not tally.remarks


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--kind", nargs="+", choices=KINDS, default=list(KINDS), metavar="KIND")
    parser.add_argument("--change", nargs="+", choices=CHANGES, default=list(CHANGES))
    parser.add_argument("--through", choices=DOORS, default="tracker")
    parser.add_argument("--length", type=int, default=50, help="the samples of each case")
    parser.add_argument("--case", type=int, help="the number of the one case to replay")
    options = parser.parse_args()
    passed = long_run(options) if options.case is None else replay(options)
    sys.exit(not passed)


if __name__ == "__main__":
    main()
