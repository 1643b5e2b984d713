"""The pictures of one run."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from tvopt.errors import Error
from tvopt.packing import Array
from tvopt.results import drawing
from tvopt.results.drawing import GREY, PALETTE
from tvopt.results.tables import entry_labels
from tvopt.signals.times import Times

_ERROR_STYLES: dict[str, dict[str, Any]] = {
    "error": {"color": PALETTE[0], "zorder": 3},
    "residual": {"color": PALETTE[1]},
    "error_bound": {"color": GREY, "linestyle": "--"},
    "disagreement": {"color": PALETTE[2]},
}
_BAND: dict[str, Any] = {"linewidth": 4, "alpha": 0.3}


def plot_metrics(times: Times, columns: Mapping[str, Array], title: str, ax: Any) -> Any:
    """Errors on a log axis. Exact solutions have none, so they show their objective."""
    names = [name for name in _ERROR_STYLES if name in columns]
    if not names and "objective" not in columns:
        raise Error("This run has no metrics to plot. Pass a variable to plot its trajectory.")
    ax = drawing.axes(ax)
    x = drawing.time_axis(ax, times)
    ax.set_title(drawing.plain(title))
    if not names:
        drawing.draw_series(ax, x, columns["objective"], color=PALETTE[0])
        ax.set_ylabel("objective")
        return drawing.figure_of(ax)
    drawing.log_scale(ax, (columns[name] for name in names))
    lines = [
        drawing.draw_series(ax, x, columns[name], label=name, **_ERROR_STYLES[name])
        for name in names
    ]
    drawn = [line for line in lines if line is not None]
    drawing.legend(ax, drawn, [line.get_label() for line in drawn])
    return drawing.figure_of(ax)


def plot_trajectory(times: Times, name: str, tracked: Array, exact: Array | None, ax: Any) -> Any:
    """A line for each entry, as far as the colours last, over a pale band for its reference."""
    ax = drawing.axes(ax)
    x = drawing.time_axis(ax, times)
    series = list(itertools.islice(_real_series(name, tracked), len(PALETTE)))
    lines, labels = [], []
    for (label, y), color in zip(series, PALETTE, strict=False):
        if line := drawing.draw_series(ax, x, y, color=color, zorder=3):
            lines.append(line)
            labels.append(label)
    if exact is not None:
        for (_, y), color in zip(_real_series(name, exact), PALETTE, strict=False):
            drawing.draw_series(ax, x, y, color=color, **_BAND)
        lines.append(drawing.swatch(color=GREY, **_BAND))
        labels.append("reference")
    total = np.prod(tracked.shape[1:], dtype=int) * (2 if np.iscomplexobj(tracked) else 1)
    shown = f": the first {len(series)} of {total} components" if total > len(series) else ""
    ax.set_title(drawing.plain(name + shown))
    drawing.legend(ax, lines, labels)
    return drawing.figure_of(ax)


def _real_series(name: str, trajectory: Array) -> Iterator[tuple[str, Array]]:
    labels = entry_labels(name, trajectory.shape[1:])
    for label, y in zip(labels, trajectory.reshape(len(trajectory), len(labels)).T, strict=True):
        if np.iscomplexobj(y):
            yield f"Re {label}", y.real
            yield f"Im {label}", y.imag
        else:
            yield label, y
