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
from tvopt.functions.arithmetic import peak, scale
from tvopt.functions.views import group
from tvopt.jit.kernel import Floats, Indices, indices, kernel, routine
from tvopt.jit.record import Record
from tvopt.model.indexing import expand_ranges
from tvopt.model.terms import Term
from tvopt.oracles.smooth import is_quadratic
from tvopt.packing import Array
from tvopt.solver import hessians

RIGID = 1e100  # stands for an infinite stiffness
NEAR = 1e-8  # beside its terms, how near to a kink a row is taken to be on it
LARGEST_ORDER = 20  # of a matrix whose W is written out, with order⁴/4 entries
_STILL = 1e-5  # of the largest move: a row that moves less is not nudged the whole way
_BENT = 1e-3  # of the nudge: a prox that misses by more is not on the piece

# The slopes of the functions that are linear on either side of zero, for a weight of 1.
_SLOPES = {fn.NONPOS: (0.0, math.inf), fn.ABS: (-1.0, 1.0), fn.HINGE: (0.0, 1.0)}
# These are flat along s, which is the first of their directions.
_HOMOGENEOUS = fn.NORM2, fn.SOC, fn.NORM_CONE, fn.EXP_CONE, fn.POWER_CONE


class Check(Record):
    """A group that leaves its piece is *switched* to the one that it enters."""

    near: float
    attempt: int  # counts from 1
    has_switched: bool  # in this attempt
    has_kink: bool  # whether a group has left its second piece too


class Pair(NamedTuple):
    """The s and y that W is taken at. The Hessians tell their cases apart by exact zeros."""

    s: Floats
    y: Floats
    attempts: Floats  # in which each group was switched, or 0
    misses: Floats  # by how much it left its piece then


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
    """`locating` finds the pieces. `linearizing` finds their slopes, and W.

    W is a `diagonal` plus weighted `directions`, but on the `large_matrices`.

    Attributes:
        grouped: The rows of the groups whose W is not diagonal.
        owners, members: The direction and the row of each entry of `directions`.
        is_ray: Marks the directions whose weight just cancels the diagonal.
    """

    def __init__(self, conditions: Conditions) -> None:
        self._rows = rows = conditions.rows
        height, count = conditions.height, conditions.count
        self.check = Check(near=NEAR)
        self._bent = [
            part
            for part in conditions.parts
            if not is_quadratic(part.term) and part.term.function != fn.ZERO
        ]
        self.large_matrices = [part for part in self._bent if has_large_matrix(part.term)]
        self._prox = _Prox(np.zeros(height), np.zeros(count), np.zeros(count), np.zeros(height))
        self._moves = _Moves(np.zeros(height), np.zeros(height), np.zeros(count))
        self.pair = Pair(np.zeros(height), np.zeros(height), np.zeros(count), np.zeros(count))
        self._resting = np.zeros(height)  # the prox without a nudge

        firsts, sizes, self.is_ray = _directions(self._bent)
        self.owners, self.members = expand_ranges(firsts, sizes)
        whole = (np.arange(height)[part.rows] for part in self.large_matrices)
        self.grouped = np.unique(np.concatenate([self.members, *whole]))
        self.diagonal, self.weights = np.zeros(height), np.zeros(len(firsts))
        self.directions = np.zeros(len(self.members))
        self.locating = self._nudging(0.0, rows.at, self._resting)
        self.locating += map(self._locating, self._bent)
        self.linearizing: list[Instruction] = []
        for part in conditions.parts:
            own = slice(*firsts.searchsorted([part.rows.start, part.rows.stop]))
            self.linearizing += self._linearizing(part, own)

    def checking(self, solution: Array, pushes: Pushes, change: Numbers) -> list[Instruction]:
        """One attempt of `check`, given a change and the linear system's solution for it."""
        rows, moves, check = self._rows, self._moves, self.check
        found = [Instruction(_find_moves, moves, rows, solution, pushes, change, check)]
        for sign in (1.0, -1.0):
            found += self._nudging(sign, change, self._prox.u)
            for part in self._bent:
                operands = check, self.pair, self._prox, self._resting, moves, rows, sign
                found.append(Instruction(_compare, *operands, *_layout(part)))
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

    def _locating(self, part: Part) -> Instruction:
        function, given = part.term.function, (self.pair, self._rows, self.check, *_layout(part))
        if function in _SLOPES:
            return Instruction(_find_held_rows, *given, *_SLOPES[function])
        return Instruction(_remove_noise, *given, self._resting, function.elementwise)

    def _linearizing(self, part: Part, own: slice) -> list[Instruction]:
        term, rows, function = part.term, self._rows, part.term.function
        diagonal, s, y = self.diagonal[part.rows], rows.s[part.rows], rows.y[part.rows]
        u, force = self.pair.s[part.rows], self.pair.y[part.rows]
        weights, cap = rows.at.weights[part.groups], np.full(len(s), RIGID)
        tail = _tail(part, rows.at.data)
        found = []
        if function == fn.ZERO:
            diagonal[:] = RIGID
        elif function == fn.SQUARE:
            found.append(Instruction(_of_squares, diagonal, weights))
        elif function in _SLOPES:
            found.append(Instruction(_of_intervals, diagonal, u))
        elif function in hessians.OF_ENTRIES:
            action = hessians.OF_ENTRIES[function]
            found.append(Instruction(action, diagonal, u, cap, weights, *tail))
        elif function in hessians.OF_GROUPS and not has_large_matrix(term):
            entries = slice(*self.owners.searchsorted([own.start, own.stop]))
            outs = diagonal, self.directions[entries], self.weights[own]
            action = hessians.OF_GROUPS[function].kernel
            found.append(Instruction(action, *outs, u, force, cap, *tail))
            if any(each.has_slots for each in term.data):
                found.append(Instruction(_find_shifts, rows.shift[part.rows], u, part))
        if function == fn.HUBER and term.data[0].has_slots:
            found.append(Instruction(_find_forces, rows.force[part.rows], s, weights, *tail))
        if term.weight.has_slots and not is_quadratic(term):
            slope = rows.slope[part.rows]
            found.append(Instruction(_find_slopes, slope, s, y, weights, part, *tail))
        return found


def has_large_matrix(term: Term) -> bool:
    is_spectral = term.function in (fn.PSD, fn.NEG_LOG_DET)
    return is_spectral and math.isqrt(2 * term.sizes.max()) > LARGEST_ORDER


def _layout(part: Part) -> tuple[Array, int]:
    """Where its groups start among all rows, and the number of the first."""
    return indices(part.rows.start + part.term.starts), part.groups.start


def _tail(part: Part, data: Array) -> list[Any]:
    """The operands that end every kernel of the term's function."""
    term, function = part.term, part.term.function
    starts = [] if function.elementwise else [indices(term.starts)]
    work = function.work(term.sizes.max())
    return [*starts, *(data[part.groups] for _ in term.data), *work]


def _directions(parts: list[Part]) -> Array:
    """For each direction of W: the first row of its group, the group's size, and `is_ray`."""
    found = [np.zeros((3, 0), dtype=int)]
    for term, rows, _ in parts:
        if term.function in hessians.OF_GROUPS and not has_large_matrix(term):
            counts = hessians.OF_GROUPS[term.function].directions(term.sizes)
            groups, ranks = expand_ranges(np.zeros_like(counts), counts)
            is_ray = (ranks == 0) & (term.function in _HOMOGENEOUS)
            found.append(np.array([rows.start + term.starts[groups], term.sizes[groups], is_ray]))
    return np.hstack(found)


def _normalized(u: Array, squares: Array, term: Term, power: float) -> Array:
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
def _of_intervals(diagonal: Floats, s: Floats) -> None:
    for i in range(len(s)):
        diagonal[i] = RIGID if s[i] == 0.0 else 0.0


@kernel
def _find_held_rows(
    pair: Pair, rows: Rows, check: Check, starts: Indices, first: int, below: float, above: float
) -> None:
    """A row is held, and has s = 0, only by a multiplier that is clear of both slopes."""
    for k in range(len(starts) - 1):
        i, g = starts[k], first + k
        lower, upper = below * rows.at.weights[g], above * rows.at.weights[g]
        margin = check.near * min(rows.dual_sizes[g], upper)
        pair.s[i] = 0.0 if lower + margin < rows.y[i] < upper - margin else 1.0
        pair.attempts[g] = 0.0


@kernel
def _remove_noise(
    pair: Pair, rows: Rows, check: Check, starts: Indices, first: int, prox: Floats, is_smooth: int
) -> None:
    for k in range(len(starts) - 1):
        g = first + k
        has_point = is_smooth or peak(group(rows.s, starts, k), True) > check.near * rows.sizes[g]
        has_force = peak(group(rows.y, starts, k), True) > check.near * rows.dual_sizes[g]
        for i in range(starts[k], starts[k + 1]):
            pair.s[i] = rows.s[i] if has_point and prox[i] != 0.0 else 0.0
            pair.y[i] = rows.y[i] if has_force else 0.0
        pair.attempts[g] = 0.0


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
    check.attempt += 1
    check.has_switched = check.has_kink = False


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
    pair: Pair,
    prox: _Prox,
    resting: Floats,
    moves: _Moves,
    rows: Rows,
    sign: float,
    starts: Indices,
    first: int,
) -> None:
    for k in range(len(starts) - 1):
        g, miss = first + k, 0.0
        for i in range(starts[k], starts[k + 1]):
            miss += (prox.u[i] - resting[i] - sign * moves.lengths[g] * moves.s[i]) ** 2
        is_below_zero = rows.at.weights[g] == 0.0 and prox.steps[g] == 0.0  # no weight goes there
        if is_below_zero or miss <= (_BENT * check.near * rows.sizes[g]) ** 2:
            continue
        check.has_switched = True
        if 0.0 < pair.attempts[g] < check.attempt or math.isnan(miss):
            check.has_kink = True
        elif pair.attempts[g] == 0.0 or miss > pair.misses[g]:
            pair.attempts[g], pair.misses[g] = check.attempt, miss
            s, y = group(pair.s, starts, k), group(pair.y, starts, k)
            for i in range(len(s)):
                s[i] = prox.u[starts[k] + i]
                y[i] = (prox.v[starts[k] + i] - s[i]) * (rows.dual_sizes[g] / rows.sizes[g])
            _flatten(s, check.near * rows.sizes[g] / _BENT)
            _flatten(y, check.near * rows.dual_sizes[g] / _BENT)


@routine
def _flatten(vector: Floats, least: float) -> None:
    """One that only a nudge has moved from zero keeps just its direction."""
    if len(vector) > 1 and peak(vector, True) < least:
        scale(vector, vector, 1e-30)
