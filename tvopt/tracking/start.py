"""Reads the argument `start` of a tracker."""

import reprlib
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.errors import MethodError, ModelError
from tvopt.model.model import Model
from tvopt.packing import Array, Packing
from tvopt.results.lookup import find_constraint, find_variable
from tvopt.signals.entries import NotNumeric, to_numbers


def read_start(model: Model, start: Any) -> tuple[Array, Array]:
    """The unknowns and the multipliers. What `start` does not give is zero."""
    x, duals = np.zeros(model.user_size), np.zeros(model.dual_size)
    if start is not None and not isinstance(start, Mapping):
        raise MethodError(f'`start` must be None, "solve" or {{variable: value}}, not {start!r}.')
    for key, value in (start or {}).items():
        if isinstance(key, cp.Constraint):
            field, target = find_constraint(key, model.constraints), duals
        else:
            field, target = find_variable(key, model.variables, (), by_name=False), x
        packing = field.parts[0]
        array = _fitting(value, packing)
        if array is None or len(field.parts) > 1:
            raise ModelError(
                f"The start of {field.name} must be finite numbers of shape {packing.shape}, "
                f"not {reprlib.repr(value)}."
            )
        target[field.span] = packing.pack(
            np.full(packing.shape, array.item() if array.size == 1 else array)
        )
    return x, duals


def _fitting(value: Any, packing: Packing) -> Array | None:
    """The value as finite numbers of the packing's shape and kind, or as a single one; or None."""
    try:
        array = to_numbers(value)
    except NotNumeric:
        return None
    has_shape = array.shape == packing.shape or array.size == 1
    has_kind = packing.is_complex or np.isrealobj(array)
    return array if has_shape and has_kind and np.isfinite(array).all() else None
