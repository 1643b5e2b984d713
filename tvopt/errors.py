"""The exceptions and the warning that tvopt raises."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from cvxpy.error import SolverError

_LIBRARIES = {"tvopt", "cvxpy", "contextlib", "functools"}
_given_once: set[tuple[str, int, str]] = set()
_sink: ContextVar[Callable[[str, type[Warning]], None]] = ContextVar("sink")


class Error(SolverError):
    """The base of every tvopt exception. It is CVXPY's `SolverError`, on which libraries fall back.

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


class KinkWarning(TrackingWarning):
    """A slope was returned where the solution has no derivative, or is not unique."""


def warn(message: str, category: type[Warning] = TrackingWarning, *, once: bool = False) -> None:
    """Warns at the user's line, however deep in tvopt or CVXPY the cause was found.

    With `once`, that line gets the message once, also if a library keeps resetting the filters.
    """
    if (sink := _sink.get(None)) is not None:
        sink(message, category)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    occasion = frame.f_code.co_filename, frame.f_lineno, message
    if occasion not in _given_once:
        warnings.warn(message, category, stacklevel=level)
    if once:
        _given_once.add(occasion)


@contextmanager
def diverted_warnings(sink: Callable[[str, type[Warning]], None]) -> Iterator[None]:
    """Hands this thread's calls of `warn` to `sink`. Python's own filters serve all threads."""
    token = _sink.set(sink)
    try:
        yield
    finally:
        _sink.reset(token)
