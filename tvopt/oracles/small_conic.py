"""Exact solves of small conic problems by a compiled method, with Clarabel behind it.

At this size Clarabel spends its time on setting up and on calls, above all when a matrix moves.
"""

import math

import numpy as np

from tvopt import functions as fn
from tvopt.engine import arithmetic
from tvopt.engine.control import skip_if_at_most
from tvopt.engine.kernel import Floats, Grid, Indices, kernel, routine
from tvopt.engine.products import indices
from tvopt.engine.vector import Out, Vector, apply, apply_many, stage_of, unless
from tvopt.functions.arithmetic import fill, peak
from tvopt.oracles import newton
from tvopt.oracles.cone_derivatives import FREE, SECOND_ORDER, SEMIDEFINITE
from tvopt.oracles.conic import Conic
from tvopt.oracles.curvature import dense_form
from tvopt.oracles.intervals import report
from tvopt.oracles.solution import Solution

_KINDS = {
    fn.ZERO: FREE,
    fn.NONPOS: SECOND_ORDER,
    fn.SOC: SECOND_ORDER,
    fn.NORM_CONE: SECOND_ORDER,
    fn.PSD: SEMIDEFINITE,
}
_MOST_WORK = 300_000  # multiplications in a Newton step; sparse factors win beyond that
_SWEEPS = 3


class SmallConic(Conic):
    """Clarabel takes larger problems, other cones, and each solve that Newton's steps fail."""

    @property
    def is_compiled(self) -> bool:
        cones, (height, width) = self.solver.cones, self.solver.A.shape
        work = (height + width) * width**2 + width * sum((each.sizes**2).sum() for each in cones)
        return height > 0 and work <= _MOST_WORK and all(each.function in _KINDS for each in cones)

    def __call__(self, linear: Vector) -> Solution:
        solver, (m, n) = self.solver, self.solver.A.shape
        if not self.is_compiled or not stage_of(linear, self.slope, self.offset):
            return super().__call__(linear)
        slope = (self.slope + linear.scattered(np.arange(self.size), n)).stored()
        sizes = np.concatenate([each.sizes for each in solver.cones])
        kinds = np.concatenate([[_KINDS[each.function]] * each.count for each in solver.cones])
        starts, widest = indices(np.r_[0, sizes.cumsum()]), int(sizes.max())

        P, A = (
            Vector.zeros(n * n),
            solver.A.values.scattered(solver.A.rows * n + solver.A.columns, m * n),
        )
        for hessian in solver.hessians:
            corner = np.arange(n * n).reshape(n, n)[: hessian.size, : hessian.size]
            P += dense_form(hessian).scattered(corner.ravel(), n * n)
        outs = Out(n * n, (n, n)), Out(m * n, (m, n)), Out(n), Out(m)
        P, A, columns, rows = apply_many(_equilibrate, *outs, P.grid(n, n), A.grid(m, n), starts)

        # Not `rows * offset`, which would multiply an infinite bound by zero on the way.
        b = apply(arithmetic.add_scaled, Out(m), np.zeros(m), rows, self.offset)
        data = P.grid(n, n), columns * slope, A.grid(m, n), b
        shapes = (m, widest), (2, m), (2, n), (n, n), (m, n), (12 * widest + 128,)
        room, cones = [np.zeros(shape) for shape in shapes], (indices(kinds), starts)
        x, z, failed = apply_many(newton.solve, Out(n), Out(m), Out(1), *data, *cones, *room)
        x, z = (columns * x).stored(), (rows * z).stored()
        operands = x, z, slope, self.offset, *solver.coefficients
        unless(skip_if_at_most, (failed, 0.0), solver, *operands)
        return Solution(x[: self.size], lambda size: report(z, self.targets, size))


@kernel
def _equilibrate(
    new_P: Grid, new_A: Grid, columns: Floats, rows: Floats, P: Grid, A: Grid, starts: Indices
) -> None:
    """Scales P to a unit diagonal, and each cone and each column that P lacks to entries of 1."""
    stiffest = 0.0
    for j in range(len(P)):
        stiffest = max(stiffest, P[j, j])
    for j in range(len(P)):
        columns[j] = 1.0 / math.sqrt(P[j, j] if P[j, j] > 0.0 else stiffest or 1.0)
    fill(rows, 1.0)
    for _ in range(_SWEEPS):
        _rescale(new_A, rows, A, columns)
        for cone in range(len(starts) - 1):
            largest = 0.0
            for i in range(starts[cone], starts[cone + 1]):
                largest = max(largest, peak(new_A[i], True))
            for i in range(starts[cone], starts[cone + 1]):
                rows[i] /= largest or 1.0
        for j in range(len(P)):
            largest = 0.0
            for i in range(len(A) if P[j, j] <= 0.0 else 0):
                largest = max(largest, abs(rows[i] * A[i, j] * columns[j]))
            columns[j] /= largest or 1.0
    _rescale(new_A, rows, A, columns)
    _rescale(new_P, columns, P, columns)


@routine
def _rescale(out: Grid, rows: Floats, A: Grid, columns: Floats) -> None:
    for i in range(len(rows)):
        for j in range(len(columns)):
            out[i, j] = rows[i] * A[i, j] * columns[j]
