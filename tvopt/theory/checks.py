"""Refuses constants that no theorem is stated for."""

import math
import numbers
from typing import Any

from tvopt.errors import MethodError


def require(holds: Any, name: str, expected: str, value: Any) -> None:
    if not holds:
        raise MethodError(f"`{name}` must be {expected}, not {value!r}.")


def within(value: Any, low: float, high: float) -> bool:
    """Whether this is a number strictly between the two."""
    return isinstance(value, numbers.Real) and low < float(value) < high


def nonnegative(**values: Any) -> None:
    for name, value in values.items():
        holds = within(value, -1, math.inf) and value >= 0
        require(holds, name, "a finite number that is not negative", value)


def positive(**values: Any) -> None:
    for name, value in values.items():
        require(within(value, 0, math.inf), name, "a positive number", value)


def contracting(rate: Any) -> None:
    require(within(rate, -1, 1) and rate >= 0, "rate", "at least 0 and below 1", rate)
