"""A CVXPY parameter that carries its signal."""

from abc import ABCMeta
from typing import Any

import cvxpy as cp

from tvopt.signals.feed import Signal, as_signal


class _CarriesSignal(ABCMeta):
    """Makes `isinstance(p, Parameter)` true of the CVXPY parameters that `Parameter` returns."""

    def __instancecheck__(cls, instance: object) -> bool:
        return isinstance(instance, cp.Parameter) and hasattr(instance, "signal")


class Parameter(cp.Parameter, metaclass=_CarriesSignal):
    """A `cvxpy.Parameter` that carries its signal, as the attribute `signal`.

    The signal is a function of the time, a `Table`, or a pandas Series or DataFrame.
    `attributes` are CVXPY's own, such as `nonneg=True`, `PSD=True` or `value=`.
    """

    signal: Signal | None

    def __new__(
        cls,
        shape: int | tuple[int, ...] = (),
        *,
        signal: Any = None,
        name: str | None = None,
        **attributes: Any,
    ) -> "Parameter":
        # CVXPY's complex and geometric reductions look a leaf up by its exact type and would
        # pass over a subclass, so the instance is a plain parameter with one more attribute.
        parameter = cp.Parameter(shape, name=name, **attributes)
        parameter.signal = as_signal(signal, parameter.name())
        return parameter
