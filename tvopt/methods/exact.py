"""The options of exact tracking."""

import math
from dataclasses import dataclass

from tvopt import checks
from tvopt.methods.options import MethodOptions


@dataclass(frozen=True, kw_only=True)
class Exact(MethodOptions):
    """Solves every sample, starting from the last solution, and verifies the answer.

    Attributes:
        accuracy: A sample is "optimal" once its optimality conditions are verified to this
            relative accuracy. The model's units do not matter.
        deadline: Seconds for a sample, from the second sample on. When they are over, the best
            point so far is the decision, and its status is "inaccurate".
        verbose: Prints a row for each iteration, and why each way of solving was left.
    """

    accuracy: float = 1e-6
    deadline: float | None = None
    verbose: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        is_fraction = checks.within(self.accuracy, 0, 1)
        self._check("accuracy", is_fraction, "a number between 0 and 1, such as 1e-6")
        is_duration = checks.none_or_within(self.deadline, 0, math.inf)
        self._check("deadline", is_duration, "None or a positive number of seconds")
        self._check("verbose", isinstance(self.verbose, bool), "True or False")
