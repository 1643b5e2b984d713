"""The linear system of a Newton step, dense or sparse:

    (P + diag(d)) dx + Bᵀλ = −gradient − pull,        B dx − λ/w = −residual.

A row whose weight w is 0 drops out. An unknown with a vast d is pinned, and moves by −pull/d.
"""

import math

import numpy as np

from tvopt.engine.matrix import Matrix
from tvopt.engine.vector import Out, Vector, apply, apply_many, concatenate
from tvopt.functions.arithmetic import add_multiple, fill, inner
from tvopt.functions.views import matrix
from tvopt.jit.kernel import Floats, Grid, Indices, kernel, routine
from tvopt.linalg import ldl, triangular
from tvopt.linalg.lapack import sytrf, sytrs
from tvopt.oracles.curvature import dense_form
from tvopt.oracles.smooth import Hessian
from tvopt.packing import Array
from tvopt.solver.units import Units

# In the problem's units.
_PINNED = 1e10  # the least d of a pinned unknown
_FOLDED = 1e4  # the largest w of a row that may be added to P without hiding it

_ALWAYS_DENSE, _NEVER_DENSE = 24, 5000  # unknowns
_DENSE_SPEED = 6.0  # of a multiplication, beside one in a sparse factorization


class DenseSystem:
    """Leaves out what is pinned or inactive, and factors the rest with pivoting."""

    # Pivoting keeps a nearly singular system stable, so these can be near the rounding.
    damping = 1e-11
    row_stiffness = 1e9
    pin_stiffness = 1e12

    def __init__(self, hessian: Hessian, height: int, work: float) -> None:
        self.size = hessian.size
        self.work = work
        self.P = dense_form(hessian).stored()
        self._most = self.size + min(height, 2 * self.size + 20)

    def factor(self, B: Matrix, d: Vector, w: Vector, penalties: Vector, units: Units) -> None:
        size = self.size
        height = B.shape[0]
        most = self._most
        self._data = self.P.grid(size, size), B.dense.grid(height, size), d.stored(), w.stored()
        self._factors = (
            np.zeros(most * most),
            np.zeros(most, dtype=np.uint32),  # LAPACK's pivots
            np.zeros(size + height + 3, dtype=np.uint32),
            np.zeros(size + height),
            np.zeros(64 * most),
        )
        scales = units.columns, units.cost, penalties
        apply_many(_factor_dense, *self._factors, *self._data, *scales)

    def solve(self, gradient: Vector, pull: Vector, residual: Vector) -> list[Vector]:
        outs = Out(self.size), Out(len(residual))
        return apply_many(
            _solve_dense, *outs, *self._factors, *self._data, gradient, pull, residual
        )


class SparseSystem:
    """One pattern and one order of elimination serve every active set."""

    # Without pivoting, the product of these must stay above the rounding.
    damping = 1e-8
    row_stiffness = 1e8
    pin_stiffness = 1e10

    def __init__(self, hessian: Hessian, rows: Array, columns: Array, height: int) -> None:
        self.hessian = hessian
        self.size = hessian.size
        pattern = Matrix(rows, columns, Vector.zeros(len(rows)), (height, self.size))
        triangle = self._triangle(pattern)
        self._plan = ldl.Elimination(triangle.rows, triangle.columns, triangle.shape[0])
        self.work = self._plan.operations

    def factor(self, B: Matrix, d: Vector, w: Vector, penalties: Vector, units: Units) -> None:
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
    dense_work = 200 + (order**3 / 6 + 20 * order**2 + height * size) / _DENSE_SPEED
    if size <= _ALWAYS_DENSE or (size <= _NEVER_DENSE and 5 * entries >= size * (size + height)):
        return DenseSystem(hessian, height, dense_work)
    sparse = SparseSystem(hessian, rows, columns, height)
    if size <= _NEVER_DENSE and dense_work < sparse.work:
        return DenseSystem(hessian, height, dense_work)
    return sparse


@kernel
def _compliances(out: Floats, w: Floats) -> None:
    for i in range(len(out)):
        out[i] = -1.0 / w[i] if w[i] != 0.0 else -ldl.ABSENT


# `order` starts with three counts. It then lists the free unknowns, the pinned ones, the rows that
# have a place in the factors, and the rows that were folded into P.
_FREE, _KEPT, _ACTIVE, _LISTS = range(4)


@kernel
def _factor_dense(
    factors: Floats,
    pivots: Indices,
    order: Indices,
    scales: Floats,
    work: Floats,
    P: Grid,
    B: Grid,
    d: Floats,
    w: Floats,
    columns: Floats,
    cost: float,
    penalties: Floats,
) -> None:
    size = len(P)
    unknowns, rows = order[_LISTS : _LISTS + size], order[_LISTS + size :]
    free = 0
    pinned = size
    for j in range(size):
        if d[j] * columns[j] ** 2 < _PINNED * cost:
            unknowns[free] = j
            scales[free] = columns[j] / math.sqrt(cost)
            free += 1
        else:
            pinned -= 1
            unknowns[pinned] = j
    kept = _list_stiff_rows(rows, w, penalties, len(pivots) - free)
    active = _list_other_rows(rows, w, kept)
    order[_FREE] = free
    order[_KEPT] = kept
    order[_ACTIVE] = active

    K = matrix(factors, free + kept, free + kept)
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
        if abs(w[i]) > _FOLDED * penalties[i] and count < most:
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
    factors: Floats,
    pivots: Indices,
    order: Indices,
    scales: Floats,
    work: Floats,
    P: Grid,
    B: Grid,
    d: Floats,
    w: Floats,
    gradient: Floats,
    pull: Floats,
    residual: Floats,
) -> None:
    size = len(P)
    free = int(order[_FREE])
    kept = int(order[_KEPT])
    unknowns = order[_LISTS : _LISTS + size]
    rows = order[_LISTS + size : _LISTS + size + int(order[_ACTIVE])]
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

    sytrs(matrix(factors, len(rhs), len(rhs)), pivots, rhs)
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
