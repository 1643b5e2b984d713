"""Follows the solutions of Mv + w = r + t·d, with (v, w) on their stairs, from t = 1 to t = 0.

M is monotone, and d is such that the first basis solves t = 1. The basic members are α + tβ. When
one reaches the end of its range, its pair goes round that corner:

- If its partner can push it back, the two change places. That is a principal pivot.
- If not, as in a linear program, the partner moves at the same t until some member blocks it. Then
  both pairs turn. If nothing blocks it, there is no solution.

This is the method of Lemke (1965), "Bimatrix equilibrium points and mathematical programming", from
any basis. On a linear program it is the parametric self-dual simplex method.
"""

import math
from typing import NamedTuple

import numpy as np

from tvopt.jit.inlining import inlined, signed
from tvopt.jit.kernel import Floats, Indices, indices, kernel, routine
from tvopt.jit.record import Record
from tvopt.solver import settings
from tvopt.solver.homotopy import elimination, inverse
from tvopt.solver.homotopy.elimination import NONE, Remainder, Sparse
from tvopt.solver.homotopy.inverse import Inverse
from tvopt.solver.homotopy.stairs import Stairs, is_stuck, next_segment, put, span, stick
from tvopt.solver.progress import NOTHING, RAY, VERTEX, Meter, count_iteration, is_late


class State(Record):
    t: float
    waiting: int  # pairs that may be out of range at t = 0
    revision: int  # that the factors match; 0 if there are none
    is_mended: bool  # whether the last factorization changed the basis
    most_work: float
    pivot_work: float  # lately


class Path(NamedTuple):
    state: State
    M: Sparse
    stairs: Stairs
    B: Inverse
    rest: Remainder
    r: Floats
    alpha: Floats
    beta: Floats
    residual: Floats
    margins: Floats  # unequal, so that no two members reach their corners at once
    waiting: Indices
    is_waiting: Indices

    @classmethod
    def empty(cls, M: Sparse, most_work: float) -> "Path":
        size = len(M.starts) - 1
        room = settings.FILL * (len(M.rows) + size)
        margins = settings.WIDENING * np.random.default_rng(0).uniform(1, 2, size)
        numbers = (np.zeros(size) for _ in range(4))
        lists = indices(np.zeros(size)), indices(np.zeros(size))
        parts = Stairs.empty(size), Inverse.empty(size, room), Remainder.empty(size, room)
        return cls._make(
            [State(most_work=most_work, pivot_work=size), M, *parts, *numbers, margins, *lists]
        )


@kernel
def follow(path: Path, meter: Meter) -> bool:
    """From a guess of the segments and of α. A ray is left in α and the fixed members."""
    state, progress = path.state, meter.progress
    path.B.lu.ledger.work = 0.0
    for _ in range(settings.ROUNDS):
        is_kept = state.revision == progress.revision and not inverse.is_worn(path.B)
        if not (is_kept or _factor(path, meter)):
            return False
        if not _set_out(path):
            progress.finding = VERTEX
            return True
        progress.finding = _walk(path, meter)
        if progress.finding != VERTEX or progress.is_late:
            return progress.finding != NOTHING
        progress.finding = NOTHING
    return False


@routine
def _factor(path: Path, meter: Meter) -> bool:
    """Pairs whose columns depend on the others get stuck. By symmetry, the rest is regular."""
    lu, tally, stairs, state = path.B.lu, path.B.tally, path.stairs, path.state
    state.revision, state.is_mended = 0, False
    for _ in range(settings.ROUNDS):
        before = lu.ledger.work
        meter.progress.factorizations += 1
        if not elimination.factor(lu, path.rest, path.M, stairs.is_v_basic, state.most_work):
            return False
        tally.exchanges, tally.exchange_work, tally.factor_work = 0, 0.0, lu.ledger.work - before
        is_whole = 2 * (len(path.r) - lu.ledger.rank) * state.pivot_work <= tally.factor_work
        is_whole |= lu.ledger.rank == len(path.r)
        for column in range(len(path.r)):
            if lu.places[column] == NONE and stairs.is_v_basic[column]:
                is_whole = is_whole and inverse.has_room(path.B)
                k = _most_dependent(path, column) if is_whole else column
                former, state.is_mended = stairs.fixed[k], True
                if is_stuck(stairs, k):
                    put(stairs, k, stairs.segments[k])
                else:
                    stick(stairs, k, path.alpha[k])
                path.alpha[k] = former
                is_whole = is_whole and inverse.admit(path.B, k)
        if is_whole:
            state.revision = meter.progress.revision
            return True
    return False


@routine
def _most_dependent(path: Path, k: int) -> int:
    """Column k takes the place of one that has a far greater share in their dependence."""
    B, lu = path.B, path.B.lu
    _solve_for(path, k, path.stairs.is_v_basic[k] != 0, k)
    entry, largest = -1, 1.0 / settings.STABLE_SHARE
    for p in range(B.tally.nonzeros):
        j = lu.holders[B.rows[p]]
        if abs(B.values[p]) > largest and j != NONE and path.stairs.is_v_basic[j]:
            entry, largest = p, abs(B.values[p])
    if entry < 0:
        return k
    step = B.rows[entry]
    other = signed(lu.holders[step])
    lu.holders[step], lu.places[k], lu.places[other] = k, step, NONE
    inverse.exchange(B, entry)
    return other


@routine
def _refine(path: Path) -> None:
    """One step of iterative refinement on α."""
    M, B, stairs, residual = path.M, path.B, path.stairs, path.residual
    for k in range(len(residual)):
        residual[k] = path.r[k] - (stairs.fixed[k] if stairs.is_v_basic[k] else path.alpha[k])
    for k in range(len(residual)):
        v = path.alpha[k] if stairs.is_v_basic[k] else stairs.fixed[k]
        if v:
            for p in range(M.starts[k], M.starts[k + 1]):
                residual[M.rows[p]] -= M.values[p] * v
    for k in range(len(residual)):
        if residual[k]:
            inverse.add(B, k, residual[k])
    inverse.solve(B, 0.0)
    for p in range(B.tally.nonzeros):
        path.alpha[B.lu.holders[B.rows[p]]] += B.values[p]


@routine
def _set_out(path: Path) -> bool:
    """Solves for α, and chooses the values at t = 1. False if α is within its range."""
    stairs, alpha, beta = path.stairs, path.alpha, path.beta
    for k in range(len(alpha)):
        beta[k] = alpha[k]
    _refine(path)
    path.state.t, path.state.waiting = 1.0, 0
    for k in range(len(alpha)):
        lower, upper = stairs.lower[k], stairs.upper[k]
        margin = min(path.margins[k], 0.5 * (upper - lower))
        beta[k] = min(max(beta[k], lower + margin), upper - margin) - alpha[k]
        path.is_waiting[k] = False
        _watch(path, k)
    return path.state.waiting > 0


@inlined
def _excess(path: Path, k: int) -> float:
    """Of α over its range, with its sign. Rounding is none."""
    alpha = path.alpha[k]
    excess = alpha - min(max(alpha, path.stairs.lower[k]), path.stairs.upper[k])
    return excess if abs(excess) > settings.OUT_OF_RANGE * (1.0 + abs(alpha)) else 0.0


@inlined
def _watch(path: Path, k: int) -> None:
    if _excess(path, k) and not path.is_waiting[k]:
        path.waiting[path.state.waiting], path.is_waiting[k] = k, True
        path.state.waiting += 1


@routine
def _next_corner(path: Path) -> int:
    """Lowers t to where the next pair has to turn, and returns that pair or -1."""
    state, first, latest, count = path.state, -1, -1.0, 0
    for q in range(state.waiting):
        k = path.waiting[q]
        excess = _excess(path, k)
        path.is_waiting[k], path.waiting[count] = excess != 0.0, k
        if excess:
            count += 1
            t = -excess / path.beta[k] if excess * path.beta[k] < 0.0 else math.inf
            if t > latest:
                first, latest = signed(k), t
    path.B.lu.ledger.work += 2 * state.waiting
    state.waiting, state.t = count, min(state.t, latest)
    return first


@routine
def _walk(path: Path, meter: Meter) -> int:
    """Returns the finding. At the deadline, that is the point that has been reached."""
    state, B = path.state, path.B
    while True:
        k = _next_corner(path)
        if k < 0:
            break
        if is_late(meter):
            for j in range(len(path.alpha)):
                path.alpha[j] += state.t * path.beta[j]
            break
        if B.lu.ledger.work > state.most_work or not inverse.has_room(B):
            return NOTHING
        count_iteration(meter, state.t, state.waiting)
        before = B.lu.ledger.work
        finding = _turn(path, k)
        state.pivot_work += settings.FADING * (B.lu.ledger.work - before - state.pivot_work)
        if finding != VERTEX:
            return finding
        if inverse.is_worn(B):
            if not _factor(path, meter):
                return NOTHING
            if state.is_mended:
                break  # the path starts anew
    return VERTEX


@routine
def _turn(path: Path, k: int) -> int:
    """Takes the pair round its corner. Returns VERTEX, unless that ends the path."""
    stairs, B = path.stairs, path.B
    direction = math.copysign(1.0, _excess(path, k))
    corner = stairs.upper[k] if direction > 0.0 else stairs.lower[k]
    segment = next_segment(stairs, k, direction)
    own = _solve_for(path, k, not stairs.is_v_basic[k], k)
    if own >= 0 and B.values[own] > settings.LEAST_PIVOT:
        _exchange(path, own, corner, stairs.fixed[k])
        put(stairs, k, segment)
        _watch(path, k)
        return VERTEX

    lower, upper = span(stairs, k, segment)
    length = (upper if direction > 0.0 else lower) - stairs.fixed[k]
    entry = _blocking(path, own, direction, abs(length))
    if entry < 0 and math.isinf(length):
        _leave_ray(path, k, direction)
        return RAY
    if entry < 0:
        _move(path, length, 0.0)
        put(stairs, k, segment + direction)
        _watch(path, k)
        return VERTEX

    other = signed(B.lu.holders[B.rows[entry]])
    other_direction = -direction * math.copysign(1.0, B.values[entry])
    other_corner = stairs.upper[other] if other_direction > 0.0 else stairs.lower[other]
    _exchange(path, entry, other_corner, stairs.fixed[k])
    own = _solve_for(path, other, not stairs.is_v_basic[other], k)
    if own < 0:
        path.state.revision = 0
        return NOTHING
    _exchange(path, own, corner, stairs.fixed[other])
    _swap_places(path, k, other)
    put(stairs, k, segment)
    put(stairs, other, next_segment(stairs, other, other_direction))
    _watch(path, k)
    _watch(path, other)
    return VERTEX


@routine
def _solve_for(path: Path, k: int, is_v: bool, watched: int) -> int:
    """How the basic members fall as v or w of pair k rises. Returns the `watched` one's entry."""
    M, B = path.M, path.B
    if not is_v:
        inverse.add(B, k, 1.0)
    else:
        for p in range(M.starts[k], M.starts[k + 1]):
            inverse.add(B, M.rows[p], M.values[p])
    inverse.solve(B, settings.CANCELLED)
    for p in range(B.tally.nonzeros):
        if B.rows[p] == B.lu.places[watched]:
            return p
    return -1


@routine
def _blocking(path: Path, own: int, direction: float, longest: float) -> int:
    """The ratio test of Harris: of the entries that block about first, the largest; or -1."""
    B, stairs, t = path.B, path.stairs, path.state.t
    rooms, limit = path.residual, longest
    for p in range(B.tally.nonzeros):
        k, rate = B.lu.holders[B.rows[p]], -direction * B.values[p]
        value = path.alpha[k] + t * path.beta[k]
        room = stairs.upper[k] - value if rate > 0.0 else value - stairs.lower[k]
        rooms[p] = max(room, 0.0) if p != own and abs(rate) > settings.LEAST_PIVOT else math.inf
        limit = min(limit, (rooms[p] + settings.OUT_OF_RANGE) / abs(rate))
    entry, largest = -1, 0.0
    if limit < longest:
        for p in range(B.tally.nonzeros):
            rate = abs(B.values[p])
            if rooms[p] <= limit * rate and rate > largest:
                entry, largest = p, rate
    return entry


@routine
def _move(path: Path, alpha: float, beta: float) -> None:
    """The basic members follow, as the partner rises by α + tβ."""
    B = path.B
    for p in range(B.tally.nonzeros):
        k = B.lu.holders[B.rows[p]]
        path.alpha[k] -= alpha * B.values[p]
        path.beta[k] -= beta * B.values[p]
        _watch(path, k)


@routine
def _exchange(path: Path, entry: int, corner: float, start: float) -> None:
    """That entry's member stays at `corner`. Its place goes to the partner, which was `start`."""
    B = path.B
    k = B.lu.holders[B.rows[entry]]
    alpha, beta = (path.alpha[k] - corner) / B.values[entry], path.beta[k] / B.values[entry]
    _move(path, alpha, beta)
    path.alpha[k], path.beta[k] = start + alpha, beta
    inverse.exchange(B, entry)


@routine
def _swap_places(path: Path, j: int, k: int) -> None:
    places, holders = path.B.lu.places, path.B.lu.holders
    path.alpha[j], path.alpha[k] = path.alpha[k], path.alpha[j]
    path.beta[j], path.beta[k] = path.beta[k], path.beta[j]
    places[j], places[k] = places[k], places[j]
    holders[places[j]], holders[places[k]] = j, k


@routine
def _leave_ray(path: Path, k: int, direction: float) -> None:
    for j in range(len(path.alpha)):
        path.alpha[j] = path.beta[j] = path.stairs.fixed[j] = 0.0
    path.stairs.fixed[k] = direction
    _move(path, direction, 0.0)
