"""The plots of a study: curves in time, and one figure of the summary against another."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tvopt.errors import Error
from tvopt.packing import Array
from tvopt.results import drawing
from tvopt.results.drawing import GREY, PALETTE
from tvopt.results.run import Run
from tvopt.study.case import title_of
from tvopt.study.case_table import CaseTable

_DASHES = ("-", "--", "-.")
_MARKERS = "os^Dv<>"
_MOST_SERIES = len(PALETTE) * len(_DASHES)
_FLOOR_STYLE: dict[str, Any] = {"linestyle": ":", "linewidth": 1.2}


def plot(cases: CaseTable, x: str | None, y: str | None, ax: Any) -> Any:
    runs = {title_of(case.labels): case.run for case in cases if case.run is not None}
    if not runs:
        raise Error("No case of this study has a run to plot. Its summary() has the reasons.")
    metric = "error" if any(run.reference is not None for run in runs.values()) else "residual"
    x = x or next(iter(swept_keys(cases)), "t")
    if x == "t" and x not in cases.keys:
        return _plot_in_time(runs, y or metric, ax)
    return _plot_summary(cases, x, y or f"steady_{metric}", ax)


def swept_keys(cases: CaseTable) -> list[str]:
    """The keys of a grid that take several values, those with numbers first."""
    values = {key: [case.labels[key] for case in cases] for key in cases.keys}
    varied = [key for key in values if cases.is_sweep and len(set(values[key])) > 1]
    return sorted(varied, key=lambda key: not _are_numbers(values[key]))


def share_a_time_axis(runs: Sequence[Run]) -> bool:
    return len({run._times.kind for run in runs}) == 1


def _plot_in_time(runs: dict[str, Run], y: str, ax: Any) -> Any:
    shown = dict(list(runs.items())[:_MOST_SERIES])
    numeric = [n for run in shown.values() for n, c in run._columns.items() if c.dtype != object]
    _check_axis(y, numeric)
    if not share_a_time_axis(list(shown.values())):
        raise Error("These cases have different kinds of time. Plot each: study[label].plot().")
    ax = drawing.axes(ax)
    curves = {title: run._columns[y] for title, run in shown.items() if y in run._columns}
    if y != "objective":
        curves = {title: np.abs(curve) for title, curve in curves.items()}
        drawing.log_scale(ax, curves.values())
    lines = {}
    for k, (title, curve) in enumerate(curves.items()):
        x = drawing.time_axis(ax, shown[title]._times)
        lines[title] = drawing.draw_series(ax, x, curve, **_style(k))
    return _finish(ax, "|gap|" if y == "gap" else y, lines, len(runs))


def _plot_summary(cases: CaseTable, x: str, y: str, ax: Any) -> Any:
    """A line joins the cases that differ only in one key of the grid."""
    frame = cases.summary().reset_index(drop=cases.is_sweep)
    numeric = list(frame.select_dtypes("number"))
    _check_axis(x, ["t", *cases.keys, *numeric])
    _check_axis(y, numeric)
    along = x if x in cases.keys else _first_numeric_key(cases)
    others = [key for key in swept_keys(cases) or cases.keys if key != along]
    series: dict[str, list[int]] = {}
    for row, case in enumerate(cases):
        if case.run is not None:
            title = title_of({key: case.labels[key] for key in others})
            series.setdefault(title or y, []).append(row)

    ax = drawing.axes(ax)
    places = _horizontal_axis(ax, x, frame[x].tolist(), is_key=x in cases.keys)
    order = frame[along].to_numpy() if along in numeric else places
    heights = frame[y].to_numpy()
    floors = np.array([case.floors["error_floor"] for case in cases])
    with_floors = y == "steady_error" and x in cases.keys and np.isfinite(floors).any()
    if not (heights <= 0).any():  # a log axis would lose those cases
        drawing.log_scale(ax, [heights])
    lines = {}
    for k, (title, members) in enumerate(list(series.items())[:_MOST_SERIES]):
        rows = sorted(members, key=order.__getitem__)
        style = _style(k) | {"marker": _MARKERS[(k + k // len(PALETTE)) % len(_MARKERS)]}
        if along not in numeric:
            style["linestyle"] = "none"
        [lines[title]] = ax.plot(places[rows], heights[rows], linewidth=1.2, **style)
        if with_floors:
            dots = {"linestyle": ":" if along in numeric else "none", "color": style["color"]}
            ax.plot(places[rows], floors[rows], marker="_", **_FLOOR_STYLE | dots)
    if with_floors:
        lines["certified floor"] = drawing.swatch(color=GREY, marker="_", **_FLOOR_STYLE)
    return _finish(ax, y, lines, len(series))


def _horizontal_axis(ax: Any, name: str, values: list[Any], *, is_key: bool) -> Array:
    """Where each value lies: numbers that span a decade on a log axis, and labels in a row."""
    from matplotlib.ticker import EngFormatter, LogLocator

    ax.set_xlabel(drawing.plain(name))
    if not _are_numbers(values):
        ticks = {text: k for k, text in enumerate(dict.fromkeys(map(str, values)))}
        tilt = {"rotation": 20, "ha": "right"} if sum(map(len, ticks)) > 50 else {}
        ax.set_xticks(range(len(ticks)), [drawing.plain(text) for text in ticks], **tilt)
        ax.set_xlim(-0.5, len(ticks) - 0.5)
        return np.array([ticks[str(value)] for value in values])
    places = np.array(values, dtype=float)
    known = np.unique(places[np.isfinite(places)])
    is_wide = len(known) and 0 < 8 * known[0] <= known[-1]
    if is_wide:
        ax.set_xscale("log")
        ax.tick_params(axis="x", which="minor", labelbottom=False)
    if is_key and _are_spread(np.log(known) if is_wide else known):
        ax.set_xticks(known, [f"{each:.4g}" for each in known])
    elif is_wide and known[-1] < 100 * known[0]:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:g}")
    if name == "seconds_per_sample" and not is_key:
        ax.set_xlabel("time per sample")
        ax.xaxis.set_major_formatter(EngFormatter("s"))
        if not is_wide:
            ax.set_xlim(0, 1.1 * known[-1])
    return places


def _are_spread(places: Array) -> bool:
    """Whether sorted places leave room for a label at each."""
    return len(places) > 0 and bool((10 * np.diff(places) >= np.ptp(places)).all())


def _finish(ax: Any, y: str, lines: dict[str, Any], total: int) -> Any:
    drawn = {title: line for title, line in lines.items() if line is not None}
    ax.set_ylabel(drawing.plain(y))
    if total > _MOST_SERIES:
        ax.set_title(f"The first {_MOST_SERIES} of {total} series")
    drawing.legend(ax, list(drawn.values()), list(drawn))
    return drawing.figure_of(ax)


def _style(k: int) -> dict[str, Any]:
    """Neighbours differ in their dashes too, so that equal curves do not hide each other."""
    turn, colour = divmod(k, len(PALETTE))
    return {"color": PALETTE[colour], "linestyle": _DASHES[(turn + colour) % len(_DASHES)]}


def _first_numeric_key(cases: CaseTable) -> str | None:
    keys = swept_keys(cases)
    return keys[0] if keys and _are_numbers([c.labels[keys[0]] for c in cases]) else None


def _are_numbers(values: list[Any]) -> bool:
    return all(isinstance(each, int | float) and not isinstance(each, bool) for each in values)


def _check_axis(name: Any, choices: Sequence[str]) -> None:
    if not isinstance(name, str) or name not in choices:
        raise Error(
            f"Cannot plot {name!r} on that axis. Choose from: {', '.join(dict.fromkeys(choices))}. "
            "For a variable's trajectory, use study[label].plot(variable)."
        )
