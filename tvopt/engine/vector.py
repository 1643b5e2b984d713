"""Vectors whose arithmetic writes a program instead of computing numbers.

A `Vector` is a fixed offset plus fixed linear maps of stored cells. Linear operations only
rearrange that sum, merging maps where the merged map is cheaper. Instructions are written when
a kernel needs the numbers, into the stage of its most changeable input. What cannot change at
all is computed on the spot.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tvopt.engine import arithmetic
from tvopt.engine.products import add_products
from tvopt.engine.program import Action, Instruction, Scratch, View
from tvopt.engine.tape import Stage, Traced
from tvopt.jit.kernel import Kernel, indices
from tvopt.linalg.maps import Map
from tvopt.packing import Array, compact, fixed


@dataclass(frozen=True, eq=False)
class Cell:
    """Stored numbers, and the stage that writes them."""

    view: View
    stage: Stage
    finite: bool = True  # bounds may be infinite, and must never be multiplied by zero

    def part(self, start: int, size: int) -> "Cell":
        view = View(self.view.memory, self.view.start + start, (size,))
        return Cell(view, self.stage, self.finite)


class Vector(Traced):
    """A traced vector: `offset`, plus each of `maps` applied to the numbers of its cell."""

    __array_ufunc__ = None  # so that `array * vector` comes here

    def __init__(self, offset: Array, maps: dict[Cell, Map] | None = None) -> None:
        self.offset = np.ascontiguousarray(offset, dtype=float)
        self.maps = {cell: linear for cell, linear in maps.items() if linear.count} if maps else {}
        self.offset = compact(self.offset) if self.maps else self.offset
        self._stored: Cell | None = None

    @classmethod
    def zeros(cls, size: int) -> "Vector":
        return cls(np.zeros(size))

    @classmethod
    def of(cls, cell: Cell) -> "Vector":
        size = cell.view.shape[0]
        vector = cls(np.zeros(size), {cell: Map.identity(size)})
        vector._stored = cell
        return vector

    @classmethod
    def variable(cls, values: Array, stage: Stage) -> "Vector":
        """Storage that the program, or Python between two runs of it, may overwrite."""
        return cls.of(Cell(View.holding(np.asarray(values, dtype=float)), stage))

    @classmethod
    def scratch(cls, size: int, stage: Stage) -> "Vector":
        """A variable that no sample reads before it has written it."""
        return cls.of(Cell(View.holding(np.zeros(size), Scratch), stage))

    def __len__(self) -> int:
        return len(self.offset)

    @property
    def is_constant(self) -> bool:
        return not self.maps

    @property
    def is_zero(self) -> bool:
        return self.is_constant and not np.count_nonzero(self.offset)

    @property
    def stage(self) -> Stage | None:
        return max((cell.stage for cell in self.maps), key=_rank, default=None)

    @property
    def view(self) -> View:
        """The numbers in memory. Asking writes the instructions that put them there."""
        return self._cell().view if self.maps else View.constant(self.offset)

    @property
    def array(self) -> Array:
        """The live numbers of a stored vector, or those of a constant."""
        return self.view.array if self.maps else self.offset

    def stored(self) -> "Vector":
        """Computes this vector once, for several uses."""
        if self.maps:
            self._cell()
        return self

    def grid(self, rows: int, columns: int) -> "Shaped":
        return Shaped(self, (rows, columns))

    def __add__(self, other: "Vector | Array | float") -> "Vector":
        if not isinstance(other, Vector):
            return Vector(self.offset + other, self.maps)
        if len(self) != len(other):
            size = max(len(self), len(other))
            return self.repeated(size) + other.repeated(size)
        maps = dict(self.maps)
        for cell, linear in other.maps.items():
            maps[cell] = maps[cell] + linear if cell in maps else linear
        return Vector(self.offset + other.offset, maps)

    __radd__ = __add__

    def __neg__(self) -> "Vector":
        return self * -1.0

    def __sub__(self, other: "Vector | Array | float") -> "Vector":
        return self + -other

    def __rsub__(self, other: Array | float) -> "Vector":
        return -self + other

    def __mul__(self, other: "Vector | Array | float") -> "Vector":
        """Entry by entry. Either side may be a single number."""
        if isinstance(other, Vector):
            if other.is_constant:
                return self * other.offset
            if self.is_constant:
                return other * self.offset
            short, long = sorted((self, other), key=len)
            return apply(arithmetic.add_scaled, Out(len(long)), np.zeros(len(long)), short, long)
        size = np.size(other) if len(self) == 1 else len(self)
        factors = np.full(size, other, dtype=float)
        return self if size == len(self) and (factors == 1).all() else self._scaled(factors)

    __rmul__ = __mul__

    def __truediv__(self, other: "Vector | Array | float") -> "Vector":
        return self * (1.0 / other)

    def __rtruediv__(self, other: Array | float) -> "Vector":
        return apply(arithmetic.reciprocal, Out(len(self)), self) * other

    def __getitem__(self, index: Array | slice) -> "Vector":
        if self.is_constant:
            return Vector(self.offset[index])
        chosen = np.arange(len(self))[index]
        if len(chosen) == len(self) and not np.count_nonzero(chosen != np.arange(len(self))):
            return self
        return self.mapped(Map.selecting(chosen, len(self)))

    def scattered(self, index: Array, size: int) -> "Vector":
        """A vector of `size` entries in which entry `index[k]` gains this one's entry k."""
        if self.is_constant:
            return Vector(np.bincount(index, self.offset, size))
        sources = np.arange(len(self))
        return self.mapped(Map.of(index, sources, np.ones(len(self)), (size, len(self))))

    def scattered_squares(self, index: Array, size: int) -> "Vector":
        """`(self * self).scattered(index, size)`, with no map as long as this vector."""
        if not len(self):
            return Vector.zeros(size)
        return apply(arithmetic.scatter_squares, Out(size), self, fixed(indices(index)))

    def repeated(self, size: int) -> "Vector":
        """This vector, or `size` copies of its only entry."""
        return self if len(self) == size else self[np.zeros(size, dtype=int)]

    def sqrt(self) -> "Vector":
        return apply(arithmetic.square_root, Out(len(self)), self)

    def dot(self, other: "Vector") -> "Vector":
        return apply(arithmetic.dot, Out(1), self, other)

    def max(self) -> "Vector":
        return apply(arithmetic.largest, Out(1), self)

    def distance(self, other: "Vector") -> "Vector":
        return apply(arithmetic.distance, Out(1), self, other)

    def mapped(self, outer: Map) -> "Vector":
        """`outer @ self`, merged into this vector's maps unless that would cost more."""
        if self._stored is None and self.maps:
            merged = sum(outer.cost_after(linear) for linear in self.maps.values())
            if merged > outer.cost + sum(linear.cost for linear in self.maps.values()):
                self.stored()
        maps = {cell: outer @ linear for cell, linear in self.maps.items()}
        return Vector(outer.apply(self.offset), maps)

    def _scaled(self, factors: Array) -> "Vector":
        # A scaled copy of a large matrix would compete with the original for the cache.
        if any(linear.count > 100_000 and linear.is_dense for linear in self.maps.values()):
            self.stored()
        return self.repeated(len(factors)).mapped(Map(factors))

    def _cell(self) -> Cell:
        """Computes the sum, and from then on stands for the stored result."""
        if self._stored is None:
            self._stored = self._existing_cell() or self._new_cell()
            stored = Vector.of(self._stored)
            self.offset = stored.offset
            self.maps = stored.maps
        return self._stored

    def _existing_cell(self) -> Cell | None:
        if len(self.maps) > 1 or np.count_nonzero(self.offset):
            return None
        [(cell, linear)] = self.maps.items()
        start = linear.window
        if start is None:
            return None
        return cell if len(self) == linear.shape[1] else cell.part(start, len(self))

    def _new_cell(self) -> Cell:
        total = View.constant(self.offset)
        for stage in sorted({cell.stage for cell in self.maps}, key=_rank):
            products = [
                (linear, cell.view, cell.finite)
                for cell, linear in self.maps.items()
                if cell.stage is stage
            ]
            total = add_products(stage, total, products)
        return Cell(total, stage, all(cell.finite for cell in self.maps))


@dataclass(frozen=True, eq=False)
class Shaped(Traced):
    """A vector given to a kernel as a matrix in C order."""

    vector: Vector
    shape: tuple[int, int]

    @property
    def view(self) -> View:
        flat = self.vector.view
        return View(flat.memory, flat.start, self.shape)


class Out(NamedTuple):
    """Stands for a new vector that a kernel writes."""

    size: int
    shape: tuple[int, int] | None = None
    finite: bool = True


def apply(action: Action, *operands: Any) -> Vector:
    """Traces a kernel or a Python function with one `Out` among its operands."""
    [result] = apply_many(action, *operands)
    return result


def apply_many(action: Action, *operands: Any) -> list[Vector]:
    """Traces a kernel or a Python function, and returns a vector for each `Out`."""
    stage = stage_of(*operands)
    views = [_resolve(operand) for operand in operands]
    results = [
        View(view.memory, 0, (operand.size,))
        for operand, view in zip(operands, views, strict=True)
        if isinstance(operand, Out)
    ]
    if stage is None:
        Instruction(action, *views).execute()
        return [Vector(view.array) for view in results]
    stage.emit(action, *views)
    finite = all(operand.finite for operand in operands if isinstance(operand, Out))
    return [Vector.of(Cell(view, stage, finite)) for view in results]


def unless(test: Kernel, operands: Sequence[Any], action: Action, *arguments: Any) -> None:
    """Traces `action(*arguments)`, to be skipped whenever `test` passes."""
    stage = stage_of(*operands)
    tested = [_resolve(operand) for operand in operands]
    given = [_resolve(argument) for argument in arguments]
    if stage is not None:
        with stage.guarded(test, *tested):
            stage.emit(action, *given)
    elif not Instruction(test, *tested, 1).execute():
        Instruction(action, *given).execute()


def assign(target: Vector, source: Vector, stage: Stage) -> None:
    """Traces overwriting the variable `target`."""
    if len(target):
        stage.emit(arithmetic.copy, target.view, source.view)


def number(value: float) -> Vector:
    return Vector(np.array([value]))


def concatenate(parts: Sequence[Vector]) -> Vector:
    filled = [part for part in parts if len(part)]
    size, stop = sum(map(len, filled)), 0
    total = Vector.zeros(size)
    for part in filled:
        stop += len(part)
        total += part.scattered(np.arange(stop - len(part), stop), size)
    return total


def stage_of(*operands: Any) -> Stage | None:
    vectors = [each.vector if isinstance(each, Shaped) else each for each in operands]
    stages = [each.stage for each in vectors if isinstance(each, Vector) and each.stage]
    return max(stages, key=_rank, default=None)


def _resolve(operand: Any) -> Any:
    if isinstance(operand, Out):
        return View.holding(np.zeros(operand.shape or operand.size))
    return operand.view if isinstance(operand, Traced) else operand


def _rank(stage: Stage) -> int:
    return stage.rank
