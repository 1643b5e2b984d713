"""`make bench`: prints the tables of docs/performance.md, and draws its chart.

Name workloads to run only those: `python -m benchmarks lasso mpc`.
"""

import argparse
import statistics
import warnings
from pathlib import Path

import tvopt
from benchmarks import chart, latency, robustness, workloads
from benchmarks.cases import Case, Result
from benchmarks.peers import lasso_by_hand
from benchmarks.race import Race, race
from benchmarks.tables import micro, table

WORKLOADS = {build.__name__: build for build in workloads.ALL}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="workload", help=", ".join(WORKLOADS))
    parser.add_argument("--chart", type=Path, default=Path("build/speed.png"))
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(WORKLOADS):
        parser.error(f"unknown workload {unknown.pop()}; choose from {', '.join(WORKLOADS)}")
    cases = {name: Case(name, WORKLOADS[name]()) for name in arguments.names or WORKLOADS}

    warnings.simplefilter("ignore", tvopt.TrackingWarning)  # the tables show the errors
    races = []
    for case in cases.values():
        print(f"Racing on {case.name}…", flush=True)
        races.append(race(case))
    chart.draw(races, arguments.chart)
    against_the_loop(races)
    against_direct_solvers(races)
    defaults(races)
    if "lasso" in cases:
        against_handwritten_code(cases["lasso"])
    prediction([cases[name] for name in ("lasso", "mpc", "portfolio") if name in cases])
    tenfold([name for name in ("mpc", "denoise") if name in cases])
    start_up([name for name in ("lasso", "mpc", "correlation") if name in cases])
    print(f"\nThe chart is in {arguments.chart}.")


def against_the_loop(races: list[Race]) -> None:
    ratios = [each.loop.seconds / each.auto.seconds for each in races]
    rows = [
        [each.case.name, labelled(each.auto), labelled(each.loop), f"{ratio:,.0f}×"]
        for each, ratio in zip(races, ratios, strict=True)
    ]
    rows.append(["geometric mean", "", "", f"{statistics.geometric_mean(ratios):,.0f}×"])
    table(["Workload", '`"auto"`', "Warm CVXPY loop", "Speed-up"], rows)


def against_direct_solvers(races: list[Race]) -> None:
    rows, on_qps = [], []
    for each in races:
        first, last, ours = each.peer[0], each.peer[-1], each.as_accurate
        rows.append([each.case.name, labelled(first), labelled(last), "not reached", ""])
        if ours:
            rows[-1][3:] = labelled(ours), f"{last.seconds / ours.seconds:,.1f}×"
            on_qps += [last.seconds / ours.seconds] * each.case.workload.problem.is_qp()
    if on_qps:
        mean = statistics.geometric_mean(on_qps)
        rows.append([f"geometric mean of {len(on_qps)} QPs", "", "", "", f"{mean:,.1f}×"])
    table(["Workload", "1 iteration", "25 iterations", "Ours, as accurate", "Speed-up"], rows)


def defaults(races: list[Race]) -> None:
    """Beside the best other method at its defaults, with no inner solve and in equal time."""
    rows = [
        [
            each.case.name,
            "{:.2f}× ({})".format(*each.regret),
            f"{each.with_metrics.seconds / each.auto.seconds:.2f}×",
            f"{robustness.worst_in_other_units(each.case):.2f}×",
        ]
        for each in races
    ]
    heads = ["Error over the best method's", "Time with `metrics=True`", "Error in other units"]
    table(["Workload", *heads], rows)


def against_handwritten_code(case: Case) -> None:
    ours = case.track("auto", "`run`")
    rows = [
        [each.label, figures(each), f"{ours.seconds / each.seconds:.2f}×"]
        for each in (ours, *lasso_by_hand(case))
    ]
    table(["On lasso", "A sample", "Time of `run` over it"], rows)
    rows = [[label, *map(micro, both)] for label, both in latency.step_latencies(case).items()]
    table(["One step on lasso", "Median", "99th percentile"], rows)


def prediction(cases: list[Case]) -> None:
    gains = {case.name: robustness.prediction_gains(case) for case in cases}
    rows = [[name, *(f"{gain:.2f}×" for gain in row.values())] for name, row in gains.items()]
    table(["Gain of `predict=1`", *next(iter(gains.values()), [])], rows)


def tenfold(names: list[str]) -> None:
    rows = []
    for name in names:
        option, size = {"mpc": ("horizon", 100), "denoise": ("n", 10_000)}[name]
        built = (WORKLOADS[name](**{option: n}) for n in (size, 10 * size))
        small, large = (Case(name, each._replace(times=each.times[:500])) for each in built)
        first, second = (case.time("auto")[0] for case in (small, large))
        sizes = f"{name}, {option} {size:,} → {10 * size:,}"
        rows.append([sizes, f"{micro(first)} → {micro(second)}", f"{second / first:.1f}×"])
    table(["Ten times the size", "A sample", "Growth"], rows)


def start_up(names: list[str]) -> None:
    rows = []
    for name in names:
        theirs, warm, cold = latency.start_up(name)
        rows.append(
            [name, f"{theirs:.2f} s", f"{warm:.2f} s ({warm / theirs:.2f}×)", f"{cold:.1f} s"]
        )
    table(["New process", "CVXPY, one solve", "First step", "First ever step"], rows)


def figures(result: Result) -> str:
    return f"{micro(result.seconds)}, {result.error:.1e}"


def labelled(result: Result) -> str:
    return f"{figures(result)} ({result.label})"


if __name__ == "__main__":
    main()
