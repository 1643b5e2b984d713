"""The cases of a study, with what its tables and its plots share."""

from collections.abc import Sequence
from typing import Any

from tvopt.results.tables import steady_and_worst
from tvopt.study.case import FLOORS, Case

_FIGURES = ["samples", "method", "seconds_per_sample", *steady_and_worst({}), "speedup"]


class CaseTable(list[Case]):
    """A list of cases, each of which has a label for each of `keys`."""

    def __init__(self, keys: Sequence[str], cases: Sequence[Case], is_sweep: bool) -> None:
        super().__init__(cases)
        self.keys = list(keys)
        self.is_sweep = is_sweep

    def summary(self) -> Any:
        import pandas as pd

        figures = [{} if case.run is None else case.run._figures() for case in self]
        frame = pd.DataFrame(figures, columns=None if any(figures) else _FIGURES)
        for name in FLOORS:
            frame[name] = [case.floors[name] for case in self]
        frame["failure"] = pd.Series([case.failure for case in self], dtype=object)
        frame = self.labelled(frame, range(len(self)))
        return frame if self.is_sweep else frame.set_index("method")

    def title(self) -> str:
        plural = "s" * (len(self) != 1)
        failed = sum(case.run is None for case in self)
        title = f"Comparison of {len(self)} method{plural}"
        if self.is_sweep:
            title = f"Sweep of {len(self)} case{plural} over {', '.join(self.keys)}"
        return f"{title}, of which {failed} failed" if failed else title

    def labelled(self, frame: Any, positions: Any) -> Any:
        """`frame` behind a column for each key, with the labels of the cases at `positions`."""
        import pandas as pd

        frame = frame.rename(columns={key: f"run_{key}" for key in self.keys})
        frame = frame.reset_index(drop=True)
        for place, key in enumerate(self.keys):
            labels = [case.labels[key] for case in self]
            column = pd.Series(labels, dtype=object if None in labels else None)
            frame.insert(place, key, column.take(positions).reset_index(drop=True))
        return frame
