"""A case of a study, and the labels that name it."""

import dataclasses
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tvopt.methods.custom import Custom, label_of
from tvopt.methods.options import MethodOptions, settings_of
from tvopt.results.run import Run

Label = None | bool | int | float | str

_LONGEST_LABEL = 80
FLOORS = ("floor", "error_floor")


@dataclass(frozen=True)
class Case:
    """One run of a study, or the reason why it failed, with the labels that name it."""

    labels: dict[str, Label]
    run: Run | None = None
    failure: str | None = None

    @property
    def floors(self) -> dict[str, float]:
        """The floors of the run's certificate. NaN unless one was made, and for a contraction."""
        certificate = None if self.run is None else self.run._certificate
        if certificate is None or certificate.kind != "contraction":
            return dict.fromkeys(FLOORS, math.nan)
        found = {name: getattr(certificate, name) for name in FLOORS}
        return {name: math.nan if floor is None else floor for name, floor in found.items()}


def title_of(labels: Mapping[str, Label]) -> str:
    """The labels as one line, such as `step=0.1, admm`."""
    return ", ".join(
        str(label) if key == "method" else f"{key}={_short(label)}" for key, label in labels.items()
    )


def reason_of(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def is_plain(value: Any) -> bool:
    """Whether the value can be its own label."""
    return isinstance(value, Label | np.bool_ | np.integer | np.floating)


def labels_of(values: Iterable[Any]) -> list[Label]:
    """A label for each value: itself if it is plain, else text. Repeats are numbered."""
    labels = []
    counts = Counter[str]()
    for value in values:
        label = _own_label(value) if is_plain(value) else _describe(value)
        counts[repr(label)] += 1
        labels.append(label if counts[repr(label)] == 1 else f"{label} #{counts[repr(label)]}")
    return labels


def _own_label(value: Any) -> Label:
    return value.item() if isinstance(value, np.generic) else value


def _describe(value: Any) -> str:
    if isinstance(value, Custom):
        text = label_of(value)
    elif isinstance(value, MethodOptions):
        settings = settings_of(value)
        changed = [
            f"{field.name}={_short(settings[field.name])}"
            for field in dataclasses.fields(value)
            if getattr(value, field.name) is not field.default
            and settings[field.name] != field.default
        ]
        text = settings["method"] + (f"({', '.join(changed)})" if changed else "")
    else:
        text = getattr(value, "__name__", None) or str(value)
    text = " ".join(re.sub(r" at 0x[0-9a-fA-F]+", "", text).split())
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"


def _short(label: Any) -> str:
    return f"{label:.6g}" if isinstance(label, float) else str(label)
