"""What every algorithm of the solver is given, and what it must offer."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar, NamedTuple

import numpy as np

from tvopt.engine.program import Instruction, Program
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Vector
from tvopt.jit.kernel import Floats, kernel
from tvopt.jit.record import Record
from tvopt.solver import settings
from tvopt.solver.progress import NOTHING, Clock, Progress
from tvopt.solver.scaling import Scaling
from tvopt.solver.standard_form import StandardForm
from tvopt.solver.tilting import Tilting
from tvopt.status import OPTIMAL, STATUSES, WAYS


class Point(NamedTuple):
    """The unknowns, and a multiplier for each row."""

    x: Floats
    y: Floats


class TracedPoint:
    """Memory for a `Point`. `whole` is x and then y."""

    def __init__(self, form: StandardForm, stage: Stage, is_scratch: bool = False) -> None:
        size = form.size + form.height
        self.whole = (
            Vector.scratch(size, stage) if is_scratch else Vector.variable(np.zeros(size), stage)
        )
        self.x = self.whole[: form.size].stored()
        self.y = self.whole[form.size :].stored()


class Workspace:
    """What the ways share. It also serves kernels as their `Meter`.

    Attributes:
        form: The sample, with its cones balanced and with all of its linear cost as `slope`.
        unstored_slope: The same slope, in a form that fixed maps can still merge with.
        fitted_at: The sample whose data the scaling was last fitted to.
        iterate: Where a way starts from, and where it leaves what it finds.
        stage: Where the ways are traced, each into a `block` of its own.
    """

    def __init__(
        self, form: StandardForm, slope: Vector, rank: int, accuracy: float, verbose: bool
    ) -> None:
        """`rank` is that of the stage in which the solver runs."""
        self.accuracy = accuracy
        self.verbose = verbose
        self.stage = Stage(rank + 2)
        self.tilting = Tilting(form, Stage(rank + 1))
        self.form = self.tilting.applied(Vector(slope.offset, slope.maps).stored())
        self.unstored_slope = slope
        self.scaling = Scaling(self.form, self.tilting, self.stage)
        self.iterate = TracedPoint(form, self.stage)
        self.progress = Progress()
        self.log = np.zeros((settings.LOG_ROWS * verbose, 3))
        self.clock = Clock()
        self.fitted_at = 0

    def vectors(self, *sizes: int) -> list[Vector]:
        return [Vector.variable(np.zeros(size), self.stage) for size in sizes]

    @contextmanager
    def block(self) -> Iterator[list[Instruction]]:
        """Collects instructions, which any number of programs may then `include`."""
        outer, self.stage.instructions = self.stage.instructions, []
        yield self.stage.instructions
        self.stage.instructions = outer

    def include(self, block: list[Instruction]) -> None:
        self.stage.instructions += block

    def fit_first_sample(self) -> None:
        self.scaling.fit()
        self.fitted_at = self.progress.samples
        self.progress.revision += 1

    def rescale(self, best: TracedPoint, to_point: bool) -> None:
        """Fits the scaling to the best point, or else to the data with a cold start."""
        y = self.tilting.untilted(best.y.array.copy())
        self.scaling.fit((best.x.array, best.y.array) if to_point else None)
        best.y.array[:] = self.tilting.tilted(y)
        self.iterate.whole.array[:] = best.whole.array if to_point else 0.0
        self.fitted_at = self.progress.samples
        self.progress.revision += 1

    def conclude(self, status: int) -> None:
        """That the sample has no solution, once that is proven. A verified point goes first."""
        progress = self.progress
        if progress.status != OPTIMAL:
            progress.status, progress.optimality = status, math.inf
            progress.way = progress.present_way
        progress.is_settled = True

    @property
    def seconds_left(self) -> float:
        return max(self.progress.due - time.perf_counter(), 0.0)

    @property
    def has_deadline(self) -> bool:
        return self.progress.due < math.inf

    def say(self, words: str) -> None:
        """Prints them if verbose, after the iterations that have been logged."""
        if self.verbose:
            for number, primal, dual in self.log[: self.progress.logged]:
                print(f"  {number:6.0f}   primal {primal:8.2e}   dual {dual:8.2e}")
            self.progress.logged = 0
            print(f"tvopt: {words}")

    def say_why_left(self, way: str) -> None:
        progress = self.progress
        if not self.verbose or progress.is_settled:
            return
        if WAYS[progress.present_way] != way:
            self.say(f"{way} is passed over: it has lately failed, or needs more time than is left")
        elif progress.is_late:
            self.say(f"{way} is stopped by the deadline")
        elif progress.optimality == math.inf:
            self.say(f"{way} has found no point that is near a solution")
        else:
            self.say(f"{way} is left with the error {progress.optimality:.1e}")

    def say_outcome(self) -> None:
        progress = self.progress
        self.say(
            f"sample {progress.samples} is {STATUSES[int(progress.status)]}, by "
            f"{WAYS[int(progress.way)]}, with the error {progress.optimality:.1e}, after "
            f"{progress.iterations:.0f} iterations and {progress.factorizations:.0f} factorizations"
        )


class Way(ABC):
    """An algorithm. It starts from the workspace's iterate, and sets `progress.finding`."""

    name: ClassVar[str]  # one of `WAYS`
    description: str  # for `explain`

    @abstractmethod
    def run(self) -> None: ...


class Rest(Record):
    """A way that keeps leaving its samples to a library is tried less and less often."""

    samples: int  # that it is still to sit out
    next_length: int
    last_tried: int  # the sample
    last_failed: int


class CompiledWay(Way):
    """A way that is traced, and so can be part of the sample's own program."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self.rest = Rest()

    @abstractmethod
    def trace(self, stage: Stage) -> None: ...

    def link(self) -> None:
        """Traces its `instructions`, which do nothing while it rests."""
        workspace = self.workspace
        entering = _enter, self.rest, workspace.progress, WAYS.index(self.name)
        with workspace.block() as self.instructions, workspace.stage.when(*entering):
            self.trace(workspace.stage)
        self._program = Program(self.instructions)

    def run(self) -> None:
        self._program.run()

    @property
    def has_given_up(self) -> bool:
        """Whether its last run was all in vain, so that the next way had nothing from it."""
        return False

    def back_off(self) -> None:
        """If it was tried on this sample, and has given up or needed a library."""
        rest = self.rest
        if rest.last_tried == self.workspace.progress.samples:
            rest.last_failed = rest.last_tried
            rest.samples = rest.next_length
            rest.next_length = min(2 * rest.next_length + 1, settings.LONGEST_REST)


@kernel
def _enter(rest: Rest, progress: Progress, way: int) -> bool:
    progress.finding = NOTHING
    if rest.samples:
        rest.samples -= 1
        return False
    if rest.last_tried not in (rest.last_failed, progress.samples):
        rest.next_length = 0
    rest.last_tried = progress.samples
    progress.present_way = way
    return True
