"""The standard form of the exact solver: minimize ½xᵀPx + qᵀx + h(Ax + b).

h is a sum over groups of rows. The first rows are *intervals*: h is 0 from `lower` to `upper`, and
has the slopes `below` and `above` outside. Infinite slopes make an equality or a two-sided limit,
and finite ones `abs` or `pos`. The other rows are *curved*, and keep their catalogue functions.
"""

from typing import Any, NamedTuple

import numpy as np

from tvopt import functions as fn
from tvopt.engine.matrix import Matrix
from tvopt.engine.vector import Out, Vector, apply, concatenate
from tvopt.functions.arithmetic import scale
from tvopt.jit.kernel import Floats, Indices, indices, kernel
from tvopt.model.affine import OFFSET, ONE, Affine
from tvopt.model.epigraphs import conic_form, differences
from tvopt.model.rows import directions
from tvopt.model.terms import Term, Terms
from tvopt.model.values import Values
from tvopt.oracles.intervals import Intervals, report, report_normal
from tvopt.oracles.smooth import Hessian, Smooth, is_quadratic
from tvopt.packing import Array, fixed
from tvopt.solver.settings import ROUNDING

_KINKS = fn.ABS, fn.HINGE
# The Hessians of these are not a diagonal plus a few orthogonal directions.
_LOWERED = fn.MAX, fn.NORM_INF, fn.LOG_SUM_EXP, fn.NUCLEAR


class Curved(NamedTuple):
    """A term with its rows, and the operands that end its function's kernels."""

    term: Term
    rows: slice
    weight: Vector
    data: list[Vector]
    tail: list[Any]


class Pins(NamedTuple):
    """Rows on one unknown: row `rows[k]` of Ax is `x[columns[k]] / factors[k]`."""

    rows: Indices
    columns: Indices
    factors: Floats

    def where(self, kept: Array) -> "Pins":
        return Pins(self.rows[kept], self.columns[kept], self.factors[kept])


class Breakpoints(NamedTuple):
    """Of the intervals, for kernels."""

    lower: Floats
    upper: Floats
    below: Floats
    above: Floats


class StandardForm:
    """The rows are the `equalities`, the `limits`, the kinks, and then the curved ones.

    Attributes:
        size, height: The numbers of unknowns and of rows. The terms' own unknowns come first.
        intervals: The number of rows that are not curved.
        starts, groups: Where each group of rows starts, and the group of each row.
        pins, all_pins: The rows on one unknown among the intervals, and among all rows.
        tilt: In a form with tilted cones, T and B. Its rows are then B·T times those of `terms`.
    """

    tilt: tuple[Matrix, Matrix] | None = None

    def __init__(self, terms: Terms, extra: Hessian, values: Values) -> None:
        terms, self.size = _simplified(terms, extra.size)
        self.terms = terms
        cost = Smooth(terms.where(is_quadratic), self.size, values)
        self.hessian = _stored(cost.floor + extra.widened(self.size))
        self.slope = cost.gradient(Vector.zeros(self.size))

        self._equalities = terms.get(fn.ZERO) or Term.of(fn.ZERO, Affine.zeros(0))
        limited, self._limits, self._constant_limits = _merge_limits(terms, values)
        kinks = [term for term in terms if term.function in _KINKS]
        curved = [term for term in terms if _is_curved(term)]
        self.equalities = slice(0, self._equalities.count)
        self.limits = slice(self.equalities.stop, self.equalities.stop + limited.size)
        self.intervals = self.limits.stop + sum(term.count for term in kinks)

        linear = [self._equalities.argument.linear, limited]
        linear += [term.argument.linear for term in kinks]
        self.rows = Affine.stack(linear + [term.argument for term in curved])
        self.height = self.rows.size
        self._values = values
        self.A, self.b = self.read_rows(self.rows)
        self.pins = _pins(self.rows, self.intervals)
        self.all_pins = _pins(self.rows, self.height)
        self._read_intervals(kinks, values)
        self._read_curved(curved, values)
        self.matrices_move = not (self.hessian.is_constant and self.A.is_constant)

    @property
    def is_linear(self) -> bool:
        hessian = self.hessian
        return not self.curved and hessian.is_diagonal and hessian.diagonal.is_zero

    @property
    def bounds(self) -> Pins:
        """The limits on single unknowns. Their factors are 1."""
        rows = self.pins.rows
        return self.pins.where((self.limits.start <= rows) & (rows < self.limits.stop))

    @property
    def breakpoints(self) -> tuple[Vector, Vector, Vector, Vector]:
        return self.lower, self.upper, self.below, self.above

    @property
    def vectors(self) -> list[Vector]:
        """All the data but the slope."""
        hessian = self.hessian
        found = [hessian.diagonal, hessian.explicit.values, hessian.root.values, self.A.values]
        found += [self.b, *self.breakpoints]
        return found + [each for part in self.curved for each in (part.weight, *part.data)]

    def read_rows(self, rows: Affine) -> tuple[Matrix, Vector]:
        A = self._values.matrix(rows, self.size)
        A.values.stored()
        return A, self._values.vector(rows).stored()

    def drop_dust(self) -> bool:
        """Makes 0 of this sample's limits that can only be rounding. Returns whether any were."""
        limits = [each.array[: self.limits.stop] for each in (self.lower, self.upper) if each.maps]
        sizes = np.abs(np.r_[self.lower.array, self.upper.array, self.b.array, self.slope.array])
        dust = ROUNDING * min(sizes[sizes < np.inf].max(initial=0.0), 1.0)
        marks = [(each != 0) & (np.abs(each) < dust) for each in limits]
        for each, is_dust in zip(limits, marks, strict=True):
            each[is_dust] = 0.0
        return any(map(np.any, marks))

    def rows_of(self, rows: slice) -> Matrix:
        """Those rows of A."""
        kept = np.zeros(self.height, dtype=bool)
        kept[rows] = True
        return self.A.restricted(kept)

    def duals(self, y: Vector, size: int) -> Vector:
        """The terms' multipliers at their targets, given y ∈ ∂h(Ax + b)."""
        duals = report(y[self.equalities], self._equalities.targets, size)
        duals += self._limits.duals(y[self.limits], size)
        for part in self.curved:
            duals += report_normal(part.term, y[part.rows], size)
        return duals

    def sources(self) -> list[tuple[Term, Array, Array]]:
        """The terms that are not quadratic. Each of their rows is a factor times a row of A."""
        limits = self._limits
        found = [(limits.rows, self.limits.start + limits.entries, limits.slopes.array)]
        kinks = [term for term in self.terms if term.function in _KINKS]
        rows = np.delete(np.arange(self.height), self.limits)
        for term in (self._equalities, *kinks, *(part.term for part in self.curved)):
            own, rows = np.split(rows, [term.argument.size])
            found.append((term, own, np.ones(len(own))))
        return found

    def _read_intervals(self, kinks: list[Term], values: Values) -> None:
        levels = _without_rounding(
            -values.vector(self._equalities.argument), self._equalities.argument, values
        )
        upper = _without_rounding(self._limits.upper, self._constant_limits, values)
        corners = [-values.vector(term.argument) for term in kinks]
        self.levels = levels
        self.lower = concatenate([levels, self._limits.lower, *corners]).stored()
        self.upper = concatenate([levels, upper, *corners]).stored()

        walls = np.full(self.limits.stop, np.inf)
        below, above = [Vector(-walls)], [Vector(walls)]
        for term in kinks:
            weight = values.vector(term.weight)
            below.append(-weight if term.function == fn.ABS else Vector.zeros(term.count))
            above.append(weight)
        self.below = concatenate(below).stored()
        self.above = concatenate(above).stored()

    def _read_curved(self, terms: list[Term], values: Values) -> None:
        self.curved: list[Curved] = []
        starts = [np.arange(self.intervals)]
        top = self.intervals
        for term in terms:
            rows = slice(top, top + term.argument.size)
            weight = values.vector(term.weight).stored()
            tail = values.tail(term)
            data = [each for each in tail if isinstance(each, Vector)]
            self.curved.append(Curved(term, rows, weight, data, tail))
            starts.append(top + term.starts[:-1])
            top = rows.stop
        self.starts = fixed(indices(np.concatenate([*starts, [top]])))
        self.groups = np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts.astype(int)))


def _simplified(terms: Terms, size: int) -> tuple[Terms, int]:
    """With only the functions that the solver knows. A constraint without unknowns stays."""
    sets, costs = terms.split(lambda term: term.function.is_set)
    lowered, kept = costs.with_unknowns().split(lambda term: term.function in _LOWERED)
    lowered, size = conic_form(lowered, size)
    simple = [differences(term) if term.function == fn.TV else term for term in kept]
    # A projection takes a negative radius for zero, so its sign is a constraint of its own.
    radii = [term.data[0] for term in sets if term.function.data == ("radius",)]
    doubtful = [each for each in radii if each.has_slots or (each.values < 0).any()]
    signs = [Term.of(fn.NONPOS, -radius) for radius in doubtful]
    return Terms([*sets, *simple, *lowered, *signs]), size


def _is_curved(term: Term) -> bool:
    return not (is_quadratic(term) or term.is_affine_constraint or term.function in _KINKS)


def _merge_limits(terms: Terms, values: Values) -> tuple[Affine, Intervals, Affine]:
    """A row for each direction that inequalities limit. A bound's row is its unknown.

    Inequalities with no unknown come last. They are also returned as they were, in those rows.
    """
    term = terms.get(fn.NONPOS) or Term.of(fn.NONPOS, Affine.zeros(0))
    is_empty = term.argument.widths == 0
    filled = term.argument[~is_empty].linear
    leaders, filled_labels, filled_factors = directions(filled)
    rows = filled[leaders]
    scale = np.ones(rows.size)
    bounds = _pins(rows, rows.size)
    scale[bounds.rows] = bounds.factors

    labels = rows.size + np.cumsum(is_empty) - 1
    labels[~is_empty] = filled_labels
    factors = np.ones(term.count)
    factors[~is_empty] = filled_factors / scale[filled_labels]
    constant = Affine.stack([Affine.zeros(rows.size), term.argument[is_empty]])
    rows = Affine.stack([rows * scale, Affine.zeros(int(is_empty.sum()))])
    return rows, Intervals(term, labels, Vector(factors), rows.size, values), constant


def _without_rounding(limits: Vector, rows: Affine, values: Values) -> Vector:
    """A constraint on parameters alone holds if it misses only by the rounding of its summands."""
    constant = np.flatnonzero(rows.widths[rows.rows] == 0)
    if not len(constant):
        return limits
    each = np.arange(len(constant))
    summands = Affine.of(each.shape, each, OFFSET, rows.slots[constant], rows.values[constant])
    given = limits, values.vector(summands), indices(rows.rows[constant])
    return apply(_round_to_zero, Out(len(limits), finite=False), *given)


@kernel
def _round_to_zero(out: Floats, limits: Floats, summands: Floats, rows: Indices) -> None:
    scale(out, limits, 1.0)
    for k in range(len(rows)):
        if abs(limits[rows[k]]) < ROUNDING * abs(summands[k]):
            out[rows[k]] = 0.0


def _pins(rows: Affine, count: int) -> Pins:
    linear = rows.linear
    is_alone = np.bincount(linear.rows, minlength=rows.size)[linear.rows] == 1
    kept = is_alone & (linear.slots == ONE) & (linear.rows < count)
    places = indices(linear.rows[kept]), indices(linear.columns[kept])
    return Pins._make(map(fixed, (*places, 1 / linear.values[kept])))


def _stored(hessian: Hessian) -> Hessian:
    for each in (hessian.diagonal, hessian.explicit.values, hessian.root.values):
        each.stored()
    return hessian
