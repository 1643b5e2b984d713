"""Finding a user's variable or constraint among the fields of a run."""

import numbers
import re
import reprlib
from collections.abc import Iterable, Sequence
from typing import Any

import cvxpy as cp

from tvopt.errors import ModelError
from tvopt.packing import Field

# The key of a field whose CVXPY id belongs to another process, and so means nothing here.
FOREIGN = -1

_MOST_NAMES_LISTED = 20


def find_variable(
    variable: Any, recorded: Sequence[Field], omitted: Sequence[Field], *, by_name: bool
) -> Field:
    """The field of a variable or its name. With `by_name`, a namesake stands for the variable."""
    fields = [*recorded, *omitted]
    if isinstance(variable, str):
        name = variable
        matches = [field for field in fields if field.name == name]
    elif isinstance(variable, cp.Variable):
        name = variable.name()
        matches = [field for field in fields if field.key == variable.id and field.name == name]
        if by_name and not matches:
            matches = _namesakes(variable, fields)
    else:
        raise ModelError(
            f"Expected a CVXPY variable or its name; got {reprlib.repr(variable)}. "
            f"The run has {_names(recorded)}; for a part of one, index the result."
        )
    if len(matches) > 1:
        raise ModelError(
            f"The name {name!r} is ambiguous: the run has {_names(fields)}. "
            "Pass the variable itself, or give the variables distinct names."
        )
    if not matches:
        has_namesake = any(field.name == name for field in fields)
        remedy = f" Its {name!r} is another object: pass the name to get that one." * has_namesake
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
        if field.key == constraint.id:
            return field
    if recorded[0].key == FOREIGN:
        raise ModelError(
            "This run was saved by another process, so it cannot recognize constraint objects. "
            f"Pass {positions} in the problem's list of constraints."
        )
    raise ModelError(
        "The constraint is not in this run. Pass the very object that the problem was given "
        f"(writing it again makes a new one), or {positions}."
    )


def listed(labels: Iterable[str], most: int = 6) -> str:
    """The first few labels, and a count of the others."""
    texts = list(labels)
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def _namesakes(variable: Any, fields: Sequence[Field]) -> list[Field]:
    # CVXPY's default names count the objects made so far, so they agree only by chance.
    if re.fullmatch(rf"{cp.settings.VAR_PREFIX}\d+", variable.name()):
        return []
    return [f for f in fields if f.name == variable.name() and f.parts[0].shape == variable.shape]


def _names(fields: Sequence[Field]) -> str:
    return listed((repr(field.name) for field in fields), _MOST_NAMES_LISTED) or "no variables"
