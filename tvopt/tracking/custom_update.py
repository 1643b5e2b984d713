"""The call of a user's update, as one Python instruction of a sample."""

from typing import Any

import numpy as np

from tvopt.engine.control import Halt
from tvopt.engine.program import View
from tvopt.errors import DivergenceError, MethodError, SignalError
from tvopt.methods.custom import Custom, label_of
from tvopt.packing import Array
from tvopt.tracking.compiled_function import as_vector
from tvopt.tracking.split import Split
from tvopt.tracking.split_programs import SplitPrograms


class Update:
    """Gives the update its sample, and checks what it returns.

    Attributes:
        is_pending: 1 from the call until the sample's commit clears it.
    """

    def __init__(self, method: Custom, programs: SplitPrograms, memory: dict[Any, Any]) -> None:
        self.method = method
        self._programs = programs
        self.memory = memory
        self.is_pending = View.holding(np.zeros(1))
        self._former_memory: dict[Any, Any] = {}

    @property
    def title(self) -> str:
        return f"the update of the method {label_of(self.method)!r}"

    def __call__(self, out: Array, x: Array, parameters: Array, clock: Array) -> None:
        self._former_memory = self.memory.copy()
        self.is_pending.array[0] = 1.0
        parameters = parameters.copy()
        split = Split(self._programs, parameters, clock.item())
        try:
            returned = self.method.update(split, x.copy(), self.memory)
            self._programs.gradient.load(parameters)  # for the step that assesses the decision
        except (DivergenceError, SignalError) as cause:  # the split's own
            raise Halt(type(cause), f"{self.title} failed. {cause}") from cause
        except Exception as cause:
            message = f"{self.title} raised {type(cause).__name__}: {cause}"
            raise Halt(MethodError, message) from cause
        try:
            out[...] = as_vector(returned, len(out))
        except MethodError as fault:
            raise Halt(MethodError, f"{self.title} must return the next x. {fault}") from None

    def undo(self) -> None:
        """Gives `memory` its entries from before a sample that was not committed."""
        if self.is_pending.array[0]:
            self.memory.clear()
            self.memory.update(self._former_memory)
            self.is_pending.array[0] = 0.0
