"""The grid of a sweep: its values, their labels, and the cases that they make."""

import inspect
import itertools
from collections.abc import Iterable, Mapping, Sequence, Set
from contextlib import suppress
from typing import Any, TypeVar

from tvopt.errors import Error
from tvopt.study.case import is_plain, labels_of

T = TypeVar("T")


class StudyError(Error, ValueError):
    """The arguments of a sweep are unusable, or its directory belongs to something else."""


class Grid:
    """A user's grid, checked: the `values` of each key, and their `labels`."""

    def __init__(self, grid: Any) -> None:
        if not isinstance(grid, Mapping) or not grid or not all(isinstance(k, str) for k in grid):
            raise StudyError(
                "`grid` must be a dict from the arguments of `build` to lists of values, such as "
                f"{{'step': [0.1, 0.2]}}; got {grid!r}."
            )
        self.values = {key: _read(key, values) for key, values in grid.items()}
        self.labels = {key: labels_of(values) for key, values in self.values.items()}

    def check_arguments(self, build: Any) -> None:
        """Refuses a `build` that would fail in every case."""
        try:
            with suppress(ValueError):  # some compiled functions have no signature
                inspect.signature(build).bind(**self.values)
        except TypeError as cause:
            raise StudyError(
                f"`build` must be a function that takes {list(self.values)} by name: {cause}."
            ) from None

    @property
    def objects(self) -> dict[str, list[Any]]:
        """The values whose labels do not say all about them."""
        return {
            key: [v for v in self.values[key] if not is_plain(v)] for key in sorted(self.values)
        }


def combinations(lists: Mapping[str, Sequence[T]]) -> list[dict[str, T]]:
    """Every choice of one value for each key. The last key varies fastest."""
    return [dict(zip(lists, each, strict=True)) for each in itertools.product(*lists.values())]


def _read(key: str, values: Any) -> list[Any]:
    if isinstance(values, str | bytes | Set | Mapping) or not isinstance(values, Iterable):
        raise StudyError(f"grid[{key!r}] must be a list of values, not {values!r}.")
    listed = list(values)
    if not listed:
        raise StudyError(f"grid[{key!r}] is empty, so the grid has no cases.")
    plain = [repr(labels_of([each])[0]) for each in listed if is_plain(each)]
    if len(set(plain)) < len(plain):
        raise StudyError(
            f"grid[{key!r}] repeats a value. To repeat cases, add a key such as 'seed'."
        )
    return listed
