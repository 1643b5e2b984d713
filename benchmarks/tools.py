"""What is timed: anything that solves one sample after another."""

import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

import tvopt
from benchmarks import oracle
from benchmarks.replay import Point, Sample, assign, sample


class Tool(ABC):
    """Only `step` is timed. Samples come in order, from 0."""

    @abstractmethod
    def prepare(self, k: int) -> Any:
        """Sample `k` in the form that the tool takes most quickly."""

    @abstractmethod
    def step(self, prepared: Any) -> None: ...

    @abstractmethod
    def value(self, variable: cp.Variable) -> np.ndarray: ...

    @abstractmethod
    def is_solved(self) -> bool:
        """The tool's own word on the last sample."""

    def values(self, variables: list[cp.Variable]) -> Point:
        return {variable: self.value(variable) for variable in variables}

    def time(self, count: int) -> np.ndarray:
        """The seconds of each sample after the first, with nothing run in between."""
        first, *others = map(self.prepare, range(count))
        step, clock, seconds = self.step, time.perf_counter, []
        step(first)
        for prepared in others:
            began = clock()
            step(prepared)
            seconds.append(clock() - began)
        return np.array(seconds)


class Tracking(Tool):
    """`tracker.step`, given the parameters' values as a user has them."""

    def __init__(
        self, model: cp.Problem, tables: Mapping[cp.Parameter, np.ndarray], method: Any = "exact"
    ) -> None:
        self.tracker = tvopt.Problem.from_cvxpy(model).tracker(method)
        self.tables = tables

    def prepare(self, k: int) -> tuple[float, Sample]:
        return float(k), sample(self.tables, k)

    def step(self, prepared: tuple[float, Sample]) -> None:
        t, values = prepared
        self.tracker.step(t, values)

    def value(self, variable: cp.Variable) -> np.ndarray:
        return self.tracker.value(variable)

    def is_solved(self) -> bool:
        return self.tracker.status == "optimal"


class Loop(Tool):
    """The warm CVXPY loop. Without a tolerance, the solver keeps CVXPY's defaults."""

    def __init__(
        self,
        model: cp.Problem,
        tables: Mapping[cp.Parameter, np.ndarray],
        solver: str,
        tolerance: float | None = None,
    ) -> None:
        self.model = cp.Problem(model.objective, model.constraints)  # with its own warm start
        self.tables = tables
        self.options = {"solver": solver, "warm_start": True}
        if tolerance is not None:
            self.options |= oracle.options(solver, tolerance)

    def prepare(self, k: int) -> Sample:
        return sample(self.tables, k)

    def step(self, prepared: Sample) -> None:
        assign(prepared)
        with warnings.catch_warnings(action="ignore"):
            self.model.solve(**self.options)

    def value(self, variable: cp.Variable) -> np.ndarray:
        return np.full(variable.shape, np.nan) if variable.value is None else variable.value

    def is_solved(self) -> bool:
        return self.model.status == cp.OPTIMAL


class UnchangedLoop(Loop):
    """The same loop with `method="tvopt"`."""

    def __init__(self, model: cp.Problem, tables: Mapping[cp.Parameter, np.ndarray]) -> None:
        super().__init__(model, tables, "tvopt")
        self.options = {"method": "tvopt"}
