"""The smooth piece of each term that the solution lies on, and whether a change leaves it.

y ∈ w·∂φ(s) exactly if s = prox(s + y/σ), so a term has a kink just where its prox has one. A change
stays on the piece if a *nudge* along it, to either side, moves the prox as it moves s.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from tvopt import functions as fn
from tvopt.derivatives.conditions import Conditions, Numbers, Part, Pushes, Rows
from tvopt.engine.program import Instruction
from tvopt.functions.arithmetic import peak
from tvopt.functions.views import group
from tvopt.jit.kernel import Floats, Indices, indices, kernel
from tvopt.jit.record import Record
from tvopt.model.indexing import expand_ranges
from tvopt.oracles.smooth import is_quadratic
from tvopt.packing import Array
from tvopt.solver import hessians

RIGID = 1e100  # stands for an infinite stiffness
NEAR = 1e-8  # beside its terms, how near to a kink a row is taken to be on it
_STILL = 1e-5  # of the largest move: a row that moves less is not nudged the whole way
_BENT = 1e-3  # of the nudge: a prox that misses by more is not on the piece

# The slopes of the functions that are linear on either side of zero, for a weight of 1.
_SLOPES = {fn.NONPOS: (0.0, math.inf), fn.ABS: (-1.0, 1.0), fn.HINGE: (0.0, 1.0)}


class Check(Record):
    near: float
    has_kink: bool


class _Prox(NamedTuple):
    """The operands and the result of every term's prox."""

    v: Floats
    steps: Floats
    data: Floats
    u: Floats


class _Moves(NamedTuple):
    s: Floats
    y: Floats
    lengths: Floats  # of each group's nudge, along these


class Pieces:
    """`instructions` find W as a `diagonal` plus weighted `directions`, and the rows' slopes.

    Attributes:
        grouped: The rows of the groups that have directions.
        owners, members: The direction and the row of each entry of `directions`.
    """

    def __init__(self, conditions: Conditions) -> None:
        self._conditions, self._rows = conditions, conditions.rows
        height, count = conditions.height, conditions.count
        self.check = Check(near=NEAR)
        self._bent = [
            part
            for part in conditions.parts
            if not is_quadratic(part.term) and part.term.function != fn.ZERO
        ]
        self._prox = _Prox(np.zeros(height), np.zeros(count), np.zeros(count), np.zeros(height))
        self._moves = _Moves(np.zeros(height), np.zeros(height), np.zeros(count))
        self._resting = np.zeros(height)  # the prox without a nudge

        firsts, sizes = _directions(self._bent)
        self.owners, self.members = expand_ranges(firsts, sizes)
        self.grouped = np.unique(self.members)
        self.diagonal, self.weights = np.zeros(height), np.zeros(len(firsts))
        self.directions = np.zeros(len(self.members))
        self.instructions = self._nudging(0.0, conditions.rows.at, self._resting)
        for part in conditions.parts:
            own = slice(*firsts.searchsorted([part.rows.start, part.rows.stop]))
            self.instructions += self._linearizing(part, own)

    def checking(self, solution: Array, pushes: Pushes, change: Numbers) -> list[Instruction]:
        """Set `check.has_kink`, given a change and the linear system's solution for it."""
        rows, moves, check = self._rows, self._moves, self.check
        found = [Instruction(_find_moves, moves, rows, solution, pushes, change, check)]
        for sign in (1.0, -1.0):
            found += self._nudging(sign, change, self._prox.u)
            for part in self._bent:
                span = part.rows.start, part.rows.stop
                operands = check, self._prox, self._resting, moves, rows, sign, *span
                found.append(Instruction(_compare, *operands))
        return found

    def _nudging(self, sign: float, change: Numbers, out: Array) -> list[Instruction]:
        prox = self._prox
        found = [Instruction(_nudge, prox, self._rows, self._moves, change, sign)]
        for part in self._bent:
            function = part.term.function
            steps = [] if function.is_set else [prox.steps[part.groups]]
            operands = out[part.rows], prox.v[part.rows], *steps, *_tail(part, prox.data)
            found.append(Instruction(function.prox or _shrink, *operands))
        return found

    def _linearizing(self, part: Part, own: slice) -> list[Instruction]:
        term, rows, function = part.term, self._rows, part.term.function
        diagonal, s, y = self.diagonal[part.rows], rows.s[part.rows], rows.y[part.rows]
        weights, cap = rows.at.weights[part.groups], np.full(len(s), RIGID)
        sizes = rows.sizes[part.groups], rows.dual_sizes[part.groups]
        tail = _tail(part, rows.at.data)
        found = []
        if function == fn.ZERO:
            diagonal[:] = RIGID
        elif function == fn.SQUARE:
            found.append(Instruction(_of_squares, diagonal, weights))
        elif function in _SLOPES:
            weights = np.ones(len(s)) if function.is_set else weights
            operands = y, weights, sizes[1], *_SLOPES[function], self.check
            found.append(Instruction(_of_intervals, diagonal, *operands))
        elif function in hessians.OF_ENTRIES:
            action = hessians.OF_ENTRIES[function]
            found.append(Instruction(action, diagonal, s, cap, weights, *tail))
        elif function in hessians.OF_GROUPS:
            u, clean = np.zeros((2, len(s)))
            given = s, y, self._resting[part.rows], *sizes, indices(term.starts), self.check
            found.append(Instruction(_remove_noise, u, clean, *given))
            entries = slice(*self.owners.searchsorted([own.start, own.stop]))
            outs = diagonal, self.directions[entries], self.weights[own]
            action = hessians.OF_GROUPS[function].kernel
            found.append(Instruction(action, *outs, u, clean, cap, *tail))
            if any(each.has_slots for each in term.data):
                found.append(Instruction(_find_shifts, rows.shift[part.rows], u, part))
        if function == fn.HUBER and term.data[0].has_slots:
            found.append(Instruction(_find_forces, rows.force[part.rows], s, weights, *tail))
        if term.weight.has_slots and not is_quadratic(term):
            slope = rows.slope[part.rows]
            found.append(Instruction(_find_slopes, slope, s, y, weights, part, *tail))
        return found


def _tail(part: Part, data: Array) -> list[Any]:
    """The operands that end every kernel of the term's function."""
    term, function = part.term, part.term.function
    starts = [] if function.elementwise else [indices(term.starts)]
    work = function.work(term.sizes.max())
    return [*starts, *(data[part.groups] for _ in term.data), *work]


def _directions(parts: list[Part]) -> tuple[Array, Array]:
    """For each direction of W, the first row of its group and the group's size."""
    found = [np.zeros((2, 0), dtype=int)]
    for term, rows, _ in parts:
        if term.function in hessians.OF_GROUPS:
            counts = hessians.OF_GROUPS[term.function].directions(term.sizes)
            found.append(np.repeat([rows.start + term.starts[:-1], term.sizes], counts, axis=1))
    firsts, sizes = np.hstack(found)
    return firsts, sizes


def _normalized(u: Array, squares: Array, term: Any, power: float) -> Array:
    totals = np.bincount(term.groups, squares)[term.groups] ** power
    return np.divide(u, totals, out=np.zeros(len(u)), where=totals > 0)


def _find_slopes(out: Array, s: Array, y: Array, weights: Array, part: Part, *tail: Any) -> None:
    """φ′ is y/w, unless the weight is zero."""
    term, weights = part.term, weights[part.term.groups]
    if not weights.all():
        if term.function.gradient:
            term.function.gradient(out, s, *tail)
        else:
            out[:] = s > 0 if term.function == fn.HINGE else _normalized(s, s * s, term, 0.5)
        out[~np.isfinite(out)] = 0.0
    np.divide(y, weights, out=out, where=weights != 0)


def _find_shifts(out: Array, u: Array, part: Part) -> None:
    """How the face of a ball moves with its radius."""
    if part.term.function == fn.BALL1:
        out[:] = _normalized(np.sign(u), u != 0, part.term, 1.0)
    else:
        out[:] = _normalized(u, u * u, part.term, 0.5)


def _find_forces(out: Array, s: Array, weights: Array, thresholds: Array) -> None:
    """How the slope of Huber's function grows with its threshold."""
    out[:] = 2 * weights * np.sign(s) * (np.abs(s) >= thresholds)


@kernel
def _of_squares(diagonal: Floats, weights: Floats) -> None:
    for i in range(len(diagonal)):
        diagonal[i] = 2.0 * max(weights[i], 0.0)


@kernel
def _of_intervals(
    diagonal: Floats,
    y: Floats,
    weights: Floats,
    sizes: Floats,
    below: float,
    above: float,
    check: Check,
) -> None:
    """A row is held only by a multiplier that is clear of both slopes."""
    for i in range(len(y)):
        margin = check.near * min(sizes[i], weights[i] * above)
        is_held = below * weights[i] + margin < y[i] < above * weights[i] - margin
        diagonal[i] = RIGID if is_held else 0.0


@kernel
def _remove_noise(
    u: Floats,
    clean: Floats,
    s: Floats,
    y: Floats,
    prox: Floats,
    sizes: Floats,
    dual_sizes: Floats,
    starts: Indices,
    check: Check,
) -> None:
    """The Hessians tell their cases apart by exact zeros."""
    for g in range(len(sizes)):
        has_point = peak(group(s, starts, g), True) > check.near * sizes[g]
        has_force = peak(group(y, starts, g), True) > check.near * dual_sizes[g]
        for i in range(starts[g], starts[g + 1]):
            u[i] = s[i] if has_point and prox[i] != 0.0 else 0.0
            clean[i] = y[i] if has_force else 0.0


@kernel
def _shrink(out: Floats, v: Floats, steps: Floats) -> None:
    """The prox of `abs`."""
    for i in range(len(out)):
        out[i] = v[i] - min(max(v[i], -steps[i]), steps[i])


@kernel
def _find_moves(
    moves: _Moves, rows: Rows, solution: Floats, pushes: Pushes, change: Numbers, check: Check
) -> None:
    lengths = moves.lengths
    for i in range(len(rows.s)):
        moves.s[i] = pushes.s[i]
        moves.y[i] = pushes.y[i] + (solution[len(rows.x) + i] if i < rows.products else 0.0)
    for k in range(len(rows.at.A)):
        moves.s[rows.entry_rows[k]] += rows.at.A[k] * solution[rows.entry_columns[k]]
    for g in range(len(lengths)):
        weight = rows.at.weights[g]
        lengths[g] = abs(change.weights[g]) / weight if weight > 0.0 else 0.0
        lengths[g] = max(lengths[g], abs(change.data[g]) / rows.sizes[g])
    for i in range(len(rows.s)):
        g = rows.groups[i]
        if rows.dual_sizes[g] < RIGID or abs(rows.s[i]) <= check.near * rows.sizes[g]:
            lengths[g] = max(lengths[g], abs(moves.s[i]) / rows.sizes[g])
        lengths[g] = max(lengths[g], abs(moves.y[i]) / rows.dual_sizes[g])
    least = _STILL * min(peak(lengths, True), 1.0 / _STILL) + 1e-100
    for g in range(len(lengths)):
        lengths[g] = check.near / max(lengths[g], least)
    check.has_kink = False


@kernel
def _nudge(prox: _Prox, rows: Rows, moves: _Moves, change: Numbers, sign: float) -> None:
    for i in range(len(rows.s)):
        g = rows.groups[i]
        h = sign * moves.lengths[g] if sign else 0.0
        s, y = rows.s[i] + h * moves.s[i], rows.y[i] + h * moves.y[i]
        prox.v[i] = s + y * (rows.sizes[g] / rows.dual_sizes[g])
    for g in range(len(prox.steps)):
        h = sign * moves.lengths[g] if sign else 0.0
        weight = max(rows.at.weights[g] + h * change.weights[g], 0.0)
        prox.steps[g] = weight * (rows.sizes[g] / rows.dual_sizes[g])
        prox.data[g] = rows.at.data[g] + (h * change.data[g] if sign else 0.0)


@kernel
def _compare(
    check: Check,
    prox: _Prox,
    resting: Floats,
    moves: _Moves,
    rows: Rows,
    sign: float,
    first: int,
    last: int,
) -> None:
    for i in range(first, last):
        g = rows.groups[i]
        miss = prox.u[i] - resting[i] - sign * moves.lengths[g] * moves.s[i]
        is_below_zero = rows.at.weights[g] == 0.0 and prox.steps[g] == 0.0  # no weight goes there
        check.has_kink |= not (is_below_zero or abs(miss) <= _BENT * check.near * rows.sizes[g])
