"""The linear system of the first-order conditions, which is sparse, symmetric and may be singular.

Its unknowns are dx, each row's W·ds, the ds of the rows in groups, and one for each direction of W.
So it has no entries but those of A and of the directions, and damping makes it quasi-definite.
Iterative refinement removes the damping, or else stalls, and shows that there is no solution.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from tvopt.derivatives.conditions import Conditions, Rows
from tvopt.derivatives.pieces import RIGID, Pieces
from tvopt.engine.program import Instruction, Program
from tvopt.functions.arithmetic import fill, peak, scale
from tvopt.jit.kernel import Floats, Indices, indices, kernel
from tvopt.jit.record import Record
from tvopt.linalg import ldl, triangular

# What the last solve found: a solution, none for the unknowns' equations or for the rows', nothing.
SOLVED, UNBALANCED, CONTRADICTED, UNSETTLED = range(4)

_DAMPING = 1e-7  # without pivoting, the factors' own error is rounding over this
_PIVOTED_DAMPING = 1e-11
_ROUNDS = 20  # of refinement
_ROUNDING = 4e-15  # of a residual, beside its terms
_CONSISTENT = 1e-9  # a residual beside the right-hand side
_EQUILIBRATIONS = 2  # by Ruiz's method, after the solver's units


class _State(Record):
    live: int  # entries that are not zero, which come first
    rounds: int
    outcome: int


class _Matrix(NamedTuple):
    """Entry k is at (left[k], right[k]) and at its mirror image. A scale of 0 drops an unknown."""

    left: Indices
    right: Indices
    values: Floats
    diagonal: Floats
    signs: Floats  # of the damping
    scales: Floats
    state: _State


class _Refinement(NamedTuple):
    """In scaled units."""

    side: Floats
    point: Floats
    residual: Floats
    step: Floats
    terms: Floats


class System:
    """`instructions` factor it. `solve` then takes `side` to `solution`."""

    def __init__(self, conditions: Conditions, pieces: Pieces) -> None:
        rows, size = conditions.rows, conditions.size
        lifted = size + rows.products + np.arange(len(pieces.grouped))
        top = size + rows.products + len(lifted)
        order = top + len(pieces.weights)
        plain = rows.entry_rows.searchsorted(rows.products)
        members = lifted[pieces.grouped.searchsorted(pieces.members)]
        columns, tops = rows.entry_columns.astype(int), size + rows.entry_rows.astype(int)
        left = np.r_[columns[:plain], columns[plain::2], lifted, members]
        right = np.r_[tops[:plain], columns[plain + 1 :: 2], size + pieces.grouped]
        right = np.r_[right, top + pieces.owners]

        self.side, self.solution = np.zeros((2, order))
        self._state = _State()
        entries = indices(left).copy(), indices(right).copy(), np.zeros(len(left))
        self._matrix = K = _Matrix(*entries, *np.zeros((3, order)), self._state)  # type: ignore[call-arg]
        self._refinement = at = _Refinement(*np.zeros((5, order)))
        pattern = ldl.Elimination(left, right, order)
        stored, factors = np.zeros((2, pattern.count + order))
        everything, work = np.arange(order), np.zeros(order)
        places = indices(pattern.places(np.r_[left, everything], np.r_[right, everything]))
        W = pieces.diagonal, indices(pieces.grouped), pieces.weights, pieces.directions
        ends, L = (indices(left), indices(right)), (pattern.starts, pattern.rows)
        self.instructions = [
            Instruction(_assemble, K, rows, plain, *W),
            Instruction(_equilibrate, K, *ends, *conditions.units, work),
            Instruction(_store, stored, K, *ends, places),
            Instruction(ldl.factor, factors, stored, *L, *pattern.by_rows(), work),
        ]
        both = 2 * (pattern.position, *L, factors)
        inverse = factors[pattern.count :]
        substitute = Instruction(triangular.solve, at.step, at.residual, work, inverse, *both)
        self._quick = self._refining(substitute, _DAMPING)
        self._careful = self._refining(Instruction(self._substitute_pivoted), _PIVOTED_DAMPING)
        self._pivoted: Any = None

    def forget_factors(self) -> None:
        self._pivoted = None

    def solve(self) -> int:
        """Where there is no solution, it solves for the part of `side` that has one."""
        refine = self._quick if self._pivoted is None else self._careful
        refine.run()
        if (outcome := self._state.outcome) == UNSETTLED and self._pivoted is None:
            self._pivoted = self._factor_with_pivoting()
            return self.solve()
        if outcome in (UNBALANCED, CONTRADICTED):
            # The point has drifted along the null space. Each pass leaves less to drive it.
            scales = self._matrix.scales
            for _ in range(2):
                self.side -= self._refinement.residual / np.where(scales, scales, np.inf)
                refine.run()
        return outcome

    def _refining(self, substitute: Instruction, damping: float) -> Program:
        at, K = self._refinement, self._matrix
        step = Instruction(_take_step, self.solution, at, K, damping)
        return Program([Instruction(_begin, at, self.side, K), substitute, step])

    def _factor_with_pivoting(self) -> Any:
        K, live = self._matrix, self._state.live
        half = sp.coo_array((K.values[:live], (K.left[:live], K.right[:live])), 2 * K.signs.shape)
        diagonal = sp.diags_array(K.diagonal + _PIVOTED_DAMPING * K.signs)
        return splu(sp.csc_array(half + half.T + diagonal))

    def _substitute_pivoted(self) -> None:
        self._refinement.step[:] = self._pivoted.solve(self._refinement.residual)


@kernel
def _assemble(
    K: _Matrix,
    rows: Rows,
    plain: int,
    stiffness: Floats,
    grouped: Indices,
    weights: Floats,
    directions: Floats,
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
        K.diagonal[place] = -1.0 / weights[n] if weights[n] else RIGID
        K.signs[place] = -1.0 if weights[n] > 0.0 else 1.0


@kernel
def _equilibrate(
    K: _Matrix, left: Indices, right: Indices, units: Floats, gradients: Floats, peaks: Floats
) -> None:
    """Each unknown takes its scale from the entries that join it to those that have theirs."""
    scales, size = K.scales, len(units)
    fill(scales, 0.0)
    for j in range(size):
        scales[j] = math.sqrt(units[j] / gradients[j])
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
def _begin(at: _Refinement, side: Floats, K: _Matrix) -> None:
    K.state.rounds, K.state.outcome = 0, UNSETTLED
    for i in range(len(side)):
        at.side[i] = at.residual[i] = side[i] * K.scales[i]
        at.point[i] = 0.0


@kernel
def _take_step(solution: Floats, at: _Refinement, K: _Matrix, damping: float) -> int:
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
    residual, rounding = max(of_unknowns, of_rows), _ROUNDING * peak(terms, True)
    if min(change, residual) <= rounding < math.inf:
        # A residual that has stalled drives the point by itself over the damping, each round.
        allowed = max(_CONSISTENT * peak(at.side, True), 1e-3 * damping * peak(z, True))
        has_failed = UNBALANCED if of_unknowns > allowed else CONTRADICTED
        state.outcome = SOLVED if residual <= allowed else has_failed
    return -2 if state.outcome == UNSETTLED and state.rounds < _ROUNDS else 0
