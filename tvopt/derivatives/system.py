"""The linear system of the first-order conditions, which is sparse, symmetric and may be singular.

Its unknowns are dx, each row's W·ds, the ds of the rows in groups, and one for each direction of W.
So it has no entries but those of A and of the directions, and damping makes it quasi-definite. A
direction's unknown is a force, but on a ray it is a free move, so that no stiffnesses must cancel.
Iterative refinement removes the damping, or else stalls, and shows that there is no solution.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from tvopt import functions as fn
from tvopt.derivatives.conditions import Conditions, Rows
from tvopt.derivatives.pieces import RIGID, Pieces
from tvopt.engine.program import Instruction, Program
from tvopt.functions.arithmetic import fill, peak, scale
from tvopt.jit.kernel import Floats, Indices, indices, kernel
from tvopt.jit.record import Record
from tvopt.linalg import ldl, triangular
from tvopt.packing import Array

# What a solve has found: a solution; none for the unknowns' equations, or for the rows'; nothing.
SOLVED, UNBALANCED, CONTRADICTED, UNSETTLED = range(4)
_NEARLY_SOLVED = 4  # what is left may be noise in the right-hand side

_DAMPING = 1e-7  # without pivoting, the factors' own error is rounding over this
_PIVOTED_DAMPING = 1e-13  # any less, and its residual would pass for rounding
_YIELDING = 1e5  # times more damping, with which the other rows take a contradiction off equalities
_DENSE = 1e-10  # the weight of a dense row, in the choice of pivots
_ROUNDS = 20  # of refinement
_SLOW = 0.7  # of the last round's change: refinement that settles more slowly is given up
_ROUNDING = 4e-15  # of a residual, beside its terms
_ROUGHLY, _CONSISTENT = 1e-11, 1e-9  # of a residual, beside the right-hand side
_STIFFEST = 1e3  # of an unknown's curvature, after scaling
_EQUILIBRATIONS = 2  # by Ruiz's method, after the solver's units


class _State(Record):
    live: int  # entries that are not zero, which come first
    rounds: int
    outcome: int
    change: float  # of the residual, in the last round
    tolerance: float
    bends_equality: bool  # whether an equality has a share of a contradiction


class _Matrix(NamedTuple):
    """Entry k is at (left[k], right[k]) and at its mirror image. A scale of 0 drops an unknown."""

    left: Indices
    right: Indices
    values: Floats
    diagonal: Floats
    signs: Floats  # of the damping
    scales: Floats
    equalities: Indices
    state: _State


class _Refinement(NamedTuple):
    """In scaled units."""

    side: Floats
    point: Floats
    residual: Floats
    step: Floats
    terms: Floats


class System:
    """`instructions` factor it. `solve` then takes `side` to `solution`.

    Attributes:
        lifted: The places of the ds of the rows in groups.
    """

    def __init__(self, conditions: Conditions, pieces: Pieces) -> None:
        rows, size = conditions.rows, conditions.size
        self.lifted = lifted = size + rows.products + np.arange(len(pieces.grouped))
        top = size + rows.products + len(lifted)
        order = top + len(pieces.weights)
        plain = rows.entry_rows.searchsorted(rows.products)
        members = lifted[pieces.grouped.searchsorted(pieces.members)]
        members = np.where(pieces.is_ray[pieces.owners], size + pieces.members, members)
        columns, tops = rows.entry_columns.astype(int), size + rows.entry_rows.astype(int)
        left = np.r_[columns[:plain], columns[plain::2], lifted, members]
        right = np.r_[tops[:plain], columns[plain + 1 :: 2], size + pieces.grouped]
        right = np.r_[right, top + pieces.owners]

        self.side, self.solution = np.zeros((2, order))
        self._state = _State()
        entries = indices(left).copy(), indices(right).copy(), np.zeros(len(left))
        equal = [part.rows for part in conditions.parts if part.term.function == fn.ZERO]
        equalities = indices(size + np.r_[np.zeros(0), *equal])
        self._matrix = K = _Matrix._make([*entries, *np.zeros((3, order)), equalities, self._state])
        self._refinement = at = _Refinement(*np.zeros((5, order)))
        pattern = ldl.Elimination(left, right, order)
        stored, factors = np.zeros((2, pattern.count + order))
        everything, work = np.arange(order), np.zeros(order)
        places = indices(pattern.places(np.r_[left, everything], np.r_[right, everything]))
        W = pieces.diagonal, indices(pieces.grouped), pieces.weights, pieces.directions
        rays = indices(pieces.is_ray)
        ends, L = (indices(left), indices(right)), (pattern.starts, pattern.rows)
        self.instructions = [
            Instruction(_assemble, K, rows, plain, *W, rays),
            Instruction(_equilibrate, K, *ends, *conditions.units, work),
            Instruction(_store, stored, K, *ends, places),
            Instruction(_skip_if_same, np.zeros(len(stored)), stored),
            Instruction(ldl.factor, factors, stored, *L, *pattern.by_rows(), work),
        ]
        both = 2 * (pattern.position, *L, factors)
        inverse = factors[pattern.count :]
        substitute = Instruction(triangular.solve, at.step, at.residual, work, inverse, *both)
        begin = Instruction(_begin, at, self.side, K)
        step = Instruction(_take_step, self.solution, at, K)
        self._quick = Program([begin, substitute, step])
        self._careful = Program([begin, Instruction(self._substitute_pivoted), step])
        self.forget_factors()

    def forget_factors(self) -> None:
        self._pivoted: Any = None
        self.favours_equalities = False

    def solve(self, is_trial: bool = False) -> int:
        """Where there is no solution it fits one by least squares, in which equalities come first.

        A trial is less precise, and leaves the fit out.
        """
        state, at, K = self._state, self._refinement, self._matrix
        state.tolerance = _ROUGHLY if is_trial else 0.0
        refine = self._quick if self._pivoted is None else self._careful
        refine.run()
        if (outcome := state.outcome) == SOLVED:
            return SOLVED
        is_bent = state.bends_equality and not self.favours_equalities
        is_unclear = outcome == UNSETTLED or (outcome == _NEARLY_SOLVED and not is_trial)
        if is_bent or (is_unclear and self._pivoted is None):
            self.favours_equalities = is_bent
            self._pivoted = self._factor_with_pivoting()
            return System.solve(self, is_trial)
        if not is_trial and outcome != UNSETTLED:
            # The point has drifted along the null space. Each pass leaves less to drive it.
            for _ in range(2 if self._pivoted is None else 6):
                self.side -= at.residual / np.where(K.scales, K.scales, np.inf)
                refine.run()
        return SOLVED if outcome == _NEARLY_SOLVED else outcome

    def _factor_with_pivoting(self) -> Callable[[Array], Array]:
        K, live = self._matrix, self._state.live
        order, ends = len(K.signs), (K.left[:live], K.right[:live])
        yields = (K.signs < 0) & self.favours_equalities
        yields[K.equalities] = False
        diagonal = K.diagonal + _PIVOTED_DAMPING * K.signs * np.where(yields, _YIELDING, 1.0)
        i, j = (np.concatenate([*each, np.arange(order)]) for each in (ends, ends[::-1]))
        # A dense row that became a pivot early would fill in the factors, so it is made small.
        weights = np.where(np.bincount(i) > 10 * math.sqrt(order), _DENSE, 1.0)
        values = np.concatenate([K.values[:live], K.values[:live], diagonal]) * weights[i]
        factors = splu(sp.csc_array((values, (i, j)), (order, order)), relax=1, panel_size=1)
        return lambda side: factors.solve(weights * side)

    def _substitute_pivoted(self) -> None:
        self._refinement.step[:] = self._pivoted(self._refinement.residual)


@kernel
def _assemble(
    K: _Matrix,
    rows: Rows,
    plain: int,
    stiffness: Floats,
    grouped: Indices,
    weights: Floats,
    directions: Floats,
    is_ray: Indices,
) -> None:
    size, A, k = len(rows.x), rows.at.A, plain
    fill(K.diagonal, 0.0)
    fill(K.signs, 1.0)
    scale(K.values, A[:plain], 1.0)
    for entry in range(plain, len(A), 2):
        weight = rows.at.weights[rows.groups[rows.entry_rows[entry]]]
        K.values[k] = weight * A[entry] * A[entry + 1]
        k += 1
    for i in range(rows.products):
        K.diagonal[size + i], K.signs[size + i] = -1.0 / max(stiffness[i], 0.1 / RIGID), -1.0
    top = size + rows.products
    for n in range(len(grouped)):
        K.diagonal[size + grouped[n]], K.diagonal[top + n] = 0.0, stiffness[grouped[n]]
        K.values[k + n] = -1.0
    scale(K.values[k + len(grouped) :], directions, 1.0)
    for n in range(len(weights)):
        place = top + len(grouped) + n
        if is_ray[n]:
            K.diagonal[place] = 0.0 if weights[n] else RIGID
        else:
            K.diagonal[place], K.signs[place] = -1.0 / max(weights[n], 0.1 / RIGID), -1.0


@kernel
def _equilibrate(
    K: _Matrix, left: Indices, right: Indices, units: Floats, gradients: Floats, peaks: Floats
) -> None:
    """Each unknown takes its scale from the entries that join it to those that have theirs."""
    scales, size = K.scales, len(units)
    fill(scales, 0.0)
    fill(peaks, 0.0)
    for k in range(len(left)):  # a unit may be too large for the curvature of its unknown
        compliance = -K.diagonal[right[k]]
        if left[k] < size and compliance > 2 / RIGID:
            peaks[left[k]] += K.values[k] ** 2 / compliance
    for j in range(size):
        scales[j] = 1.0 / math.sqrt(max(gradients[j] / units[j], peaks[j] / _STIFFEST))
    for _ in range(3):  # the rows, their groups' ds, and the directions
        fill(peaks, 0.0)
        for k in range(len(left)):
            i, j, value = left[k], right[k], abs(K.values[k])
            peaks[i], peaks[j] = max(peaks[i], value * scales[j]), max(peaks[j], value * scales[i])
        is_done = True
        for i in range(size, len(scales)):
            if scales[i] == 0.0 and abs(K.diagonal[i]) < RIGID / 2:
                is_done &= peaks[i] > 0.0
                scales[i] = 1.0 / max(peaks[i], math.sqrt(abs(K.diagonal[i]))) if peaks[i] else 0.0
        if is_done:
            break
    for i in range(size, len(scales)):
        if scales[i] == 0.0 and abs(K.diagonal[i]) < RIGID / 2:
            scales[i] = 1.0
    for _ in range(_EQUILIBRATIONS):
        for i in range(len(scales)):
            is_soft = 2 / RIGID < abs(K.diagonal[i]) < RIGID / 2
            peaks[i] = abs(K.diagonal[i]) * scales[i] ** 2 if is_soft else 0.0
        for k in range(len(left)):
            i, j = left[k], right[k]
            value = abs(K.values[k]) * scales[i] * scales[j]
            peaks[i], peaks[j] = max(peaks[i], value), max(peaks[j], value)
        for i in range(len(scales)):
            scales[i] /= math.sqrt(peaks[i]) if peaks[i] else 1.0


@kernel
def _store(stored: Floats, K: _Matrix, left: Indices, right: Indices, places: Indices) -> None:
    """Scales the matrix, and lays it out for the factorization."""
    fill(stored, 0.0)
    live = 0
    for k in range(len(left)):
        i, j = left[k], right[k]
        value = K.values[k] * K.scales[i] * K.scales[j]
        if value != 0.0:
            stored[places[k]] += 2.0 * value if i == j else value
            K.left[live], K.right[live], K.values[live] = i, j, value
            live += 1
    K.state.live = live
    for i in range(len(K.scales)):
        K.diagonal[i] = K.diagonal[i] * K.scales[i] ** 2 if K.scales[i] else K.signs[i]
        damped = K.diagonal[i] + _DAMPING * K.signs[i]
        stored[places[len(left) + i]] += damped if K.scales[i] else ldl.ABSENT


@kernel
def _skip_if_same(former: Floats, stored: Floats) -> int:
    """A quadratic program keeps its factors for as long as it keeps its active set."""
    is_same = True
    for k in range(len(stored)):
        is_same &= former[k] == stored[k]
        former[k] = stored[k]
    return int(is_same)


@kernel
def _begin(at: _Refinement, side: Floats, K: _Matrix) -> None:
    K.state.rounds, K.state.outcome, K.state.bends_equality = 0, UNSETTLED, False
    for i in range(len(side)):
        at.side[i] = at.residual[i] = side[i] * K.scales[i]
        at.point[i] = 0.0


@kernel
def _take_step(solution: Floats, at: _Refinement, K: _Matrix) -> int:
    """Jumps back for another step until the residual vanishes or stands still."""
    z, fresh, terms, state = at.point, at.step, at.terms, K.state
    for i in range(len(z)):
        z[i] += at.step[i]
        solution[i] = z[i] * K.scales[i]
        fresh[i], terms[i] = at.side[i] - K.diagonal[i] * z[i], abs(at.side[i]) + abs(z[i])
    for k in range(state.live):
        i, j = K.left[k], K.right[k]
        down, up = K.values[k] * z[j], K.values[k] * z[i]
        fresh[i] -= down
        fresh[j] -= up
        terms[i] += abs(down)
        terms[j] += abs(up)
    change = of_unknowns = of_rows = 0.0
    for i in range(len(z)):
        change = max(change, abs(fresh[i] - at.residual[i]))
        at.residual[i] = fresh[i]
        of_unknowns = max(of_unknowns, abs(fresh[i]) * (K.signs[i] > 0.0))
        of_rows = max(of_rows, abs(fresh[i]) * (K.signs[i] < 0.0))
    state.rounds += 1
    residual, size = max(of_unknowns, of_rows), peak(at.side, True)
    rounding = _ROUNDING * peak(terms, True)
    if not rounding < math.inf:
        return 0
    if residual <= max(state.tolerance * size, rounding * (state.rounds > 1)):
        state.outcome = SOLVED
    elif change <= rounding and residual <= _CONSISTENT * size:
        state.outcome = _NEARLY_SOLVED
    elif change <= rounding:
        state.outcome = UNBALANCED if of_unknowns > of_rows else CONTRADICTED
        for i in K.equalities:
            state.bends_equality |= abs(fresh[i]) > max(rounding, residual / _YIELDING)
    is_hopeless = state.rounds >= _ROUNDS or (state.rounds > 2 and change > _SLOW * state.change)
    state.change = change
    return -2 if state.outcome == UNSETTLED and not is_hopeless else 0
