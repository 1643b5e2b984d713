"""The bound on the error that a contraction gives, worked out only for those who ask.

A sample leaves three lengths that say how far its last step went. The constants that turn them
into a bound may take eigenvalues, so they are not even traced until they are needed.

Where a matrix or a weight moves, there is no bound if a failed step has come between the sample and
the first reading. A run with no reference takes no extra eigenvalues of moving matrices, or of any
beyond 500 unknowns, so its column can be looser than the tracker's bound, or missing. A step is
taken to be exact to a relative 1e-14; with an inner solve to 1e-6 for a QP, and otherwise 3e-4.
"""

import copy
import math

import numpy as np

from tvopt.engine.program import Instruction, Program
from tvopt.engine.vector import Vector
from tvopt.guarantees.analysis import Analysis
from tvopt.guarantees.rates import SLOWEST
from tvopt.jit.kernel import Floats, kernel
from tvopt.methods.iteration import Operator, Outcome
from tvopt.methods.steps import Steps, Tuning
from tvopt.model.values import Values


class ContractionBound:
    """Bounds ‖x − x*‖ at the last sample. `state` and `x` are the tracker's, as last committed.

    Attributes:
        bound: NaN where there is none.
        is_lost: Whether a failed step overwrote the coefficients before the bound was read.
    """

    def __init__(
        self, analysis: Analysis, values: Values, steps: Steps, state: Vector, x: Vector
    ) -> None:
        self._analysis = analysis
        self._values = values
        self._tape = values.tape
        self._steps = steps
        self._tuning = steps.tuning
        self._state = state
        self._x = x
        self._may_exist = not analysis.why_no_contraction
        self.bound = Vector.variable(np.full(1, np.nan), values.tape.iteration)
        self._lengths = Vector.variable(np.full(3, np.nan), values.tape.iteration)
        self._programs: dict[bool, Program] = {}
        self._former: ContractionBound | None = None
        self.is_lost = False

    def trace_commit(self, operator: Operator, outcome: Outcome) -> None:
        if self._may_exist:
            self._analysis.trace_last_step(self._lengths, operator, outcome, self._tape.iteration)

    def instructions(self, thorough: bool) -> list[Instruction]:
        """What updates `bound`: after a commit, and before the next parameters are written."""
        return self._program(thorough).instructions if self._may_exist else []

    def read(self) -> float:
        """The thorough bound at the last sample."""
        if self._is_unread:
            self._program(thorough=True).run()
            self._settle(self.bound.array[0])
        return self._former.read() if self._former else float(self.bound.array[0])

    def inherit(self, former: "ContractionBound") -> None:
        """Answers for the former trace's last sample, until this one has taken its own."""
        if former._is_unread:
            former._former = None
        self._former = former._former or former

    def retune(self, tuning: Tuning) -> None:
        """Goes on in another norm. It still answers for the last sample in the former one."""
        if self._is_unread:
            former = copy.copy(self)
            former._programs = {}
            former._former = None
            former.bound, former._lengths, former._state = (
                Vector.variable(each.array, self._tape.iteration)
                for each in (self.bound, self._lengths, self._state)
            )
            self._settle(math.nan)
            self._former = former
        self._tuning = tuning
        self._programs = {}

    def lose_parameters(self) -> None:
        """The last sample's coefficients were overwritten, so unread lengths prove nothing."""
        if self._is_unread:
            self._settle(math.nan)
            self.is_lost = True
        elif self._former is not None and self._former._tape is self._tape:
            self._former.lose_parameters()

    @property
    def _is_unread(self) -> bool:
        return not math.isnan(self._lengths.array[0])

    def _settle(self, bound: float) -> None:
        self.bound.array[0] = bound
        self._lengths.array[0] = math.nan
        self._former = None
        self.is_lost = False

    def _program(self, thorough: bool) -> Program:
        if thorough not in self._programs:
            tuning = self._tuning.for_bounds
            rate, before, after, _ = self._analysis.contraction(
                self._values, self._steps, tuning, thorough
            )
            vectors = self.bound, self._lengths, rate, before, after, self._state, self._x
            constants = 1 / self._tuning.metric, self._analysis.accuracy
            self._tape.iteration.emit(_bound_error, *vectors, *constants)
            self._programs[thorough] = Program(self._tape.cut())
        return self._programs[thorough]


@kernel
def _bound_error(
    out: Floats,
    lengths: Floats,
    rate: float,
    before: float,
    after: float,
    state: Floats,
    x: Floats,
    weights: Floats,
    accuracy: float,
) -> None:
    state_size = x_size = 0.0
    for i in range(len(state)):
        state_size += weights[i] * state[i] ** 2
    for i in range(len(x)):
        x_size += x[i] ** 2
    distance = (lengths[0] + accuracy * (lengths[0] + math.sqrt(state_size))) / (1 - rate)
    earlier = before * (distance + lengths[1])
    later = after * (distance + lengths[2])
    bound = math.sqrt(earlier**2 + later**2) + accuracy * math.sqrt(x_size)
    out[0] = bound if rate < SLOWEST and bound < math.inf else math.nan
