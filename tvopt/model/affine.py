"""Arrays that are affine in the unknowns x, with coefficients linear in the slots θ."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from tvopt.model.indexing import expand_ranges, label_distinct, sort_distinct
from tvopt.packing import Array, Packing, compact, repeated

OFFSET = -1  # the column of a summand with no unknown
ONE = 0  # the slot that always holds 1


@dataclass(frozen=True, eq=False)
class Affine:
    """An array of affine functions of x, stored as a list of summands.

    Entry `rows[k]`, in C order, gains `values[k] * θ[slots[k]] * x[columns[k]]`. Summands are
    sorted by row, column and slot; none is zero or repeated. Values may be complex.
    """

    shape: tuple[int, ...]
    rows: Array
    columns: Array
    slots: Array
    values: Array

    @classmethod
    def of(
        cls, shape: tuple[int, ...], rows: Any, columns: Any, slots: Any, values: Any
    ) -> "Affine":
        """From summands in any order. A single number stands for all of its kind."""
        columns, slots, values = (_one_each(each, len(rows)) for each in (columns, slots, values))
        if not _are_ascending(rows, columns):
            order, first = sort_distinct(rows, columns, slots)
            values = values[order]
            if len(first) < len(order):
                values = np.add.reduceat(values, first)
                order = order[first]
            rows, columns, slots = rows[order], columns[order], slots[order]
        affine = cls(shape, rows, columns, slots, values)
        return affine if _all(values) else affine._where(values != 0)

    @classmethod
    def constant(cls, value: Any) -> "Affine":
        if type(value) is not np.ndarray and sp.issparse(value):
            listed = sp.coo_array(value)
            rows = np.ravel_multi_index(listed.coords, listed.shape)
            return cls.of(listed.shape, rows, OFFSET, ONE, listed.data * np.float64(1))
        value = np.asarray(value)
        flat = value.ravel()
        [rows] = flat.nonzero()
        ones = np.zeros(len(rows), dtype=int)
        return cls(value.shape, rows, ones + OFFSET, ones, flat[rows] * np.float64(1))

    @classmethod
    def zeros(cls, *shape: int) -> "Affine":
        none = np.zeros(0, dtype=int)
        return cls(shape, none, none, none, np.zeros(0))

    @classmethod
    def unknowns(cls, columns: Array) -> "Affine":
        size = columns.size
        return cls(
            columns.shape, np.arange(size), columns.ravel(), np.zeros(size, int), np.ones(size)
        )

    @classmethod
    def variable(cls, packing: Packing, start: int) -> "Affine":
        entries, sources, weights = packing.triplets()
        return cls.of(packing.shape, entries, start + sources, ONE, weights)

    @classmethod
    def parameter(cls, packing: Packing, start: int) -> "Affine":
        entries, sources, weights = packing.triplets()
        return cls.of(packing.shape, entries, OFFSET, start + sources, weights)

    @classmethod
    def total(cls, parts: Sequence["Affine"]) -> "Affine":
        return cls.of(parts[0].shape, *_joined(parts, [0] * len(parts)))

    @classmethod
    def stack(cls, parts: Sequence["Affine"]) -> "Affine":
        """The entries of all parts in one vector."""
        if not parts:
            return cls.zeros(0)
        tops = np.cumsum([0, *(part.size for part in parts)])
        return cls((int(tops[-1]),), *_joined(parts, tops[:-1]))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def has_unknowns(self) -> bool:
        return bool(np.count_nonzero(self.columns != OFFSET))

    @property
    def has_slots(self) -> bool:
        return bool(np.count_nonzero(self.slots))

    @property
    def is_complex(self) -> bool:
        return self.values.dtype.kind == "c"

    @cached_property
    def linear(self) -> "Affine":
        return self._where(self.columns != OFFSET)

    @cached_property
    def offset(self) -> "Affine":
        return self._where(self.columns == OFFSET)

    @property
    def real(self) -> "Affine":
        return self.with_values(self.values.real) if self.is_complex else self

    @property
    def imag(self) -> "Affine":
        return self.with_values(self.values.imag)

    @property
    def flat(self) -> "Affine":
        return self.reshaped(self.size)

    @cached_property
    def pattern(self) -> tuple[Array, Array, "Affine"]:
        """The distinct rows and columns of the linear part, and the coefficient at each."""
        linear = self.linear
        new = _starts_run(linear.rows) | _starts_run(linear.columns)
        index = new.cumsum() - 1
        distinct = linear._where(new)
        offsets = repeated(OFFSET, len(new))
        coefficients = Affine(distinct.rows.shape, index, offsets, linear.slots, linear.values)
        return distinct.rows, distinct.columns, coefficients

    @property
    def support(self) -> Array:
        """The entries that have a summand."""
        return self.rows[_starts_run(self.rows)]

    @cached_property
    def widths(self) -> Array:
        """How many unknowns each entry depends on."""
        return np.bincount(self.pattern[0], minlength=self.size)

    def __add__(self, other: "Affine") -> "Affine":
        return Affine.total([self, other])

    def __sub__(self, other: "Affine") -> "Affine":
        return self + -other

    def __neg__(self) -> "Affine":
        return Affine(self.shape, self.rows, self.columns, self.slots, -self.values)

    def __mul__(self, factors: Array | complex) -> "Affine":
        """Times one number, or one for each entry."""
        scale = np.asarray(factors)
        scale = scale.ravel()[self.rows] if scale.ndim else scale
        return self if _all(scale == 1) else self.with_values(self.values * scale)

    def __getitem__(self, index: Array) -> "Affine":
        """The entries at these flat positions, in their shape, or those that a mask marks."""
        index = np.flatnonzero(index) if index.dtype == bool else index
        owners, picks = self.summands(index.ravel())
        return Affine(
            index.shape, owners, self.columns[picks], self.slots[picks], self.values[picks]
        )

    def reshaped(self, *shape: int) -> "Affine":
        if shape == self.shape:
            return self
        return Affine(shape, self.rows, self.columns, self.slots, self.values)

    def broadcast(self, shape: tuple[int, ...]) -> "Affine":
        if self.size == math.prod(shape):
            return self.reshaped(*shape)
        return self[np.broadcast_to(np.arange(self.size).reshape(self.shape), shape)]

    def with_values(self, values: Array) -> "Affine":
        changed = Affine(self.shape, self.rows, self.columns, self.slots, values)
        return changed if _all(values) else changed._where(values != 0)

    def moved(self, rows: Array, shape: tuple[int, ...]) -> "Affine":
        """With summand k in entry `rows[k]` of a new array."""
        return Affine.of(shape, rows, self.columns, self.slots, self.values)

    def placed(self, entries: Array, shape: tuple[int, ...]) -> "Affine":
        """With entry i at `entries[i]` of a new array."""
        return self.moved(entries[self.rows], shape)

    def sum(self) -> "Affine":
        return self.moved(np.zeros_like(self.rows), ())

    def renumbered(self, columns: Array) -> "Affine":
        """With unknown j renamed `columns[j]`."""
        renamed = np.append(columns, OFFSET)[self.columns]
        return Affine.of(self.shape, self.rows, renamed, self.slots, self.values)

    def only(self, columns: Array) -> "Affine":
        """The summands whose unknown the mask marks."""
        return self._where(np.append(columns, False)[self.columns])

    def cut(self, column: int) -> tuple["Affine", "Affine"]:
        """The summands before this column, offset included, and the others renumbered from 0."""
        later = self._where(self.columns >= column)
        return self._where(self.columns < column), replace(later, columns=later.columns - column)

    def times_unknowns(self, columns: Array) -> "Affine":
        """Entry i, which has no unknown, times unknown `columns[i]`."""
        return replace(self, columns=columns[self.rows])

    def transformed(
        self, targets: Array, sources: Array, weights: Array, shape: tuple[int, ...]
    ) -> "Affine":
        """A new array in which entry `targets[k]` gains `weights[k]` times entry `sources[k]`."""
        if self.count_summands(sources) <= 4 * (len(sources) + len(self.rows)) + 1000:
            owners, picks = self.summands(sources)
            values = weights[owners] * self.values[picks]
            return Affine.of(shape, targets[owners], self.columns[picks], self.slots[picks], values)

        # Many summands would merge, so leave the product to SciPy.
        kinds, first = label_distinct(self.columns, self.slots)
        outer = sp.csr_array((weights, (targets, sources)), (math.prod(shape), self.size))
        inner = sp.csr_array((self.values, (self.rows, kinds)), (self.size, len(first)))
        crowded = all(4 * each.nnz > math.prod(each.shape) for each in (outer, inner))
        if crowded and np.isfinite(self.values).all():
            outer, inner = outer.toarray(), inner.toarray()
        product = sp.coo_array(outer @ inner)
        picks = first[product.col]
        rows = product.row.astype(int)
        return Affine.of(shape, rows, self.columns[picks], self.slots[picks], product.data)

    def summands(self, entries: Array) -> tuple[Array, Array]:
        """For each summand of these entries: its place in `entries`, and its own index."""
        if self._has_one_each:
            return np.arange(len(entries)), entries
        first, last = self._spans(entries)
        return expand_ranges(first, last - first)

    def count_summands(self, entries: Array) -> int:
        first, last = self._spans(entries)
        return int((last - first).sum())

    def at(self, theta: Array) -> Array:
        """The flat values of an array that has no unknowns."""
        return np.bincount(self.rows, self.values * theta[self.slots], self.size).astype(float)

    @cached_property
    def _has_one_each(self) -> bool:
        return len(self.rows) == self.size and _all(self.rows[1:] > self.rows[:-1])

    def _spans(self, entries: Array) -> tuple[Array, Array]:
        return self.rows.searchsorted(entries), self.rows.searchsorted(entries, "right")

    def _where(self, kept: Array) -> "Affine":
        if _all(kept):
            return self
        rows, columns, slots = self.rows[kept], self.columns[kept], self.slots[kept]
        return Affine(self.shape, rows, columns, slots, compact(self.values[kept]))


def _are_ascending(rows: Array, columns: Array) -> bool:
    later = rows[1:] > rows[:-1]
    return _all(later) or _all(later | ((rows[1:] == rows[:-1]) & (columns[1:] > columns[:-1])))


def _all(numbers: Array) -> bool:
    """A fifth of the time of `numbers.all()`, on the short arrays of a model written in stages."""
    return bool(np.count_nonzero(numbers) == numbers.size)


def _one_each(numbers: Any, count: int) -> Array:
    array = np.asarray(numbers)
    return array if array.ndim else array.repeat(count)


def _starts_run(numbers: Array) -> Array:
    """Marks the numbers that differ from the one before."""
    marks = np.empty(len(numbers), dtype=bool)
    marks[:1] = True
    np.not_equal(numbers[1:], numbers[:-1], out=marks[1:])
    return marks


def _joined(parts: Sequence[Affine], tops: Any) -> tuple[Array, Array, Array, Array]:
    return (
        np.concatenate([part.rows + top for part, top in zip(parts, tops, strict=True)]),
        np.concatenate([part.columns for part in parts]),
        np.concatenate([part.slots for part in parts]),
        np.concatenate([part.values for part in parts]),
    )
