"""The compiled functions behind a `Split`. Each is traced at its first use, and then kept."""

import threading
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from tvopt.engine import arithmetic
from tvopt.engine.control import halt, skip_if_between
from tvopt.engine.program import Instruction, Program, View
from tvopt.engine.vector import Vector, concatenate, unless
from tvopt.errors import DivergenceError
from tvopt.methods.forward_backward import ForwardBackward, PrimalSplitting
from tvopt.model.model import Model
from tvopt.model.terms import Term
from tvopt.model.values import LARGEST, Values, ignore
from tvopt.oracles.curvature import curvature
from tvopt.oracles.metrics import cost_and_violations, measure
from tvopt.oracles.smooth import Smooth, is_smooth
from tvopt.packing import Array

_NOT_FINITE = "the split was given a vector with NaN or infinity in it. The step may be too long."


class SplitPrograms:
    """The parameters in `spans` move from split to split. The others keep their `theta`."""

    def __init__(
        self, model: Model, theta: Array, spans: Sequence[slice] = (), alarm: Any = ignore
    ) -> None:
        self.model = model
        self._theta, self._spans, self._alarm = theta, spans, alarm

    @cached_property
    def f(self) -> "CompiledFunction":
        return self._compile(self._trace_f)

    @cached_property
    def g(self) -> "CompiledFunction":
        """Gives the cost of g's terms, and the violation of its constraints."""
        return self._compile(self._trace_g)

    @cached_property
    def gradient(self) -> "CompiledFunction":
        return self._compile(lambda values, x, step: self._smooth(values).gradient(x))

    @cached_property
    def prox(self) -> "CompiledFunction":
        return self._compile(self._trace_prox)

    @cached_property
    def curvature(self) -> "CompiledFunction":
        """Gives m and M."""
        return self._compile(self._trace_curvature)

    @cached_property
    def _splitting(self) -> PrimalSplitting:
        splitting = ForwardBackward()._split(self.model)
        assert isinstance(splitting, PrimalSplitting)
        return splitting

    def _compile(self, trace: Callable[[Values, Vector, Vector], Vector]) -> "CompiledFunction":
        moving = np.zeros(len(self._theta), dtype=bool)
        for span in self._spans:
            moving[span] = True
        values = Values(self.model, self._theta, self.model.slots.downstream(moving), self._alarm)
        return CompiledFunction(trace, values, self._spans)

    def _smooth(self, values: Values) -> Smooth:
        return Smooth(self._splitting.f, self.model.user_size, values)

    def _trace_prox(self, values: Values, v: Vector, step: Vector) -> Vector:
        prox = self._splitting.g.trace_prox(values, step.repeated(len(v)))
        return prox(v).x[: len(v)]

    def _trace_curvature(self, values: Values, x: Vector, step: Vector) -> Vector:
        f = self._smooth(values)
        above = curvature(f.ceiling)
        below = above if f.floor is f.ceiling else curvature(f.floor)
        return concatenate([below.least, above.greatest])

    def _trace_f(self, values: Values, x: Vector, step: Vector) -> Vector:
        whole, _ = cost_and_violations(self.model.terms.where(self._is_whole_in_f), values, x)
        return whole + self._lowered_part_of_f(values, x)

    def _trace_g(self, values: Values, x: Vector, step: Vector) -> Vector:
        rest = self.model.terms.where(lambda term: ~self._is_whole_in_f(term))
        objective, violation = measure(values, x, rest)
        cost = objective * self.model.sign - self._lowered_part_of_f(values, x)
        return concatenate([cost, violation])

    def _lowered_part_of_f(self, values: Values, x: Vector) -> Vector:
        """An atom that was written with cones may leave a smooth term of the variables alone."""
        return cost_and_violations(self._splitting.f.where(self._is_lowered), values, x)[0]

    def _is_whole_in_f(self, term: Term) -> Array:
        return is_smooth(term) & ~self._is_lowered(term) & ~term.touches(self.model.auxiliary)

    def _is_lowered(self, term: Term) -> Array:
        return np.array([origin.is_lowered for origin in self.model.origins])[term.origins]


class CompiledFunction:
    """A traced function of the moving parameters, a vector and a step.

    What depends on the parameters and the step alone, such as a factorization, lasts until they
    change.
    """

    def __init__(
        self,
        trace: Callable[[Values, Vector, Vector], Vector],
        values: Values,
        spans: Sequence[slice],
    ) -> None:
        tape = values.tape
        windows = [values.window(span) for span in spans]
        self._parameters, parts = joined_memory(windows)
        loads = [Instruction(arithmetic.copy, *pair) for pair in zip(windows, parts, strict=True)]

        x = Vector.variable(np.zeros(values.model.user_size), tape.iteration)
        step = Vector.variable(np.ones(1), tape.sample)
        unless(skip_if_between, (x, -LARGEST, LARGEST), halt, DivergenceError, _NOT_FINITE)
        self._x, self._step = x.view, step.view
        self._result = trace(values, x, step).view

        self._for_new_vector = Program(tape.iteration.instructions)
        self._for_new_data = Program(loads + tape.cut())
        self._loaded: Array | None = None
        self._loaded_step = 1.0
        self._lock = threading.RLock()

    def __call__(self, parameters: Array, x: Array, step: float = 1.0) -> Array:
        """`parameters` must never be written to, since they are recognized by identity."""
        with self._lock:
            self._x.array[:] = x
            if parameters is self._loaded and step == self._loaded_step:
                self._for_new_vector.run()
            else:
                self._loaded = None  # until the program has run to its end
                self._parameters.array[:] = parameters
                self._step.array[0] = self._loaded_step = step
                self._for_new_data.run()
                self._loaded = parameters
            return self._result.array.copy()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())


def joined_memory(views: Sequence[View]) -> tuple[View, list[View]]:
    """Room for these views end to end, and its part for each."""
    starts = np.cumsum([0, *(view.shape[0] for view in views)]).tolist()
    whole = View.holding(np.zeros(starts[-1]))
    return whole, [View(whole.memory, starts[k], view.shape) for k, view in enumerate(views)]
