"""Leaves a sample in the user's CVXPY objects, in the form in which a CVXPY solver leaves it."""

import math
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution

from tvopt.compiler.leaves import store
from tvopt.compiler.source import Objects, store_all
from tvopt.model.model import Model
from tvopt.packing import Array, Field, Packing

_STATUSES = {"optimal": cp.OPTIMAL, "infeasible": cp.INFEASIBLE, "unbounded": cp.UNBOUNDED}
_LEAST_COST = {cp.INFEASIBLE: math.inf, cp.UNBOUNDED: -math.inf}


class Unpacker:
    """Writes values, multipliers and a status into the user's CVXPY objects.

    Attributes:
        token: Tells it from others, without keeping those objects alive.
        problem: Gives the `cp.Problem`, or None.
    """

    def __init__(self, source: Objects, model: Model) -> None:
        self.token = object()
        self.problem = source.problem
        self._source = source
        self._model = model
        self._variables = _Leaves([[each] for each in source.variables], model.variables)
        self._duals = _Leaves([c.dual_variables for c in source.constraints], model.constraints)
        self._constrained = [each for each in source.variables if _is_projected(each)]
        self._single_duals = {}
        self._scalar_duals = set()
        for constraint, field in zip(source.constraints, model.constraints, strict=True):
            if len(field.parts) == 1:
                self._single_duals[constraint.id] = constraint.dual_variables[0]
                if field.parts[0].shape == ():
                    self._scalar_duals.add(constraint.dual_variables[0])

    def write_parameters(self, theta: Array) -> None:
        store_all(self._source.parameters, self._model.parameters, theta)

    def write_point(self, x: Array, duals: Array) -> None:
        self._variables.write(x)
        self._duals.write(duals)
        for each in self._scalar_duals:
            each._value = each._value[()]

    def project(self) -> None:
        """Removes the rounding by which a solution may miss its variables' attributes."""
        for each in self._constrained:
            each._value = each.project(each._value)

    def erase_point(self) -> None:
        for each in self._variables.leaves + self._duals.leaves:
            each._value = None

    def erase_outcome(self) -> None:
        if (problem := self.problem()) is not None:
            problem._status = problem._value = problem._solution = problem._solver_stats = None

    def write_outcome(self, status: str | None, value: float) -> None:
        """Tells the `cp.Problem`, if there is one, a tracker's status and objective."""
        if (problem := self.problem()) is None:
            return
        status = _STATUSES.get(status or "", cp.OPTIMAL_INACCURATE)
        if status in _LEAST_COST:
            value = self._model.sign * _LEAST_COST[status]
            primal = {}
            dual = {}
        else:
            primal = {each.id: each._value for each in self._source.variables}
            dual = {key: leaf._value for key, leaf in self._single_duals.items()}
        problem._status = status
        problem._value = np.float64(value)
        problem._solution = Solution(status, value, primal, dual, {})
        problem._solver_stats = SolverStats("tvopt")


def write_effort(problem: Any, compiling: float, solving: float, stats: Any) -> None:
    """Tells a `cp.Problem` the seconds that its solve took, and the solver's `Stats`."""
    problem._compilation_time, problem._solve_time = compiling, solving
    problem._solver_stats = SolverStats("tvopt", solving, compiling, stats.iterations, stats)


class _Leaves:
    """Leaves whose values are written together, from one flat vector.

    Plain ones get views of one copy of it, which is quick for many small ones.
    """

    def __init__(self, groups: Sequence[Sequence[Any]], fields: Sequence[Field]) -> None:
        self.leaves: list[Any] = []
        self._plain: list[tuple[Any, slice, tuple[int, ...]]] = []
        self._packed: list[tuple[Any, Packing, slice]] = []
        for group, field in zip(groups, fields, strict=True):
            start = field.start
            for leaf, part in zip(group, field.parts, strict=False):
                span = slice(start, start + part.size)
                start = span.stop
                self.leaves.append(leaf)
                if part.is_plain:
                    self._plain.append((leaf, span, part.shape))
                else:
                    self._packed.append((leaf, part, span))

    def write(self, flat: Array) -> None:
        flat = flat.copy()
        for leaf, span, shape in self._plain:
            leaf._value = flat[span] if len(shape) == 1 else flat[span].reshape(shape)
        for leaf, packing, span in self._packed:
            store(leaf, packing, flat[span])


def _is_projected(variable: Any) -> bool:
    names = "nonneg", "nonpos", "pos", "neg", "bounds", "diag"
    return variable.sparse_idx is None and any(variable.attributes[name] for name in names)
