"""Notices what users assign to their CVXPY objects after tvopt has read them."""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

_MOST_CHECKED_EACH_STEP = 16  # parameters


class BoundsRecord:
    """The bounds of some variables as they are now."""

    def __init__(self, variables: Iterable[Any]) -> None:
        bounded = [each for each in variables if each.attributes["bounds"] is not None]
        self._seen = [(each, contents_of(each.bounds)) for each in bounded]

    def changed(self) -> list[Any]:
        return [variable for variable, seen in self._seen if contents_of(variable.bounds) != seen]


class ValueRecord:
    """The values of some parameters as they are now."""

    def __init__(self, parameters: list[Any]) -> None:
        self._parameters = parameters
        self._contents = [_checksum(each._value) for each in parameters]
        self._note_objects()

    def was_assigned(self) -> bool:
        """Whether one of the first few has a new value. It misses what was changed in place."""
        for parameter, value in self._objects:  # noqa: SIM110 - a generator takes thrice as long
            if parameter._value is not value:
                return True
        return False

    def take_changed(self) -> list[Any]:
        """The parameters whose values differ from those at the last call."""
        former = self._contents
        self._contents = [_checksum(p._value) for p in self._parameters]
        self._note_objects()
        rows = zip(self._parameters, former, self._contents, strict=True)
        return [parameter for parameter, before, now in rows if before != now]

    def _note_objects(self) -> None:
        self._objects = [(each, each._value) for each in self._parameters[:_MOST_CHECKED_EACH_STEP]]


class _Identity:
    """Compares by identity, where an expression's `==` would make a constraint."""

    def __init__(self, expression: Any) -> None:
        self.expression = expression

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.expression is self.expression


def contents_of(value: Any) -> Any:
    """What a value or a pair of bounds holds, in a form that `==` compares."""
    if isinstance(value, list | tuple):
        return tuple(map(contents_of, value))
    if isinstance(value, cp.Expression):
        return _Identity(value)
    if value is None:
        return None
    if sp.issparse(value):
        listed = value.tocoo()
        return contents_of((listed.data, *listed.coords))
    array = np.asarray(value)
    return array.dtype, array.tobytes()


def _checksum(value: Any) -> int:
    return hash(contents_of(value))
