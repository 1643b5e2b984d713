"""Solves (CᵀΘC + diag(damping)) d = r, for a tall C and a diagonal Θ ≥ 0 with many zeros.

C has a row for each scalar, and a column for each coupling row. Those that tie few scalars are
*local*, and are eliminated first by sparse factors. The others leave a dense Schur complement:

    [S   W]        S = LDLᵀ,    Y = L⁻¹W,    G − YᵀD⁻¹Y = KKᵀ.
    [Wᵀ  G]

A scalar with Θ = 0 costs nothing.
"""

import math
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from tvopt.engine.tape import Stage
from tvopt.functions.arithmetic import add_multiple, fill, inner, scale
from tvopt.functions.views import matrix
from tvopt.jit.kernel import Floats, Grid, Indices, indices, kernel, routine
from tvopt.linalg import ldl
from tvopt.linalg.lapack import add_gram, cholesky
from tvopt.model.indexing import expand_ranges
from tvopt.packing import Array
from tvopt.solver import settings
from tvopt.solver.settings import VECTORIZED

_PANEL = 128  # rows that one call of BLAS takes


class Coupling(NamedTuple):
    """C, scalar by scalar. Each has its local entries first, and its dense ones from `middles`."""

    starts: Indices
    middles: Indices
    rows: Indices
    values: Floats


class _Factors(NamedTuple):
    pair_starts: Indices  # for each scalar
    pair_places: Indices  # in S, of the products of its local entries
    starts: Indices  # the pattern of L
    rows: Indices
    S: Floats
    L: Floats  # and then 1/D
    W: Grid  # and then Y
    G: Grid  # and then K
    panel: Floats


class Plan:
    """Which coupling rows are local, for a C with that pattern.

    Attributes:
        position: Of each coupling row, in the order of elimination.
        work: Of one solve, in the multiplications of a sparse factorization.
    """

    def __init__(self, scalars: Array, rows: Array, is_local: Array) -> None:
        self.local, self.dense = local, dense = int(is_local.sum()), int((~is_local).sum())
        kept, count = is_local[rows], scalars.max(initial=0) + 1
        entries = scalars[kept], (np.cumsum(is_local) - 1)[rows[kept]]
        pattern = sp.csr_array((np.ones(kept.sum()), entries), (count, local))
        pairs = sp.triu(pattern.T @ pattern, 1, "coo")
        self.elimination = elimination = ldl.Elimination(pairs.row, pairs.col, max(local, 1))

        # Dense rows that start at the same scalar stay together, which keeps entries unbroken.
        firsts = np.full(len(is_local), count)
        np.minimum.at(firsts, rows, scalars)
        self.position = np.zeros(len(is_local), dtype=int)
        self.position[is_local] = elimination.position[:local]
        self.position[~is_local] = local + np.argsort(np.argsort(firsts[~is_local], kind="stable"))

        few, many = (np.bincount(scalars[each], minlength=count) for each in (kept, ~kept))
        products = np.minimum(many**2, dense**2 / settings.BLAS_SPEED).sum() / 2
        blocked = (local * dense**2 / 2 + dense**3 / 3) / settings.BLAS_SPEED
        border = (elimination.count + 4 * local + 4 * dense) * dense / settings.DENSE_SPEED
        self.work = float(elimination.operations + few @ (few + many) + products + blocked + border)

    @classmethod
    def cheapest(cls, scalars: Array, rows: Array, height: int, most_work: float) -> "Plan | None":
        """The local rows are those up to some width. None if every choice needs more work."""
        widths = (3 * np.log2(np.bincount(rows, minlength=height) + 1)).round()
        best = None
        for widest in np.r_[-1, np.unique(widths)]:
            is_local = widths <= widest
            few = np.bincount(scalars[is_local[rows]])
            if max(few @ few, (~is_local).sum() ** 3 / 3 / settings.BLAS_SPEED) < most_work:
                plan = cls(scalars, rows, is_local)
                if plan.work < most_work:
                    best, most_work = plan, plan.work
        return best


class System:
    """For a C whose entries are sorted, and whose coupling rows are at the plan's positions."""

    def __init__(self, plan: Plan, scalars: Array, rows: Array, count: int) -> None:
        self._elimination = elimination = plan.elimination
        starts = scalars.searchsorted(np.arange(count + 1))
        local = np.flatnonzero(rows < plan.local)
        few = np.bincount(scalars[local], minlength=count)
        self.layout = indices(starts), indices(starts[:-1] + few), indices(rows)

        firsts = starts[scalars[local]]
        left, right = expand_ranges(firsts, local - firsts + 1)
        order = np.argsort(elimination.position)
        places = elimination.places(order[rows[local[left]]], order[rows[right]])
        entries = elimination.count + elimination.size
        self._factors = SimpleNamespace(
            pair_starts=indices(np.r_[0, np.cumsum(few * (few + 1) // 2)]),
            pair_places=indices(places),
            starts=elimination.starts,
            rows=elimination.rows,
            S=np.zeros(entries),
            L=np.zeros(entries),
            W=np.zeros((plan.local, plan.dense)),
            G=np.zeros((plan.dense, plan.dense)),
            panel=np.zeros(_PANEL * plan.dense),
        )

    def trace(self, stage: Stage, d: object, C: object, theta: object, damping: object) -> None:
        """d holds r before. It is NaN after, if rounding has made the matrix indefinite."""
        factors, elimination = self._factors, self._elimination
        stage.emit(_assemble, factors, C, theta, damping)
        if len(factors.W):
            pattern = elimination.starts, elimination.rows, *elimination.by_rows()
            stage.emit(ldl.factor, factors.L, factors.S, *pattern, np.zeros(elimination.size))
        stage.emit(_solve, d, factors)


@routine
def _is_unbroken(rows: Indices, first: int, last: int) -> bool:
    count = int(last) - int(first)
    return count >= VECTORIZED and rows[first + count - 1] - rows[first] == count - 1


@routine
def multiply(out: Floats, C: Coupling, d: Floats) -> None:
    """out = C d."""
    for j in range(len(out)):
        first, last, total = C.starts[j], C.starts[j + 1], 0.0
        if _is_unbroken(C.rows, C.middles[j], last):
            total = inner(C.values[C.middles[j] : last], d[C.rows[C.middles[j]] :])
            last = C.middles[j]
        for p in range(first, last):
            total += C.values[p] * d[C.rows[p]]
        out[j] = total


@routine
def add_transposed(out: Floats, C: Coupling, z: Floats) -> None:
    """out += Cᵀz."""
    for j in range(len(z)):
        first, last, factor = C.starts[j], C.starts[j + 1], z[j]
        if factor == 0.0:
            continue
        if _is_unbroken(C.rows, C.middles[j], last):
            add_multiple(out[C.rows[C.middles[j]] :], factor, C.values[C.middles[j] : last])
            last = C.middles[j]
        for p in range(first, last):
            out[C.rows[p]] += C.values[p] * factor


@kernel
def _assemble(factors: _Factors, C: Coupling, theta: Floats, damping: Floats) -> None:
    """S, W and the lower triangle of G."""
    S, W, G = factors.S, factors.W, factors.G
    local, dense, stacked = len(W), len(G), 0
    panel = matrix(factors.panel, _PANEL, dense)
    fill(S, 0.0)
    for i in range(local):
        fill(W[i], 0.0)
    for i in range(dense):
        fill(G[i], 0.0)
    for j in range(len(theta)):
        if theta[j] == 0.0:
            continue
        first, middle, last = int(C.starts[j]), int(C.middles[j]), int(C.starts[j + 1])
        pair = int(factors.pair_starts[j])
        for p in range(first, middle):
            weighted = theta[j] * C.values[p]
            for q in range(first, p + 1):
                S[factors.pair_places[pair]] += weighted * C.values[q]
                pair += 1
            _add_entries(W[C.rows[p]], weighted, C, middle, last, local)
        if settings.BLAS_SPEED * (last - middle) ** 2 <= dense**2 or last - middle < VECTORIZED:
            for p in range(middle, last):
                _add_entries(G[C.rows[p] - local], theta[j] * C.values[p], C, middle, p + 1, local)
            continue
        fill(panel[stacked], 0.0)
        _add_entries(panel[stacked], math.sqrt(theta[j]), C, middle, last, local)
        stacked = (stacked + 1) % _PANEL
        if not stacked:
            add_gram(G, panel, 1.0)
    add_gram(G, matrix(factors.panel, stacked, dense), 1.0)
    diagonal = S[len(factors.rows) :]
    for i in range(local):
        diagonal[i] += damping[i] + settings.ROUNDING * diagonal[i]
    for i in range(dense):
        G[i, i] += damping[local + i] + settings.ROUNDING * G[i, i]


@routine
def _add_entries(out: Floats, factor: float, C: Coupling, first: int, last: int, top: int) -> None:
    if _is_unbroken(C.rows, first, last):
        add_multiple(out[C.rows[first] - top :], factor, C.values[first:last])
    else:
        for p in range(first, last):
            out[C.rows[p] - top] += factor * C.values[p]


@kernel
def _solve(d: Floats, factors: _Factors) -> None:
    L, Y, K, starts, rows = factors.L, factors.W, factors.G, factors.starts, factors.rows
    inverse, tail, stacked = L[len(rows) :], d[len(Y) :], 0
    panel = matrix(factors.panel, _PANEL, len(K))
    for i in range(len(Y)):
        for p in range(starts[i], starts[i + 1]):
            d[rows[p]] -= L[p] * d[i]
        if inner(Y[i], Y[i]) == 0.0:
            continue
        for p in range(starts[i], starts[i + 1]):
            if L[p] != 0.0:
                add_multiple(Y[rows[p]], -L[p], Y[i])
        add_multiple(tail, -inverse[i] * d[i], Y[i])
        scale(panel[stacked], Y[i], math.sqrt(inverse[i]))
        stacked = (stacked + 1) % _PANEL
        if not stacked:
            add_gram(K, panel, -1.0)
    add_gram(K, matrix(factors.panel, stacked, len(K)), -1.0)

    if cholesky(K):
        fill(d, math.nan)
    for i in range(len(K)):
        tail[i] = (tail[i] - inner(K[i][:i], tail)) / K[i, i]
    for i in range(len(K) - 1, -1, -1):
        tail[i] /= K[i, i]
        add_multiple(tail, -tail[i], K[i][:i])
    for i in range(len(Y) - 1, -1, -1):
        total = inverse[i] * (d[i] - inner(Y[i], tail))
        for p in range(starts[i], starts[i + 1]):
            total -= L[p] * d[rows[p]]
        d[i] = total
