"""The bound on the error that needs no reference, worked out only for those who ask.

A sample leaves a witness: three numbers that say how far its last step went. The constants that
turn them into a bound may take eigenvalues, so they are not even traced until they are needed.
"""

import copy
import math

import numpy as np

from tvopt.engine.kernel import Floats, kernel
from tvopt.engine.program import Instruction, Program
from tvopt.engine.vector import Vector
from tvopt.methods.rates import SLOWEST, Analysis
from tvopt.methods.splitting import Outcome, Recursion, Splitting, Tuning
from tvopt.model.values import Values


class Gauge:
    """`bound` is NaN where there is none. `state` and `x` are the stepper's, as last committed."""

    def __init__(
        self, splitting: Splitting, tuning: Tuning, values: Values, state: Vector, x: Vector
    ) -> None:
        self._splitting, self._tuning, self._tape = splitting, tuning, values.tape
        self._state, self._x = state, x
        self.bound = Vector.variable(np.full(1, np.nan), values.tape.iteration)
        self._witness = Vector.variable(np.full(3, np.nan), values.tape.iteration)
        self._analysis: Analysis | None = None
        self._programs: dict[bool, Program] = {}
        self._former: Gauge | None = None
        self.is_lost = False

    def watch(self, recursion: Recursion, outcome: Outcome) -> None:
        """Traces the witness, as part of the commit."""
        if not self._splitting.obstacle:
            recursion.testify(self._witness, outcome, self._tuning, self._tape.iteration)
            self._analysis = recursion.analysis(self._tuning.for_bounds)

    def instructions(self, thorough: bool) -> list[Instruction]:
        """What updates `bound`: after a commit, and before the next parameters are written."""
        return self._program(thorough).instructions if self._analysis else []

    def read(self) -> float:
        """The thorough bound at the last sample."""
        if self._is_unread:
            self._program(thorough=True).run()
            self._settle(self.bound.array[0])
        return self._former.read() if self._former else float(self.bound.array[0])

    def inherit(self, former: "Gauge") -> None:
        """Answers for the former stepper's last sample, until this one has taken its own."""
        if former._is_unread:
            former._former = None
        self._former = former._former or former

    def retune(self, tuning: Tuning, analysis: Analysis) -> None:
        """Goes on in another norm. It still answers for the last sample in the former one."""
        if self._is_unread:
            former = copy.copy(self)
            former._programs, former._former = {}, None
            former.bound, former._witness, former._state = (
                Vector.variable(each.array, self._tape.iteration)
                for each in (self.bound, self._witness, self._state)
            )
            self._settle(math.nan)
            self._former = former
        self._tuning, self._programs = tuning, {}
        self._analysis = self._analysis and analysis

    def lose_parameters(self) -> None:
        """The last sample's coefficients were overwritten, so an unread witness proves nothing."""
        if self._is_unread:
            self._settle(math.nan)
            self.is_lost = True
        elif self._former is not None and self._former._tape is self._tape:
            self._former.lose_parameters()

    @property
    def _is_unread(self) -> bool:
        return not math.isnan(self._witness.array[0])

    def _settle(self, bound: float) -> None:
        self.bound.array[0], self._witness.array[0], self._former = bound, math.nan, None
        self.is_lost = False

    def _program(self, thorough: bool) -> Program:
        if thorough not in self._programs:
            assert self._analysis is not None
            rate, before, after, _ = self._analysis(thorough)
            vectors = self.bound, self._witness, rate, before, after, self._state, self._x
            constants = 1 / self._tuning.metric, self._splitting.accuracy
            self._tape.iteration.emit(_bound_error, *(each.view for each in vectors), *constants)
            self._programs[thorough] = Program(self._tape.cut())
        return self._programs[thorough]


@kernel
def _bound_error(
    out: Floats,
    witness: Floats,
    rate: float,
    before: float,
    after: float,
    state: Floats,
    x: Floats,
    weights: Floats,
    accuracy: float,
) -> None:
    state_size, x_size = 0.0, 0.0
    for i in range(len(state)):
        state_size += weights[i] * state[i] ** 2
    for i in range(len(x)):
        x_size += x[i] ** 2
    distance = (witness[0] + accuracy * (witness[0] + math.sqrt(state_size))) / (1 - rate)
    earlier, later = before * (distance + witness[1]), after * (distance + witness[2])
    bound = math.sqrt(earlier**2 + later**2) + accuracy * math.sqrt(x_size)
    out[0] = bound if rate < SLOWEST and bound < math.inf else math.nan
