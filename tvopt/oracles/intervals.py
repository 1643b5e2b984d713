"""Inequalities on single numbers, merged into one interval for each."""

import math

import numpy as np

from tvopt.engine import arithmetic
from tvopt.engine.control import skip_if_at_most
from tvopt.engine.vector import Out, Vector, apply, apply_many, unless
from tvopt.functions import BALL1, NORM2, NORM_INF
from tvopt.jit.kernel import Floats, Indices, indices, kernel
from tvopt.model.terms import NOWHERE, Term, Terms
from tvopt.model.values import Values
from tvopt.oracles.structure import Role, linear_rows
from tvopt.packing import Array

_TOLERANCE = 1e-9
_CROSSED = (
    "The problem is infeasible at some samples: a lower bound exceeds an upper bound, a sum cannot "
    "be met within its entries' bounds, a radius is negative, bounds lie outside a function's "
    "domain, or a constraint that no variable enters is false. See the `violation` column."
)


class Intervals:
    """Row i of `rows` says `slopes[i] * u[entries[i]] + offset[i] <= 0`."""

    def __init__(self, rows: Term, entries: Array, slopes: Vector, size: int, values: Values):
        order = np.argsort(entries, kind="stable")
        self.rows, self.entries = rows[order], entries[order]
        self.signs = self.rows.weight.at(np.ones(1))
        starts = indices(self.entries.searchsorted(np.arange(size + 1)))
        self.slopes = slopes[order].stored()
        self._operands = starts, self.slopes, values.vector(self.rows.argument).stored()
        outs = Out(size, finite=False), Out(size, finite=False), Out(1)
        self.lower, self.upper, excess = apply_many(_intersect, *outs, *self._operands)
        warn_if_positive(excess, values)

    @classmethod
    def of_bounds(cls, terms: Terms, size: int, values: Values) -> "Intervals":
        rows = linear_rows(terms, Role.BOUND)
        _, columns, slopes = rows.argument.pattern
        return cls(rows, columns, values.vector(slopes), size, values)

    def clip(self, u: Vector) -> Vector:
        if not self.rows.count:
            return u
        return apply(arithmetic.clip, Out(len(u)), u, self.lower, self.upper)

    def clip_now(self, u: Array) -> Array:
        return np.clip(u, self.lower.array, self.upper.array)

    def duals(self, normal: Vector, size: int) -> Vector:
        """Credits each entry of a normal vector to the row that gives its active bound."""
        if (self.rows.targets == NOWHERE).all():
            return Vector.zeros(size)
        if not (self.lower.is_constant and self.upper.is_constant):
            return report(self._shares(normal) * self.signs, self.rows.targets, size)
        # Fixed bounds are credited linearly on either side of zero.
        ones = np.ones(len(normal))
        above = apply(arithmetic.clip, Out(len(normal)), normal, 0 * ones, np.inf * ones)
        up, down = (self._shares(Vector(side * ones)).array * self.signs for side in (1, -1))
        targets, entries = self.rows.targets, self.entries
        return report((up + down) * above[entries] - down * normal[entries], targets, size)

    def _shares(self, normal: Vector) -> Vector:
        return apply(_credit, Out(self.rows.count), normal, *self._operands)


def report(multipliers: Vector, targets: Array, size: int) -> Vector:
    """Adds multipliers into their places in a vector of `size` duals."""
    wanted = targets != NOWHERE
    return multipliers[wanted].scattered(targets[wanted], size)


def report_normal(term: Term, normal: Vector, size: int) -> Vector:
    """Reports a cone's or a ball's multipliers, given the outward normal that they make."""
    if (term.targets == NOWHERE).all():
        return Vector.zeros(size)
    if term.function.data != ("radius",):
        return report(-normal, term.targets, size)
    dual_norm = NORM_INF if term.function == BALL1 else NORM2
    lengths = apply(dual_norm.value, Out(term.count), normal, indices(term.starts))
    return report(lengths, term.targets[term.starts[:-1]], size)


def warn_if_positive(excess: Vector, values: Values) -> None:
    unless(skip_if_at_most, (excess, _TOLERANCE), values.warn_once, _CROSSED)


@kernel
def _intersect(
    lower: Floats, upper: Floats, excess: Floats, starts: Indices, slopes: Floats, offsets: Floats
) -> None:
    worst = 0.0
    for i in range(len(lower)):
        low, high = -math.inf, math.inf
        for k in range(starts[i], starts[i + 1]):
            if slopes[k] > 0.0:
                high = min(high, -offsets[k] / slopes[k])
            elif slopes[k] < 0.0:
                low = max(low, -offsets[k] / slopes[k])
            else:
                worst = max(worst, offsets[k])
        lower[i], upper[i] = low, high
        if low > high:
            worst = max(worst, (low - high) / (1.0 + min(abs(low), abs(high))))
    excess[0] = worst


@kernel
def _credit(out: Floats, normal: Floats, starts: Indices, slopes: Floats, offsets: Floats) -> None:
    for i in range(len(normal)):
        tightest, reach = starts[i], math.inf
        for k in range(starts[i], starts[i + 1]):
            out[k] = 0.0
            if slopes[k] * normal[i] > 0.0 and -offsets[k] < reach * abs(slopes[k]):
                tightest, reach = k, -offsets[k] / abs(slopes[k])
        if reach < math.inf:
            out[tightest] = normal[i] / slopes[tightest]
