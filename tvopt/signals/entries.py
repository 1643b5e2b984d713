"""Turning what users hand over into arrays of numbers, and naming the entry that is not one."""

import numbers
import reprlib
import sys
from typing import Any

import numpy as np
import scipy.sparse as sp

from tvopt.packing import Array

PLAIN_CONTAINERS = {np.ndarray, list, tuple, float, int}
_NUMBERS = {float, int, bool, np.float64, np.float32, np.int64}


class NotNumeric(Exception):
    """The entry at `index`, or the whole value if that is empty, is `found` and not a number."""

    def __init__(self, found: str, index: tuple[int, ...] = ()) -> None:
        super().__init__(found, index)
        self.found = found
        self.index = index


def is_pandas(value: object, *classes: str) -> bool:
    """Whether `value` is of one of these pandas classes, without importing pandas to find out."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, tuple([getattr(pandas, c) for c in classes]))


def is_missing(entry: object) -> bool:
    """Whether `entry` is one of the markers that stand for no value, other than NaN."""
    pandas = sys.modules.get("pandas")
    markers = (None, np.ma.masked) if pandas is None else (None, np.ma.masked, pandas.NA)
    return any(entry is marker for marker in markers)


def describe_value(entry: object) -> str:
    """A short phrase for an unwelcome object."""
    if isinstance(entry, str):
        return f"the text {reprlib.repr(str(entry))}"
    if is_missing(entry):
        return repr(entry)
    return f"{reprlib.repr(entry)} of type {type(entry).__name__}"


def first_index(flags: Array) -> tuple[int, ...]:
    """The index of the first true entry."""
    return tuple(int(i) for i in np.unravel_index(np.argmax(flags), flags.shape))


def in_entry(index: tuple[int, ...]) -> str:
    """The words that place a fault in an array; none for a scalar."""
    return f" in entry {[int(i) for i in index]}" if index else ""


def plain_array(value: Any) -> Array | None:
    """`value` as an array of any real type, if that is quick and can lose nothing; or None."""
    kind = type(value)
    if kind is np.ndarray:
        array = value
    elif kind is list or kind is tuple:
        if not _NUMBERS.issuperset(map(type, value)) and any(map(_is_lost_in_asarray, value)):
            return None
        try:
            array = np.array(value)
        except (TypeError, ValueError):
            return None
    elif kind in _NUMBERS or kind is np.memmap or kind is np.matrix:
        array = np.asarray(value)
    elif is_pandas(value, "Series", "DataFrame"):
        array = value.values
    else:
        return None
    return array if type(array) is np.ndarray and array.dtype.kind in "fiub" else None


def to_numbers(value: Any, *, allow_missing: bool = False) -> Array:
    """`value` as a float64 or complex128 array, which may share its memory.

    None, masked entries and pandas' NA become NaN if they are allowed.
    """
    if sp.issparse(value):
        value = value.toarray()
    if np.ma.is_masked(value):
        if not allow_missing:
            raise NotNumeric("a masked value", first_index(np.ma.getmaskarray(value)))
        return np.where(np.ma.getmaskarray(value), np.nan, to_numbers(value.filled(0)))
    if isinstance(value, list | tuple) and any(map(_is_lost_in_asarray, value)):
        return _stack(value, allow_missing)
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        is_ragged = isinstance(value, list | tuple)
        raise NotNumeric("rows of unequal length" if is_ragged else describe_value(value)) from None
    if array.dtype.kind in "biufc":
        return array.astype(complex if array.dtype.kind == "c" else float, copy=False)
    if array.dtype.kind in "mM" and array.size:
        raise NotNumeric(f"the time {array.flat[0]}", (0,) * array.ndim)
    return _from_objects(np.asarray(value, dtype=object), allow_missing)


def _is_lost_in_asarray(item: object) -> bool:
    return isinstance(item, (np.ma.MaskedArray, sp.sparray, sp.spmatrix))


def _stack(items: Any, allow_missing: bool) -> Array:
    rows: list[Array] = []
    for k, item in enumerate(items):
        try:
            rows.append(to_numbers(item, allow_missing=allow_missing))
        except NotNumeric as fault:
            raise NotNumeric(fault.found, (k, *fault.index)) from None
        if rows[k].shape != rows[0].shape:
            raise NotNumeric(f"shape {rows[k].shape} after shape {rows[0].shape}", (k,))
    return np.stack(rows)


def _from_objects(objects: Array, allow_missing: bool) -> Array:
    if objects.ndim == 1 and objects.size and _is_array(objects[0]):
        return _stack(objects, allow_missing)
    if set(map(type, objects.flat)) <= {float, int, bool}:  # a frame of mixed dtypes
        return objects.astype(float)
    result = np.full(objects.shape, np.nan, dtype=complex)
    numeral = None
    for index, entry in np.ndenumerate(objects):
        if isinstance(entry, numbers.Number | np.bool_) and not isinstance(entry, np.timedelta64):
            result[index] = entry
        elif _is_numeral(entry):
            # One stray word makes a CSV reader keep a whole column as text: look on for it.
            numeral = numeral or NotNumeric(describe_value(entry), index)
        elif not (allow_missing and is_missing(entry)):
            raise NotNumeric(describe_value(entry), index)
    if numeral:
        raise numeral
    return result if result.imag.any() else result.real.copy()


def _is_array(entry: object) -> bool:
    return isinstance(entry, list | tuple | np.ndarray) or sp.issparse(entry)


def _is_numeral(entry: object) -> bool:
    if not isinstance(entry, str):
        return False
    try:
        float(entry)
    except ValueError:
        return False
    return True
