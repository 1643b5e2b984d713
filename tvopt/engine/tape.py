"""Where traced instructions go: each runs only as often as its inputs can change."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from tvopt.engine.kernel import Kernel
from tvopt.engine.program import Action, Instruction


@dataclass(eq=False)
class Stage:
    """Instructions that run equally often. A higher rank runs more often."""

    rank: int
    instructions: list[Instruction] = field(default_factory=list)

    def emit(self, action: Action, *operands: Any) -> None:
        self.instructions.append(Instruction(action, *operands))

    @contextmanager
    def guarded(self, test: Kernel, *operands: Any) -> Iterator[None]:
        """A block that `test` may skip, by returning its last operand: the block's length."""
        start = len(self.instructions)
        yield
        length = len(self.instructions) - start
        self.instructions.insert(start, Instruction(test, *operands, length))

    def mark(self) -> int:
        return len(self.instructions)

    def loop(self, mark: int, test: Kernel, *operands: Any) -> None:
        """Goes back to `mark` whenever `test` returns its last operand."""
        self.emit(test, *operands, mark - len(self.instructions) - 1)


class Tape:
    """The two stages of a running method: once a sample, and once an iteration."""

    def __init__(self) -> None:
        self.sample = Stage(1)
        self.iteration = Stage(2)

    def cut(self) -> list[Instruction]:
        """Removes and returns everything traced so far."""
        instructions = self.sample.instructions + self.iteration.instructions
        self.sample.instructions, self.iteration.instructions = [], []
        return instructions
