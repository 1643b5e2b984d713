"""A sample's dual as a separable problem, which suits many rows on few unknowns:

    minimize  h*(y) + ½‖r‖² + Σ (uⱼ − qⱼ)²/2Dⱼ    subject to  Aᵀy + Rᵀr + u = 0,

for P = D + RᵀR. Its coupling rows have the multipliers x. The conjugate of an interval has its
slopes for bounds, and a kink at 0 with its limits for slopes.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from tvopt.engine.matrix import Matrix
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Vector, concatenate
from tvopt.functions.arithmetic import fill, scale
from tvopt.jit.kernel import Floats, Indices, indices, kernel
from tvopt.packing import Array
from tvopt.solver.scaling import Units
from tvopt.solver.separable.problem import Rows, SeparableProblem
from tvopt.solver.separable.scalars import Kinks, Response, Scalars
from tvopt.solver.standard_form import Breakpoints, Pins, StandardForm
from tvopt.solver.way import Point, Workspace


class _Problem(NamedTuple):
    scalars: Scalars
    kinks: Kinks
    rows: Rows
    position: Indices  # of each unknown among the coupling rows


class Dual(SeparableProblem):
    """The scalars are y, u and r."""

    @staticmethod
    def suits(form: StandardForm) -> bool:
        return not form.curved and not len(form.hessian.explicit.rows)

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        form = workspace.form
        A, root, unknowns = form.A, form.hessian.root, np.arange(form.size)
        self.shape = form.height + form.size + root.shape[0], form.size
        self.pattern = (
            np.r_[A.rows, form.height + unknowns, form.height + form.size + root.rows],
            np.r_[A.columns, unknowns, root.columns],
        )

    def lay_out(self, position: Array) -> None:
        form = self.workspace.form
        values = -concatenate([form.A.values, Vector(np.ones(form.size)), form.hessian.root.values])
        self.C = Matrix(self.pattern[0], position[self.pattern[1]], values, self.shape).merged()
        self.position = indices(position)
        self._make_room(np.arange(form.limits.start, form.limits.stop), np.zeros(0))

    def trace_reading(self, stage: Stage, C: Any, response: Any) -> None:
        workspace, form = self.workspace, self.workspace.form
        data = form.hessian.diagonal, form.slope, form, workspace.scaling
        stage.emit(_read, self, response.centre, workspace.iterate, *data)

    def trace_writing(self, stage: Stage, response: Any) -> None:
        form = self.workspace.form
        stage.emit(_write, self.workspace.iterate, response, self, form.pins, form)


@kernel
def _read(
    problem: _Problem,
    z: Floats,
    point: Point,
    diagonal: Floats,
    q: Floats,
    limits: Breakpoints,
    units: Units,
) -> None:
    (scalars, kinks, rows, position), (x, y) = problem, point
    fill(scalars.curvature, 1.0)
    fill(scalars.lower, -math.inf)
    fill(scalars.upper, math.inf)
    fill(scalars.units, math.inf)  # r follows x
    scale(z, y, 1.0)
    for i in range(len(y)):
        lower, upper = limits.lower[i], limits.upper[i]
        scalars.lower[i] = limits.below[i] if lower > -math.inf else 0.0
        scalars.upper[i] = limits.above[i] if upper < math.inf else 0.0
        lower = lower if lower > -math.inf else upper if upper < math.inf else 0.0
        upper = upper if upper < math.inf else lower
        scalars.curvature[i], scalars.slope[i] = 0.0, 0.5 * (lower + upper)
        scalars.units[i], scalars.stiffness[i] = units.multipliers[i], 1.0 / units.penalties[i]
    for k, i in enumerate(kinks.owners):
        half = 0.5 * (limits.upper[i] - limits.lower[i])
        kinks.weights[k] = half if half < math.inf else 0.0
    for j in range(len(x)):
        u = len(y) + j
        if diagonal[j] > 0.0:
            scalars.curvature[u], scalars.slope[u] = 1.0 / diagonal[j], -q[j] / diagonal[j]
        else:
            scalars.slope[u], scalars.lower[u], scalars.upper[u] = 0.0, q[j], q[j]
        scalars.units[u] = rows.units[position[j]] = units.gradients[j]
        rows.multipliers[position[j]], rows.multiplier_units[position[j]] = x[j], units.columns[j]


@kernel
def _write(
    point: Point, response: Response, problem: _Problem, pins: Pins, limits: Breakpoints
) -> None:
    """An unknown that a row of its own holds is put exactly there."""
    x, y = point
    scale(y, response.z[: len(y)], 1.0)
    for j in range(len(x)):
        x[j] = problem.rows.multipliers[problem.position[j]]
    for k, i in enumerate(pins.rows):
        if response.compliance[i]:
            limit = limits.upper[i] if y[i] > 0.0 else limits.lower[i]
            x[pins.columns[k]] = limit * pins.factors[k]
