"""The labels of pandas values. Entries are taken by position, so labels serve only messages."""

from typing import Any

from tvopt.errors import warn
from tvopt.signals.entries import in_entry, is_pandas

AxisLabels = tuple[Any, ...]  # a pandas index for each of an array's last axes


def axes_of(value: Any) -> AxisLabels:
    return tuple(value.axes) if is_pandas(value, "Series", "DataFrame") else ()


def in_labelled_entry(index: tuple[int, ...], axes: AxisLabels) -> str:
    """The words that place a fault in an array, with its labels where they say more."""
    pairs = zip(index[::-1], axes[::-1], strict=False)
    labels = [axis[i] for i, axis in pairs if i < len(axis) and not _counts_from_zero(axis)]
    words = [repr(each) if isinstance(each, str) else str(each) for each in labels[::-1]]
    return in_entry(index) + (f", labelled {', '.join(words)}" if words else "")


class LabelOrder:
    """Warns, once, when a parameter's text labels come back in another order."""

    def __init__(self, name: str, axes: AxisLabels) -> None:
        self._name = name
        self._axes = axes
        self._has_warned = False

    def check(self, axes: AxisLabels) -> None:
        former_axes = self._axes
        self._axes = axes
        for former, axis in zip(former_axes[::-1], axes[::-1], strict=False):
            if not self._has_warned and _is_reordered(former, axis):
                self._has_warned = True
                old, new = next((a, b) for a, b in zip(former, axis, strict=True) if a != b)
                warn(
                    f"The labels of parameter {self._name!r} have changed their order: {new!r} "
                    f"stands where {old!r} stood. Entries are taken by position, not by label. "
                    "Keep one order, as with `.reindex(labels)`."
                )


def _counts_from_zero(axis: Any) -> bool:
    return list(axis) == list(range(len(axis)))


def _is_reordered(former: Any, axis: Any) -> bool:
    if axis is former or len(axis) != len(former) or axis.equals(former):
        return False
    old, new = former.tolist(), axis.tolist()
    return old != new and all(isinstance(each, str | tuple) for each in new) and {*old} == {*new}
