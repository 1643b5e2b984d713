"""The option `shift`: which variables have stages, and along which axis."""

import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.compiler.keys import is_foreign, is_namesake, key_of
from tvopt.errors import MethodError
from tvopt.model.model import Model
from tvopt.model.stages import FIRST, STILL
from tvopt.packing import Array, Field
from tvopt.wording import listed


class Axes(Mapping[Any, int]):
    """A frozen mapping from variables, or their names, to axes."""

    def __init__(self, axes: Mapping[Any, int]) -> None:
        self._axes = {variable: int(axis) for variable, axis in axes.items()}

    @staticmethod
    def can_hold(axes: Any) -> bool:
        return isinstance(axes, Mapping) and all(
            isinstance(variable, cp.Variable | str)
            and isinstance(axis, numbers.Integral)
            and not isinstance(axis, bool)
            for variable, axis in axes.items()
        )

    def __getitem__(self, variable: Any) -> int:
        return self._axes[variable]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._axes)

    def __len__(self) -> int:
        return len(self._axes)

    def __hash__(self) -> int:
        return hash(frozenset(self.items()))

    def __repr__(self) -> str:
        return "{" + ", ".join(f"{variable}: {axis}" for variable, axis in self.items()) + "}"


def earlier_unknowns(model: Model, axes: Mapping[Any, int]) -> Array:
    """For each of the user's unknowns, the one a stage before it, or `FIRST`, or `STILL`."""
    earlier = np.full(model.user_size, STILL)
    for variable, axis in axes.items():
        field = _find(model, variable)
        shape = field.parts[0].shape
        if not -len(shape) <= axis < len(shape):
            raise MethodError(
                f"`shift` gives {field.name} the axis {axis}, but its shape is {shape}. Give the "
                "axis along which its stages lie, and leave out variables that have none."
            )
        stages = np.moveaxis(_unknowns(field), axis % len(shape), 0)
        earlier[stages[0]] = FIRST
        earlier[stages[1:]] = stages[:-1]
    return earlier


def stage_counts(model: Model, axes: Mapping[Any, int]) -> list[int]:
    return [_find(model, variable).parts[0].shape[axis] for variable, axis in axes.items()]


def _find(model: Model, variable: Any) -> Field:
    if isinstance(variable, str):
        found = [field for field in model.variables if field.name == variable]
    else:
        found = [field for field in model.variables if _stands_for(variable, field)]
    if len(found) != 1:
        raise MethodError(
            f"`shift` lists {variable}, which is not one variable of this problem. It has "
            f"{listed(field.name for field in model.variables)}."
        )
    return found[0]


def _stands_for(variable: Any, field: Field) -> bool:
    if is_foreign(field.key) and is_namesake(variable, field.name, field.parts[0].shape):
        return True
    return key_of(variable) == field.key


def _unknowns(field: Field) -> Array:
    """In the variable's shape, with a last axis for the real and the imaginary part."""
    packing = field.parts[0]
    entries, sources, _ = packing.triplets()
    counts = np.bincount(entries, minlength=int(np.prod(packing.shape)))
    if len(sources) != field.size or counts.min() != counts.max():
        raise MethodError(
            f"`shift` cannot move {field.name}, since a symmetric, diagonal or sparse variable "
            "has no stages of equal shape. Leave it out."
        )
    order = np.argsort(entries, kind="stable")
    return field.start + sources[order].reshape(*packing.shape, -1)
