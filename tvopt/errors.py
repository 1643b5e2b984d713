"""The exceptions and the warning that tvopt raises."""

import sys
import warnings
from typing import Any

_LIBRARIES = {"tvopt", "cvxpy", "contextlib", "functools"}


class Error(Exception):
    """The base of every tvopt exception.

    When it ends a `run`, `partial` is the `Run` of the samples finished before it.
    """

    partial: Any = None


class ModelError(Error, ValueError):
    """The model cannot be tracked, or something asked for is not part of it."""


class MethodError(Error, ValueError):
    """The method does not fit the model, or its options are unsafe."""


class SignalError(Error, ValueError):
    """A sample time or a parameter's value is unusable."""


class DivergenceError(Error, RuntimeError):
    """The state stopped being finite, or a subproblem had no solution."""


class TrackingWarning(UserWarning):
    """The run goes on, but its results need care."""


def warn(message: str, category: type[Warning] = TrackingWarning) -> None:
    """Warns at the user's line, however deep in tvopt or CVXPY the cause was found."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
