"""Memory, instructions, and the compiled loop that runs them."""

import ctypes
import time
from collections.abc import Callable, Iterable
from functools import cache, cached_property
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from tvopt.jit.caching import compile_entry
from tvopt.jit.kernel import Kernel
from tvopt.jit.record import Record
from tvopt.packing import Array, fixed

Action = Kernel | Callable[..., None]

_CACHE_LINE = 8  # numbers

# A program's table starts with these words. The links of its instructions follow.
_POSITION, _LENGTH, _JUMPS_ALLOWED, _RUNS, _LINKS = range(5)
# What the interpreter returns, unless it is the position of a Python instruction.
_FINISHED, _SUSPENDED = -1, -2
_SLICE_SECONDS = 0.02
_MOST_JUMPS = 2**14


class Memory:
    """Numbers that start on a cache line, also in a copy."""

    def __init__(self, values: Array) -> None:
        padded = np.zeros(values.size + _CACHE_LINE)
        skip = -(padded.ctypes.data // 8) % _CACHE_LINE
        self.array = padded[skip : skip + values.size]
        self.array[:] = values.ravel()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.array,)


class Scratch(Memory):
    """Memory that no sample reads before it has written it. A batch keeps one for each thread."""


class Product(Memory):
    """What one instruction computes, as its first operand. It is scratch unless that is skipped."""


class View:
    """Part of a `Memory`. Unlike NumPy's views, copies of views still share their memory."""

    def __init__(self, memory: Memory | Record, start: int, shape: tuple[int, ...]) -> None:
        self.memory, self.start, self.shape = memory, start, shape
        count = shape[0] * shape[1] if len(shape) == 2 else shape[0]
        self.array = memory.array[start : start + count].reshape(shape)

    @classmethod
    def holding(cls, values: Array, kind: type[Memory] = Memory) -> "View":
        return cls(kind(values), 0, values.shape)

    @classmethod
    def constant(cls, values: Array) -> "View":
        """Numbers that nothing will write to."""
        memory = Memory(values)
        memory.array = fixed(memory.array)
        return cls(memory, 0, values.shape)

    @classmethod
    def field(cls, record: Record, name: str) -> "View":
        """One `float` of a record."""
        return cls(record, record.position(name), (1,))

    def __reduce__(self) -> tuple[Any, ...]:
        return View, (self.memory, self.start, self.shape)


class Instruction:
    """A kernel with its operands, or a Python function for which the program pauses."""

    def __init__(self, action: Action, *operands: Any) -> None:
        self.action = action
        self.operands = action.prepare(operands) if isinstance(action, Kernel) else operands

    def __reduce__(self) -> tuple[Any, ...]:
        return Instruction, (self.action, *self.operands)

    def execute(self) -> int:
        return self.action(*self._arrays) or 0

    @property
    def longest_jump(self) -> int:
        """The most instructions that it can skip. A kernel is given its jumps last."""
        if not isinstance(self.action, Kernel) or not self.action.__annotations__["return"]:
            return 0
        count = 2 if self.action.__annotations__["return"] is bool else 1
        return max(0, *self.operands[-count:])

    @cached_property
    def link(self) -> tuple[int, int]:
        """The addresses of the machine code and of its table of operands."""
        if not isinstance(self.action, Kernel):
            return 0, 0
        self._table = np.array(self.action.describe(_arrays_of(self.operands)), dtype=np.int64)
        return self.action.address, self._table.ctypes.data

    @cached_property
    def _arrays(self) -> list[Any]:
        return _arrays_of(self.operands)


def _arrays_of(operands: Iterable[Any]) -> list[Any]:
    return [each.array if isinstance(each, View) else each for each in operands]


class Program:
    """Instructions that run in order. A kernel that returns n skips n; n may be negative.

    Python serves Ctrl-C only while it is in control. So a loop is suspended after some number of
    backward jumps, which adapts to last about `_SLICE_SECONDS`.
    """

    def __init__(self, instructions: Iterable[Instruction]) -> None:
        self.instructions = list(instructions)
        links = [word for instruction in self.instructions for word in instruction.link]
        self._code = np.array([0, len(self.instructions), 1, 0, *links], dtype=np.int64)
        self._pointer = ctypes.byref(ctypes.c_int64.from_buffer(self._code.data))
        self._resume = _interpreter().ctypes_entry

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, (self.instructions,)

    @property
    def runs(self) -> int:
        """How often it has reached its end. An interrupt may come just after that."""
        return int(self._code[_RUNS])

    def run(self) -> None:
        try:
            outcome = self._resume(self._pointer)
            while outcome != _FINISHED:
                if outcome == _SUSPENDED:
                    outcome = self._resume_timed()
                else:
                    self.instructions[outcome].execute()
                    outcome = self._resume(self._pointer)
        except BaseException:
            self._code[_POSITION] = 0
            raise

    def run_from(self, position: int) -> None:
        self._code[_POSITION] = position
        self.run()

    def _resume_timed(self) -> int:
        began = time.perf_counter()
        outcome = self._resume(self._pointer)
        seconds = max(time.perf_counter() - began, _SLICE_SECONDS / 2)
        jumps = self._code[_JUMPS_ALLOWED] * _SLICE_SECONDS / seconds
        self._code[_JUMPS_ALLOWED] = min(max(1, round(jumps)), _MOST_JUMPS)
        return outcome


@cache
def _interpreter() -> Any:
    compiled = compile_entry(_interpret)
    compiled.ctypes_entry = ctypes.CFUNCTYPE(ctypes.c_int64)(compiled.address)
    compiled.ctypes_entry.argtypes = None  # converting the pointer would add a third to each call
    return compiled


def _interpret(code: Any) -> int:
    position = code[_POSITION]
    jumps_left = code[_JUMPS_ALLOWED]
    while position < code[_LENGTH]:
        address = code[_LINKS + 2 * position]
        if address == 0:
            code[_POSITION] = position + 1
            return position
        skipped = call_address(address, code[_LINKS + 2 * position + 1])
        position += 1 + skipped
        if skipped < 0:
            jumps_left -= 1
            if jumps_left == 0:
                code[_POSITION] = position
                return _SUSPENDED
    code[_POSITION] = 0
    code[_RUNS] += 1
    return _FINISHED


def _define_call(typing: Any, address: Any, table: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(64)
        function = ir.FunctionType(word, [word.as_pointer()])
        target = builder.inttoptr(arguments[0], function.as_pointer())
        return builder.call(target, [builder.inttoptr(arguments[1], word.as_pointer())])

    return numba.int64(numba.int64, numba.int64), generate


call_address = intrinsic(_define_call)
