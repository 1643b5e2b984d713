"""Matrices with a fixed pattern, whose values may move."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from tvopt.engine import arithmetic
from tvopt.engine.products import add_sparse
from tvopt.engine.program import View
from tvopt.engine.vector import Cell, Out, Vector, apply, concatenate, stage_of
from tvopt.linalg.maps import Map
from tvopt.packing import Array


class Matrix:
    """Entry (`rows[k]`, `columns[k]`) is `values[k]`. Repeated positions add up."""

    def __init__(self, rows: Array, columns: Array, values: Vector, shape: tuple[int, int]) -> None:
        self.rows = rows
        self.columns = columns
        self.values = values
        self.shape = shape

    @classmethod
    def diagonal(cls, values: Vector) -> "Matrix":
        positions = np.arange(len(values))
        return cls(positions, positions, values, (len(values), len(values)))

    @classmethod
    def stack(cls, blocks: "list[Matrix]", width: int) -> "Matrix":
        tops = np.cumsum([0, *(block.shape[0] for block in blocks)])
        none = [np.zeros(0, dtype=int)]
        rows = [block.rows + top for block, top in zip(blocks, tops, strict=False)]
        columns = [block.columns for block in blocks]
        values = concatenate([block.values for block in blocks])
        shape = int(tops[-1]), width
        return cls(np.concatenate(rows + none), np.concatenate(columns + none), values, shape)

    @cached_property
    def T(self) -> "Transposed":
        return Transposed(self)

    @property
    def is_constant(self) -> bool:
        return self.values.is_constant

    @property
    def is_diagonal(self) -> bool:
        return bool((self.rows == self.columns).all())

    def __add__(self, other: "Matrix") -> "Matrix":
        rows, columns = np.r_[self.rows, other.rows], np.r_[self.columns, other.columns]
        return Matrix(rows, columns, concatenate([self.values, other.values]), self.shape)

    def __matmul__(self, x: Vector) -> Vector:
        return self.times(x, transposed=False)

    def scaled(self, left: Vector | None = None, right: Vector | None = None) -> "Matrix":
        """diag(left) @ self @ diag(right)."""
        values = self.values
        for factors, positions in ((left, self.rows), (right, self.columns)):
            if factors is not None:
                values = values * (factors if len(factors) == 1 else factors[positions])
        return Matrix(self.rows, self.columns, values, self.shape)

    def where(self, kept: Array) -> "Matrix":
        """The same shape, with only the entries that `kept` marks."""
        return Matrix(self.rows[kept], self.columns[kept], self.values[kept], self.shape)

    def merged(self) -> "Matrix":
        """The same matrix with each position once, row by row."""
        positions, index = np.unique(self.rows * self.shape[1] + self.columns, return_inverse=True)
        rows, columns = np.divmod(positions, self.shape[1])
        return Matrix(rows, columns, self.values.scattered(index, len(positions)), self.shape)

    def restricted(self, rows: Array, columns: Array | None = None) -> "Matrix":
        """The submatrix that two masks mark."""
        columns = np.ones(self.shape[1], dtype=bool) if columns is None else columns
        if rows.all() and columns.all():
            return self
        part = self.where(rows[self.rows] & columns[self.columns])
        renumbered = (np.cumsum(rows) - 1)[part.rows], (np.cumsum(columns) - 1)[part.columns]
        return Matrix(*renumbered, part.values, (int(rows.sum()), int(columns.sum())))

    @cached_property
    def dense(self) -> Vector:
        """All entries, row by row."""
        height, width = self.shape
        places = self.rows * width + self.columns
        if len(places) == height * width and (places[1:] > places[:-1]).all():
            return self.values.stored()
        return self.values.scattered(places, height * width).stored()

    def numbers(self) -> Any:
        """The present values, as a SciPy matrix. Those that move must be stored."""
        return sp.csr_array((self.values.array, (self.rows, self.columns)), self.shape)

    def times(self, x: Vector, transposed: bool) -> Vector:
        height = self.shape[transposed]
        if x.is_zero or not len(self.rows):
            return Vector.zeros(height)
        if self.is_constant:
            return x.mapped(self._map.T if transposed else self._map)
        if 4 * len(self.rows) > self.shape[0] * self.shape[1]:
            grid = self.dense.grid(*self.shape)
            return apply(arithmetic.add_dense, Out(height), np.zeros(height), grid, x, transposed)

        rows, columns = (self.columns, self.rows) if transposed else (self.rows, self.columns)
        order = np.argsort(rows, kind="stable")
        values = self.values[order]
        stage = stage_of(self.values, x)
        assert stage is not None
        out, base = View.holding(np.zeros(height)), View.holding(np.zeros(height))
        add_sparse(stage, out, base, rows[order], columns[order], values.view, x.view)
        return Vector.of(Cell(out, stage))

    @cached_property
    def _map(self) -> Map:
        return Map.of(self.rows, self.columns, self.values.offset, self.shape)


class Transposed:
    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix

    def __matmul__(self, x: Vector) -> Vector:
        return self.matrix.times(x, transposed=True)
