"""The simplex method, from the last sample's basis.

The basic values are v_B = T·v_N, and the nonbasic slopes g_N = −Tᵀg_B. A pivot exchanges the basic
value or the nonbasic slope that is farthest out of range, by the ratio test of Harris (1973),
"Pivot selection methods of the Devex LP code". It passes kinks and bounds on its way, as in Fourer
(1985), "A simplex algorithm for piecewise-linear programming".

This file lays the scaled problem out, and reads its solution back. An unknown that has a row of its
own, such as a bound, is replaced by that row. So the *variables* are first the unknowns, and then
the other rows.
"""

import math
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from tvopt.engine.tape import Stage
from tvopt.functions.arithmetic import fill
from tvopt.jit.kernel import Floats, Indices, indices, kernel, routine
from tvopt.solver import settings
from tvopt.solver.progress import Progress
from tvopt.solver.scaling import Units
from tvopt.solver.simplex import pivoting
from tvopt.solver.simplex.pivoting import Basis, Tableau
from tvopt.solver.standard_form import Breakpoints
from tvopt.solver.way import CompiledWay, Point, Workspace


class _Variables(NamedTuple):
    rows: Indices  # of the form; its height stands for none
    factors: Floats  # of an unknown, over the row that replaces it
    units: Floats  # an unknown or a row is its variable times this
    costs: Floats
    first_kink: int  # among the rows


class _Entries(NamedTuple):
    """Those of A that are in the tableau of the first basis."""

    values: Floats
    kept: Indices
    rows: Indices
    columns: Indices


class Simplex(CompiledWay):
    """It leaves a sample to the other ways once that has taken `most_work`."""

    name = "simplex"
    description = "pivots by the simplex method from the last sample's basis"

    def __init__(self, workspace: Workspace, most_work: float) -> None:
        super().__init__(workspace)
        form, pins = workspace.form, workspace.form.pins
        self._most_updates = settings.UPDATES_PER_WORK * most_work
        replaced, first = np.unique(pins.columns, return_index=True)
        own_rows, factors = np.full(form.size, form.height), np.zeros(form.size)
        own_rows[replaced], factors[replaced] = pins.rows[first], pins.factors[first]
        others = np.delete(np.arange(form.height), pins.rows[first])
        rows = indices(np.r_[own_rows, others])
        units, costs = np.zeros(len(rows)), np.zeros(len(rows))
        self._variables = _Variables(rows, factors, units, costs, form.limits.stop)
        self._shape = len(others), form.size

    def work(self, is_kept: bool) -> float:
        """Of a sample, if the tableau `is_kept` from the last one or else is made anew."""
        exchanges = settings.EXCHANGE_WORK * min(self._shape) * (not is_kept)
        return math.prod(self._shape) * (settings.TABLEAU_WORK + exchanges)

    def trace(self, stage: Stage) -> None:
        workspace, variables = self.workspace, self._variables
        form, units, A = workspace.form, workspace.scaling, workspace.form.A
        self.tableau = tableau = Tableau.empty(*self._shape)
        others = variables.rows[form.size :]
        kept = np.flatnonzero(np.isin(A.rows, others))
        entries = SimpleNamespace(
            values=A.values,
            kept=indices(kept),
            rows=indices(others.searchsorted(A.rows[kept])),
            columns=indices(A.columns[kept]),
        )
        stage.emit(_read_costs, variables, form.slope, units)
        stage.emit(_build, tableau, entries, variables, workspace.progress, self._most_updates)
        with (
            stage.when(_read_stairs, tableau, variables, form, units),
            stage.when(pivoting.solve, tableau, workspace),
        ):
            stage.emit(_recover, workspace.iterate, tableau, variables, form, units)


@kernel
def _read_costs(variables: _Variables, slope: Floats, units: Units) -> None:
    for j in range(len(slope)):
        i = variables.rows[j]
        unit = variables.factors[j] * units.rows[i] if i < len(units.rows) else units.columns[j]
        variables.units[j] = unit
        variables.costs[j] = slope[j] * unit / (units.columns[j] * units.gradients[j])
    for k in range(len(slope), len(variables.rows)):
        variables.units[k] = units.rows[variables.rows[k]]


@kernel
def _build(
    tableau: Tableau, A: _Entries, variables: _Variables, progress: Progress, most_updates: float
) -> None:
    """Makes the tableau anew where it may have drifted, with as much of the basis as is sound."""
    basis = tableau.basis
    updates, basis.updates_left = most_updates - basis.updates_left, most_updates
    if basis.revision == progress.revision and not progress.has_drifted:
        basis.is_cold, basis.cold_updates = False, math.inf
        return
    basis.is_cold = _starts_cold(basis, updates)
    basis.revision = progress.revision
    progress.factorizations += 1
    T, order, is_basic, units = tableau.T, tableau.order, tableau.rates, variables.units
    size = T.shape[1]
    for position in range(len(order)):
        is_basic[order[position]] = position >= size and not basis.is_cold
        tableau.segments[position] *= not basis.is_cold
        order[position] = position
    for i in range(len(T)):
        fill(T[i], 0.0)
    for k in range(len(A.kept)):
        i, j = A.rows[k], A.columns[k]
        T[i, j] += A.values[A.kept[k]] * units[j] / units[size + i]
    for j in range(size):
        leaving = -1
        largest = settings.LEAST_FRESH_PIVOT
        for i in range(len(T) if is_basic[j] else 0):
            if abs(T[i, j]) > largest and not is_basic[order[size + i]]:
                leaving = i
                largest = abs(T[i, j])
        if leaving >= 0:
            basis.updates_left -= pivoting.exchange(T, order, size + leaving, j)


@routine
def _starts_cold(basis: Basis, updates: float) -> bool:
    """Given the `updates` that the last sample took."""
    if basis.is_cold:
        basis.cold_updates = updates
    elif basis.revision and updates > basis.cold_updates:
        basis.cold_starts = basis.next_cold_starts
        basis.next_cold_starts = min(2 * basis.next_cold_starts + 1, settings.LONGEST_REST)
    else:
        basis.next_cold_starts = 0
    basis.cold_starts -= 1
    return basis.cold_starts >= 0 or not basis.revision


@kernel
def _read_stairs(
    tableau: Tableau, variables: _Variables, limits: Breakpoints, units: Units
) -> bool:
    """False if some limits cross."""
    for position in range(len(tableau.order)):
        k = tableau.order[position]
        i, cost = variables.rows[k], variables.costs[k]
        is_kink = variables.first_kink <= i < len(limits.lower)
        if is_kink:
            left = limits.below[i] / units.multipliers[i] + cost
            middle = limits.upper[i] / units.rows[i]
            right = limits.above[i] / units.multipliers[i] + cost
        elif i < len(limits.lower):
            left, middle, right = (
                limits.lower[i] / units.rows[i],
                cost,
                limits.upper[i] / units.rows[i],
            )
        else:
            left, middle, right = -math.inf, cost, math.inf
        if not (left <= right and left < math.inf and right > -math.inf):
            return False
        tableau.left[k], tableau.middle[k], tableau.right[k] = left, middle, right
        is_outer = is_kink == (position >= tableau.T.shape[1])
        tableau.segments[k] = _outer_segment(tableau.segments[k], left, right) if is_outer else 0.0
    return True


@routine
def _outer_segment(former: float, left: float, right: float) -> float:
    """The former one if it is still there, or else the one nearer to zero."""
    if former != 0.0 and math.isfinite(left if former < 0.0 else right):
        return former
    return -1.0 if abs(left) <= abs(right) else 1.0


@kernel
def _recover(
    point: Point, tableau: Tableau, variables: _Variables, limits: Breakpoints, units: Units
) -> None:
    """An unknown at a limit is put exactly there."""
    x, y = point
    for position in range(len(tableau.order)):
        k = tableau.order[position]
        i, is_basic = variables.rows[k], position >= len(x)
        fixed, free = tableau.fixed[position], tableau.free[position]
        if k < len(x):
            x[k] = (free if is_basic else fixed) * variables.units[k]
        if i == len(y):
            continue
        y[i] = ((fixed if is_basic else free) - variables.costs[k]) * units.multipliers[i]
        limit = limits.lower[i] if tableau.segments[k] < 0.0 else limits.upper[i]
        if k < len(x) and not is_basic and math.isfinite(limit):
            x[k] = limit * variables.factors[k]
