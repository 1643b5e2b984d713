"""Minimizes a quadratic under equalities, by whichever linear algebra is cheapest."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from tvopt.engine.control import jump, skip_if_at_most, skip_if_equal
from tvopt.engine.matrix import Matrix
from tvopt.engine.vector import Out, Vector, apply, assign, concatenate, unless
from tvopt.jit.kernel import Floats, Grid, Indices, kernel
from tvopt.linalg import ldl, triangular
from tvopt.linalg.lapack import sytrf, sytrs
from tvopt.linalg.maps import DENSE_ENTRY, SPARSE_ENTRY, Map
from tvopt.linalg.spectrum import gram
from tvopt.model.values import Values
from tvopt.oracles.curvature import dense_form
from tvopt.oracles.smooth import Hessian
from tvopt.packing import Array

Solver = Callable[[Vector], Vector]

# Relative shifts that make any such system quasi-definite. Refinement removes their effect.
_PRIMAL_SHIFT, _DUAL_SHIFT = 1e-7, 1e-8
_LEAST_SHARE = 1e-4  # of a pivot that must be on the diagonal, or Woodbury's terms would cancel
_LARGEST_PIVOTED = 3e8  # operations
_UNSOLVED = (
    "A linear system has no solution: the equality constraints contradict each other, so that "
    "the problem is infeasible, or the cost is unbounded. The results are a least-squares answer."
)


class KKT:
    """Solves [H Eᵀ; E 0] [x; ν] = rhs. A factorization is repeated only when H or E changes."""

    def __init__(self, hessian: Hessian, equalities: Matrix, values: Values) -> None:
        self.hessian, self.equalities, self.values = hessian, equalities, values
        self.size = hessian.size + equalities.shape[0]
        self._is_constant = hessian.is_constant and equalities.is_constant
        self._solve_directly = self._reduce() if self._is_constant else None
        self.is_reduced = self._solve_directly is not None  # then a solve costs little
        if self.is_reduced:
            return
        dense = self._dense_is_cheaper()
        if self._is_constant:
            self._solve_directly = self._invert() if dense else self._factor_with_pivoting()
        if self._solve_directly is None:
            self._solve_shifted = self._factor_dense() if dense else self._factor_sparse()

    def solve(self, rhs: Vector) -> Vector:
        if self._solve_directly is not None:
            return self._solve_directly(rhs)
        estimate = self._solve_shifted(rhs.stored())
        return estimate if self._shift.is_zero else self._refine(estimate, rhs)

    def _reduce(self) -> Solver | None:
        """Woodbury's identity, for a diagonal H with a few rows of R and E across it."""
        hessian, E = self.hessian, self.equalities
        d, n, R = hessian.diagonal.array, hessian.size, hessian.root
        k, count = R.shape[0] + E.shape[0], len(R.rows) + len(E.rows)
        if len(hessian.explicit.rows) or not 0 < 3 * k <= n or k**2 > 10 * (count + n):
            return None
        if not (d > _LEAST_SHARE * hessian.main_diagonal.array).all():
            return None
        rows = Matrix.stack([R, E], n)
        schur = gram(rows.scaled(right=Vector(d**-0.5)).numbers().T)
        schur[np.diag_indices(R.shape[0])] += 1.0
        inverse = _inverse(schur, schur.diagonal())
        if inverse is None:
            return None

        def solve(rhs: Vector) -> Vector:
            free = (rhs[:n] / d).stored()
            excess = rows @ free - rhs[n:].scattered(np.arange(R.shape[0], k), k)
            multipliers = excess.mapped(inverse).stored()
            return concatenate([free - (rows.T @ multipliers) / d, multipliers[R.shape[0] :]])

        return solve

    def _dense_is_cheaper(self) -> bool:
        hessian, size = self.hessian, self.size
        height, width = hessian.root.shape
        if 4 * hessian.entries > size**2 * 2:
            return True
        passes = 2.5 if self.equalities.shape[0] else 1.0
        sparse = SPARSE_ENTRY * passes * (2 * self._elimination.count + 6 * self._elimination.size)
        if self._is_constant:
            return size**2 * DENSE_ENTRY < sparse * 3 and size <= 3000
        dense = 2000 + DENSE_ENTRY * (size**3 / 3 + height * width**2 / 2 + 40 * size**2)
        return dense < sparse + SPARSE_ENTRY * self._elimination.operations

    @cached_property
    def _scale(self) -> Vector:
        """The size of each pivot: the diagonal of H, then that of the Schur complement."""
        E = self.equalities
        primal = apply(_fill_zeros, Out(self.hessian.size), self.hessian.main_diagonal)
        schur = (E.values * E.values * (1 / primal)[E.columns]).scattered(E.rows, E.shape[0])
        return concatenate([primal, apply(_fill_zeros, Out(len(schur)), schur)]).stored()

    @cached_property
    def _shift(self) -> Vector:
        return apply(_shifts, Out(self.size), self._scale, self.hessian.diagonal)

    def _assemble_dense(self) -> Vector:
        n, size, E = self.hessian.size, self.size, self.equalities
        places = (np.arange(n)[:, None] * size + np.arange(n)).ravel()
        total = dense_form(self.hessian).scattered(places, size**2)
        for i, j in ((n + E.rows, E.columns), (E.columns, n + E.rows)):
            total += E.values.scattered(i * size + j, size**2)
        return total

    def _invert(self) -> Solver | None:
        """By the inverse, which merges with the maps around it."""
        matrix = self._assemble_dense().array.reshape(self.size, self.size)
        inverse = _inverse(matrix, self._scale.array)
        return None if inverse is None else lambda rhs: rhs.mapped(inverse)

    def _factor_dense(self) -> Solver:
        size = self.size
        shift = self._shift.scattered(np.arange(size) * (size + 1), size**2)
        pivots, work = np.zeros(size, dtype=np.uint32), np.zeros(64 * size)
        factors = _when_changed(
            (self._assemble_dense() + shift).stored(),
            lambda matrix: apply(
                _factor_dense, Out(size**2, (size, size)), matrix.grid(size, size), pivots, work
            ),
        )
        return lambda rhs: apply(_solve_dense, Out(size), rhs, factors.grid(size, size), pivots)

    @cached_property
    def _triangle(self) -> Matrix:
        """One triangle of [H Eᵀ Rᵀ; E 0 0; R 0 -I], without its first diagonal and RᵀR."""
        explicit, E, R = self.hessian.explicit, self.equalities, self.hessian.root
        lower = explicit.where(explicit.rows >= explicit.columns)
        return Matrix.stack([lower, E, R], self.size + R.shape[0])

    @cached_property
    def _elimination(self) -> ldl.Elimination:
        triangle = self._triangle
        return ldl.Elimination(triangle.rows, triangle.columns, triangle.shape[0])

    def _factor_with_pivoting(self) -> Solver | None:
        """Pivoting needs no shifts, and so spares each solve its refinement."""
        plan, size = self._elimination, self.size
        if self._shift.is_zero or plan.operations > _LARGEST_PIVOTED:
            return None
        half, roots = self._triangle.numbers(), np.ones(plan.size - size)
        diagonal = np.r_[self.hessian.diagonal.array, np.zeros(size - self.hessian.size), -roots]
        matrix = half + half.T + sp.diags_array(diagonal - half.diagonal())
        scale = self._scale.array**-0.5
        sides = sp.diags_array(np.r_[scale, roots])
        most = 4 * (plan.count + plan.size)
        factors = triangular.pivoted_factors(sides @ matrix @ sides, plan.position, most)
        if factors is None:
            return None
        work = np.zeros(plan.size)
        return lambda rhs: scale * apply(triangular.solve, Out(size), scale * rhs, work, *factors)

    def _factor_sparse(self) -> Solver:
        plan, triangle, size = self._elimination, self._triangle, self.size
        total = plan.count + plan.size
        diagonal = concatenate([self._shift, Vector(np.full(plan.size - size, -1.0))])
        diagonal += self.hessian.diagonal.scattered(np.arange(self.hessian.size), plan.size)
        matrix = triangle.values.scattered(plan.places(triangle.rows, triangle.columns), total)
        matrix += diagonal.scattered(plan.count + plan.position.astype(int), total)
        pattern, work = (plan.starts, plan.rows), np.zeros(plan.size)
        factors = _when_changed(
            matrix.stored(),
            lambda matrix: apply(ldl.factor, Out(total), matrix, *pattern, *plan.by_rows(), work),
        )
        inverse, L = factors[plan.count :].stored(), (plan.position, *pattern, factors)
        return lambda rhs: apply(triangular.solve, Out(size), rhs, work, inverse, *L, *L)

    def _refine(self, estimate: Vector, rhs: Vector) -> Vector:
        stage, n, E = self.values.tape.iteration, self.hessian.size, self.equalities
        solution = Vector.variable(np.zeros(self.size), stage)
        last = Vector.variable(np.zeros(1), stage)
        assign(solution, estimate, stage)
        assign(last, Vector(np.full(1, np.inf)), stage)

        mark = stage.mark()
        x, nu = solution[:n], solution[n:]
        residual = (rhs - concatenate([self.hessian @ x + E.T @ nu, E @ x])).stored()
        relative = apply(_relative_size, Out(1), residual, rhs, self._scale)
        with stage.guarded(_skip_if_settled, last.view, relative.view):
            assign(solution, solution + self._solve_shifted(residual), stage)
            stage.loop(mark - 1, jump)
        unless(skip_if_at_most, (relative, 1e-6), self.values.warn_once, _UNSOLVED)
        return solution


def _inverse(matrix: Array, pivot_sizes: Array) -> Map | None:
    """None if it would be inexact."""
    if not (pivot_sizes > 0).all():
        return None
    scale = pivot_sizes**-0.5
    matrix = matrix * np.outer(scale, scale)
    lu, pivots, singular = scipy.linalg.lapack.dgetrf(matrix)
    if singular or scipy.linalg.lapack.dgecon(lu, abs(matrix).sum(axis=0).max())[0] < 1e-9:
        return None
    inverse = scipy.linalg.lu_solve((lu, pivots), np.diag(scale), check_finite=False)
    return Map(np.ascontiguousarray(scale[:, None] * inverse))


def _when_changed(source: Vector, compute: Callable[[Vector], Vector]) -> Vector:
    stage = source.stage
    if stage is None:
        return compute(source)
    seen = Vector.variable(np.full(len(source), np.nan), stage)
    with stage.guarded(skip_if_equal, source.view, seen.view):
        result = compute(source)
        assign(seen, source, stage)
    return result


@kernel
def _fill_zeros(out: Floats, x: Floats) -> None:
    """Replaces zeros by the mean of the other entries, or by 1."""
    total, count = 0.0, 0
    for value in x:
        total += value
        count += value > 0.0
    for i in range(len(x)):
        out[i] = x[i] if x[i] > 0.0 else total / count if count else 1.0


@kernel
def _shifts(out: Floats, scale: Floats, diagonal: Floats) -> None:
    for i in range(len(diagonal)):
        out[i] = max(_PRIMAL_SHIFT * scale[i] - diagonal[i], 0.0)
    for i in range(len(diagonal), len(out)):
        out[i] = -_DUAL_SHIFT * scale[i]


@kernel
def _factor_dense(out: Grid, matrix: Grid, pivots: Indices, work: Floats) -> None:
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = matrix[i, j]
    sytrf(out, pivots, work)


@kernel
def _solve_dense(out: Floats, rhs: Floats, factors: Grid, pivots: Indices) -> None:
    for i in range(len(out)):
        out[i] = rhs[i]
    sytrs(factors, pivots, out)


@kernel
def _relative_size(out: Floats, residual: Floats, rhs: Floats, scale: Floats) -> None:
    top, bottom = 0.0, 1e-300
    for i in range(len(rhs)):
        top += residual[i] ** 2 / scale[i]
        bottom += rhs[i] ** 2 / scale[i]
    out[0] = math.sqrt(top / bottom)


@kernel
def _skip_if_settled(last: Floats, relative: float, length: int) -> int:
    improving = 1e-13 < relative < 0.9 * last[0]
    last[0] = relative
    return 0 if improving else length
