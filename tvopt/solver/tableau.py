"""Lays a linear program out for `simplex`, in the problem's units, and reads its solution back.

An unknown that has a row of its own, such as a bound, is replaced by that row. So the variables are
first the unknowns, and then the other rows.
"""

import math

import numpy as np

from tvopt.engine.tape import Stage
from tvopt.engine.vector import Vector
from tvopt.functions.arithmetic import fill
from tvopt.jit.kernel import Floats, Grid, Indices, indices, kernel, routine
from tvopt.solver import highs, simplex
from tvopt.solver.clock import Clock
from tvopt.solver.simplex import FIXED, FREE, LEFT, MIDDLE, RIGHT, SEGMENT
from tvopt.solver.standard_form import StandardForm
from tvopt.solver.state import IS_DOUBTFUL
from tvopt.solver.strategy import LONGEST_WAIT
from tvopt.solver.units import Units

# For an entry of the tableau, in the multiplications that `highs.work` counts.
_EACH_SAMPLE = 4.0
_EACH_PIVOT = 0.1
_UPDATES_PER_MULTIPLICATION = 3.0
_LEAST_PIVOT = 1e-7

# The entries of `budget`.
_UPDATES, _WAIT, _NEXT_WAIT = range(3)


class Tableau:
    description = "pivots by the simplex method from the last sample's basis"

    def __init__(self, form: StandardForm, most_work: float) -> None:
        """A sample is left to other methods once it has taken `most_work` multiplications."""
        self._most_updates = _UPDATES_PER_MULTIPLICATION * most_work
        self.form = form
        pins = form.pins
        replaced, first = np.unique(pins.columns, return_index=True)
        own_rows = np.full(form.size, form.height)
        self._factors = np.zeros(form.size)
        own_rows[replaced] = pins.rows[first]
        self._factors[replaced] = pins.factors[first]
        others = np.delete(np.arange(form.height), pins.rows[first])
        self._rows = indices(np.r_[own_rows, others])  # `height` stands for none
        self.shape = len(others), form.size

    def pays(self, is_repeated: bool) -> bool:
        """Whether it should be quicker than HiGHS, whose factors are sparse."""
        is_kept = is_repeated and not self.form.matrices_move
        work = math.prod(self.shape) * (
            _EACH_SAMPLE + _EACH_PIVOT * min(self.shape) * (not is_kept)
        )
        return work <= highs.work(self.form) + highs.LOADING * (not is_kept)

    def trace(
        self, point: Vector, slope: Vector, state: Vector, units: Units, stage: Stage
    ) -> None:
        """`point` holds x and then y."""
        form = self.form
        A = self.form.A
        rows = self._rows
        count = len(self._rows)
        T = np.zeros(self.shape)
        order = indices(np.arange(count))
        stairs, work = np.zeros((SEGMENT + 1, count)), np.zeros((simplex.WORK_ROWS, count))
        unit, linear = np.zeros(count), np.zeros(count)
        scales = units.columns, units.rows, units.cost
        stage.emit(_read_units, unit, linear, slope, rows, self._factors, *scales)

        kept = np.flatnonzero(np.isin(A.rows, rows[form.size :]))
        places = indices(rows[form.size :].searchsorted(A.rows[kept])), indices(A.columns[kept])
        entries = A.values, indices(kept), *places
        layout = order, rows, form.size, form.limits.stop
        data = *form.breakpoints, linear, units.rows, units.cost
        x, y = point[: form.size], point[form.size :]
        found = work, stairs, order, rows, unit, linear, self._factors
        budget = np.zeros(_NEXT_WAIT + 1)
        with stage.guarded(_skip_if_waiting, budget, self._most_updates):
            stage.emit(_build, T, order, np.zeros(count), *entries, unit, state, form.matrices_move)
            with (
                stage.guarded(_read_stairs, stairs, *layout, *data),
                stage.guarded(simplex.solve, state, T, order, stairs, work, budget, Clock()),
            ):
                stage.emit(_recover, x, y, *found, form.lower, form.upper, units.rows, units.cost)
            stage.emit(_plan_wait, budget)


@kernel
def _skip_if_waiting(budget: Floats, most: float, length: int) -> int:
    """While the simplex method keeps running out of its budget, it is tried less and less often."""
    if budget[_WAIT] > 0.0:
        budget[_WAIT] -= 1.0
        return length
    budget[_UPDATES] = most
    return 0


@kernel
def _plan_wait(budget: Floats) -> None:
    if budget[_UPDATES] < 0.0:
        budget[_WAIT] = budget[_NEXT_WAIT]
        budget[_NEXT_WAIT] = min(2.0 * budget[_NEXT_WAIT] + 1.0, LONGEST_WAIT)
    else:
        budget[_NEXT_WAIT] = 0.0


@kernel
def _read_units(
    unit: Floats,
    linear: Floats,
    slope: Floats,
    rows: Indices,
    factors: Floats,
    columns: Floats,
    row_units: Floats,
    cost: float,
) -> None:
    """An unknown or a row is its variable times `unit`, and has the cost `linear` for each."""
    for j in range(len(columns)):
        unit[j] = factors[j] * row_units[rows[j]] if rows[j] < len(row_units) else columns[j]
        linear[j] = slope[j] * unit[j] / cost
    for k in range(len(columns), len(rows)):
        unit[k] = row_units[rows[k]]


@kernel
def _build(
    T: Grid,
    order: Indices,
    is_basic: Floats,
    A: Floats,
    kept: Indices,
    rows: Indices,
    columns: Indices,
    unit: Floats,
    state: Floats,
    matrices_move: int,
) -> None:
    """Makes the tableau anew where it may have drifted, with as much of the basis as is sound."""
    if not (matrices_move or state[IS_DOUBTFUL]):
        return
    size = T.shape[1]
    for position in range(len(order)):
        is_basic[order[position]] = position >= size
        order[position] = position
    for i in range(len(T)):
        fill(T[i], 0.0)
    for k in range(len(kept)):
        T[rows[k], columns[k]] += A[kept[k]] * unit[columns[k]] / unit[size + rows[k]]
    for j in range(size):
        leaving = -1
        largest = _LEAST_PIVOT
        for i in range(len(T) if is_basic[j] else 0):
            if abs(T[i, j]) > largest and not is_basic[order[size + i]]:
                leaving = i
                largest = abs(T[i, j])
        if leaving >= 0:
            simplex.exchange(T, order, size + leaving, j)


@kernel
def _read_stairs(
    stairs: Grid,
    order: Indices,
    rows: Indices,
    size: int,
    first_kink: int,
    lower: Floats,
    upper: Floats,
    below: Floats,
    above: Floats,
    linear: Floats,
    row_units: Floats,
    cost: float,
    length: int,
) -> int:
    """Skips `length` if some limits cross."""
    for position in range(len(order)):
        k = order[position]
        i = rows[k]
        is_kink = first_kink <= rows[k] < len(lower)
        if is_kink:
            left, right = below[i] * row_units[i] / cost, above[i] * row_units[i] / cost
            left = left + linear[k]
            middle = upper[i] / row_units[i]
            right = right + linear[k]
        elif i < len(lower):
            left = lower[i] / row_units[i]
            middle = linear[k]
            right = upper[i] / row_units[i]
        else:
            left = -math.inf
            middle = linear[k]
            right = math.inf
        if not (left <= right and left < math.inf and right > -math.inf):
            return length
        stairs[LEFT, k] = left
        stairs[MIDDLE, k] = middle
        stairs[RIGHT, k] = right
        is_outer = is_kink == (position >= size)
        stairs[SEGMENT, k] = _outer_segment(stairs[SEGMENT, k], left, right) if is_outer else 0.0
    return 0


@routine
def _outer_segment(former: float, left: float, right: float) -> float:
    """The former one if it is still there, or else the one nearer to zero."""
    if former != 0.0 and math.isfinite(left if former < 0.0 else right):
        return former
    return -1.0 if abs(left) <= abs(right) else 1.0


@kernel
def _recover(
    x: Floats,
    y: Floats,
    work: Grid,
    stairs: Grid,
    order: Indices,
    rows: Indices,
    unit: Floats,
    linear: Floats,
    factors: Floats,
    lower: Floats,
    upper: Floats,
    row_units: Floats,
    cost: float,
) -> None:
    """An unknown at a limit is put exactly there."""
    for position in range(len(order)):
        k = order[position]
        is_basic = position >= len(x)
        i = rows[k]
        fixed = work[FIXED, position]
        free = work[FREE, position]
        if k < len(x):
            x[k] = (free if is_basic else fixed) * unit[k]
        if i == len(y):
            continue
        y[i] = ((fixed if is_basic else free) - linear[k]) * cost / row_units[i]
        limit = lower[i] if stairs[SEGMENT, k] < 0.0 else upper[i]
        if k < len(x) and not is_basic and math.isfinite(limit):
            x[k] = limit * factors[k]
