"""Where traced instructions go: each runs only as often as its inputs can change."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tvopt.engine.control import jump, skip_if_seen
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
    _exits: list[list[Instruction]] = field(default_factory=list)  # of each open loop

    def emit(self, action: Action, *operands: Any) -> None:
        instruction = Instruction(action, *_placed(action, operands))
        self.instructions.append(instruction)

    @contextmanager
    def guarded(self, test: Kernel, *operands: Any) -> Iterator[None]:
        """A block that `test` may skip, by returning its last operand: the block's length."""
        placed = _placed(test, operands)
        start = len(self.instructions)
        yield
        length = len(self.instructions) - start
        self.instructions.insert(start, Instruction(test, *placed, length))

    @contextmanager
    def when(self, test: Kernel, *operands: Any, holds: bool = True) -> Iterator[None]:
        """A block that runs only if the test's result is `holds`."""
        placed = _placed(test, operands)
        start = len(self.instructions)
        yield
        length = len(self.instructions) - start
        jumps = (0, length) if holds else (length, 0)
        self.instructions.insert(start, Instruction(test, *placed, *jumps))

    def unless(self, test: Kernel, *operands: Any) -> AbstractContextManager[None]:
        return self.when(test, *operands, holds=False)

    @contextmanager
    def repeat(self) -> Iterator[None]:
        """A block that runs again and again, until a `leave_if` in it holds."""
        start = len(self.instructions)
        self._exits.append([])
        yield
        self.loop(start, jump)
        for each in self._exits.pop():
            skipped = len(self.instructions) - self.instructions.index(each) - 1
            each.operands = [*each.operands[:-2], skipped, 0]

    def leave_if(self, test: Kernel, *operands: Any) -> None:
        """Ends the innermost `repeat`."""
        self.instructions.append(Instruction(test, *_placed(test, operands), 0, 0))
        self._exits[-1].append(self.instructions[-1])

    def mark(self) -> int:
        return len(self.instructions)

    def loop(self, mark: int, test: Kernel, *operands: Any) -> None:
        """Goes back to `mark` whenever `test` returns its last operand."""
        placed = _placed(test, operands)
        self.instructions.append(Instruction(test, *placed, mark - len(self.instructions) - 1))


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


def _placed(action: Action, operands: Sequence[Any]) -> list[Any]:
    """This may itself write instructions, which compute the operands."""
    operands = action.spread(operands) if isinstance(action, Kernel) else operands
    return [each.view if isinstance(each, Traced) else each for each in operands]
