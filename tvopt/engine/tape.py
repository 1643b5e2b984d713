"""Where traced instructions go: each runs only as often as its inputs can change."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tvopt.engine.control import skip_if_seen
from tvopt.engine.program import Action, Instruction, View
from tvopt.jit.kernel import Kernel


class Traced:
    """Numbers that get a place in memory once an instruction needs them."""

    @property
    def view(self) -> View:
        raise NotImplementedError


@dataclass(eq=False)
class Stage:
    """Instructions that run equally often. A higher rank runs more often."""

    rank: int
    instructions: list[Instruction] = field(default_factory=list)

    def emit(self, action: Action, *operands: Any) -> None:
        instruction = Instruction(action, *_placed(operands))
        self.instructions.append(instruction)

    @contextmanager
    def guarded(self, test: Kernel, *operands: Any) -> Iterator[None]:
        """A block that `test` may skip, by returning its last operand: the block's length."""
        placed = _placed(operands)
        start = len(self.instructions)
        yield
        length = len(self.instructions) - start
        self.instructions.insert(start, Instruction(test, *placed, length))

    def mark(self) -> int:
        return len(self.instructions)

    def loop(self, mark: int, test: Kernel, *operands: Any) -> None:
        """Goes back to `mark` whenever `test` returns its last operand."""
        placed = _placed(operands)
        self.emit(test, *placed, mark - len(self.instructions) - 1)


class Tape:
    """The stages of a running method: once a tuning, once a sample, and once an iteration.

    Whoever writes to a variable of the first stage raises `revision`, so that it runs again.
    """

    def __init__(self) -> None:
        self.revision = np.ones(1)
        self.tuning = Stage(0)
        self.sample = Stage(1)
        self.iteration = Stage(2)

    def cut(self) -> list[Instruction]:
        """Removes and returns everything traced so far."""
        instructions = self.tuning.instructions
        if instructions:
            guard = Instruction(skip_if_seen, np.zeros(1), self.revision, len(instructions))
            instructions = [guard, *instructions]
        instructions = instructions + self.sample.instructions + self.iteration.instructions
        for stage in (self.tuning, self.sample, self.iteration):
            stage.instructions = []
        return instructions


def _placed(operands: tuple[Any, ...]) -> list[Any]:
    """This may itself write instructions, which compute the operands."""
    return [each.view if isinstance(each, Traced) else each for each in operands]
