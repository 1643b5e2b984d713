"""Eliminates x from a strictly convex problem over intervals, which leaves it to pivoting.

For given multipliers y, the minimizer is z = free − Zᵀy, and the rows have the values r − Gy.
Fixed matrices are treated once: the equalities go too, and z holds x and their multipliers.
Matrices that move are treated at each sample.
"""

import math
from typing import NamedTuple

import numpy as np

from tvopt.engine.matrix import Matrix
from tvopt.engine.program import Program
from tvopt.engine.vector import Out, Vector, apply_many
from tvopt.functions.arithmetic import add_multiple, fill, scale
from tvopt.jit.kernel import Floats, Grid, kernel
from tvopt.model.values import Values
from tvopt.oracles.curvature import dense_form
from tvopt.oracles.kkt import KKT, Solver
from tvopt.packing import Array
from tvopt.solver.scaling import balanced_columns
from tvopt.solver.settings import EXACT_SOLVE, ROUNDING, SPARSE_ENTRY
from tvopt.solver.standard_form import StandardForm


class Tables(NamedTuple):
    """For the rows from `first` on. `solve` gives z for a gradient and the equalities' levels."""

    first: int
    G: Vector
    Z: Vector | None  # None where solving again is quicker than a product with it
    solve: Solver
    is_definite: Vector


def fixed_tables(form: StandardForm, values: Values) -> Tables | None:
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
    if not np.linalg.norm((balance - probe) * columns) <= EXACT_SOLVE * np.linalg.norm(noise):
        return None
    A = form.rows_of(slice(first, form.height)).numbers()
    Z = np.array([solve(row) for row in A.toarray()])
    G = A @ Z[:, :size].T
    system = _BalancedSystem(form, columns, values)
    is_quicker = system.kkt.is_reduced and SPARSE_ENTRY * A.nnz < Z.size
    table = None if is_quicker else Vector(Z.ravel())
    return Tables(first, Vector(((G + G.T) / 2).ravel()), table, system.solve, Vector(np.ones(1)))


class _BalancedSystem:
    """Without units of their own, unknowns that lack curvature make the system look singular."""

    def __init__(self, form: StandardForm, columns: Array, values: Values) -> None:
        E = form.rows_of(form.equalities).scaled(right=Vector(columns))
        self.kkt = KKT(form.hessian.scaled(columns), E, values)
        self._sides = np.r_[columns, np.ones(E.shape[0])]

    def solve(self, rhs: Vector) -> Vector:
        return self._sides * self.kkt.solve(self._sides * rhs)


def moving_tables(form: StandardForm) -> Tables | None:
    """None if P is fixed, and not definite."""
    size, height = form.size, form.height
    P = dense_form(form.hessian).grid(size, size)
    inverse, is_definite = apply_many(_invert, Out(size**2, (size, size)), Out(1), P)
    if is_definite.is_zero:
        return None
    outs = Out(height**2, (height, height)), Out(height * size, (height, size))
    given = inverse.grid(size, size), form.A.dense.grid(height, size), np.zeros((size, height))
    G, Z = apply_many(_multiply_out, *outs, *given)
    rows, columns = np.divmod(np.arange(size**2), size)
    return Tables(0, G, Z, Matrix(rows, columns, inverse, (size, size)).__matmul__, is_definite)


@kernel
def _invert(inverse: Grid, is_definite: Floats, P: Grid) -> None:
    """By Gauss-Jordan elimination, which needs no pivoting on a definite matrix."""
    for i in range(len(P)):
        scale(inverse[i], P[i], 1.0)
    is_definite[0] = 0.0
    for k in range(len(P)):
        row, pivot = inverse[k], inverse[k, k]
        if not ROUNDING * P[k, k] < pivot < math.inf:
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
