"""Refuses arguments and options that are out of range, by name."""

import math
import numbers
from typing import Any

from tvopt.errors import MethodError


def require(holds: Any, name: str, expected: str, value: Any, owner: str = "") -> None:
    if not holds:
        prefix = f"{owner}: " if owner else ""
        raise MethodError(f"{prefix}`{name}` must be {expected}, not {value!r}.")


def within(value: Any, low: float, high: float) -> bool:
    """Whether this is a number strictly between the two."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return is_number and low < float(value) < high


def none_or_within(value: Any, low: float, high: float) -> bool:
    return value is None or within(value, low, high)


def whole(value: Any, low: int, high: float = math.inf) -> bool:
    """Whether this is a whole number from `low` to `high`."""
    return isinstance(value, numbers.Integral) and low <= int(value) <= high


def nonnegative(**values: Any) -> None:
    for name, value in values.items():
        holds = within(value, -1, math.inf) and value >= 0
        require(holds, name, "a finite number that is not negative", value)


def positive(**values: Any) -> None:
    for name, value in values.items():
        require(within(value, 0, math.inf), name, "a positive number", value)


def contracting(rate: Any) -> None:
    require(within(rate, -1, 1) and rate >= 0, "rate", "at least 0 and below 1", rate)
