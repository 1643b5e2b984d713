"""The exact prox, in a diagonal metric, of a sum whose parts each have a closed form."""

import numpy as np

from tvopt.engine import arithmetic
from tvopt.engine.vector import Out, Vector, apply, apply_many
from tvopt.functions import ABS, HINGE
from tvopt.functions.arithmetic import clip
from tvopt.functions.separable import knapsack, nearest_slope, prox_kink, prox_kinks
from tvopt.jit.kernel import Floats, Indices, indices, kernel
from tvopt.model.rows import directions
from tvopt.model.terms import NOWHERE, Term, Terms
from tvopt.model.values import Values
from tvopt.oracles.intervals import Intervals, report_normal, warn_if_positive
from tvopt.oracles.solution import Solution
from tvopt.oracles.structure import Role, linear_rows, roles
from tvopt.packing import Array

_ROUNDING = 1e-14  # of a·u + b near 0, relative to b


class Separable:
    """v ↦ argmin terms(u) + Σ curvature_i (u_i - v_i)² / 2."""

    def __init__(self, terms: Terms, curvature: Vector, values: Values) -> None:
        def having(role: Role) -> Terms:
            return terms.where(lambda term: roles(term) == role)

        size = len(curvature)
        self.curvature, self.step = curvature, 1 / curvature
        self.bounds = Intervals.of_bounds(terms, size, values)
        self.kinks = _Kinks(having(Role.KINK), values)
        self.curves = [_Composed(term, self.step, values) for term in having(Role.CURVE)]
        for curve in self.curves:
            curve.check_domain(self.bounds, values)
        self.blocks = [_Composed(term, self.step, values) for term in having(Role.BLOCK)]
        self.knapsacks = _Knapsacks(linear_rows(terms, Role.ROW), self.bounds, self.step, values)

    def __call__(self, v: Vector) -> Solution:
        u = self.kinks.prox(v, self.step)
        for curve in self.curves:
            u = _replace(u, curve.columns, self._prox_curve(curve, v))
        for block in self.blocks:
            u = _replace(u, block.columns, block.prox(v[block.columns]))
        # In one dimension, the prox of a function on an interval is its prox, clipped.
        if not np.isin(self.bounds.entries, self.knapsacks.columns).all():
            u = self.bounds.clip(u)
        projected, multipliers = self.knapsacks.project(v)
        u = _replace(u, self.knapsacks.columns, projected)
        return Solution(u, lambda size: self._duals(v, u, multipliers, size))

    def _prox_curve(self, curve: "_Composed", v: Vector) -> Vector:
        """With a kink too, the answer is the kink, or the prox for the slope on either side."""
        v, step = v[curve.columns], self.step[curve.columns]
        if not np.isin(curve.columns, self.kinks.columns).any():
            return curve.prox(v)
        kink, left, right = (
            each.scattered(self.kinks.entries, len(self.step))[curve.columns]
            for each in self.kinks.shapes
        )
        sides = curve.prox(v - step * right), curve.prox(v - step * left)
        return apply(arithmetic.clip, Out(len(v)), kink, *sides)

    def _duals(self, v: Vector, u: Vector, multipliers: Vector, size: int) -> Vector:
        subgradient = self.curvature * (v - u)
        duals = self.knapsacks.intervals.duals(multipliers, size)
        for block in self.blocks:
            duals += block.duals(subgradient[block.columns], size)
        if (self.bounds.rows.targets == NOWHERE).all():
            return duals
        normal = subgradient - self.knapsacks.normal(multipliers)
        for curve in self.curves:
            slope = curve.slope(u[curve.columns], normal[curve.columns])
            normal -= slope.scattered(curve.columns, len(u))
        return duals + self.bounds.duals(normal - self.kinks.slope(u, normal), size)


class _Composed:
    """w·φ(a∘u + b), where each entry of u is an unknown of its own."""

    def __init__(self, term: Term, step: Vector, values: Values) -> None:
        self.term, self.tail = term, values.tail(term)
        _, self.columns, slopes = term.argument.pattern
        self.a, self.b = values.vector(slopes).stored(), values.vector(term.argument).stored()
        self.inverse = apply(arithmetic.reciprocal_or_zero, Out(len(self.a)), self.a)
        self.weight = values.vector(term.weight)
        if term.function.data == ("radius",):
            warn_if_positive((-values.vector(term.data[0])).max(), values)
        firsts = term.starts[:-1]
        self.step = self.weight * (self.a * self.a * step[self.columns])[firsts]

    def check_domain(self, bounds: Intervals, values: Values) -> None:
        function = self.term.function
        if function.on_half_line and np.isin(self.columns, bounds.entries).any():
            box = [each[self.columns].stored() for each in (bounds.lower, bounds.upper)]
            edge = Vector.zeros(self.term.count)
            at_edge = apply(function.value, Out(len(edge), finite=False), edge, *self.tail)
            operands = *box, self.a, self.b, at_edge
            warn_if_positive(apply(_miss_half_line, Out(1), *operands), values)

    def prox(self, v: Vector) -> Vector:
        function = self.term.function
        assert function.prox is not None
        step = [] if function.is_set else [self.step]
        y = apply(function.prox, Out(len(v)), self.a * v + self.b, *step, *self.tail)
        if self.a.is_constant and self.a.array.all():
            return (y - self.b) * self.inverse
        return apply(_solve_or_keep, Out(len(v)), y, self.a, self.b, v)

    def slope(self, u: Vector, target: Vector) -> Vector:
        """The subgradient at u that is nearest to `target`."""
        function, y = self.term.function, (self.a * u + self.b).stored()
        assert function.gradient is not None
        if function.smoothness is not None:
            return self.weight * self.a * apply(function.gradient, Out(len(u)), y, *self.tail)
        # This gradient can change by any amount within the rounding of y.
        blur = _ROUNDING * apply(ABS.value, Out(len(u)), self.b)
        out = Out(len(u), finite=False)
        below, above = (
            apply(function.gradient, out, at, *self.tail) for at in (y - blur, y + blur)
        )
        operands = below, above, self.weight, self.a, target, y - blur, function.on_half_line
        return apply(_slope_between, Out(len(u)), *operands)

    def duals(self, subgradient: Vector, size: int) -> Vector:
        return report_normal(self.term, subgradient * self.inverse, size)


class _Kinks:
    """Sums of w·|a·u + b| and w·max(a·u + b, 0) over single unknowns."""

    def __init__(self, terms: Terms, values: Values) -> None:
        self.columns = self.entries = np.zeros(0, dtype=int)
        if not terms:
            return
        parts = [Term.of(HINGE, term.argument, weight=term.weight) for term in terms]
        left = np.concatenate(
            [np.full(term.count, -1.0 * (term.function == ABS)) for term in terms]
        )
        joined = Term.join(parts)
        order = np.argsort(joined.incidence[1], kind="stable")
        joined = joined[order]
        _, self.entries, slopes = joined.argument.pattern
        self.columns, firsts = np.unique(self.entries, return_index=True)
        self.starts = indices(np.r_[firsts, joined.count])
        data = [values.vector(each) for each in (slopes, joined.argument, joined.weight)]
        self.shapes = apply_many(_kink_shapes, *[Out(joined.count)] * 3, *data, left[order])

    def prox(self, v: Vector, step: Vector) -> Vector:
        if not len(self.columns):
            return v
        operands = Out(len(self.columns)), v[self.columns], step[self.columns]
        if len(self.entries) == len(self.columns):
            return _replace(v, self.columns, apply(prox_kink, *operands, *self.shapes))
        return _replace(v, self.columns, apply(prox_kinks, *operands, self.starts, *self.shapes))

    def slope(self, u: Vector, target: Vector) -> Vector:
        """The subgradient at u that is nearest to `target`."""
        if not len(self.columns):
            return Vector.zeros(len(u))
        operands = Out(len(self.columns)), u[self.columns], target[self.columns], self.starts
        return apply(nearest_slope, *operands, *self.shapes).scattered(self.columns, len(u))


class _Knapsacks:
    """Boxes cut by one linear equality or inequality each: simplices, half-spaces, slabs."""

    def __init__(self, rows: Term, bounds: Intervals, step: Vector, values: Values) -> None:
        leaders, labels, factors = directions(rows.argument)
        self.intervals = Intervals(rows, labels, Vector(factors), len(leaders), values)
        self.matrix = values.matrix(rows.argument[leaders], len(step))
        self.columns = self.matrix.columns
        box = [each[self.columns].stored() for each in (bounds.lower, bounds.upper)]
        a, work = self.matrix.values.stored(), np.zeros(2 * len(self.columns) + 64)
        starts = indices(self.matrix.rows.searchsorted(np.arange(len(leaders) + 1)))
        limits = self.intervals.lower, self.intervals.upper
        self.operands = [step[self.columns].stored(), *box, a, *limits, starts, work]
        if len(self.columns):
            reach = apply_many(_reach, *[Out(len(leaders), finite=False)] * 2, *box, a, starts)
            warn_if_positive(apply(_shortfall, Out(1), *reach, *limits), values)

    def project(self, v: Vector) -> list[Vector]:
        """The projection, and the multiplier of each row."""
        if not len(self.columns):
            return [Vector.zeros(0)] * 2
        outs = Out(len(self.columns)), Out(self.matrix.shape[0])
        return apply_many(knapsack, *outs, v[self.columns], *self.operands)

    def normal(self, multipliers: Vector) -> Vector:
        return self.matrix.T @ multipliers


def _replace(u: Vector, columns: Array, part: Vector) -> Vector:
    if not len(columns):
        return u
    kept = np.ones(len(u))
    kept[columns] = 0.0
    return u * kept + part.scattered(columns, len(u))


@kernel
def _reach(
    least: Floats, most: Floats, lower: Floats, upper: Floats, a: Floats, starts: Indices
) -> None:
    """The range of each row over its box."""
    for g in range(len(least)):
        low, high = 0.0, 0.0
        for i in range(starts[g], starts[g + 1]):
            if a[i] != 0.0:
                low += min(a[i] * lower[i], a[i] * upper[i])
                high += max(a[i] * lower[i], a[i] * upper[i])
        least[g], most[g] = low, high


@kernel
def _shortfall(out: Floats, least: Floats, most: Floats, low: Floats, high: Floats) -> None:
    """The largest relative distance of a row's range from the interval that it must meet."""
    worst = 0.0
    for g in range(len(least)):
        if least[g] > high[g]:
            worst = max(worst, (least[g] - high[g]) / (1.0 + abs(least[g])))
        elif most[g] < low[g]:
            worst = max(worst, (low[g] - most[g]) / (1.0 + abs(most[g])))
    out[0] = worst


@kernel
def _miss_half_line(
    out: Floats, lower: Floats, upper: Floats, a: Floats, b: Floats, at_edge: Floats
) -> None:
    """How far a·u + b stays below zero on an interval; 1 if it misses an open half-line."""
    worst = 0.0
    for i in range(len(a)):
        most = b[i] if a[i] == 0.0 else b[i] + max(a[i] * lower[i], a[i] * upper[i])
        if most <= 0.0:
            worst = max(worst, 1.0 if at_edge[i] == np.inf else -most / (1.0 + abs(b[i])))
    out[0] = worst


@kernel
def _solve_or_keep(out: Floats, y: Floats, a: Floats, b: Floats, v: Floats) -> None:
    for i in range(len(out)):
        out[i] = v[i] if a[i] == 0.0 else (y[i] - b[i]) / a[i]


@kernel
def _slope_between(
    out: Floats,
    below: Floats,
    above: Floats,
    w: Floats,
    a: Floats,
    target: Floats,
    least: Floats,
    on_half_line: int,
) -> None:
    """Where the argument may be 0, the edge of a half-line pushes back as hard as is needed."""
    for i in range(len(out)):
        low, high = (w[i] * below[i], w[i] * above[i]) if w[i] != 0.0 else (0.0, 0.0)
        if on_half_line and least[i] <= 0.0:
            low, high = -np.inf, high if high > 0.0 else 0.0
        out[i] = a[i] * clip(target[i] / a[i], low, high) if a[i] != 0.0 else 0.0


@kernel
def _kink_shapes(
    kink: Floats, left: Floats, right: Floats, a: Floats, b: Floats, w: Floats, below: Floats
) -> None:
    for k in range(len(kink)):
        kink[k] = 0.0 if a[k] == 0.0 else -b[k] / a[k]
        first, second = w[k] * a[k] * below[k], w[k] * a[k]
        left[k], right[k] = min(first, second), max(first, second)
