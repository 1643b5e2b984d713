"""A run's numbers as pandas objects and as HTML."""

import html
from collections.abc import Mapping
from typing import Any

import numpy as np

from tvopt.packing import Array
from tvopt.signals.times import Times

_OWN_COLUMNS = ("residual", "objective", "violation")
_REFERENCE_COLUMNS = ("error", "error_before", "gap", "drift", "status")
_SUMMARIZED = ("error", "gap", "violation", "residual")


def metrics_frame(times: Times, columns: Mapping[str, Array]) -> Any:
    """The documented columns in their order, and then any others."""
    import pandas as pd

    data = {name: columns[name] for name in _OWN_COLUMNS if name in columns}
    for name in _REFERENCE_COLUMNS:
        blank = None if name == "status" else np.nan
        data[name] = columns[name] if name in columns else np.full(len(times), blank)
    return pd.DataFrame(data | dict(columns), index=times.index, copy=True)


def trajectory_frame(times: Times, name: str, trajectory: Array) -> Any:
    """A column for each entry of a variable."""
    import pandas as pd

    labels = entry_labels(name, trajectory.shape[1:])
    return pd.DataFrame(trajectory.reshape(len(times), len(labels)), times.index, labels)


def entry_labels(name: str, shape: tuple[int, ...]) -> list[str]:
    """`x` for a scalar; `x[0]`, `x[1]`, … or `x[0, 0]`, `x[0, 1]`, … in C order."""
    return [f"{name}{list(index)}" if index else name for index in np.ndindex(shape)]


def steady_and_worst(columns: Mapping[str, Array]) -> dict[str, float]:
    """The mean magnitude over the second half and the largest of all, skipping missing rows."""
    figures = {}
    for name in _SUMMARIZED:
        sizes = np.abs(columns.get(name, np.empty(0)))
        known, late = (part[~np.isnan(part)] for part in (sizes, sizes[len(sizes) // 2 :]))
        figures[f"steady_{name}"] = float(late.mean()) if len(late) else np.nan
        figures[f"worst_{name}"] = float(known.max()) if len(known) else np.nan
    return figures


def counts(columns: Mapping[str, Array]) -> dict[str, int]:
    """For a run of `Exact`: the samples that were verified, and those that took the slow path."""
    if "slow_path" not in columns:
        return {}
    return {
        "optimal_samples": int(np.count_nonzero(columns["step_status"] == "optimal")),
        "slow_samples": int(np.count_nonzero(columns["slow_path"])),
    }


def summary_html(title: str, figures: Mapping[str, Any], explanation: str | None) -> str:
    """The figures that are known as a table, with the explanation folded away below it."""
    rows = "".join(
        f"<tr><th>{name}</th><td>{html.escape(cell(value))}</td></tr>"
        for name, value in figures.items()
        if value is not None and value == value
    )
    page = f"<p><b>{html.escape(title)}</b></p><table>{rows}</table>"
    if explanation:
        page += f"<details><summary>Split</summary><pre>{html.escape(explanation)}</pre></details>"
    return as_plain_html(page)


def as_plain_html(content: str) -> str:
    """The classes keep MathJax from reading dollar signs in the user's names."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'


def cell(value: object) -> str:
    """A figure to three digits, but a count in full, and nothing for a missing one."""
    if not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return ""
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"
