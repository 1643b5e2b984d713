"""Fixed linear maps, held as a diagonal, a dense or a sparse matrix, and what each costs."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from tvopt.packing import Array, compact, repeated

# Rough nanoseconds. Only their ratios matter.
CALL, DENSE_ENTRY, SPARSE_ENTRY, ROW = 10.0, 0.1, 0.9, 0.3

_SMALL = 4096  # entries below which SciPy's sparse formats cost more to build than they save
_LARGEST_PRODUCT = 2e10  # multiplications worth spending, once, to merge two maps


class Map:
    """A matrix. A 1-D array stands for a diagonal one."""

    def __init__(self, entries: Any) -> None:
        if not isinstance(entries, np.ndarray):
            size = entries.shape[0] * entries.shape[1]
            crowded = size <= _SMALL or entries.nnz * SPARSE_ENTRY > size * DENSE_ENTRY
            if crowded:
                entries = entries.toarray()
            elif type(entries) is not sp.csr_array:
                entries = sp.csr_array(entries)
        self.entries = entries
        self.is_sparse = not isinstance(entries, np.ndarray)
        self.is_diagonal = entries.ndim == 1
        self.shape: tuple[int, int] = entries.shape[0], entries.shape[-1]

    @classmethod
    def of(cls, rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> "Map":
        """From triplets; repeated positions add up."""
        height, width = shape
        if height == width and not np.count_nonzero(rows != columns):
            return cls(np.bincount(rows, values, height).astype(float))
        if height * width <= max(_SMALL, len(values)):
            flat = np.bincount(rows * width + columns, values, height * width)
            return cls(flat.astype(float).reshape(shape))
        places = rows * np.int64(width) + columns
        if np.count_nonzero(places[1:] <= places[:-1]):
            return cls(sp.csr_array((values, (rows, columns)), shape))
        starts = rows.searchsorted(np.arange(height + 1))
        return cls(sp.csr_array((values, columns, starts), shape, copy=True))

    @classmethod
    def identity(cls, size: int) -> "Map":
        identity = cls(repeated(1.0, size))
        identity.count, identity.window = size, 0
        return identity

    @classmethod
    def selecting(cls, index: Array, width: int) -> "Map":
        return cls.of(np.arange(len(index)), index, np.ones(len(index)), (len(index), width))

    @cached_property
    def T(self) -> "Map":
        if self.is_diagonal:
            return self
        transposed = Map(self.entries.T)
        transposed.T = self
        return transposed

    @cached_property
    def window(self) -> int | None:
        """Where the map starts reading, if all it does is copy consecutive entries."""
        if self.count != self.shape[0]:
            return None
        if self.is_diagonal:
            return 0 if (self.entries == 1).all() else None
        rows, columns, values = self.triplets()
        consecutive = (rows == np.arange(len(rows))) & (columns - rows == columns[0])
        return int(columns[0]) if (consecutive & (values == 1)).all() else None

    @cached_property
    def count(self) -> int:
        """How many entries are not zero."""
        values = self.entries.data if self.is_sparse else self.entries
        return int(np.count_nonzero(values))

    @property
    def is_dense(self) -> bool:
        """Whether the dense product is the faster one."""
        height, width = self.shape
        return not self.is_diagonal and height * width * DENSE_ENTRY < self.count * SPARSE_ENTRY

    @property
    def cost(self) -> float:
        return _cost(self.shape, 0 if self.is_diagonal else self.count)

    def triplets(self) -> tuple[Array, Array, Array]:
        """The rows, columns and values of the nonzero entries, row by row."""
        if self.is_sparse:
            kept = self.entries.data != 0
            return self._rows()[kept], self.entries.indices[kept], self.entries.data[kept]
        where = self.entries.nonzero()
        return where[0], where[-1], self.entries[where]

    def apply(self, x: Array) -> Array:
        if not np.count_nonzero(x):  # untouched zeros take no memory
            return np.zeros(self.shape[0])
        if not np.isfinite(x).all():  # an absent entry times infinity is 0
            rows, columns, values = self.triplets()
            return np.bincount(rows, values * x[columns], self.shape[0]).astype(float)
        return self.entries * x if self.is_diagonal else self.entries @ x

    def cost_after(self, inner: "Map") -> float:
        """What `self @ inner` would cost to apply, without forming it."""
        if self.is_diagonal or inner.is_diagonal:
            return (inner if self.is_diagonal else self).cost
        products = float(self._counts(axis=0) @ inner._counts(axis=1))
        shape = self.shape[0], inner.shape[1]
        return _cost(shape, products) if products < _LARGEST_PRODUCT else np.inf

    def __matmul__(self, inner: "Map") -> "Map":
        if self.is_diagonal and inner.is_diagonal:
            return Map(compact(self.entries * inner.entries))
        if self.is_diagonal and inner.is_sparse:
            return inner._scaled(self.entries[inner._rows()])
        if inner.is_diagonal and self.is_sparse:
            return self._scaled(inner.entries[self.entries.indices])
        if self.is_diagonal:
            return Map(inner.entries * self.entries[:, None])
        if inner.is_diagonal:
            return Map(self.entries * inner.entries[None, :])
        if self.is_sparse != inner.is_sparse:
            return Map(self._leanest() @ inner._leanest())
        return Map(self.entries @ inner.entries)

    def __add__(self, other: "Map") -> "Map":
        if self.is_diagonal == other.is_diagonal:
            return Map(self.entries + other.entries)
        diagonal, full = (self, other) if self.is_diagonal else (other, self)
        spread = sp.diags_array if full.is_sparse else np.diag
        return Map(full.entries + spread(diagonal.entries))

    def _leanest(self) -> Any:
        return self.entries if self.is_dense or self.is_sparse else sp.csr_array(self.entries)

    def _rows(self) -> Array:
        """Of each stored entry of a sparse map."""
        starts = self.entries.indptr
        return np.arange(self.shape[0], dtype=starts.dtype).repeat(starts[1:] - starts[:-1])

    def _scaled(self, factors: Array) -> "Map":
        """A sparse map with a factor on each stored entry."""
        if not np.count_nonzero(factors != 1):
            return self
        own = self.entries
        columns = own.indices.copy()  # SciPy may sort them in place
        return Map(sp.csr_array((own.data * factors, columns, own.indptr), self.shape))

    def _counts(self, axis: int) -> Array:
        if self.is_sparse:
            return np.bincount(self.triplets()[1 - axis], minlength=self.shape[1 - axis]) * 1.0
        return (self.entries != 0).sum(axis=axis, dtype=float)


def _cost(shape: tuple[int, int], count: float) -> float:
    return CALL + ROW * shape[0] + min(shape[0] * shape[1] * DENSE_ENTRY, count * SPARSE_ENTRY)
