"""Prints figures as Markdown."""

from collections.abc import Iterable


def micro(seconds: float) -> str:
    return f"{1e6 * seconds:,.{1 if seconds < 1e-4 else 0}f} µs"


def ratio(value: float) -> str:
    return f"{value:,.{2 if value < 10 else 0}f}×"


def table(heads: list[str], rows: list[list[str]]) -> None:
    lines: Iterable[list[str]] = [heads, ["---"] * len(heads), *rows] if rows else []
    print("", *(f"| {' | '.join(cells)} |" for cells in lines), sep="\n", flush=True)
