"""`Feed`: from a parameter's signal to validated flat values."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from tvopt.compiler.leaves import Packed
from tvopt.errors import SignalError
from tvopt.packing import Array, Field
from tvopt.signals.attributes import (
    Fault,
    Limits,
    entry_fault,
    first_fault,
    is_only_pattern,
    sparse_fault,
    structure_checks,
)
from tvopt.signals.entries import (
    PLAIN_CONTAINERS,
    NotNumeric,
    describe_value,
    is_pandas,
    plain_array,
    to_numbers,
)
from tvopt.signals.labels import AxisLabels, LabelOrder, axes_of, in_labelled_entry
from tvopt.signals.table import Table
from tvopt.signals.times import Times

Signal = Callable[[Any], Any]


def as_signal(signal: Any, name: str) -> Signal | None:
    """What the user gave as the signal of parameter `name`, as a callable. None stays None."""
    if is_pandas(signal, "Series", "DataFrame"):
        try:
            return Table(signal)
        except SignalError as error:
            raise SignalError(f"Parameter {name!r}: {error}") from None
    if signal is None or callable(signal):
        return signal
    raise SignalError(
        f"The signal of parameter {name!r} must be a function of t, a Table, a Series or a "
        f"DataFrame; got {describe_value(signal)}. Use Table(values, times) for a recorded array, "
        "and the parameter's value for a constant."
    )


class Feed:
    """The values of one parameter, as flat float64 vectors.

    `lower <= flat <= upper` is the entrywise part of their validation, and `entrywise` says
    that there is no other part and that the flat vector is the value itself.
    """

    def __init__(
        self, field: Field, attributes: dict[str, Any], signal: Any, may_be_infinite: Array
    ) -> None:
        self.field = field
        self.signal = as_signal(signal, field.name)
        # A subclass may have changed what a call gives, so it counts as any other function.
        self._table = self.signal if type(self.signal) is Table else None
        self._table_axes: AxisLabels = () if self._table is None else self._table._axes
        self._label_order = LabelOrder(field.name, self._table_axes)
        self._packing = field.parts[0]
        self._attributes = dict(attributes)
        self._limits = Limits(self._attributes, self._packing, may_be_infinite)
        self._checks = structure_checks(self._attributes, self._packing)
        self.lower, self.upper = self._limits.lower, self._limits.upper
        self.entrywise = self._packing.is_plain and not self._checks
        self._pattern = None  # where the flat vector lies in the value, if that is all to check
        if is_only_pattern(self._checks) and not self._packing.is_complex:
            self._pattern = self._packing.triplets()[0]
            self._coordinates = np.unravel_index(self._pattern, self._packing.shape)

    def entries_of(self, value: Any) -> Array | None:
        """The flat vector of a value that needs no check but the limits; None if in doubt.

        It may be the value's own memory, and of any real type.
        """
        if self._pattern is not None:
            return self._on_pattern(value, self._pattern)
        if not self.entrywise or (array := plain_array(value)) is None:
            return None
        if array.shape != self._packing.shape and not self._fits(array.shape):
            return None
        if type(value) not in PLAIN_CONTAINERS and (axes := axes_of(value)):
            self._label_order.check(axes)
        return array if array.ndim == 1 else array.ravel()

    def _on_pattern(self, value: Any, pattern: Array) -> Array | None:
        if type(value) is Packed:
            return value.entries
        if type(value) is np.ndarray and value.shape == self._packing.shape:
            entries = value.take(pattern)
            fits = np.count_nonzero(entries) == np.count_nonzero(value)
        elif sp.issparse(value) and value.shape == self._packing.shape:
            listed = value.tocoo(copy=False)
            entries = listed.data
            fits = all(map(np.array_equal, listed.coords, self._coordinates))
        else:
            return None
        return entries if fits and entries.dtype.kind in "fiub" else None

    def pack(self, value: Any, t: Any) -> Array:
        """Validate the value for time `t` (None for the parameter's own) as a new flat vector."""
        if (entries := self.entries_of(value)) is not None:
            flat = entries.astype(float)
            if self._limits.fault(flat) is None:
                return flat
        if type(value) is Packed:
            value = self._packing.unpack(value.entries)
        axes = axes_of(value)
        flat = self._pack(value, t, axes)
        if axes:
            self._label_order.check(axes)
        return flat

    def _pack(self, value: Any, t: Any, axes: AxisLabels) -> Array:
        if sp.issparse(value) and value.dtype.kind != "c" and is_only_pattern(self._checks):
            self._check_shape(value.shape, t)
            fault = sparse_fault(self._attributes, self._packing, value)
        else:
            block, fault = self._valid_prefix(self._dense(value, t, axes)[np.newaxis])
            value = None if fault else block[0]
        if fault is None:
            flat = self._packing.pack(value)
            fault = self._limits.fault(flat)
        if fault is not None:
            raise self._error(fault, t, axes)
        return flat

    @property
    def is_tabulated(self) -> bool:
        return self._table is not None

    def sample(self, times: Times) -> tuple[Array, BaseException | None]:
        """A row for each of the leading samples that are good, and the error for the next.

        The rows may not have been checked against `lower` and `upper`. They may be a view of
        a table, so they are not to be written to.
        """
        if self._table is None:
            [block], error = call_in_turn([self], times)
            return block, error
        return self._validate_block(*self._read(self._table, times), times)

    def check(self, flat: Array, t: Any) -> None:
        """Validate a flat vector that `sample` or `call` gave."""
        if self._checks and self._packing.is_plain:
            self._pack(flat.reshape(self._packing.shape), t, self._table_axes)
        elif (fault := self._limits.fault(flat)) is not None:
            raise self._error(fault, t, self._table_axes)

    def call(self, t: Any, out: Array) -> None:
        """Write the signal's value at `t` to `out`. Floats of the right shape are not checked."""
        if self.signal is None:
            raise SignalError(f"Parameter {self.field.name!r} has no signal.")
        try:
            value = self.signal(t)
        except Exception as cause:
            raise SignalError(
                f"The signal of parameter {self.field.name!r} raised "
                f"{type(cause).__name__} at t = {t}: {cause}"
            ) from cause
        if type(value) is np.ndarray:
            is_ready = value.shape == self._packing.shape and value.dtype.kind == "f"
            out[:] = value.ravel() if is_ready and self._packing.is_plain else self.pack(value, t)
        elif type(value) in (list, tuple) and (entries := self.entries_of(value)) is not None:
            out[:] = entries
        else:
            is_ready = isinstance(value, float) and self.field.size == 1
            out[:] = value if is_ready and self._packing.is_plain else self.pack(value, t)

    def _validate_block(
        self, block: Array, error: BaseException | None, times: Times
    ) -> tuple[Array, BaseException | None]:
        """The leading samples that are valid, as flat rows, and the error for the next."""
        block, fault = self._valid_prefix(block.reshape(len(block), *self._packing.shape))
        if fault is not None:
            error = self._error(fault, times.at(fault.sample), self._table_axes)
        return self._pack_block(block), error

    def check_range(self, times: Times) -> None:
        """Raise at once if the signal is a table of the wrong shape or does not cover `times`."""
        if self._table is not None and len(times):
            self._check_table_shape(self._table, times.at(0))
            *_, error = self._table._covered_positions(times)
            if error is not None:
                raise self._with_name(error)

    def first_value(self) -> Array | None:
        """A table's earliest value, in the parameter's shape. None for any other signal."""
        if self._table is None:
            return None
        self._check_table_shape(self._table, None)
        return self._table._first_value().reshape(self._packing.shape)

    def _read(self, table: Table, times: Times) -> tuple[Array, BaseException | None]:
        nothing = np.empty((0, self.field.size))
        if len(times) == 0:
            return nothing, None
        if not self._fits_table(table):
            return nothing, self._table_shape_error(table, times.at(0))
        block, error = table._sample(times)
        return block, None if error is None else self._with_name(error)

    def _dense(self, value: Any, t: Any, axes: AxisLabels) -> Array:
        try:
            array = to_numbers(value)
        except NotNumeric as fault:
            raise self._error(Fault(0, "numbers", fault.found, fault.index), t, axes) from None
        self._check_shape(array.shape, t)
        return array.reshape(self._packing.shape)

    def _valid_prefix(self, block: Array) -> tuple[Array, Fault | None]:
        """The leading samples that pass all but the limits, and the fault of the next."""
        fault = None
        if block.dtype.kind == "c" and not self._packing.is_complex:
            fault = entry_fault(block, block.imag != 0, "real values")
            block = block.real if fault is None else block.real[: fault.sample]
        fault = first_fault(self._checks, block) or fault
        return block if fault is None else block[: fault.sample], fault

    def _pack_block(self, block: Array) -> Array:
        dense = block.reshape(len(block), math.prod(self._packing.shape))
        if not self._packing.is_plain:
            entries, sources, weights = self._packing.triplets()
            gather = sp.csr_array(
                (weights.conj(), (sources, entries)), (self.field.size, dense.shape[1])
            )
            dense = (gather @ dense.T).T.real
        return np.ascontiguousarray(dense)

    def _fits(self, shape: tuple[int, ...]) -> bool:
        expected = self._packing.shape
        return shape == expected or math.prod(shape) == math.prod(expected) == 1

    def _fits_table(self, table: Table) -> bool:
        # A one-column frame stands for a scalar, also along a horizon.
        is_scalar_horizon = table._offsets is not None and table._shape[1:] == (1,)
        return self._fits(table._shape) or (is_scalar_horizon and self._fits(table._shape[:1]))

    def _check_shape(self, shape: tuple[int, ...], t: Any) -> None:
        if not self._fits(shape):
            found = f"shape {shape}" if shape else "a scalar"
            raise self._error(Fault(0, f"shape {self._packing.shape}", found), t)

    def _check_table_shape(self, table: Table, t: Any) -> None:
        if not self._fits_table(table):
            raise self._table_shape_error(table, t)

    def _table_shape_error(self, table: Table, t: Any) -> SignalError:
        layout = "A table has a row for each time, and its columns are a vector's entries"
        if table._offsets is not None:
            layout += "; with offsets, the horizon is the first axis and the columns the second"
        found = f"shape {table._shape} from its table. {layout}"
        return self._error(Fault(0, f"shape {self._packing.shape}", found), t)

    def _error(self, fault: Fault, t: Any, axes: AxisLabels = ()) -> SignalError:
        when = ", in its value" if t is None else f" at t = {t}"
        found = fault.found + in_labelled_entry(fault.entry, axes) + fault.suffix
        return SignalError(
            f"Parameter {self.field.name!r}{when}: expected {fault.expected}, got {found}."
        )

    def _with_name(self, error: SignalError) -> SignalError:
        return SignalError(f"Parameter {self.field.name!r}: {error}")


def call_in_turn(feeds: list[Feed], times: Times) -> tuple[list[Array], BaseException | None]:
    """Like `Feed.sample` for several functions, all called for one time before the next.

    Signals that share a random generator or a simulation then behave as in the user's own loop.
    """
    blocks = [np.empty((len(times), feed.field.size)) for feed in feeds]
    count = 0
    error: BaseException | None = None
    try:
        for t in times:
            for feed, block in zip(feeds, blocks, strict=True):
                feed.call(t, block[count])
            count += 1
    except (SignalError, KeyboardInterrupt) as caught:
        error = caught
    for feed, block in zip(feeds, blocks, strict=True):
        if feed._packing.is_plain:
            good, error = feed._validate_block(block[:count], error, times)
            count = len(good)
    return [block[:count] for block in blocks], error
