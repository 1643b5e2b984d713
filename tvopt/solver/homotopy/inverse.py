"""Solves with a basis whose columns are exchanged one by one, in work that follows the nonzeros.

The inverse is that of the LU factors, times one elementary matrix for each exchange: see Dantzig
and Orchard-Hays (1954), "The product form for the inverse in the simplex method". A vector carries
a bit for each entry, so that a substitution visits only what is not zero.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros, trailing_zeros

from tvopt.jit.inlining import inlined, signed
from tvopt.jit.kernel import Floats, Indices, indices, routine
from tvopt.jit.record import Record
from tvopt.solver import settings
from tvopt.solver.homotopy.elimination import NONE, Factors


class Tally(Record):
    nonzeros: int  # of the last solution
    exchanges: int  # since the factorization
    exchange_work: float  # that they have added to the solves
    factor_work: float


class Inverse(NamedTuple):
    """A right-hand side is `add`ed up, and `solve` puts the solution into `rows` and `values`."""

    lu: Factors
    tally: Tally
    dense: Floats  # all zero between two solves, as are the `bits`
    bits: Indices
    rows: Indices  # by their steps
    values: Floats
    starts: Indices  # of each exchange in the pool. Its first entry is its pivot.
    steps: Indices

    @classmethod
    def empty(cls, size: int, room: int) -> "Inverse":
        most = settings.MOST_EXCHANGES
        bits, rows, starts, steps = (
            indices(np.zeros(n)) for n in (size // 32 + 1, size, most + 1, most)
        )
        lu = Factors.empty(size, room)
        return cls(lu, Tally(), np.zeros(size), bits, rows, np.zeros(size), starts, steps)


@inlined
def add(B: Inverse, row: int, value: float) -> None:
    step = B.lu.row_steps[row]
    B.dense[step] += value
    B.bits[step >> 5] |= 1 << (step & 31)


@routine
def solve(B: Inverse, noise: float) -> None:
    """What is at most `noise` counts as zero."""
    lu, x, bits, units = B.lu, B.dense, B.bits, B.lu.ledger.units
    work = len(bits)
    for word in range(units >> 5, len(bits)):
        ahead = signed(bits[word])
        while ahead:
            bit = trailing_zeros(ahead)
            step = np.uint32(32 * word + bit)
            if step >= units and abs(x[step]) > noise:
                work += _subtract(B, x[step], lu.pivots[step] + 1, lu.last[step], True)
            ahead = signed(bits[word]) & (-2 << bit)
    for word in range(len(bits) - 1, (units >> 5) - 1, -1):
        ahead = signed(bits[word])
        while ahead:
            bit = 63 - leading_zeros(ahead)
            step = np.uint32(32 * word + bit)
            if step >= units and abs(x[step]) > noise:
                x[step] *= lu.values[lu.pivots[step]]
                work += _subtract(B, x[step], lu.first[step], lu.pivots[step], True)
            elif step >= units:
                x[step] = 0.0
            ahead = signed(bits[word]) & ((1 << bit) - 1)

    added, is_sparse = B.tally.exchanges, True
    for k in range(B.tally.exchanges):
        step = B.steps[k]
        if abs(x[step]) > noise:
            x[step] *= lu.values[B.starts[k]]
            added += _subtract(B, x[step], B.starts[k] + 1, B.starts[k + 1], is_sparse)
            is_sparse = added < len(x)  # or else looking at every entry costs less than the bits
    _gather(B, noise, is_sparse)
    added = added if is_sparse else (added + len(x)) // 2
    B.tally.exchange_work += added
    lu.ledger.work += work + added + 3 * B.tally.nonzeros


@inlined
def _subtract(B: Inverse, multiple: float, first: int, last: int, sets_bits: bool) -> int:
    """A multiple of those entries of the pool. Returns the work."""
    start, stop = np.uint32(first), np.uint32(last)
    for p in range(start, stop):
        i = B.lu.rows[p]
        B.dense[i] -= multiple * B.lu.values[p]
        if sets_bits:
            B.bits[i >> 5] |= 1 << (i & 31)
    return signed(stop) - signed(start) + 1


@inlined
def _gather(B: Inverse, noise: float, is_sparse: bool) -> None:
    x, count = B.dense, 0
    for word in range(len(B.bits)):
        ahead, B.bits[word] = signed(B.bits[word]) * is_sparse, 0
        while ahead:
            step = np.uint32(32 * word + trailing_zeros(ahead))
            B.rows[np.uint32(count)], B.values[np.uint32(count)] = step, x[step]
            count += not abs(x[step]) <= noise
            x[step] = 0.0
            ahead &= ahead - 1
    for i in range(0 if is_sparse else len(x)):
        B.rows[np.uint32(count)], B.values[np.uint32(count)] = i, x[i]
        count += not abs(x[i]) <= noise
        x[i] = 0.0
    B.tally.nonzeros = count


@routine
def has_room(B: Inverse) -> bool:
    """For two more exchanges."""
    has_entries = B.lu.ledger.used + 2 * len(B.dense) <= len(B.lu.rows)
    return has_entries and B.tally.exchanges + 2 <= len(B.steps)


@routine
def is_worn(B: Inverse) -> bool:
    """The mean work of a solve is least if the exchanges may cost as much as new factors."""
    return B.tally.exchange_work > B.tally.factor_work or not has_room(B)


@routine
def admit(B: Inverse, k: int) -> bool:
    """Gives column k of the identity a step that dependence left vacant, if it can."""
    add(B, k, 1.0)
    solve(B, settings.CANCELLED)
    entry, largest = -1, settings.LEAST_FRESH_PIVOT
    for p in range(B.tally.nonzeros):
        if B.lu.holders[B.rows[p]] == NONE and abs(B.values[p]) > largest:
            entry, largest = p, abs(B.values[p])
    if entry >= 0:
        B.lu.holders[B.rows[entry]], B.lu.places[k] = k, B.rows[entry]
        exchange(B, entry)
    return entry >= 0


@routine
def exchange(B: Inverse, entry: int) -> None:
    """The column that was last solved for takes the place of that entry of the solution."""
    lu, k = B.lu, B.tally.exchanges
    start, count = lu.ledger.used, B.tally.nonzeros
    for p in range(count):
        lu.rows[start + p], lu.values[start + p] = B.rows[p], B.values[p]
    lu.rows[start + entry], lu.values[start + entry] = B.rows[0], B.values[0]
    lu.values[start] = 1.0 / B.values[entry]
    B.steps[k], B.starts[k], B.starts[k + 1] = B.rows[entry], start, start + count
    lu.ledger.used += count
    B.tally.exchanges += 1
