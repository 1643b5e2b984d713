"""A study for people to read: in a terminal, in a notebook, and as a page of its own."""

import base64
import html
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tvopt.results import drawing, tables
from tvopt.results.files import replacing
from tvopt.study import plots
from tvopt.study.case import title_of
from tvopt.study.case_table import CaseTable

_BRIEF = ("steady_error", "worst_error", "error_floor", "seconds_per_sample", "speedup")
_MOST_ROWS = 60

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 84em; margin: 2em auto; padding: 0 1em }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { border-bottom: 1px solid #ddd; padding: 0.3em 0.6em; text-align: right }
pre { background: #f6f6f6; padding: 1em; overflow-x: auto }
figure { margin: 1em 0 }
img { width: 56em; max-width: 100% }
"""
_GLOSSARY = (
    "Steady figures are mean magnitudes over the second half of the samples, and worst ones the "
    "largest of all. The error floor is what theory certifies for the error in the long run, and "
    "the floor is that for the method's own state. The speed-up is over a reference solve."
)


def text(cases: CaseTable) -> str:
    """The main figures as a table narrow enough for a terminal, and then the failures."""
    frame = _known_figures(cases)
    brief = _BRIEF if "steady_error" in frame else ("steady_residual", "seconds_per_sample")
    frame = frame[[name for name in (*cases.keys, *brief) if name in frame]]
    lines = [cases.title()]
    if len(frame):
        cells = frame.map(tables.cell)
        lines.append(cells.to_string(index=cases.is_sweep, max_rows=_MOST_ROWS))
    return "\n".join(lines + _failures(cases)[:_MOST_ROWS])


def overview(cases: CaseTable) -> str:
    title = f"<p><b>{html.escape(cases.title())}</b></p>"
    return tables.as_plain_html(title + _summary(cases, _MOST_ROWS))


def write(cases: CaseTable, path: Path) -> None:
    title = html.escape(cases.title())
    page = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>",
        f"<h2>Summary</h2><p>{_GLOSSARY}</p>{_summary(cases, None)}",
    ]
    if any(case.run is not None for case in cases):
        page += ["<h2>Figures</h2>", *_figures(cases), "<h2>Splits</h2>", *_splits(cases)]
    with replacing(path) as file:
        file.write("\n".join([*page, "</body></html>\n"]).encode())


def _known_figures(cases: CaseTable) -> Any:
    """The summary of the cases that ran, without the columns that none of them has."""
    frame = cases.summary().reset_index(drop=cases.is_sweep)
    frame = frame.loc[[case.run is not None for case in cases]]
    frame[cases.keys] = frame[cases.keys].map(str)
    frame = frame.dropna(axis="columns", how="all")
    order = dict.fromkeys([*cases.keys, *_BRIEF, *frame])
    return frame[[name for name in order if name in frame]]


def _failures(cases: CaseTable) -> list[str]:
    return [f"{title_of(case.labels)}: {case.failure}" for case in cases if case.run is None]


def _summary(cases: CaseTable, most: int | None) -> str:
    frame = _known_figures(cases)
    parts = []
    if len(frame):
        # With spaces, the long headings can wrap.
        names = {name: name.replace("_", " ") for name in frame if name not in cases.keys}
        cells = frame.map(tables.cell).rename(columns=names)
        table = cells.to_html(index=cases.is_sweep, border=0, max_rows=most)
        table = table.replace("<tbody>", '<tbody style="white-space:nowrap">')
        parts.append(f'<div style="overflow-x:auto">{table}</div>')
    if failures := "".join(f"<li>{html.escape(each)}</li>" for each in _failures(cases)[:most]):
        parts.append(f"<p>Failed:</p><ul>{failures}</ul>")
    return "".join(parts)


def _figures(cases: CaseTable) -> Iterator[str]:
    runs = [case.run for case in cases if case.run is not None]
    across = [*plots.swept_keys(cases), *["t"] * plots.share_a_time_axis(runs)]
    cost = "seconds_per_sample"
    for x in dict.fromkeys([*across, cost]):
        ax = drawing.detached_axes()
        image = io.BytesIO()
        plots.plot(cases, x, None, ax).savefig(image, format="png", dpi=150, bbox_inches="tight")
        source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
        caption = html.escape(f"{ax.get_ylabel()} against {x}")
        yield f'<figure><img src="{source}" alt="{caption}"></figure>'


def _splits(cases: CaseTable) -> Iterator[str]:
    """Each distinct explanation once, under the cases that have it."""
    titles: dict[str, list[str]] = {}
    for case in cases:
        if case.run is not None and (explanation := case.run._explain()):
            titles.setdefault(explanation, []).append(title_of(case.labels))
    for k, (explanation, names) in enumerate(titles.items()):
        yield (
            f"<details{' open' * (k == 0)}><summary>{html.escape('; '.join(names))}</summary>"
            f"<pre>{html.escape(explanation)}</pre></details>"
        )
