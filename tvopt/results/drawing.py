"""What all of tvopt's pictures share: axes, colours, long series and plain labels."""

import importlib
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from tvopt.extras import import_extra
from tvopt.packing import Array
from tvopt.signals.times import AWARE, NUMBERS, Times

# Okabe and Ito's colours, which stay distinct under colour blindness, without the pale yellow.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#666666"

# More stretches than an axis has pixels, so that thinning cannot be seen.
_STRETCHES = 2000
_LABEL_WIDTH = 32  # characters; a longer label would squeeze the axes


def axes(ax: Any = None) -> Any:
    """`ax`, or the axes of a new figure."""
    return _new_axes(_matplotlib("pyplot").figure) if ax is None else ax


def detached_axes() -> Any:
    """The axes of a figure that pyplot does not know, so that no window or notebook shows it."""
    return _new_axes(_matplotlib("figure").Figure)


def _new_axes(make_figure: Callable[..., Any]) -> Any:
    ax = make_figure(figsize=(8, 4), layout="constrained").subplots()
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25)
    return ax


def _matplotlib(module: str) -> Any:
    import_extra("matplotlib")
    return importlib.import_module(f"matplotlib.{module}")


def figure_of(ax: Any) -> Any:
    """The whole figure, also where `ax` lies in a subfigure."""
    return ax.figure.figure


def time_axis(ax: Any, times: Times) -> Array:
    """Set up the horizontal axis for `times`, and return where on it each one lies."""
    if times.kind == NUMBERS:
        ax.set_xlabel("t")
        return times.values
    from matplotlib import dates

    zone = times.values.tz
    ax.xaxis_date(zone)
    locator = dates.AutoDateLocator(tz=zone)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))
    if times.kind != AWARE:
        ax.set_xlabel("t")
        return times.values.to_numpy()
    ax.set_xlabel(f"t ({zone})")
    return times.values.tz_convert(None).to_numpy()


def log_scale(ax: Any, series: Iterable[Array]) -> None:
    """Make the vertical axis logarithmic, unless that would leave nothing to see."""
    if any(((y > 0) & (y < np.inf)).any() for y in series):
        ax.set_yscale("log")


def draw_series(ax: Any, x: Array, y: Array, **style: Any) -> Any:
    """Draw the rows of `y` that have a value, and return the line, or None if none has."""
    known = np.flatnonzero(np.isfinite(y))
    if len(known) == 0:
        return None
    rows = known[extreme_rows(y[known])]
    if len(rows) == 1:
        style["marker"] = "o"
    return ax.plot(x[rows], y[rows], **{"linewidth": 1.2} | style)[0]


def extreme_rows(y: Array) -> Array:
    """The ends of `y` and the least and greatest of each short stretch: no spike is lost."""
    if len(y) <= 2 * _STRETCHES:
        return np.arange(len(y))
    width = -(-len(y) // _STRETCHES)
    stretches = np.pad(y, (0, -len(y) % width), mode="edge").reshape(-1, width)
    starts = np.arange(0, len(y), width)
    least, greatest = starts + stretches.argmin(axis=1), starts + stretches.argmax(axis=1)
    return np.unique(np.concatenate([[0, len(y) - 1], least, greatest]))


def plain(text: str) -> str:
    """`text` with its dollar signs escaped, so that Matplotlib reads no mathematics in it."""
    return text.replace("$", r"\$")


def swatch(**style: Any) -> Any:
    """A line for the legend alone."""
    return _matplotlib("lines").Line2D([], [], **style)


def legend(ax: Any, lines: Sequence[Any], labels: Sequence[str]) -> None:
    """A legend beside the axes, where it hides no data, with the labels as they are written."""
    if not lines:
        return
    # Matplotlib would leave out a label that starts with an underscore.
    box = ax.legend(lines, ["-"] * len(lines), loc="upper left", bbox_to_anchor=(1, 1))
    box.set_frame_on(False)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(plain(textwrap.fill(label, _LABEL_WIDTH)))
