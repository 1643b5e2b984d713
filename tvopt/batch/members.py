"""Tells a value for all members from one for each, and names members in errors and warnings."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

import scipy.sparse as sp

from tvopt.errors import Error, ModelError, SignalError, warn
from tvopt.packing import Field
from tvopt.signals.entries import is_pandas
from tvopt.wording import listed

T = TypeVar("T")


def rows_of(value: Any, field: Field, size: int, refusal: type[Error] = SignalError) -> Any:
    """The value as a sequence with an item for each member, or None if it is one for all."""
    own, shape = field.parts[0].shape, _shape_of(value)
    is_numbers = math.prod(own) == len(shape) == 1  # one for each, whatever the field's shape
    if len(shape) != len(own) + 1 and not is_numbers:
        return None
    if shape[0] != size:
        if math.prod(shape) == math.prod(own) == 1:
            return None
        raise refusal(
            f"The value for {field.name!r} has the shape {shape}. Give it the shape {own} for all "
            f"members, or {(size, *own)} with a row for each."
        )
    if is_pandas(value, "Series", "DataFrame"):
        return value.to_numpy()
    return value.toarray() if sp.issparse(value) else value


def items_by_member(
    given: Mapping[Any, Any], field_of: Callable[[Any], Field], size: int
) -> Iterator[dict[Any, Any]]:
    """The dict that each member would be given, were it a tracker."""
    split = [(k, v, rows_of(v, field_of(k), size, ModelError)) for k, v in given.items()]
    return (
        {key: value if rows is None else rows[member] for key, value, rows in split}
        for member in range(size)
    )


def for_each(function: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
    """`map` over an item for each member, with errors that name it."""
    for member, item in enumerate(items):
        try:
            yield function(item)
        except Error as error:
            raise of_members([member], error) from error.__cause__


def of_members(members: list[int], error: Exception) -> Exception:
    return type(error)(_named(members, str(error)))


def warn_of_members(warnings: Iterable[tuple[int, str, type[Warning]]]) -> None:
    """One warning stands for all that differ only in their figures."""
    kinds: dict[str, tuple[dict[int, None], str, type[Warning]]] = {}
    for member, message, category in sorted(warnings, key=lambda each: each[0]):
        kinds.setdefault(re.sub(r"\d+", "", message), ({}, message, category))[0][member] = None
    for members, message, category in kinds.values():
        warn(_named(list(members), message), category)


def _named(members: list[int], message: str) -> str:
    others = f" The same goes for member {listed(members[1:])}." if members[1:] else ""
    return f"In member {members[0]}: {message}{others}"


def _shape_of(value: Any) -> tuple[int, ...]:
    if isinstance(value, list | tuple):  # it may be ragged, or hold sparse matrices
        return len(value), *(_shape_of(value[0]) if value else ())
    return tuple(getattr(value, "shape", ()))
