"""Draws the races: error against time per sample, a panel for each workload."""

import math
from pathlib import Path

import matplotlib.pyplot as plt

from benchmarks.race import Race


def draw(races: list[Race], path: Path) -> None:
    columns = min(4, len(races))
    rows = math.ceil(len(races) / columns)
    figure, panels = plt.subplots(
        rows, columns, figsize=(3 * columns, 2.7 * rows + 0.6), layout="constrained", squeeze=False
    )
    for ax, race in zip(panels.flat, races, strict=False):
        curves = {
            'tvopt, "auto" at 1, 2, 3, 5… iterations': (race.plain, "o-", "#0072B2"),
            "the same with predict=1": (race.predicting, "o--", "#56B4E9"),
            "OSQP or SCS directly, at 1, 5, 25 iterations": (race.peer, "s-", "#D55E00"),
            "warm CVXPY loop": ([race.loop], "D", "#000000"),
        }
        for label, (curve, style, colour) in curves.items():
            points = [(1e6 * result.seconds, result.error) for result in curve]
            ax.loglog(*zip(*points, strict=True), style, color=colour, markersize=4, label=label)
        ax.set_title(race.case.name)
        ax.grid(alpha=0.3)
    for ax in panels.flat[len(races) :]:
        ax.remove()
    figure.supxlabel("µs a sample")
    figure.supylabel("relative error")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
