"""The compiled functions behind a `Split`. Each is traced at its first use, and then kept."""

import reprlib
import threading
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from tvopt.engine import arithmetic
from tvopt.engine.control import Halt, halt, skip_if_between
from tvopt.engine.program import Instruction, Program, View
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Cell, Vector, concatenate, unless
from tvopt.errors import DivergenceError, MethodError
from tvopt.methods.forward_backward import ForwardBackward, PrimalSplitting
from tvopt.model.model import Model
from tvopt.model.terms import Term
from tvopt.model.values import LARGEST, MovingValues, Values, ignore
from tvopt.oracles.curvature import curvature, smooth_curvature
from tvopt.oracles.metrics import cost_and_violations, measure
from tvopt.oracles.smooth import Smooth, is_smooth
from tvopt.packing import Array

_FLOAT = np.dtype(float)
_NOT_FINITE = "a vector was given with NaN or infinity in it. The step may be too long."


class CompiledFunction:
    """A function of the moving parameters, of a vector x and of a step.

    What depends on the parameters and the step alone, such as a factorization, lasts until they
    change.
    """

    def __init__(
        self, trace: Callable[[Values, Vector, Vector], Vector], values: MovingValues
    ) -> None:
        tape = values.tape
        self._size = values.model.user_size
        x = Vector.variable(np.zeros(self._size), tape.iteration)
        step = Vector.variable(np.ones(1), tape.sample)
        unless(skip_if_between, (x, -LARGEST, LARGEST), halt, DivergenceError, _NOT_FINITE)
        self._x = x.view
        self._step = step.view
        self._result = trace(values, x, step).view

        windows = values.inputs
        self._parameters, parts = joined_memory(windows)
        loads = [Instruction(arithmetic.copy, *pair) for pair in zip(windows, parts, strict=True)]
        self._reads_parameters = values.are_read
        self._for_new_vector = Program(tape.iteration.instructions)
        self._for_new_data = Program(loads + tape.cut())
        self._loaded: Array | None = None
        self._loaded_step: float | None = None
        self._lock = threading.RLock()

    def evaluate(self, parameters: Array, x: Any, step: float = 1.0) -> Array:
        """The value at x. Never write to `parameters`, since they are recognized by identity."""
        with self._lock:
            self._x.array[...] = as_vector(x, self._size)
            is_loaded = parameters is self._loaded or not self._reads_parameters
            try:
                if is_loaded and step == self._loaded_step:
                    self._for_new_vector.run()
                else:
                    self._loaded_step = None  # until the program has run to its end
                    self._parameters.array[...] = self._loaded = parameters
                    self._step.array[0] = step
                    self._for_new_data.run()
                    self._loaded_step = step
            except Halt as stop:
                raise stop.kind(f"In the split, {stop.message}") from None
            return self._result.array.copy()

    def load(self, parameters: Array) -> None:
        """Makes these the parameters of `trace`."""
        if self._loaded_step is None or (self._reads_parameters and parameters is not self._loaded):
            self.evaluate(parameters, np.zeros(self._size))

    def trace(self, x: Vector, stage: Stage) -> Vector:
        """Calls it from another program, at the parameters that were last loaded."""
        stage.emit(arithmetic.copy, self._x, x)
        stage.instructions += self._for_new_vector.instructions
        return Vector.of(Cell(self._result, stage))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())


def as_vector(x: Any, size: int) -> Array:
    """Refuses whatever NumPy would broadcast or truncate to `size` real numbers."""
    if type(x) is np.ndarray and x.dtype is _FLOAT and x.ndim == 1 and len(x) == size:
        return x
    try:
        array = np.asarray(x)
    except ValueError:  # ragged
        array = np.asarray(None)
    is_real = array.dtype.kind in "fiu"
    if is_real and array.shape == (size,):
        return array.astype(float)
    found = f"an array of shape {array.shape}" if is_real else reprlib.repr(x)
    raise MethodError(f"Expected real numbers of shape ({size},), not {found}.")


def joined_memory(views: Sequence[View]) -> tuple[View, list[View]]:
    """Room for these views end to end, and its part for each."""
    starts = np.cumsum([0, *(view.shape[0] for view in views)]).tolist()
    whole = View.holding(np.zeros(starts[-1]))
    return whole, [View(whole.memory, starts[k], view.shape) for k, view in enumerate(views)]


class SplitPrograms:
    """The compiled f, g, gradient and prox of a model.

    The parameters in `spans` move from split to split. The others keep their `theta`.
    """

    def __init__(
        self, model: Model, theta: Array, spans: Sequence[slice] = (), warn_once: Any = ignore
    ) -> None:
        self.model = model
        self._theta = theta
        self._spans = spans
        self._warn_once = warn_once
        self.first_step: float | None = None

    @cached_property
    def f(self) -> CompiledFunction:
        return self._compile(self._trace_f)

    @cached_property
    def g(self) -> CompiledFunction:
        """Gives the cost of g's terms, and the violation of its constraints."""
        return self._compile(self._trace_g)

    @cached_property
    def gradient(self) -> CompiledFunction:
        return self._compile(lambda values, x, _: self._smooth(values).gradient(x))

    def compile_prox(self, step: float) -> None:
        """Compiles a prox for any step, and a far quicker one for this, which most methods keep."""
        fixed = Vector(np.full(1, float(step)))
        self.prox_at_first_step = self._compile(
            lambda values, v, _: self._trace_prox(values, v, fixed)
        )
        self.prox = self._compile(self._trace_prox)
        self.first_step = step

    @cached_property
    def curvature(self) -> CompiledFunction:
        """Gives m and M."""
        return self._compile(self._trace_curvature)

    @cached_property
    def _splitting(self) -> PrimalSplitting:
        splitting = ForwardBackward()._split(self.model)
        assert isinstance(splitting, PrimalSplitting)
        return splitting

    def _compile(self, trace: Callable[[Values, Vector, Vector], Vector]) -> CompiledFunction:
        values = MovingValues(self.model, self._theta, self._spans, self._warn_once)
        return CompiledFunction(trace, values)

    def _smooth(self, values: Values) -> Smooth:
        return Smooth(self._splitting.f, self.model.user_size, values)

    def _trace_prox(self, values: Values, v: Vector, step: Vector) -> Vector:
        prox = self._splitting.g.trace_prox(values, step.repeated(len(v)))
        return prox(v).x[: len(v)]

    def _trace_curvature(self, values: Values, x: Vector, _: Vector) -> Vector:
        return concatenate(smooth_curvature(self._smooth(values), curvature))

    def _trace_f(self, values: Values, x: Vector, _: Vector) -> Vector:
        whole = cost_and_violations(self.model.terms.where(self._is_whole_in_f), values, x)[0]
        return whole + self._lowered_part_of_f(values, x)

    def _trace_g(self, values: Values, x: Vector, _: Vector) -> Vector:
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
