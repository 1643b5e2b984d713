"""The options that all methods share."""

import dataclasses
import math
import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from tvopt import checks
from tvopt.methods.bounds import Ball, Box
from tvopt.methods.horizon import Axes


@dataclass(frozen=True, kw_only=True)
class MethodOptions:
    """Whatever is taken as a method: a running method, `Exact` or `Custom`.

    Attributes:
        shift: For a receding horizon or a sliding window, `{variable: axis}`. A sample then starts
            with these variables moved one stage along their axes, unless that is found to harm.
    """

    shift: Mapping[Any, int] | None = None

    def __post_init__(self) -> None:
        if self.shift is not None:
            self._check("shift", Axes.can_hold(self.shift), "None or {variable: axis}")
            object.__setattr__(self, "shift", Axes(self.shift) or None)

    def _check(self, option: str, holds: bool, expected: str) -> None:
        checks.require(holds, option, expected, getattr(self, option), type(self).__name__)


@dataclass(frozen=True, kw_only=True)
class StepOptions(MethodOptions):
    """The options of every running method.

    Attributes:
        step: λ. None tunes it, and allows rescaling and relaxation. A number gives the
            textbook recursion in the user's own variables.
        iterations: Steps per sample.
        tol: Ends a sample early once the relative residual is this small.
        relaxation: s ← s + relaxation · (T(s) − s), between 0 and 2.
        bound: A `Ball` or a `Box` onto which the state is projected after each step.
        predict: The order, 0 to 2, of the extrapolation that anticipates the next sample.
    """

    step: float | None = None
    iterations: int = 1
    tol: float | None = None
    relaxation: float | None = None
    bound: Ball | Box | str | None = None
    predict: int = 0

    _named_bounds: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check(
            "step", checks.none_or_within(self.step, 0, math.inf), "None or a positive number"
        )
        self._check("iterations", checks.whole(self.iterations, 1, 2**53), "a whole number from 1")
        self._check(
            "tol",
            self.tol == 0 or checks.none_or_within(self.tol, 0, math.inf),
            "None or a positive number",
        )
        self._check(
            "relaxation", checks.none_or_within(self.relaxation, 0, 2), "None or between 0 and 2"
        )
        self._check("predict", checks.whole(self.predict, 0, 2), "0, 1 or 2")
        kinds = " or ".join(["None, a tvopt.Ball", "a tvopt.Box", *map(repr, self._named_bounds)])
        named = isinstance(self.bound, str) and self.bound in self._named_bounds
        self._check("bound", named or isinstance(self.bound, Ball | Box | None), kinds)

    def _freeze(self, option: str) -> None:
        """Stores a list of CVXPY objects, or a single one, as a tuple."""
        if getattr(self, option) is not None:
            object.__setattr__(self, option, as_tuple(getattr(self, option)))


class _Objects(tuple[Any, ...]):
    """Compares by identity, since `==` between CVXPY's expressions makes a constraint."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, tuple) and list(map(id, self)) == list(map(id, other))

    def __hash__(self) -> int:
        return hash(tuple(map(id, self)))


def as_tuple(objects: Any) -> tuple[Any, ...]:
    return _Objects(objects if isinstance(objects, list | tuple | set) else [objects])


def name_of(kind: type[MethodOptions]) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", kind.__name__).lower()


def options_of(method: MethodOptions) -> dict[str, Any]:
    """All but `verbose`. `shift` is listed only if it is used, as saved studies have it."""
    options = {field.name: getattr(method, field.name) for field in dataclasses.fields(method)}
    options.pop("verbose", None)
    shift = options.pop("shift")
    return options if shift is None else options | {"shift": shift}


def settings_of(method: MethodOptions) -> dict[str, Any]:
    """The name and the options, as numbers and text."""
    settings: dict[str, Any] = {"method": name_of(type(method))}
    for name, value in options_of(method).items():
        if isinstance(value, numbers.Real):
            value = int(value) if isinstance(value, numbers.Integral) else float(value)
        elif value is not None:
            value = _text(value)
        settings[name] = value
    return settings


def _text(value: Any) -> str:
    return f"[{', '.join(map(_text, value))}]" if isinstance(value, tuple) else str(value)[:200]
