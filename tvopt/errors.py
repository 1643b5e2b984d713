"""The exceptions and the warning that tvopt raises."""

from typing import Any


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
