"""`Study`: the runs of a comparison or a sweep."""

import numbers
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from tvopt.errors import Error
from tvopt.results.run import Run
from tvopt.study import plots, report
from tvopt.study.case import Case, title_of
from tvopt.study.case_table import CaseTable
from tvopt.study.folder import Folder


class UnknownCase(Error, KeyError):
    """A study has no such case."""

    __str__ = Exception.__str__


class Study:
    """What `compare` and `sweep` return: a `Run`, or the reason for none, for each case.

    `study[label]` is a method's run in a comparison. In a sweep, the label is a row number of the
    summary, or a dict of grid values that only one case has. Iterating gives the labels.
    """

    def __init__(self, keys: Sequence[str], cases: Sequence[Case], *, is_sweep: bool) -> None:
        self._cases = CaseTable(keys, cases, is_sweep)

    @classmethod
    def load(cls, directory: str | os.PathLike[str]) -> "Study":
        """The cases that a sweep has written to `directory` so far. Nothing in it is executed."""
        folder = Folder.open(Path(directory))
        return cls(list(folder.grid), [saved.case for saved in folder.saved_cases()], is_sweep=True)

    def summary(self) -> Any:
        """A DataFrame with a row a case: the figures of `Run.summary`, the floors and `failure`.

        `floor` and `error_floor` are those of the certificate, where the method contracts.
        A comparison is indexed by its labels, and a sweep has a column for each key of its grid.
        A figure that has the name of a key gets the prefix `run_`.
        """
        return self._cases.summary()

    def to_frame(self, variable: Any = None) -> Any:
        """A tidy DataFrame with a row for each sample of each case that ran.

        The columns are the case's labels, `t`, and those of `Run.to_frame(variable)`.
        """
        import pandas as pd

        frames = {
            k: case.run.to_frame(variable).reset_index()
            for k, case in enumerate(self._cases)
            if case.run is not None
        }
        if not frames:
            return self._cases.labelled(pd.DataFrame(columns=["t"]), [])
        frame = pd.concat(frames)
        return self._cases.labelled(frame, frame.index.get_level_values(0))

    def plot(self, x: str | None = None, y: str | None = None, *, ax: Any = None) -> Any:
        """Draws the cases together, and returns the Matplotlib figure.

        Args:
            x: "t" for a curve a case, as by default in a comparison; a key of the grid, as by
                default in a sweep; or a column of the summary, such as "seconds_per_sample".
            y: A column of `to_frame` against "t", and otherwise one of the summary. By default
                the error, or the residual where there is no reference.
        """
        return plots.plot(self._cases, x, y, ax)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Writes one self-contained HTML page: the summary, the figures and the splits."""
        report.write(self._cases, Path(path))

    def __getitem__(self, label: Any) -> Run:
        case = self._find(label)
        if case.run is None:
            raise Error(f"The case {title_of(case.labels)!r} has no run. {case.failure}")
        return case.run

    def __iter__(self) -> Iterator[Any]:
        if self._cases.is_sweep:
            return iter(range(len(self)))
        return (case.labels["method"] for case in self._cases)

    def __len__(self) -> int:
        return len(self._cases)

    def __repr__(self) -> str:
        return report.text(self._cases)

    def _repr_html_(self) -> str:
        return report.overview(self._cases)

    def _find(self, label: Any) -> Case:
        if not self._cases.is_sweep:
            found = [case for case in self._cases if case.labels["method"] == label]
            expected = f"one of {', '.join(map(repr, self))}"
        else:
            if isinstance(label, numbers.Integral) and -len(self) <= int(label) < len(self):
                return self._cases[int(label)]
            found = []
            if isinstance(label, Mapping):
                found = [case for case in self._cases if label.items() <= case.labels.items()]
            expected = f"a row number below {len(self)}, or a dict of values for {self._cases.keys}"
        if len(found) != 1:
            raise UnknownCase(f"{label!r} matches {len(found)} cases. Expected {expected}.")
        return found[0]
