"""Units in which a problem's numbers are near 1, whatever units the user wrote it in.

Unknown j is measured in `columns[j]`, the cost in `cost[0]`, and row i in `rows[i]`. A multiplier's
unit follows: the cost's over the row's. The data are never rescaled, only weighed with these.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import qdldl
import scipy.sparse as sp

from tvopt import functions as fn
from tvopt.engine.program import Instruction
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Vector
from tvopt.jit.kernel import Floats, Indices, indices, kernel
from tvopt.packing import Array
from tvopt.solver.standard_form import StandardForm

# φ(αs) = α^degree · φ(s), up to a constant, if the threshold or radius is scaled too.
DEGREES = {fn.NORM2: 1, fn.HUBER: 2, fn.NEG_LOG: 0}

_REWEIGHTINGS = 6
_RIDGE = 1e-9
_DOUBTFUL_TRUST = 0.1
_SMALL_TRUST = 0.1
_FAR = 1e6
_LIKE_ROUNDING = 1e-12
_BALANCED = 30.0
_MOST_GROWTH = 1e3  # larger units loosen the verification, which no point may do for itself


class Units:
    """`penalties` has the cost's unit over the square of each row's."""

    def __init__(self, form: StandardForm, stage: Stage) -> None:
        self.form = form
        self.columns = _ones(form.size, stage)
        self.per_column = _ones(form.size, stage)
        self.rows = _ones(form.height, stage)
        self.per_row = _ones(form.height, stage)
        self.penalties = _ones(form.height, stage)
        self.cost = _ones(1, stage)
        self.version = 0
        self._is_balanced = False
        entries = indices(form.A.rows.searchsorted(form.starts)), indices(form.A.columns)
        derived = (each.view for each in (self.rows, self.per_row, self.penalties))
        given = (each.view for each in (self.columns, self.cost, form.A.values))
        self.follow_rows = Instruction(_row_units, *derived, *given, *entries, form.starts)

    def fit(self, slope: Array) -> None:
        """Chooses them for the data as they stand."""
        logarithms = _fit_logarithms(self.form, slope)
        self._set(np.exp(logarithms[: self.form.size]), np.exp(logarithms[-1]))
        self._is_balanced = False

    def balance(self, x: Array, y: Array, slope: Array) -> bool:
        """Brings this solution's size near 1, once after each fit. Returns whether it did."""
        columns = self.columns.array
        cost = self.cost.array[0]
        primal = _peak(x / columns)
        dual = max(_peak(y * self.rows.array), _peak(slope * columns)) / cost
        primal, dual = (each if 0 < each < np.inf else 1.0 for each in (primal, dual))
        if max(primal, dual, 1 / primal, 1 / dual) < _BALANCED or self._is_balanced:
            return False
        self._is_balanced = True
        primal, dual = np.clip([primal, dual], 1 / _MOST_GROWTH, _MOST_GROWTH)
        self._set(columns * primal, cost * primal * dual)
        return True

    @contextmanager
    def enlarged(self, factor: float) -> Iterator[None]:
        """For a solution of that size. Nothing may be verified meanwhile."""
        columns = self.columns.array.copy()
        cost = self.cost.array[0]
        self._set(columns * factor, cost * factor)
        try:
            yield
        finally:
            self._set(columns, cost)

    def _set(self, columns: Array, cost: float) -> None:
        self.columns.array[:] = columns
        self.per_column.array[:] = 1 / columns
        self.cost.array[0] = cost
        self.version += 1
        self.rows.array[:] = 0.0
        self.follow_rows.execute()
        # A row with no entries has no unit of its own, and takes the others' typical one.
        rows = self.rows.array
        known = rows[rows > 0] if rows.any() else columns
        rows[rows == 0] = np.exp(np.log(known).mean())
        self.follow_rows.execute()


class _Evidence:
    """Numbers that should be near 1 once they are multiplied by powers of the units."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.blocks: list[sp.coo_array] = []
        self.logarithms: list[Array] = []
        self.shares: list[Array] = []
        self.doubts: list[Array] = []

    def add(
        self,
        numbers: Array,
        *powers: tuple[Array | int, float],
        slack: bool = False,
        share: Array | float = 1.0,
    ) -> None:
        """Each power is of the unit with that index, which may differ from number to number.

        `slack` marks limits that 0 satisfies, and `share` says how much each number counts.
        """
        kept = np.flatnonzero(np.isfinite(numbers) & (numbers != 0))
        units = [np.broadcast_to(unit, numbers.shape)[kept] for unit, _ in powers]
        entries = np.repeat([power for _, power in powers], len(kept))
        places = np.tile(np.arange(len(kept)), len(powers)), np.concatenate(units)
        self.blocks.append(sp.coo_array((entries, places), (len(kept), self.count)))
        self.logarithms.append(np.log(np.abs(numbers[kept])))
        self.shares.append(np.broadcast_to(share, numbers.shape)[kept])
        self.doubts.append(slack | (np.abs(numbers[kept]) < _LIKE_ROUNDING))

    def fit(self) -> Array:
        """Curtis and Reid's least squares, reweighted so that outliers have little say.

        A tiny number may stand for zero, so small ones count for less than large ones. A limit
        that 0 satisfies may stand for infinity, and is dropped if the others find it far. Neither
        kind has a say in the first fit.
        """
        powers = sp.csr_array(sp.vstack(self.blocks))
        transposed = sp.csr_array(powers.T)
        ridge = _RIDGE * sp.eye_array(self.count)
        logarithms = np.concatenate(self.logarithms)
        is_doubtful = np.concatenate(self.doubts)
        trust = np.concatenate(self.shares)
        weights = trust * ~is_doubtful
        for turn in range(_REWEIGHTINGS):
            weighted = transposed * weights
            normal = sp.csc_matrix(weighted @ powers + ridge)
            units = qdldl.Solver(normal).solve(-(weighted @ logarithms))
            misfit = logarithms + powers @ units
            if turn == 0:
                trust[is_doubtful] *= _DOUBTFUL_TRUST * (misfit[is_doubtful] < np.log(_FAR))
            large = 1 / np.maximum(misfit, 1.0)
            small = _SMALL_TRUST / np.maximum(misfit**2, 1.0)
            weights = trust * np.where(misfit > 0, large, small)
        return units


def balanced_columns(form: StandardForm) -> Array:
    """Units of the unknowns that suit the matrices, before any vector is known."""
    return np.exp(_matrix_evidence(form)[0].fit()[: form.size])


def _matrix_evidence(form: StandardForm) -> tuple[_Evidence, Array]:
    """On the units of the unknowns, the groups and the cost; with each row's place among them."""
    sizes = np.diff(form.starts.astype(int))
    rows = form.size + np.repeat(np.arange(len(sizes)), sizes)
    cost = form.size + len(sizes)
    evidence = _Evidence(cost + 1)
    # A row counts once. Or its many small entries would shrink the units from stage to stage.
    A = form.A
    share = 1 / np.bincount(form.A.rows)[form.A.rows]
    evidence.add(A.values.array, (A.columns, 1), (rows[A.rows], -1), share=share)
    evidence.add(_curvatures(form), (np.arange(form.size), 2), (cost, -1))
    return evidence, rows


def _fit_logarithms(form: StandardForm, slope: Array) -> Array:
    evidence, rows = _matrix_evidence(form)
    columns = np.arange(form.size)
    cost = evidence.count - 1
    evidence.add(slope, (columns, 1), (cost, -1))
    evidence.add(form.b.array, (rows, -1))

    lower = form.lower.array
    upper = form.upper.array
    intervals = rows[: form.intervals]
    distance = np.maximum(np.maximum(lower, -upper), 0.0)
    distance[form.limits.stop :] = 0.0  # a kink forces nothing
    reach = np.abs([lower, upper])
    reach = np.where(reach > 0, reach, np.inf).min(axis=0)
    evidence.add(distance, (intervals, -1))
    evidence.add(np.where(distance == 0, reach, 0.0), (intervals, -1), slack=True)
    evidence.add(form.above.array, (intervals, 1), (cost, -1))

    for term, span, weight, data, _ in form.curved:
        function = term.function
        groups = rows[span][term.starts[:-1]]
        if function.data in (("radius",), ("threshold",)):
            evidence.add(data[0].array, (groups, -1), slack=True)
        if not function.is_set:
            evidence.add(weight.array, (groups, DEGREES.get(function, 1)), (cost, -1))
        if function == fn.LOGISTIC:
            evidence.add(np.ones(term.count), (groups, -1))
    return evidence.fit()


def _curvatures(form: StandardForm) -> Array:
    """The diagonal of P."""
    diagonal, explicit, root = form.hessian.diagonal, form.hessian.explicit, form.hessian.root
    squares = np.bincount(root.columns, root.values.array**2, form.size)
    return diagonal.array + explicit.numbers().diagonal() + squares


def _peak(numbers: Array) -> float:
    return float(np.abs(numbers).max(initial=0.0))


def _ones(size: int, stage: Stage) -> Vector:
    return Vector.variable(np.ones(size), stage)


@kernel
def _row_units(
    rows: Floats,
    per_row: Floats,
    penalties: Floats,
    columns: Floats,
    cost: float,
    A: Floats,
    entry_starts: Indices,
    entry_columns: Indices,
    starts: Indices,
) -> None:
    """A group's unit is its largest entry. One whose entries are all zero keeps the unit it has."""
    for g in range(len(starts) - 1):
        largest = 0.0
        for k in range(entry_starts[g], entry_starts[g + 1]):
            largest = max(largest, abs(A[k]) * columns[entry_columns[k]])
        for i in range(starts[g], starts[g + 1]):
            rows[i] = largest if largest > 0.0 else rows[i]
    for i in range(len(rows)):
        per_row[i] = 1.0 / rows[i]
        penalties[i] = cost * per_row[i] ** 2
