"""A sample as a separable problem, whose scalars are its unknowns and the values of its wide rows.

A row on one unknown becomes part of that unknown's function. Each other row, with all its
multiples, gets a *slack* scalar and a coupling row that ties the slack to it. So does each row of
the Hessian's root. A ball is a budget on the scalars of its rows.
"""

import math
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from tvopt import functions as fn
from tvopt.engine.matrix import Matrix
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Vector, concatenate
from tvopt.functions.arithmetic import clip, fill, norm2, peak, scale
from tvopt.jit.kernel import Floats, Indices, indices, kernel, routine
from tvopt.model.indexing import expand_ranges
from tvopt.model.rows import directions
from tvopt.packing import Array
from tvopt.solver import hessians
from tvopt.solver.scaling import Units
from tvopt.solver.separable.problem import Rows, SeparableProblem
from tvopt.solver.separable.scalars import (
    Arguments,
    Charges,
    Kinks,
    Response,
    Scalars,
    Smooth,
    sort_kinks,
)
from tvopt.solver.separable.system import Coupling, add_transposed
from tvopt.solver.standard_form import Breakpoints, Curved, StandardForm
from tvopt.solver.way import Point, Workspace

_ROUND = fn.BALL2, fn.SQUARED_BALL


class _Map(NamedTuple):
    """Row i of Ax is `factors[i]` times the scalar `owners[i]`."""

    owners: Indices
    factors: Floats
    walls: int  # the rows that are equalities or limits
    magnitudes: Indices  # the row of each charge
    squares: Indices
    # For each slack: its coupling row, and a row of A or else an unknown that gives it units.
    positions: Indices
    leaders: Indices
    root_columns: Indices
    widths: Floats
    # For each budget: its rows. Those on magnitudes come first.
    firsts: Indices
    lasts: Indices
    radii: Floats


class _Problem(NamedTuple):
    scalars: Scalars
    kinks: Kinks
    magnitudes: Charges
    squares: Charges
    rows: Rows


class Primal(SeparableProblem):
    @staticmethod
    def suits(form: StandardForm) -> bool:
        known = fn.BALL1, *_ROUND, *hessians.OF_ENTRIES
        is_separable = all(part.term.function in known for part in form.curved)
        return is_separable and not len(form.hessian.explicit.rows)

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        form = workspace.form
        A, root, size = form.A, form.hessian.root, form.size
        self._owners, self._factors, self._leaders = _scalars_of_rows(form)
        self._balls = [part for part in form.curved if part.term.function == fn.BALL1]
        self._balls += [part for part in form.curved if part.term.function in _ROUND]
        ends = [part.rows.start + part.term.starts for part in self._balls]
        self._firsts = np.concatenate([[], *(each[:-1] for each in ends)]).astype(int)
        self._lasts = np.concatenate([[], *(each[1:] for each in ends)]).astype(int)
        self._charges = budgets, charged = expand_ranges(self._firsts, self._lasts - self._firsts)

        starts = A.rows.searchsorted(np.arange(form.height + 1))
        led, self._entries = expand_ranges(starts[self._leaders], np.diff(starts)[self._leaders])
        slacks = np.arange(len(self._leaders) + root.shape[0])
        self.shape = size + len(slacks), len(slacks) + len(self._firsts)
        self.pattern = (
            np.r_[A.columns[self._entries], root.columns, size + slacks, self._owners[charged]],
            np.r_[led, len(self._leaders) + root.rows, slacks, len(slacks) + budgets],
        )

    def lay_out(self, position: Array) -> None:
        form, (budgets, charged) = self.workspace.form, self._charges
        root, slacks = form.hessian.root, self.shape[0] - form.size
        fixed = Vector(np.r_[np.full(slacks, -1.0), np.zeros(len(charged))])
        values = concatenate([form.A.values[self._entries], root.values, fixed])
        self.C = C = Matrix(self.pattern[0], position[self.pattern[1]], values, self.shape).merged()

        count = sum(part.term.argument.size for part in self._balls if _is_pointed(part))
        self._kink_rows = np.r_[form.limits.stop : form.intervals, charged[:count]]
        self._make_room(self._owners[self._kink_rows], position[slacks:])
        owners, budgets = self._owners[charged], position[slacks + budgets]
        keys = C.rows * C.shape[1] + C.columns
        labels = owners, budgets, keys.searchsorted(owners * C.shape[1] + budgets)
        self.magnitudes, self.squares = (
            Charges._make([*(indices(each[own]) for each in labels), *np.zeros((2, len(own)))])
            for own in np.split(np.arange(len(charged)), [count])
        )

        root_columns = np.zeros(root.shape[0], dtype=int)
        root_columns[root.rows] = root.columns
        self._map = SimpleNamespace(
            owners=indices(self._owners),
            factors=self._factors,
            walls=form.limits.stop,
            magnitudes=indices(charged[:count]),
            squares=indices(charged[count:]),
            positions=indices(position[:slacks]),
            leaders=indices(self._leaders),
            root_columns=indices(root_columns),
            widths=np.bincount(self.pattern[1]).astype(float),
            firsts=indices(self._firsts),
            lasts=indices(self._lasts),
            radii=concatenate([Vector.zeros(0), *(part.data[0] for part in self._balls)]).stored(),
        )
        self._parts = [part for part in form.curved if part.term.function.elementwise]
        for term, rows, weight, data, _ in self._parts:
            given = indices(self._owners[rows]), self._factors[rows], form.b[rows].stored(), weight
            self.smooth.append(Smooth(term.function, Arguments._make(given), data))

    def trace_reading(self, stage: Stage, C: Any, response: Any) -> None:
        workspace, form = self.workspace, self.workspace.form
        stage.emit(_read, self, self._map, form.hessian.diagonal, form.slope, form.b, form)
        stage.emit(_read_units, self, self._map, workspace.scaling)
        stage.emit(_read_point, self, self._map, workspace.iterate, C, response.centre)
        for smooth in self.smooth:
            places = np.full(self.shape[0], -1)
            places[smooth.arguments.owners] = np.arange(len(smooth.arguments.owners))
            kinks = np.flatnonzero(places[self.kinks.owners] >= 0)
            if len(kinks):
                own = places[self.kinks.owners[kinks]]
                _, factors, offsets, weights = smooth.arguments
                at = Arguments(indices(kinks), factors[own], offsets[own], weights[own])
                beside = Smooth(smooth.function, at, [each[own] for each in smooth.data])
                slopes = self._trace_slopes(stage, beside, self.kinks.positions)
                stage.emit(_set_slopes, self.kinks.slopes, at, slopes)

    def trace_writing(self, stage: Stage, response: Any) -> None:
        point, form = self.workspace.iterate, self.workspace.form
        stage.emit(_begin_writing, response, self.scalars)
        for smooth, part in zip(self.smooth, self._parts, strict=True):
            slopes = self._trace_slopes(stage, smooth, response.z)
            stage.emit(_write_smooth, point.y[part.rows], response, smooth.arguments, slopes)
        stage.emit(_write, point, response, self, self._map, form)
        for smooth, part in zip(self.smooth, self._parts, strict=True):
            stage.emit(_write_rest, point.y[part.rows], response, smooth.arguments)

    def _trace_slopes(self, stage: Stage, smooth: Smooth, z: Array) -> Vector:
        """φ′, which is NaN outside its domain."""
        s, slopes = self.workspace.vectors(*2 * [len(smooth.arguments.owners)])
        assert smooth.function.gradient is not None
        stage.emit(_evaluate, s, smooth.arguments, z)
        stage.emit(smooth.function.gradient, slopes, s, *smooth.data)
        return slopes


def _is_pointed(ball: Curved) -> bool:
    return ball.term.function == fn.BALL1


def _scalars_of_rows(form: StandardForm) -> tuple[Array, Array, Array]:
    """The `owners` and `factors` of the rows, and the row that each slack is equal to."""
    pins = form.all_pins
    owners, factors = np.full(form.height, -1), np.ones(form.height)
    owners[pins.rows], factors[pins.rows] = pins.columns, 1 / pins.factors
    wide = np.flatnonzero((owners < 0) & (form.rows.widths > 0))
    leaders, labels, factors[wide] = directions(form.rows.linear[wide])
    owners[wide] = form.size + labels

    # A scalar has room for one smooth function. The others get slacks, as empty rows do.
    is_smooth = np.zeros(form.height, dtype=bool)
    for part in form.curved:
        is_smooth[part.rows] = part.term.function.elementwise
    smooth = np.flatnonzero(is_smooth)
    owners[np.delete(smooth, np.unique(owners[smooth], return_index=True)[1])] = -1
    others = np.flatnonzero(owners < 0)
    owners[others], factors[others] = form.size + len(leaders) + np.arange(len(others)), 1.0
    return owners, factors, np.r_[wide[leaders], others]


@routine
def _bounds(rows: _Map, limits: Breakpoints, i: int) -> tuple[float, float]:
    """Those that row i sets on its scalar."""
    first, second = limits.lower[i] / rows.factors[i], limits.upper[i] / rows.factors[i]
    return (first, second) if rows.factors[i] > 0.0 else (second, first)


@kernel
def _read(
    problem: _Problem, rows: _Map, diagonal: Floats, q: Floats, b: Floats, limits: Breakpoints
) -> None:
    scalars, kinks, magnitudes, squares, coupling = problem
    fill(scalars.curvature, 0.0)
    fill(scalars.curvature[len(q) + len(rows.leaders) :], 1.0)
    scale(scalars.curvature, diagonal, 1.0)
    fill(scalars.slope, 0.0)
    scale(scalars.slope, q, 1.0)
    fill(scalars.lower, -math.inf)
    fill(scalars.upper, math.inf)
    for i in range(rows.walls):
        j, (lower, upper) = rows.owners[i], _bounds(rows, limits, i)
        scalars.lower[j] = max(scalars.lower[j], lower)
        scalars.upper[j] = min(scalars.upper[j], upper)
    for i in range(rows.walls, len(limits.lower)):
        k, factor = i - rows.walls, rows.factors[i]
        kinks.positions[k] = limits.lower[i] / factor
        kinks.weights[k] = 0.5 * (limits.above[i] - limits.below[i]) * abs(factor)
        scalars.slope[rows.owners[i]] += 0.5 * (limits.above[i] + limits.below[i]) * factor
    for k, i in enumerate(rows.magnitudes):
        magnitudes.positions[k] = -b[i] / rows.factors[i]
        magnitudes.rates[k] = abs(rows.factors[i])
    scale(kinks.positions[len(limits.lower) - rows.walls :], magnitudes.positions, 1.0)
    sort_kinks(kinks)

    # ‖s‖ ≤ r is written as ‖s‖²/2r ≤ r/2, so that its multiplier is the same.
    k = -len(rows.magnitudes)
    for budget, radius in enumerate(rows.radii):
        coupling.allowances[budget] = radius if k < 0 else 0.5 * radius
        for i in range(rows.firsts[budget], rows.lasts[budget]):
            if k >= 0:
                squares.positions[k] = -b[i] / rows.factors[i]
                squares.rates[k] = rows.factors[i] ** 2 / radius
            k += 1


@kernel
def _read_units(problem: _Problem, rows: _Map, units: Units) -> None:
    """A wide row is as large as a sum of that many terms with random signs."""
    scalars, coupling, size = problem.scalars, problem.rows, len(units.columns)
    for j in range(size):
        scalars.units[j] = units.columns[j]
        scalars.stiffness[j] = units.gradients[j] / units.columns[j]
    for k, position in enumerate(rows.positions):
        if k < len(rows.leaders):
            unit, dual = units.rows[rows.leaders[k]], units.multipliers[rows.leaders[k]]
        else:
            j = rows.root_columns[k - len(rows.leaders)]
            unit = dual = math.sqrt(units.columns[j] * units.gradients[j])
        unit *= math.sqrt(rows.widths[k])
        scalars.units[size + k] = coupling.units[position] = unit
        scalars.stiffness[size + k] = dual / unit if k < len(rows.leaders) else 0.0
        coupling.multiplier_units[position] = dual
    for k, position in enumerate(coupling.budgets):
        width = rows.widths[len(rows.positions) + k]
        coupling.units[position] = units.rows[rows.firsts[k]] * math.sqrt(width)
        coupling.multiplier_units[position] = units.multipliers[rows.firsts[k]]


@kernel
def _read_point(problem: _Problem, rows: _Map, point: Point, C: Coupling, z: Floats) -> None:
    (x, y), multipliers = point, problem.rows.multipliers
    fill(multipliers, 0.0)
    add_transposed(multipliers, C, x)
    scale(z, x, 1.0)
    for k, position in enumerate(rows.positions):
        z[len(x) + k] = multipliers[position]
        multipliers[position] *= k >= len(rows.leaders)
    for i, j in enumerate(rows.owners):
        if j >= len(x):
            multipliers[rows.positions[j - len(x)]] += rows.factors[i] * y[i]
    passed = 0
    for k, position in enumerate(problem.rows.budgets):
        own = y[rows.firsts[k] : rows.lasts[k]]
        multipliers[position] = peak(own, True) if passed < len(rows.magnitudes) else norm2(own)
        passed += len(own)


@kernel
def _evaluate(s: Floats, arguments: Arguments, z: Floats) -> None:
    for k in range(len(s)):
        s[k] = arguments.factors[k] * z[arguments.owners[k]] + arguments.offsets[k]


@kernel
def _set_slopes(out: Floats, at: Arguments, slopes: Floats) -> None:
    """Every domain that ends does so on the left."""
    for k in range(len(slopes)):
        is_outside = not slopes[k] > -math.inf
        slope = -math.inf if is_outside else at.weights[k] * slopes[k] if at.weights[k] else 0.0
        out[at.owners[k]] = at.factors[k] * slope


@kernel
def _begin_writing(response: Response, scalars: Scalars) -> None:
    """From here on, `pull` is what the multipliers of a scalar's rows have yet to balance."""
    for j in range(len(response.z)):
        own = scalars.curvature[j] * response.z[j] + scalars.slope[j]
        response.pull[j] = -response.force[j] - own


@kernel
def _write_smooth(y: Floats, response: Response, arguments: Arguments, slopes: Floats) -> None:
    for k in range(len(y)):
        y[k] = arguments.weights[k] * slopes[k] if math.isfinite(slopes[k]) else 0.0
        response.pull[arguments.owners[k]] -= arguments.factors[k] * y[k]


@kernel
def _write_rest(y: Floats, response: Response, arguments: Arguments) -> None:
    """The end of a domain is a bound too."""
    for k in range(len(y)):
        y[k] += response.pull[arguments.owners[k]] / arguments.factors[k]


@kernel
def _write(
    point: Point, response: Response, problem: _Problem, rows: _Map, limits: Breakpoints
) -> None:
    """What a scalar's slopes leave of the pull goes to the kinks that hold it, and then a bound.

    The centre tells the side of a kink, which z may have crossed by a rounding.
    """
    (x, y), z, centre, pull = point, response.z, response.centre, response.pull
    _, kinks, magnitudes, squares, coupling = problem
    scale(x, z[: len(x)], 1.0)
    for k, i in enumerate(rows.squares):
        j, multiplier = squares.owners[k], coupling.multipliers[squares.budgets[k]]
        slope = multiplier * squares.rates[k] * (z[j] - squares.positions[k])
        y[i] = slope / rows.factors[i]
        pull[j] -= slope
    plain = len(limits.lower) - rows.walls
    for k in range(len(magnitudes.owners)):
        kinks.weights[plain + k] = coupling.multipliers[magnitudes.budgets[k]] * magnitudes.rates[k]
    for k, j in enumerate(kinks.owners):
        pull[j] -= kinks.weights[k] * np.sign(centre[j] - kinks.positions[k])
    for k, j in enumerate(kinks.owners):
        side, weight = np.sign(centre[j] - kinks.positions[k]), kinks.weights[k]
        if side == 0.0 and weight > 0.0:
            taken = clip(pull[j], -weight, weight)
            side = taken / weight
            pull[j] -= taken
        if k < plain:
            i = rows.walls + k
            share = 0.5 + 0.5 * side * np.sign(rows.factors[i])
            y[i] = share * limits.above[i] + (1.0 - share) * limits.below[i]
        else:
            i = int(rows.magnitudes[k - plain])
            y[i] = side * weight / rows.factors[i]
    for i in range(rows.walls):
        j, (lower, upper) = rows.owners[i], _bounds(rows, limits, i)
        taken = pull[j] if z[j] == (upper if pull[j] > 0.0 else lower) else 0.0
        y[i] = taken / rows.factors[i]
        pull[j] -= taken
