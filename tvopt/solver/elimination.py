"""Eliminates x from a strictly convex problem over intervals, which leaves it to pivoting.

For given multipliers y, the minimizer is z = free − Zᵀy, and the rows have the values r − Gy.
Fixed matrices are treated once: the equalities go too, and z holds x and their multipliers.
Matrices that move are treated at each sample, if they are small.
"""

import math
from typing import NamedTuple

import numpy as np

from tvopt.engine.matrix import Matrix
from tvopt.engine.program import Program
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Out, Vector, apply_many, assign, concatenate
from tvopt.functions.arithmetic import add_multiple, fill, scale
from tvopt.jit.kernel import Floats, Grid, indices, kernel
from tvopt.model.values import Values
from tvopt.oracles.curvature import dense_form
from tvopt.oracles.kkt import KKT, Solver
from tvopt.packing import Array
from tvopt.solver import pivoting
from tvopt.solver.clock import Clock
from tvopt.solver.standard_form import StandardForm
from tvopt.solver.units import Units, balanced_columns

_LARGEST_TABLES = 1.5e7  # entries of G and Z together
_MOST_WORK_EACH_SAMPLE = 40_000  # multiplications; Newton's steps are the quicker beyond
_LEAST_CAPACITY = 128
_PIVOTING_SPEED = 20.0  # the multiplications of a pivot that cost as much as Newton's for a sample
_SPARSE_ENTRY = 20.0  # the cost of an entry of A, in entries of Z of which half are read
_EXACT = 1e-7  # the relative error of a solve with the fixed matrices
_SINGULAR = 1e-13


class Tables(NamedTuple):
    G: Vector
    Z: Vector | None  # None where solving again is quicker than a product with it
    is_definite: Vector


class Pivots:
    """Pivots on the rows from `first` on, with at most `capacity` of them in the working set."""

    description = (
        "keeps the last sample's active set, and adds or drops one constraint at a time until "
        "it fits"
    )

    def __init__(
        self, form: StandardForm, tables: Tables, solve: Solver, first: int, capacity: int
    ) -> None:
        self.form = form
        self.tables = tables
        self.solve = solve
        self.first = first
        height = form.height - first
        self._working_set = (
            np.zeros(capacity, dtype=np.uint32),
            np.zeros(2),
            np.zeros((capacity, capacity)),
        )
        self._work = np.zeros((pivoting.WORK_ROWS, height)), np.zeros(height + 1, dtype=np.uint32)

    def trace(
        self, point: Vector, slope: Vector, state: Vector, units: Units, stage: Stage
    ) -> None:
        """`point` holds x and then y."""
        form = self.form
        rows = slice(self.first, self.form.height)
        height, width = form.height - self.first, form.size + self.first
        free = self.solve(concatenate([-slope, form.levels[: self.first]]))
        r = (form.rows_of(rows) @ free[: form.size]).stored()
        free.stored()

        G, Z, is_definite = self.tables
        y = point[width:]
        limits = [each[rows] for each in (form.lower, form.upper)]
        slopes = [each[rows] for each in (form.below, form.above)]
        weights = [each[rows] for each in (units.penalties, units.per_row)]
        data = G.grid(height, height), r, *limits, *slopes, *weights
        flags = is_definite, not G.is_constant, Clock()
        own = form.pins.rows >= self.first
        pins = indices(form.pins.rows[own] - self.first), form.pins.columns[own]
        memory = *self._working_set, *self._work
        with stage.guarded(pivoting.pivot, y, state, *memory, *data, *flags):
            z = point[:width]
            work = self._work
            if Z is None:
                forces = (form.rows_of(rows).T @ y).scattered(np.arange(form.size), width)
                assign(z, free - self.solve(forces), stage)
            else:
                stage.emit(pivoting.recover, z, *work, free, Z.grid(height, width), y)
            stage.emit(pivoting.snap_to_limits, z, work[0], *limits, *pins, form.pins.factors[own])


def plan_pivots(
    form: StandardForm, values: Values, newton_work: float, is_repeated: bool
) -> Pivots | None:
    """None where pivoting does not apply, or would not pay."""
    size, height, first = form.size, form.height, form.equalities.stop
    if form.curved or height == first:
        return None
    entries = (height - first) * (height + size)
    if is_repeated and not form.matrices_move and entries <= _LARGEST_TABLES:
        affordable = max(_LEAST_CAPACITY, _PIVOTING_SPEED * newton_work / (height + size))
        capacity = int(min(height - first, size + 1, affordable))
        if (fixed := _fixed_tables(form, values)) is not None:
            return Pivots(form, *fixed, first, capacity)
    work = size**3 + (size + height) * len(form.A.rows) + height**2 * size / 4
    if work > _MOST_WORK_EACH_SAMPLE * (1 if is_repeated else 1000):
        return None
    tables, inverse = _moving_tables(form)
    if tables.is_definite.is_zero:
        return None
    return Pivots(form, tables, inverse.__matmul__, 0, min(height, size + 1))


def _fixed_tables(form: StandardForm, values: Values) -> tuple[Tables, Solver] | None:
    """None unless the cost is strictly convex on the subspace of the equalities."""
    hessian, size, first = form.hessian, form.size, form.equalities.stop
    rank = np.count_nonzero(hessian.diagonal.array) + hessian.root.shape[0]
    if rank + len(np.unique(hessian.explicit.rows)) < size - first:
        return None
    apart = Values(values.model, values.theta)
    E = form.rows_of(form.equalities)
    columns = balanced_columns(form)
    rhs = Vector.variable(np.zeros(size + first), apart.tape.iteration)
    solution = _BalancedSystem(form, columns, apart).solve(rhs).stored()
    program = Program(apart.tape.cut())

    def solve(gradient: Array) -> Array:
        rhs.array[:size] = gradient
        program.run()
        return solution.array.copy()

    # With a flat direction, a random gradient cannot be balanced.
    noise = np.random.default_rng(0).standard_normal(size)
    probe = noise / columns
    z = solve(probe)
    balance = (hessian @ Vector(z[:size]) + E.T @ Vector(z[size:])).array
    if not np.linalg.norm((balance - probe) * columns) <= _EXACT * np.linalg.norm(noise):
        return None
    A = form.rows_of(slice(first, form.height)).numbers()
    Z = np.array([solve(row) for row in A.toarray()])
    G = A @ Z[:, :size].T
    system = _BalancedSystem(form, columns, values)
    is_quicker = system.kkt.is_reduced and _SPARSE_ENTRY * A.nnz < Z.size
    table = None if is_quicker else Vector(Z.ravel())
    return Tables(Vector(((G + G.T) / 2).ravel()), table, Vector(np.ones(1))), system.solve


class _BalancedSystem:
    """Without units of their own, unknowns that lack curvature make the system look singular."""

    def __init__(self, form: StandardForm, columns: Array, values: Values) -> None:
        E = form.rows_of(form.equalities).scaled(right=Vector(columns))
        self.kkt = KKT(form.hessian.scaled(columns), E, values)
        self._sides = np.r_[columns, np.ones(E.shape[0])]

    def solve(self, rhs: Vector) -> Vector:
        return self._sides * self.kkt.solve(self._sides * rhs)


def _moving_tables(form: StandardForm) -> tuple[Tables, Matrix]:
    """With the inverse of P."""
    size, height = form.size, form.height
    P = dense_form(form.hessian).grid(size, size)
    inverse, is_definite = apply_many(_invert, Out(size**2, (size, size)), Out(1), P)
    outs = Out(height**2, (height, height)), Out(height * size, (height, size))
    given = inverse.grid(size, size), form.A.dense.grid(height, size), np.zeros((size, height))
    G, Z = apply_many(_multiply_out, *outs, *given)
    rows, columns = np.divmod(np.arange(size**2), size)
    return Tables(G, Z, is_definite), Matrix(rows, columns, inverse, (size, size))


@kernel
def _invert(inverse: Grid, is_definite: Floats, P: Grid) -> None:
    """By Gauss-Jordan elimination, which needs no pivoting on a definite matrix."""
    for i in range(len(P)):
        scale(inverse[i], P[i], 1.0)
    is_definite[0] = 0.0
    for k in range(len(P)):
        row, pivot = inverse[k], inverse[k, k]
        if not _SINGULAR * P[k, k] < pivot < math.inf:
            return
        row[k] = 1.0
        scale(row, row, 1.0 / pivot)
        for i in range(len(P)):
            factor = inverse[i, k]
            if i != k and factor != 0.0:
                inverse[i, k] = 0.0
                add_multiple(inverse[i], -factor, row)
    is_definite[0] = 1.0


@kernel
def _multiply_out(G: Grid, Z: Grid, inverse: Grid, A: Grid, transposed: Grid) -> None:
    """Z = A·P⁻¹ and G = A·Zᵀ, skipping the zeros of A."""
    for i in range(len(A)):
        fill(Z[i], 0.0)
        for j in range(len(inverse)):
            if A[i, j] != 0.0:
                add_multiple(Z[i], A[i, j], inverse[j])
        for j in range(len(inverse)):
            transposed[j, i] = Z[i, j]
    for i in range(len(A)):
        fill(G[i], 0.0)
        for j in range(len(inverse)):
            if A[i, j] != 0.0:
                add_multiple(G[i], A[i, j], transposed[j])
