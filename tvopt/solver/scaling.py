"""Units in which a sample's numbers are near 1, whatever units the user wrote it in.

The data are never rescaled, only weighed with these. They are the least-squares fit to the
numbers' logarithms of Curtis and Reid (1972, "On the automatic scaling of matrices for Gaussian
elimination"), reweighted so that outliers have little say. Each independent block of the problem
has its own unit of cost.
"""

from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from tvopt import functions as fn
from tvopt.engine.program import Instruction, Program
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Vector
from tvopt.functions.arithmetic import bits_of
from tvopt.jit.kernel import Floats, Indices, indices, kernel
from tvopt.model.indexing import peaks_by
from tvopt.packing import Array
from tvopt.solver import settings
from tvopt.solver.standard_form import Curved, StandardForm
from tvopt.solver.tilting import Tilting
from tvopt.solver.trust import Trust

# A number is an entry of a matrix or of a point; one that may only be rounding; any other datum; a
# limit that 0 satisfies, which may stand for infinity; or a linear cost that may be a penalty.
_ENTRY, _NOISE, _DATUM, _LIMIT, _PENALTY = range(5)
_DOUBTS = np.array([0, 2, 1, 3, 2])  # how often its say is cut in the first fit


class Units(NamedTuple):
    """Of each unknown and its gradient, and of each row and its multiplier."""

    columns: Floats
    gradients: Floats
    rows: Floats
    multipliers: Floats
    penalties: Floats  # multipliers over rows


class Scaling:
    """The `Units` of a form.

    Attributes:
        follow_rows: Brings the rows' units into line with a matrix that has moved.
        trusts_forcing: Whether the constants that force x from 0 set its size, however small they
            are beside the rest. They do in a loop that comes to rest, and not if they are noise.
        splits_cost: Whether parts that only idle rows tie have units of cost of their own. The
            scaled problem is then another one, which has the same solution while they stay idle.
    """

    def __init__(self, form: StandardForm, tilting: Tilting, stage: Stage) -> None:
        self._form = form
        self._tilting = tilting
        self.trusts_forcing = self.splits_cost = False
        self.trust = Trust._make(map(np.ones, [form.size] * 2 + [form.height] * 2))
        self.columns, self.gradients = (_ones(form.size, stage) for _ in range(2))
        self.rows, self.multipliers, self.penalties, self.row_costs = (
            _ones(form.height, stage) for _ in range(4)
        )
        entries = indices(form.A.rows.searchsorted(form.starts)), indices(form.A.columns)
        alone = Stage(stage.rank)
        alone.emit(_follow_rows, self, self.row_costs, form.A.values, *entries, form.starts)
        [self.follow_rows] = alone.instructions

        moving = [
            each
            for each in (form.slope, form.lower[form.equalities], *form.vectors)
            if not each.is_constant
        ]
        self._magnitudes = Vector.variable(np.zeros(2 * len(moving)), stage)
        self._fitted_magnitudes = np.zeros(2 * len(moving))
        self._survey = Program(
            Instruction(_magnitudes, self._magnitudes[2 * k : 2 * k + 2].view, each.view)
            for k, each in enumerate(moving)
        )

    @property
    def is_stale(self) -> bool:
        """Whether some data have changed their order of magnitude since the last fit."""
        self._survey.run()
        change = np.abs(self._magnitudes.array - self._fitted_magnitudes).max(initial=0.0)
        return bool(change > np.log2(settings.STALE))

    def fit(self, point: tuple[Array, Array] | None = None) -> None:
        """Chooses them for the data as they stand, or else for a point (x, y) near the solution."""
        form, tilting = self._form, self._tilting
        self.splits_cost = point is not None
        if point is None:
            evidence = _Evidence(form, tilting)
            evidence.add_vectors(with_forcing=not self.trusts_forcing)
        else:
            x, y = point
            is_active = np.abs(y) > settings.ROUNDING * _peak(y / self.multipliers.array) * (
                self.multipliers.array
            )
            evidence = _Evidence(form, tilting, linking=is_active)
            evidence.add_vectors(say=settings.FIRST_SAY)
            evidence.add_point(x, tilting.untilted(y))
        columns, column_costs, rows, row_costs = evidence.fit()

        if tilting.balance(rows):
            Program(tilting.stage.instructions).run()
        self.columns.array[:] = np.exp(columns)
        self.gradients.array[:] = np.exp(column_costs - columns)
        self.rows.array[:] = np.exp(rows[form.starts[form.groups]])
        self.row_costs.array[:] = np.exp(row_costs)
        self.follow_rows.execute()
        if self.trusts_forcing and point is None:
            self._shrink_to_forcing(*evidence.blocks)
        A, x = form.A, self.columns.array
        entries = np.abs(A.values.array) * x[A.columns] / self.rows.array[A.rows]
        self.trust.assess(form, entries, _curvatures(form) * x / self.gradients.array)
        self._survey.run()
        self._fitted_magnitudes[:] = self._magnitudes.array

    def _shrink_to_forcing(self, column_blocks: Array, row_blocks: Array) -> None:
        """To the size of each block's largest forcing constant, and of its largest cost there."""
        form, blocks = self._form, np.r_[column_blocks, row_blocks]
        forcing = _forcing(form, self._tilting) * (self._tilting.kinds == 0)
        scaled = np.where(forcing > settings.NIL, forcing / self.rows.array, 0.0)
        sizes = peaks_by(blocks, np.r_[np.zeros(form.size), scaled])
        sizes[(sizes == 0) | (sizes > 1)] = 1.0
        size, of_rows = np.split(sizes, [form.size])
        x, s = self.columns.array * size, self.rows.array * of_rows

        column_costs = self.columns.array * self.gradients.array
        costs = np.r_[
            np.abs(form.slope.array) * x + _curvatures(form) * x**2, np.zeros(form.height)
        ]
        kinks = slice(form.limits.stop, form.intervals)
        costs[form.size :][kinks] = form.above.array[kinks] * s[kinks]
        for part in form.curved:
            if not part.term.function.is_set:
                firsts, degree = part.rows.start + part.term.starts[:-1], degrees(part)
                costs[form.size + firsts] = part.weight.array * s[firsts] ** (
                    1 if degree is None else degree
                )
        costs = peaks_by(blocks, costs)
        costs = np.where(costs > 0, costs, np.r_[column_costs, self.row_costs.array])
        self.columns.array[:], self.gradients.array[:] = x, costs[: form.size] / x
        self.rows.array[:], self.row_costs.array[:] = s, costs[form.size :]
        self.follow_rows.execute()


def balanced_columns(form: StandardForm) -> Array:
    """Units of the unknowns that suit fixed matrices, before any vector is known."""
    return np.exp(_Evidence(form, Tilting(form, Stage(0))).fit()[0])


def blocks_of(form: StandardForm, linking: Array) -> tuple[Array, Array]:
    """Labels for the unknowns and for the rows, which only P and the `linking` rows tie together.

    A group of rows links as a whole. One that does not is in the block of its first unknown.
    """
    A, root, explicit = form.A, form.hessian.root, form.hessian.explicit
    count = len(form.starts) - 1
    groups = form.groups[A.rows]
    links = (np.bincount(form.groups, linking, count) > 0)[groups]
    links |= np.diff(groups, prepend=-1) > 0
    ends = np.r_[A.columns[links], root.columns, explicit.columns]
    others = np.r_[form.size + groups[links], form.size + count + root.rows, explicit.rows]
    nodes = form.size + count + root.shape[0]
    graph = sp.csr_array((np.ones(len(ends), dtype=bool), (ends, others)), (nodes, nodes))
    labels = connected_components(graph, directed=False)[1]
    return labels[: form.size], labels[form.size + form.groups]


def degrees(part: Curved) -> Array | float | None:
    """The d with φ(αs) = αᵈφ(s), up to a constant, if a threshold or a radius is scaled too."""
    function = part.term.function
    return part.data[0].array if function.data == ("exponent",) else function.degree


class _Evidence:
    """Numbers that should be near 1 once they are multiplied by powers of the units.

    The logarithms that are fitted are those of the columns, the groups, the cones' heights and the
    blocks' costs.
    """

    def __init__(self, form: StandardForm, tilting: Tilting, linking: Array | None = None) -> None:
        self._form, self._tilting = form, tilting
        self._equations: list[tuple[Array, ...]] = []
        self._count = 0
        linking = np.ones(form.height, dtype=bool) if linking is None else linking
        linking[form.equalities] = True
        self.blocks = column_blocks, row_blocks = blocks_of(form, linking)

        # A height has a unit of its own, and any other row that of its group.
        own = form.size + np.where(tilting.kinds, np.arange(form.height), form.starts[form.groups])
        costs = form.size + form.height
        self._size = costs + 1 + max(column_blocks.max(initial=0), row_blocks.max(initial=0))
        self._columns = _Unit.of(np.arange(form.size))
        self._column_costs = _Unit.of(costs + column_blocks)
        self._row_costs = _Unit.of(costs + row_blocks)
        self._rows = _Unit.of(own[tilting.firsts]) ** tilting.shares
        if len(tilting.heights):
            self._rows *= _Unit.of(own[tilting.seconds]) ** (1 - tilting.shares)
        self._add_matrices(linking)

    def add_vectors(self, say: float = 1.0, with_forcing: bool = True) -> None:
        form, rows, costs = self._form, self._rows, self._row_costs
        lower, upper, slope = form.lower.array, form.upper.array, form.slope.array
        intervals, forcing = slice(form.intervals), _forcing(form, self._tilting)

        def add(numbers: Array, unit: _Unit, kind: Array | int = _DATUM) -> None:
            self._add(numbers, unit, kind, say)

        bounds, is_opposed = form.bounds, np.zeros(form.size, dtype=bool)
        opposing = np.where(slope[bounds.columns] > 0, lower[bounds.rows], upper[bounds.rows])
        is_opposed[bounds.columns] = np.isfinite(opposing)
        add(slope, self._column_costs / self._columns, np.where(is_opposed, _PENALTY, _DATUM))
        add(form.above.array, costs[intervals] / rows[intervals], _PENALTY)
        add(forcing * (with_forcing | (self._tilting.kinds > 0)), rows)
        reach = np.abs([lower, upper])
        reach = np.where(reach > 0, reach, np.inf).min(axis=0)
        add(np.where(forcing[intervals] == 0, reach, 0.0), rows[intervals], _LIMIT)

        for part in form.curved:
            function, degree = part.term.function, degrees(part)
            firsts = part.rows.start + part.term.starts[:-1]
            if function.data in (("radius",), ("threshold",)):
                add(part.data[0].array, rows[firsts], _LIMIT)
            if not function.is_set:
                add(
                    part.weight.array,
                    costs[firsts] / rows[firsts] ** (1 if degree is None else degree),
                )
            if not function.is_set and degree is None and function != fn.NEG_ENTR:
                add(np.ones(len(firsts)), rows[firsts])  # an exponent has no unit

    def add_point(self, x: Array, y: Array) -> None:
        """The multiplier of a bound is left out: it may only offset a penalty."""
        form, tilting = self._form, self._tilting
        heights = tilting.heights
        s = (tilting.A.numbers() @ x + tilting.b.array)[heights]
        y = y.copy()
        y[form.pins.rows] = 0.0
        self._add(x, self._columns, _DATUM)
        self._add(y, self._row_costs / self._rows, _DATUM)
        self._add(s, self._rows[heights], _ENTRY)

    def fit(self) -> list[Array]:
        """The logarithmic units of the columns and their costs, and of the rows and theirs."""
        numbers, places, powers, logarithms, kinds, says = map(
            np.concatenate, zip(*self._equations, strict=True)
        )
        M = sp.csr_array((powers, (numbers, places)), (self._count, self._size))
        transposed = sp.csr_array(M.T)
        entries, ridge = transposed.data.copy(), settings.RIDGE * sp.eye_array(self._size)
        fitted, weights = np.zeros(self._size), says * settings.FIRST_SAY ** _DOUBTS[kinds]
        for _ in range(settings.REWEIGHTINGS):
            transposed.data = entries * weights[transposed.indices]
            normal = sp.csc_matrix(transposed @ M + ridge)
            fitted += qdldl.Solver(normal).solve(transposed @ (logarithms - M @ fitted))
            weights = says * _weights(logarithms - M @ fitted, kinds)
        fitted = fitted.clip(-settings.WIDEST_UNIT, settings.WIDEST_UNIT)
        units = self._columns, self._column_costs, self._rows, self._row_costs
        return [(each.powers * fitted[each.places]).sum(axis=0) for each in units]

    def _add_matrices(self, linking: Array) -> None:
        form, A = self._form, self._tilting.A
        entries = np.abs(A.values.array)
        # A row or a column counts once, or its many small entries would shrink the units.
        counts = np.minimum(np.bincount(A.rows)[A.rows], np.bincount(A.columns)[A.columns])
        say = np.where(linking[A.rows], 1.0, settings.FIRST_SAY) / counts
        neighbours = np.minimum(peaks_by(A.rows, entries), peaks_by(A.columns, entries))
        kinds = np.where(entries < settings.ROUNDING * neighbours, _NOISE, _ENTRY)
        self._add(entries, self._rows[A.rows] / self._columns[A.columns], kinds, say)
        self._add(_curvatures(form), self._column_costs / self._columns**2, _DATUM)

    def _add(
        self, numbers: Array, unit: "_Unit", kind: Array | int, say: Array | float = 1.0
    ) -> None:
        """Each number should be about its `unit`."""
        kept = np.flatnonzero(np.isfinite(numbers) & (np.abs(numbers) > settings.NIL))
        unit = unit[kept]
        rows = np.tile(self._count + np.arange(len(kept)), len(unit.places))
        self._count += len(kept)
        each = (np.broadcast_to(a, numbers.shape)[kept] for a in (kind, say))
        logarithms = np.log(np.abs(numbers[kept]))
        self._equations.append((rows, unit.places.ravel(), unit.powers.ravel(), logarithms, *each))


def _weights(misfits: Array, kinds: Array) -> Array:
    """A number far below its unit may stand for zero, and a datum far above it may be an outlier.

    Of costs that may be penalties, it is the small ones that must not be lost.
    """
    sizes = np.maximum(np.abs(misfits), 1.0)
    large = 1 / sizes / np.where(kinds >= _DATUM, 1 + (misfits / settings.OUTLIER) ** 2, 1.0)
    small = settings.SMALL_SAY / np.where(kinds == _PENALTY, sizes, 1 + sizes**2)
    return np.where(misfits > -1, large, small)


class _Unit:
    """For each entry of a vector, a product of `powers` of the fitted units at `places`."""

    def __init__(self, places: Array, powers: Array) -> None:
        self.places, self.powers = places, powers

    @classmethod
    def of(cls, places: Array) -> "_Unit":
        return cls(places[None], np.ones((1, len(places))))

    def __getitem__(self, entries: Array | slice) -> "_Unit":
        return _Unit(self.places[:, entries], self.powers[:, entries])

    def __pow__(self, power: Array | float) -> "_Unit":
        return _Unit(self.places, self.powers * power)

    def __mul__(self, other: "_Unit") -> "_Unit":
        return _Unit(np.vstack([self.places, other.places]), np.vstack([self.powers, other.powers]))

    def __truediv__(self, other: "_Unit") -> "_Unit":
        return self * other**-1


def _forcing(form: StandardForm, tilting: Tilting) -> Array:
    """How far each row is from 0 by its constant, or must be by its limits. No kink forces."""
    forcing, limits = np.abs(tilting.b.array), slice(form.limits.stop)
    forcing[limits] = np.maximum(np.maximum(form.lower.array, -form.upper.array), 0.0)[limits]
    return forcing


def _curvatures(form: StandardForm) -> Array:
    """The diagonal of P."""
    diagonal, explicit, root = form.hessian.diagonal, form.hessian.explicit, form.hessian.root
    own = explicit.values.array * (explicit.rows == explicit.columns)
    squares = np.bincount(root.columns, root.values.array**2, form.size)
    return diagonal.array + np.bincount(explicit.rows, own, form.size) + squares


def _peak(numbers: Array) -> float:
    return float(np.abs(numbers).max(initial=0.0))


def _ones(size: int, stage: Stage) -> Vector:
    return Vector.variable(np.ones(size), stage)


@kernel
def _magnitudes(out: Floats, numbers: Floats) -> None:
    """The largest and the mean binary exponent, of the numbers that are finite and not zero."""
    largest = total = count = 0
    for number in numbers:
        exponent = bits_of(number) >> 52
        exponent *= exponent < 0x7FF
        largest = max(largest, exponent)
        total += exponent
        count += exponent > 0
    out[0], out[1] = largest, total / max(count, 1)


@kernel
def _follow_rows(
    units: Units,
    costs: Floats,
    A: Floats,
    entry_starts: Indices,
    entry_columns: Indices,
    starts: Indices,
) -> None:
    """A group's unit is its largest entry. One whose entries are all zero keeps the unit it has."""
    rows = units.rows
    for g in range(len(starts) - 1):
        largest = 0.0
        for k in range(entry_starts[g], entry_starts[g + 1]):
            largest = max(largest, abs(A[k]) * units.columns[entry_columns[k]])
        for i in range(starts[g], starts[g + 1]):
            rows[i] = largest if largest > 0.0 else rows[i]
    for i in range(len(rows)):
        units.multipliers[i] = costs[i] / rows[i]
        units.penalties[i] = units.multipliers[i] / rows[i]
