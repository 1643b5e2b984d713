"""Keeps the writable memory of one program for each of many members.

What the program's own kernels can reach is a member's *row*, and they are pointed at that, so a
sample copies nothing. Python code knows only the original arrays. For it, a member is loaded into
those, and stored again. Of the memory outside the rows, it keeps the blocks that have changed.
"""

import mmap
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array
from numpy.lib.array_utils import byte_bounds

from tvopt.engine.program import Instruction, Memory, Product, Program, Scratch, View
from tvopt.jit.kernel import WORDS, Floats, Grid, kernel, routine
from tvopt.jit.record import Record
from tvopt.packing import Array

_LINE, _BLOCK = 64, 4096  # bytes


class _Places(Record):
    """Addresses, and the bytes of a row and of the changes at hand."""

    rows: int
    originals: int
    changes: int
    width: int
    changed: int


class _Blocks(NamedTuple):
    """A block is a row of a grid: its address, its offset in a copy, and its length."""

    places: _Places
    inside: Grid
    outside: Grid


class Rows:
    """The memory of `count` members, who all start with what `arrays` hold now.

    Attributes:
        cursor: The member at whose row `relocation` points the kernels.
    """

    def __init__(
        self,
        arrays: list[Array],
        instructions: Sequence[Instruction],
        views: list[View],
        count: int,
    ) -> None:
        """A row holds the state among the operands, and the `views` that are to be `column`s."""
        self._arrays = arrays  # Python may let go of one, and its memory must last
        scratch = _scratch(instructions) - {view.memory for view in views}
        self._operands = list(_state_operands(instructions, scratch))
        wanted = [array for _, array in self._operands] + [view.array for view in views]
        ignored = {id(memory.array) for memory in scratch}
        others = [array for array in arrays if id(array) not in ignored]
        inside, outside = _spans(list(filter(is_state, wanted)), others)
        self._inside, width = _laid_out(inside)
        outside, size = _laid_out(outside)
        blocks = _cut(self._inside), _cut(outside)

        self._rows = _zeros(count * width).reshape(count, width)
        self._originals, self._changes = _zeros(size), _zeros(size + 16 * len(blocks[1]))
        self._places = places = _Places(width=width)
        places.rows, places.originals = self._rows.ctypes.data, self._originals.ctypes.data
        places.changes = self._changes.ctypes.data
        self._changed = [b""] * count
        self.cursor = np.zeros(1)
        operands = _Blocks(places, *blocks), self.cursor
        self._load, self._store = (Program([Instruction(k, *operands)]) for k in (_load, _store))
        _fill(operands[0], count)

    def relocation(self) -> Instruction:
        """Points the operands of the kernels at the row of the `cursor`."""
        words, arrays = zip(*self._operands, strict=True)
        table = np.c_[words, self._offsets([array.ctypes.data for array in arrays])]
        return Instruction(_relocate, table.astype(float), self._places, self.cursor)

    def column(self, view: View) -> Array:
        """What each member has in place of this view, with no copy."""
        array = view.array
        if not is_state(array):
            return np.broadcast_to(array, (len(self._rows), array.size))
        [offset] = self._offsets([array.ctypes.data])
        return self._rows[:, offset : offset + array.nbytes].view(float)

    def load(self, member: int) -> None:
        changes = self._changed[member]
        self._changes.data[: len(changes)] = changes
        self._places.changed, self.cursor[0] = len(changes), member
        self._load.run()

    def store(self, member: int) -> None:
        self.cursor[0] = member
        self._store.run()
        self._changed[member] = self._changes[: self._places.changed].tobytes()

    def _offsets(self, addresses: Sequence[int]) -> Array:
        starts, offsets, lengths = self._inside[self._inside[:, 0].argsort()].T
        span = starts.searchsorted(addresses, side="right") - 1
        within = addresses - starts[span]
        assert ((span >= 0) & (within < lengths[span])).all()
        return offsets[span] + within


def is_state(array: Array) -> bool:
    return array.flags.writeable and array.size > 0


def _scratch(instructions: Sequence[Instruction]) -> set[Memory]:
    """The memory in which no sample sees what an earlier one has left."""
    found: dict[Any, bool] = {}
    skippable = 0  # the instructions before this one may be jumped over
    for k, instruction in enumerate(instructions):
        for place, view in enumerate(instruction.operands):
            if isinstance(view, View):
                is_rewritten = isinstance(view.memory, Product) and place == 0 and k >= skippable
                found.setdefault(view.memory, is_rewritten or isinstance(view.memory, Scratch))
        skippable = max(skippable, k + 1 + instruction.longest_jump)
    return {memory for memory, is_scratch in found.items() if is_scratch}


def _state_operands(
    instructions: Iterable[Instruction], scratch: set[Memory]
) -> Iterator[tuple[int, Array]]:
    """Those of the kernels, each with the address of the word that points to it."""
    for instruction in instructions:
        for k, operand in enumerate(instruction.operands if instruction.link[0] else ()):
            if isinstance(operand, View) and operand.memory in scratch:
                continue
            array = operand.array if isinstance(operand, View | Record) else operand
            if isinstance(array, np.ndarray) and is_state(array):
                yield instruction.link[1] + 8 * WORDS * k, array


def _spans(operands: list[Array], others: list[Array]) -> tuple[Array, Array]:
    """The stretches of memory that the operands cover, and those that only the others do."""
    bounds = [np.array(list(map(byte_bounds, each))) for each in (operands, others)]
    edges = np.unique(np.concatenate(bounds))
    first, second = (
        np.sort(each[:, 0]).searchsorted(edges, "right")
        > np.sort(each[:, 1]).searchsorted(edges, "right")
        for each in bounds
    )
    ends = (np.diff(is_covered, prepend=False) for is_covered in (first, second & ~first))
    inside, outside = (edges[each].reshape(-1, 2) for each in ends)
    return inside, outside


def _laid_out(spans: Array) -> tuple[Array, int]:
    """The short ones share cache lines, and the others keep their alignment."""
    laid, offset = [], 0
    for start, stop in sorted(spans.tolist(), key=lambda span: span[1] - span[0]):
        offset += (start - offset) % (_LINE if stop - start >= _LINE else 8)
        laid.append((start, offset, stop - start))
        offset += stop - start
    return np.array(laid, dtype=np.int64).reshape(-1, 3), offset + -offset % _LINE


def _cut(spans: Array) -> Array:
    blocks = [
        (start + k, offset + k, min(length - k, _BLOCK))
        for start, offset, length in spans.tolist()
        for k in range(0, length, _BLOCK)
    ]
    return np.array(blocks, dtype=float).reshape(-1, 3)


def _zeros(count: int) -> Array:
    """Bytes that take memory only where they are written. NumPy would ask for huge pages."""
    return np.frombuffer(mmap.mmap(-1, count + 1, access=mmap.ACCESS_COPY), np.uint8, count)


def _array_at(element: Any) -> Any:
    """An intrinsic that gives the array of some length at an address."""
    kind = element[::1]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = builder.inttoptr(arguments[0], context.get_data_type(element).as_pointer())
        width = context.get_constant(numba.intp, element.bitwidth // 8)
        array = context.make_array(kind)(context, builder)
        return populate_array(array, data, [arguments[1]], [width], width, None)._getvalue()

    return intrinsic(lambda _, address, length: (kind(numba.int64, numba.int64), generate))


_bytes_at, _words_at = _array_at(numba.uint8), _array_at(numba.int64)


@routine
def _differ(first: int, second: int, length: int) -> bool:
    a, b = _words_at(first, length // 8), _words_at(second, length // 8)
    bits = 0
    for i in range(len(a)):
        bits |= a[i] ^ b[i]
    for i in range(length - length % 8, length):
        bits |= _bytes_at(first, length)[i] != _bytes_at(second, length)[i]
    return bits != 0


@routine
def _copy(target: int, source: int, length: int) -> None:
    """Writes only if that changes something, since most of a factor's room stays untouched."""
    if _differ(target, source, length):
        a, b = _bytes_at(target, length), _bytes_at(source, length)
        for i in range(length):
            a[i] = b[i]


@routine
def _copy_out(copy: int, blocks: Grid) -> None:
    for k in range(len(blocks)):
        _copy(copy + int(blocks[k, 1]), int(blocks[k, 0]), int(blocks[k, 2]))


@kernel
def _fill(blocks: _Blocks, count: int) -> None:
    places, inside, outside = blocks
    _copy_out(places.originals, outside)
    for member in range(count):
        _copy_out(places.rows + member * places.width, inside)


@kernel
def _load(blocks: _Blocks, member: Floats) -> None:
    places, inside, outside = blocks
    row = places.rows + int(member[0]) * places.width
    for k in range(len(inside)):
        _copy(int(inside[k, 0]), row + int(inside[k, 1]), int(inside[k, 2]))
    at = places.changes
    while at < places.changes + places.changed:
        k = _words_at(at, 1)[0]
        length = int(outside[k, 2])
        _copy(int(outside[k, 0]), at + 8, length)
        at += 8 + length + -length % 8


@kernel
def _store(blocks: _Blocks, member: Floats) -> None:
    """A block outside the row that has changed is saved after its number, and then put back."""
    places, inside, outside = blocks
    _copy_out(places.rows + int(member[0]) * places.width, inside)
    at = places.changes
    for k in range(len(outside)):
        block, length = int(outside[k, 0]), int(outside[k, 2])
        original = places.originals + int(outside[k, 1])
        if _differ(block, original, length):
            _words_at(at, 1)[0] = k
            _copy(at + 8, block, length)
            _copy(block, original, length)
            at += 8 + length + -length % 8
    places.changed = at - places.changes


@kernel
def _relocate(table: Grid, places: _Places, member: float) -> None:
    row = places.rows + int(member) * places.width
    for k in range(len(table)):
        _words_at(int(table[k, 0]), 1)[0] = row + int(table[k, 1])
