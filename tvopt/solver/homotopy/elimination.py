"""Sparse LU factors of a basis: each column is that of a matrix, or else that of the identity.

Pivots are chosen for little fill as by Markowitz (1957), "The elimination form of the inverse and
its application to linear programming", among the few shortest columns as by Zlatev (1980), "On
some pivotal strategies in Gaussian elimination by sparse technique".

A column is eliminated in place: its entries of U gather at its front, and those of L stay behind
its pivot. One that outgrows its room moves to the end of the pool.
"""

from typing import NamedTuple

import numpy as np

from tvopt.jit.inlining import inlined, signed
from tvopt.jit.kernel import Floats, Indices, indices, routine
from tvopt.jit.record import Record
from tvopt.solver import settings

NONE = 2**32 - 1


class Sparse(NamedTuple):
    """A square matrix, column by column."""

    starts: Indices
    rows: Indices
    values: Floats


class Ledger(Record):
    units: int  # the columns of the identity, which are the first steps
    steps: int
    rank: int  # the steps beyond it hold columns of the identity, in place of dependent ones
    used: int  # of the pool
    used_by_rows: int
    singletons: int  # rows that are waiting
    work: float  # entries that have been touched, since whoever reads it set it to 0


class Factors(NamedTuple):
    """The entries of a step's column lie in the pool: U from `first`, the pivot, L up to `last`.

    Their rows are numbered by the steps that eliminate them.
    """

    ledger: Ledger
    rows: Indices
    values: Floats
    first: Indices
    pivots: Indices
    last: Indices
    row_steps: Indices
    places: Indices  # the step of each column, or NONE if it depends on the others
    holders: Indices  # the column of each step

    @classmethod
    def empty(cls, size: int, room: int) -> "Factors":
        each = (indices(np.zeros(size)) for _ in range(6))
        return cls(Ledger(), indices(np.zeros(room)), np.zeros(room), *each)


class Remainder(NamedTuple):
    """What is still to be eliminated. A row's list may name columns that have gone."""

    start: Indices  # of each column, in the pool
    active: Indices
    stop: Indices
    end: Indices  # of its room
    row_start: Indices  # in `columns`
    row_stop: Indices
    row_end: Indices
    row_counts: Indices
    singletons: Indices
    where: Indices  # each row's entry in the column at hand
    after: Indices  # rings of the columns of equal length, whose heads follow the columns
    before: Indices
    columns: Indices

    @classmethod
    def empty(cls, size: int, room: int) -> "Remainder":
        return cls(*(indices(np.zeros(n)) for n in [size] * 10 + [2 * size + 1] * 2 + [room]))


@routine
def factor(lu: Factors, rest: Remainder, M: Sparse, is_chosen: Indices, most_work: float) -> bool:
    """False if room or work runs out."""
    ledger, size = lu.ledger, len(is_chosen)
    _load(lu, rest, M, is_chosen)
    for _ in range(size - ledger.units):
        column, entry = _choose(lu, rest)
        _unlink(rest, column)
        if entry < 0:
            for p in range(rest.active[column], rest.stop[column]):
                _leave_row(ledger, rest, lu.rows[p])
            rest.end[column] = NONE
        elif not _eliminate(lu, rest, column, entry) or ledger.work > most_work:
            return False
    ledger.rank = ledger.steps
    if ledger.used + 2 * size + 1 > len(lu.rows):
        return False
    for i in range(size):
        if lu.row_steps[i] == NONE:
            step, ledger.steps = ledger.steps, ledger.steps + 1
            lu.row_steps[i], lu.holders[step], lu.values[ledger.used] = step, NONE, 1.0
            lu.first[step], lu.pivots[step], lu.last[step] = (
                ledger.used,
                ledger.used,
                ledger.used + 1,
            )
    ledger.used += 1
    for step in range(ledger.units, ledger.rank):
        for p in range(lu.first[step], lu.last[step]):
            lu.rows[p] = lu.row_steps[lu.rows[p]]
    return True


@inlined
def _load(lu: Factors, rest: Remainder, M: Sparse, is_chosen: Indices) -> None:
    ledger, size = lu.ledger, len(is_chosen)
    step = used = listed = 0
    for k in range(size):
        rest.row_counts[k] = 0
        lu.row_steps[k] = lu.places[k] = NONE if is_chosen[k] else step
        lu.holders[step] = k
        step += is_chosen[k] == 0
    for head in range(size, 2 * size + 1):
        rest.after[head] = rest.before[head] = head
    for j in range(size):
        if not is_chosen[j]:
            continue
        rest.start[j] = active = used
        for p in range(M.starts[j], M.starts[j + 1]):
            i = M.rows[p]
            if M.values[p] == 0.0:
                continue
            lu.rows[used], lu.values[used] = i, M.values[p]
            rest.row_counts[i] += is_chosen[i]
            if not is_chosen[i]:
                _swap(lu, used, active)
                active += 1
            used += 1
        rest.active[j], rest.stop[j], rest.end[j] = active, used, used
        _link(rest, j)
    ledger.units, ledger.steps, ledger.used, ledger.singletons = step, step, used, 0
    for i in range(size):
        rest.row_start[i] = rest.row_stop[i] = listed
        listed += rest.row_counts[i]
        rest.row_end[i] = listed
        if rest.row_counts[i] == 1:
            rest.singletons[ledger.singletons] = i
            ledger.singletons += 1
    for j in range(size):
        if is_chosen[j]:
            for p in range(rest.active[j], rest.stop[j]):
                rest.columns[rest.row_stop[lu.rows[p]]] = j
                rest.row_stop[lu.rows[p]] += 1
    ledger.used_by_rows = listed
    ledger.work += 3 * (size + used)


@inlined
def _choose(lu: Factors, rest: Remainder) -> tuple[int, int]:
    """A column and the place of its pivot, which is -1 if nothing is left of the column."""
    ledger, size = lu.ledger, len(rest.start)
    while ledger.singletons and rest.after[size + 1] == size + 1:
        ledger.singletons -= 1
        i = rest.singletons[ledger.singletons]
        if lu.row_steps[i] != NONE or rest.row_counts[i] != 1:
            continue
        for q in range(rest.row_start[i], rest.row_stop[i]):
            j = signed(rest.columns[q])
            if rest.end[j] != NONE:
                p = _find(lu, rest, j, i)
                if abs(lu.values[p]) > settings.SINGULAR:
                    return j, p

    column, entry, least_fill, searched = -1, -1, np.inf, 0
    for length in range(size + 1):
        j = signed(rest.after[size + length])
        while j < size:
            top, largest = signed(rest.active[j]), 0.0
            for p in range(top, top + length):
                largest = max(largest, abs(lu.values[p]))
            if not settings.SINGULAR < largest < np.inf:
                return j, -1
            for p in range(top, top + length):
                share = abs(lu.values[p]) / largest
                fill = (length - 1.0) * (rest.row_counts[lu.rows[p]] - 1.0) + 1.0 - share
                if share >= settings.STABLE_SHARE and fill < least_fill:
                    column, entry, least_fill = j, p, fill
            searched += 1
            ledger.work += 2 * length
            if searched == settings.SEARCHED_COLUMNS or least_fill < (length - 1.0) ** 2 + 1.0:
                return column, entry
            j = signed(rest.after[j])
        if searched:
            break
    return column, entry


@inlined
def _eliminate(lu: Factors, rest: Remainder, column: int, entry: int) -> bool:
    ledger, step = lu.ledger, lu.ledger.steps
    pivot, last = signed(rest.active[column]), signed(rest.stop[column])
    _swap(lu, entry, pivot)
    row = lu.rows[pivot]
    lu.first[step], lu.pivots[step], lu.last[step] = rest.start[column], pivot, last
    lu.row_steps[row], lu.places[column], lu.holders[step] = step, step, column
    ledger.steps += 1
    ledger.work += 20
    rest.end[column] = NONE
    lu.values[pivot] = inverse = 1.0 / lu.values[pivot]
    for p in range(pivot + 1, last):
        lu.values[p] *= inverse

    for q in range(rest.row_start[row], rest.row_stop[row]):
        j = signed(rest.columns[q])
        if rest.end[j] == NONE:
            continue
        _unlink(rest, j)
        top = signed(rest.active[j])
        _swap(lu, _find(lu, rest, j, row), top)
        rest.active[j] = top + 1
        is_reached = last > pivot + 1 and abs(lu.values[top]) > settings.CANCELLED
        if is_reached and not _subtract(lu, rest, j, lu.values[top], pivot + 1, last):
            return False
        _link(rest, j)
        ledger.work += 12
    for p in range(pivot + 1, last):
        _leave_row(ledger, rest, lu.rows[p])
    return True


@inlined
def _subtract(lu: Factors, rest: Remainder, j: int, multiple: float, first: int, last: int) -> bool:
    """A multiple of those entries of the pool, from column j."""
    top, stop = signed(rest.active[j]), signed(rest.stop[j])
    if stop + last - first > rest.end[j]:
        start, used = signed(rest.start[j]), lu.ledger.used
        end = used + stop - start + 2 * (last - first) + (stop - top) // 2
        if end > len(lu.rows):
            return False
        for p in range(stop - start):
            lu.rows[used + p], lu.values[used + p] = lu.rows[start + p], lu.values[start + p]
        top, stop = top + used - start, stop + used - start
        rest.start[j], rest.active[j], rest.end[j], lu.ledger.used = used, top, end, end
    for p in range(top, stop):
        rest.where[lu.rows[p]] = p
    for q in range(first, last):
        i = lu.rows[q]
        p = signed(rest.where[i])
        if top <= p < stop and lu.rows[p] == i:
            lu.values[p] -= multiple * lu.values[q]
        elif _join_row(lu.ledger, rest, i, j):
            lu.rows[stop], lu.values[stop] = i, -multiple * lu.values[q]
            stop += 1
        else:
            return False
    rest.stop[j] = stop
    lu.ledger.work += stop - top + last - first
    return True


@inlined
def _join_row(ledger: Ledger, rest: Remainder, i: int, j: int) -> bool:
    if rest.row_stop[i] == rest.row_end[i]:
        start = stop = ledger.used_by_rows
        ledger.used_by_rows += 2 * signed(rest.row_counts[i]) + 4
        if ledger.used_by_rows > len(rest.columns):
            return False
        for q in range(rest.row_start[i], rest.row_stop[i]):
            rest.columns[stop] = rest.columns[q]
            stop += rest.end[rest.columns[q]] != NONE
        rest.row_start[i], rest.row_stop[i], rest.row_end[i] = start, stop, ledger.used_by_rows
    rest.columns[rest.row_stop[i]] = j
    rest.row_stop[i] += 1
    rest.row_counts[i] += 1
    return True


@inlined
def _leave_row(ledger: Ledger, rest: Remainder, i: int) -> None:
    rest.row_counts[i] -= 1
    if rest.row_counts[i] == 1 and ledger.singletons < len(rest.singletons):
        rest.singletons[ledger.singletons] = i
        ledger.singletons += 1


@inlined
def _find(lu: Factors, rest: Remainder, j: int, i: int) -> int:
    p = signed(rest.active[j])
    while lu.rows[p] != i:
        p += 1
    lu.ledger.work += p - signed(rest.active[j])
    return p


@inlined
def _swap(lu: Factors, p: int, q: int) -> None:
    lu.rows[p], lu.rows[q] = lu.rows[q], lu.rows[p]
    lu.values[p], lu.values[q] = lu.values[q], lu.values[p]


@inlined
def _link(rest: Remainder, j: int) -> None:
    head = len(rest.start) + signed(rest.stop[j]) - signed(rest.active[j])
    following = rest.after[head]
    rest.after[j], rest.before[j] = following, head
    rest.after[head] = rest.before[following] = j


@inlined
def _unlink(rest: Remainder, j: int) -> None:
    rest.after[rest.before[j]], rest.before[rest.after[j]] = rest.after[j], rest.before[j]
