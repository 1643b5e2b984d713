"""Finding a user's variable or constraint among the fields of a run."""

import numbers
import reprlib
from collections.abc import Sequence
from typing import Any

import cvxpy as cp

from tvopt.compiler.keys import FOREIGN_REMEDY, is_foreign, is_namesake, key_of
from tvopt.errors import ModelError
from tvopt.packing import Field
from tvopt.wording import listed

# The key of a field that stands for no CVXPY object of this process.
FOREIGN = -1

_MOST_NAMES_LISTED = 20


def find_variable(
    variable: Any, recorded: Sequence[Field], omitted: Sequence[Field], *, by_name: bool
) -> Field:
    """The field of a variable or its name.

    A namesake stands for a variable from another process, and with `by_name` for any.
    """
    fields = [*recorded, *omitted]
    if isinstance(variable, str):
        name = variable
        matches = [field for field in fields if field.name == name]
    elif isinstance(variable, cp.Variable):
        name = variable.name()
        key = key_of(variable)
        matches = [field for field in fields if field.key == key] or [
            field
            for field in fields
            if (by_name or is_foreign(field.key))
            and is_namesake(variable, field.name, field.parts[0].shape)
        ]
    else:
        raise ModelError(
            f"Expected a CVXPY variable or its name; got {reprlib.repr(variable)}. "
            f"The run has {_names(recorded)}."
        )
    if len(matches) > 1:
        raise ModelError(
            f"The name {name!r} is ambiguous: the run has {_names(fields)}. "
            "Pass the variable itself, or give the variables distinct names."
        )
    if not matches:
        has_namesake = any(field.name == name for field in fields)
        remedy = f" Its {name!r} is another object: pass the name to get that one." * has_namesake
        if any(is_foreign(field.key) for field in fields):
            remedy = f" {FOREIGN_REMEDY}"
        raise ModelError(
            f"The variable {name!r} is not in this run, which has {_names(recorded)}.{remedy}"
        )
    if matches[0] in omitted:
        raise ModelError(
            f"The variable {name!r} was not recorded, because keep= left it out. "
            f"The run has {_names(recorded)}."
        )
    return matches[0]


def find_constraint(constraint: Any, recorded: Sequence[Field]) -> Field:
    """The field of a constraint, or of the one at that position in the problem's list."""
    if not recorded:
        raise ModelError(
            "This run holds no multipliers: the problem has no constraints, or keep= left them out."
        )
    positions = f"a position from 0 to {len(recorded) - 1}"
    if isinstance(constraint, numbers.Integral) and not isinstance(constraint, bool):
        if -len(recorded) <= int(constraint) < len(recorded):
            return recorded[int(constraint)]
        raise ModelError(f"The run has no constraint {constraint}: expected {positions}.")
    if not isinstance(constraint, cp.Constraint):
        raise ModelError(
            f"Expected a CVXPY constraint or {positions}; got {reprlib.repr(constraint)}."
        )
    for field in recorded:
        if field.key == key_of(constraint):
            return field
    if is_foreign(recorded[0].key):
        raise ModelError(
            "This run comes from another process, and cannot recognize this constraint. "
            f"Pass {positions} in the problem's list of constraints."
        )
    raise ModelError(
        "The constraint is not in this run. Pass the very object that the problem was given "
        f"(writing it again makes a new one), or {positions}."
    )


def _names(fields: Sequence[Field]) -> str:
    return listed((repr(field.name) for field in fields), _MOST_NAMES_LISTED) or "no variables"
