"""The linear system of a Newton step, dense or sparse:

    (P + diag(d)) dx + Bᵀλ = −gradient − pull,        B dx − λ/w = −residual.

A row whose weight w is 0 drops out. An unknown with a vast d is pinned, and moves by −pull/d.
"""

import math
from typing import NamedTuple

import numpy as np

from tvopt.engine.matrix import Matrix
from tvopt.engine.vector import Out, Vector, apply, concatenate
from tvopt.functions.arithmetic import add_multiple, fill, inner
from tvopt.functions.views import matrix
from tvopt.jit.kernel import Floats, Grid, Indices, kernel, routine
from tvopt.jit.record import Record
from tvopt.linalg import ldl, triangular
from tvopt.linalg.lapack import sytrf, sytrs
from tvopt.oracles.curvature import dense_form
from tvopt.oracles.smooth import Hessian
from tvopt.packing import Array
from tvopt.solver import settings
from tvopt.solver.scaling import Scaling, Units


class _Counts(Record):
    free: int  # unknowns
    kept: int  # rows that have a place in the factors
    active: int  # those, and the rows that were folded into P


class _DenseFactors(NamedTuple):
    counts: _Counts
    unknowns: Indices  # the free ones, and then the pinned ones
    rows: Indices  # the kept ones, and then the folded ones
    K: Floats
    pivots: Indices
    scales: Floats
    work: Floats


class _Dense(NamedTuple):
    P: Grid
    B: Grid
    d: Floats
    w: Floats


class DenseSystem:
    """Leaves out what is pinned or inactive, and factors the rest with pivoting."""

    limits = settings.DENSE_LIMITS

    def __init__(self, hessian: Hessian, height: int, work: float) -> None:
        self.size = hessian.size
        self.work = work
        self.P = dense_form(hessian).stored()
        self._most = self.size + min(
            height, settings.KEPT_ROWS[0] + settings.KEPT_ROWS[1] * self.size
        )

    def factor(self, B: Matrix, d: Vector, w: Vector, penalties: Vector, units: Scaling) -> None:
        size, height, most = self.size, B.shape[0], self._most
        self._stage = stage = units.columns.stage
        assert stage is not None
        grids = self.P.grid(size, size), B.dense.grid(height, size)
        self._system = _Dense._make([*grids, d.stored(), w.stored()])
        unknowns, rows, pivots = (np.zeros(each, dtype=np.uint32) for each in (size, height, most))
        numbers = np.zeros(size + height), np.zeros(64 * most)  # LAPACK's block size
        self._factors = _DenseFactors(
            _Counts(), unknowns, rows, np.zeros(most**2), pivots, *numbers
        )
        stage.emit(_factor_dense, self._factors, self._system, penalties, units)

    def solve(self, gradient: Vector, pull: Vector, residual: Vector) -> list[Vector]:
        assert self._stage is not None
        outs = [Vector.variable(np.zeros(len(each)), self._stage) for each in (gradient, residual)]
        self._stage.emit(_solve_dense, *outs, self._factors, self._system, gradient, pull, residual)
        return outs


class SparseSystem:
    """One pattern and one order of elimination serve every active set."""

    limits = settings.SPARSE_LIMITS

    def __init__(self, hessian: Hessian, rows: Array, columns: Array, height: int) -> None:
        self.hessian = hessian
        self.size = hessian.size
        pattern = Matrix(rows, columns, Vector.zeros(len(rows)), (height, self.size))
        triangle = self._triangle(pattern)
        self._plan = ldl.Elimination(triangle.rows, triangle.columns, triangle.shape[0])
        self.work = self._plan.operations

    def factor(self, B: Matrix, d: Vector, w: Vector, penalties: Vector, units: Scaling) -> None:
        plan = self._plan
        triangle = self._triangle(B)
        total = plan.count + plan.size
        roots = Vector(np.full(self.hessian.root.shape[0], -1.0))
        compliances = apply(_compliances, Out(len(w)), w)
        diagonal = concatenate([self.hessian.diagonal + d, compliances, roots])
        entries = triangle.values.scattered(plan.places(triangle.rows, triangle.columns), total)
        entries += diagonal.scattered(plan.count + plan.position.astype(int), total)
        self._work = np.zeros(plan.size)
        pattern = plan.starts, plan.rows
        factors = apply(ldl.factor, Out(total), entries, *pattern, *plan.by_rows(), self._work)
        L = plan.position, *pattern, factors
        self._factors = factors[plan.count :].stored(), *L, *L

    def solve(self, gradient: Vector, pull: Vector, residual: Vector) -> list[Vector]:
        rhs = -concatenate([gradient + pull, residual])
        both = apply(triangular.solve, Out(len(rhs)), rhs, self._work, *self._factors)
        return [both[: self.size], both[self.size :]]

    def _triangle(self, B: Matrix) -> Matrix:
        explicit, root = self.hessian.explicit, self.hessian.root
        lower = explicit.where(explicit.rows >= explicit.columns)
        return Matrix.stack([lower, B, root], self.size + B.shape[0] + root.shape[0])


def choose_system(
    hessian: Hessian, rows: Array, columns: Array, height: int
) -> DenseSystem | SparseSystem:
    """For a B with that pattern. `work` estimates a factorization, in sparse multiplications."""
    size = hessian.size
    entries = hessian.entries + len(rows)
    order = size + min(height, size) / 2
    call, passes = settings.DENSE_WORK
    dense_work = call + (order**3 / 6 + passes * order**2 + height * size) / settings.DENSE_SPEED
    if size <= settings.ALWAYS_DENSE or (
        size <= settings.NEVER_DENSE and entries >= settings.FULL_SHARE * size * (size + height)
    ):
        return DenseSystem(hessian, height, dense_work)
    sparse = SparseSystem(hessian, rows, columns, height)
    if size <= settings.NEVER_DENSE and dense_work < sparse.work:
        return DenseSystem(hessian, height, dense_work)
    return sparse


@kernel
def _compliances(out: Floats, w: Floats) -> None:
    for i in range(len(out)):
        out[i] = -1.0 / w[i] if w[i] != 0.0 else -ldl.ABSENT


@kernel
def _factor_dense(factors: _DenseFactors, system: _Dense, penalties: Floats, units: Units) -> None:
    counts, unknowns, rows, _, pivots, scales, work = factors
    P, B, d, w = system
    free, pinned = 0, len(P)
    for j in range(len(P)):
        if d[j] * units.columns[j] < settings.PINNED * units.gradients[j]:
            unknowns[free] = j
            scales[free] = math.sqrt(units.columns[j] / units.gradients[j])
            free += 1
        else:
            pinned -= 1
            unknowns[pinned] = j
    kept = _list_stiff_rows(rows, w, penalties, len(pivots) - free)
    active = _list_other_rows(rows, w, kept)
    counts.free, counts.kept, counts.active = free, kept, active

    K = matrix(factors.K, free + kept, free + kept)
    for a in range(free):
        source = P[unknowns[a]]
        row = K[a]
        for b in range(a, free):
            row[b] = source[unknowns[b]]
        row[a] += d[unknowns[a]]
    for i in rows[kept:active]:
        for a in range(free):
            work[a] = B[i, unknowns[a]]
        for a in range(free):
            if work[a] != 0.0:
                add_multiple(K[a][a:free], w[i] * work[a], work[a:free])
    for k in range(kept):
        i = rows[k]
        place = free + k
        for a in range(free):
            K[a, place] = B[i, unknowns[a]]
        fill(K[place], 0.0)
        K[place, place] = -1.0 / w[i]
        scales[place] = math.sqrt(penalties[i])
    for a in range(len(K)):
        for b in range(a, len(K)):
            K[a, b] *= scales[a] * scales[b]
    sytrf(K, pivots, work)


@routine
def _list_stiff_rows(rows: Indices, w: Floats, penalties: Floats, most: int) -> int:
    count = 0
    for i in range(len(w)):
        if abs(w[i]) > settings.FOLDED * penalties[i] and count < most:
            rows[count] = i
            count += 1
    return count


@routine
def _list_other_rows(rows: Indices, w: Floats, kept: int) -> int:
    count = kept
    passed = 0
    for i in range(len(w)):
        if passed < kept and rows[passed] == i:
            passed += 1
        elif w[i] != 0.0:
            rows[count] = i
            count += 1
    return count


@kernel
def _solve_dense(
    dx: Floats,
    multipliers: Floats,
    factors: _DenseFactors,
    system: _Dense,
    gradient: Floats,
    pull: Floats,
    residual: Floats,
) -> None:
    counts, unknowns, rows, _, pivots, scales, work = factors
    P, B, d, w = system
    size, free, kept, rows = len(P), counts.free, counts.kept, rows[: counts.active]
    force, rhs = work[:size], work[size : size + free + kept]

    # The pinned unknowns move first. `force` is then what is left of the first equation.
    for j in range(size):
        dx[j] = 0.0
        force[j] = gradient[j] + pull[j]
    for j in unknowns[free:]:
        if pull[j] != 0.0:
            dx[j] = -pull[j] / d[j]
            add_multiple(force, dx[j], P[j])
            force[j] += d[j] * dx[j]
    fill(multipliers, 0.0)
    for k in range(len(rows)):
        i = rows[k]
        excess = residual[i] + inner(B[i], dx)
        if k < kept:
            rhs[free + k] = -excess * scales[free + k]
        else:
            multipliers[i] = w[i] * excess
            add_multiple(force, multipliers[i], B[i])
    for a in range(free):
        rhs[a] = -force[unknowns[a]] * scales[a]

    sytrs(matrix(factors.K, len(rhs), len(rhs)), pivots, rhs)
    for a in range(free):
        dx[unknowns[a]] = rhs[a] * scales[a]
        add_multiple(force, dx[unknowns[a]], P[unknowns[a]])
    for k in range(len(rows)):
        i = rows[k]
        found = (
            rhs[free + k] * scales[free + k] if k < kept else w[i] * (residual[i] + inner(B[i], dx))
        )
        add_multiple(force, found - multipliers[i], B[i])
        multipliers[i] = found
    for j in unknowns[free:]:
        dx[j] -= force[j] / d[j]
