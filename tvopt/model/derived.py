"""Kernels for functions of parameters alone. Outside its domain a function gives NaN."""

import math

from tvopt.jit.kernel import Floats, Grid, kernel
from tvopt.linalg.lapack import cholesky


@kernel
def power(out: Floats, x: Floats, p: float) -> None:
    takes_negatives = p > 0.0 and p % 2.0 == 0.0
    for i in range(len(out)):
        out[i] = x[i] ** p if takes_negatives or x[i] >= 0.0 else math.nan


@kernel
def log(out: Floats, x: Floats) -> None:
    for i in range(len(out)):
        out[i] = math.log(x[i])


@kernel
def maximum(out: Floats, x: Floats, y: Floats) -> None:
    for i in range(len(out)):
        out[i] = max(x[i], y[i])


@kernel
def signed_root(out: Floats, x: Floats) -> None:
    for i in range(len(out)):
        out[i] = math.copysign(math.sqrt(abs(x[i])), x[i])


@kernel
def matrix_root(out: Floats, matrix: Floats, work: Grid) -> None:
    """The upper triangle of an R with RᵀR = matrix, after the least shift that allows one."""
    order, trace = len(work), 1e-290
    for i in range(order):
        trace += abs(matrix[i * order + i])
    shift = 1e-15 * trace
    for _ in range(6):
        for i in range(order):
            for j in range(order):
                work[i, j] = (matrix[i * order + j] + matrix[j * order + i]) / 2 + shift * (i == j)
        if cholesky(work) == 0:
            break
        shift *= 100.0
    else:
        work[0, 0] = math.nan
    k = 0
    for i in range(order):
        for j in range(i, order):
            out[k] = work[j, i]
            k += 1
