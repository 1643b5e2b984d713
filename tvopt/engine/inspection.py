"""For maintainers: what programs hold, where their time goes, and which kernel read out of bounds.

Nothing in the package imports this, so it costs nothing until it is used.
"""

import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import numpy as np

from tvopt.engine.program import _RUNS, Instruction, Program, View
from tvopt.jit.kernel import Kernel


def listing(program: Program) -> str:
    """A line for each instruction, with the shapes of its arrays and the values of the rest."""
    return "\n".join(f"{k:4}  {_line(each)}" for k, each in enumerate(program.instructions))


class Profile:
    """What ran while `watch` was on. As text, it is a table with the slowest first.

    Attributes:
        programs: How often each ran.
        calls, seconds: By kernel or Python function, less the programs that such a function ran.
    """

    def __init__(self) -> None:
        self.programs: Counter[Program] = Counter()
        self.calls: Counter[str] = Counter()
        self.seconds: dict[str, float] = {}
        self._faults: list[BaseException] = []
        self._in_programs = 0.0  # seconds

    def __str__(self) -> str:
        lines = [f"{'share':>6} {'calls':>9} {'µs a call':>10}"]
        total = sum(self.seconds.values())
        for name, seconds in sorted(self.seconds.items(), key=lambda item: -item[1]):
            calls = self.calls[name]
            lines.append(f"{seconds / total:6.1%} {calls:9,} {1e6 * seconds / calls:10.2f}  {name}")
        return "\n".join(lines)

    def _run(self, program: Program) -> None:
        """`Program.run`, one instruction at a time."""
        self.programs[program] += 1
        began, earlier = time.perf_counter(), self._in_programs
        position = 0
        try:
            while position < len(program.instructions):
                instruction = program.instructions[position]
                skipped = self._execute(instruction)
                if self._faults:
                    fault = self._faults.pop()
                    fault.add_note(f"In instruction {position}: {_line(instruction)}")
                    raise fault
                position += 1 + skipped
        finally:
            self._in_programs = earlier + time.perf_counter() - began
        program._code[_RUNS] += 1

    def _execute(self, instruction: Instruction) -> int:
        action, name = instruction.action, _name(instruction)
        entry = action.entry if isinstance(action, Kernel) else None
        table, earlier = instruction.link[1], self._in_programs
        began = time.perf_counter()
        skipped = entry(table) if entry else instruction.execute()
        seconds = time.perf_counter() - began - (self._in_programs - earlier)
        self.calls[name] += 1
        self.seconds[name] = self.seconds.get(name, 0.0) + seconds
        return skipped if entry else 0


@contextmanager
def watch() -> Iterator[Profile]:
    """Times every program that runs in the block, and raises what a kernel would swallow.

    With NUMBA_BOUNDSCHECK=1, that is an index out of bounds. It serves one thread, and each time
    includes the few tenths of a microsecond that a call from Python takes.
    """
    profile, former_hook = Profile(), sys.unraisablehook

    def note_fault(unraisable: Any) -> None:
        if isinstance(unraisable.object, str) and "numba" in unraisable.object:
            profile._faults.append(unraisable.exc_value)
        else:
            former_hook(unraisable)

    with (
        mock.patch.object(Program, "run", lambda program: profile._run(program)),
        mock.patch.object(sys, "unraisablehook", note_fault),
    ):
        yield profile
    if profile._faults:  # of a kernel that Python called itself
        raise profile._faults[0]


def _name(instruction: Instruction) -> str:
    action: Any = instruction.action
    named = action if hasattr(action, "__qualname__") else type(action)
    name = f"{named.__module__.removeprefix('tvopt.')}.{named.__qualname__}"
    return name if isinstance(action, Kernel) else f"{name} [Python]"


def _line(instruction: Instruction) -> str:
    return f"{_name(instruction)}({', '.join(map(_operand, instruction.operands))})"


def _operand(operand: Any) -> str:
    if isinstance(operand, View | np.ndarray):
        return f"[{'×'.join(map(str, operand.shape))}]"
    is_plain = isinstance(operand, int | float | np.number)
    return str(operand) if is_plain else type(operand).__name__
