"""The compiled functions behind a `Split`. Each is traced at its first use, and then kept."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from tvopt.engine.vector import Vector, concatenate
from tvopt.methods.forward_backward import ForwardBackward, PrimalSplitting
from tvopt.model.model import Model
from tvopt.model.terms import Term
from tvopt.model.values import MovingValues, Values, ignore
from tvopt.oracles.curvature import curvature, smooth_curvature
from tvopt.oracles.metrics import cost_and_violations, measure
from tvopt.oracles.smooth import Smooth, is_smooth
from tvopt.packing import Array
from tvopt.tracking.compiled_function import CompiledFunction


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
