"""Functions of a matrix's spectrum: the semidefinite cone, −log det and the nuclear norm.

A symmetric matrix comes as its upper triangle, row by row, with the entries off the diagonal
times √2, which preserves distances. A general matrix comes whole, in C order.
"""

import math

from tvopt.functions.arithmetic import all_finite, fill, larger, norm1, scale
from tvopt.functions.base import Function
from tvopt.functions.roots import positive_root
from tvopt.functions.views import group, matrix
from tvopt.jit.kernel import Floats, Grid, Indices, kernel, routine
from tvopt.linalg.eigen import eigenvalues, eigenvectors
from tvopt.linalg.lapack import cholesky, gemm, gesdd, syrk

_ROOT_2 = math.sqrt(2.0)


@routine
def _take(work: Floats, rows: int, columns: int) -> tuple[Grid, Floats]:
    """A matrix at the front of the workspace, and what is left."""
    return matrix(work, rows, columns), work[rows * columns :]


@routine
def unpack(triangle: Floats, work: Floats) -> tuple[Floats, Grid, Floats]:
    """Room for the eigenvalues, the symmetric matrix, and what is left of the workspace."""
    n = int(math.sqrt(2.0 * len(triangle)))
    A, rest = _take(work, n, n)
    for i in range(n):
        A[i, i] = triangle[0]
        for j in range(1, n - i):
            A[i, i + j] = A[i + j, i] = triangle[j] * (1.0 / _ROOT_2)
        triangle = triangle[n - i :]
    return rest[:n], A, rest[n:]


@routine
def _pack(out: Floats, A: Grid, triangle: Floats, weight: float) -> None:
    """Writes the triangle of A, plus a multiple of another."""
    n = len(A)
    for i in range(n):
        out[0] = weight * triangle[0] + A[i, i]
        for j in range(1, n - i):
            out[j] = weight * triangle[j] + _ROOT_2 * A[i, i + j]
        out, triangle = out[n - i :], triangle[n - i :]


@kernel
def psd_projection(out: Floats, v: Floats, starts: Indices, work: Floats) -> None:
    for g in range(len(starts) - 1):
        values, vectors, rest = unpack(group(v, starts, g), work)
        eigenvectors(values, vectors, rest)
        n, negatives = len(values), 0
        while negatives < n and values[negatives] < 0.0:
            negatives += 1

        # Either cancel the negative part or rebuild the positive one, whichever has lower rank.
        cancel = 2 * negatives < n
        first, rank = (0, negatives) if cancel else (negatives, n - negatives)
        factor, part = matrix(work[first * n :], rank, n), matrix(rest, n, n)
        for i in range(rank):
            root = math.sqrt(abs(values[first + i]))
            for j in range(n):
                factor[i, j] *= root
        syrk(part, factor, True)
        weight = math.nan if math.isnan(values[0]) else 1.0 if cancel else 0.0
        _pack(group(out, starts, g), part, group(v, starts, g), weight)


@kernel
def psd_violation(out: Floats, y: Floats, starts: Indices, work: Floats) -> None:
    for g in range(len(starts) - 1):
        values, A, rest = unpack(group(y, starts, g), work)
        eigenvalues(values, A, rest)
        out[g] = larger(-values[0], 0.0)


@kernel
def neg_log_det_prox(out: Floats, v: Floats, step: Floats, starts: Indices, work: Floats) -> None:
    """The prox of −log, on each eigenvalue."""
    for g in range(len(starts) - 1):
        values, vectors, rest = unpack(group(v, starts, g), work)
        eigenvectors(values, vectors, rest)
        n = len(values)
        for i in range(n):
            root = math.sqrt(positive_root(values[i], step[g]))
            for j in range(n):
                vectors[i, j] *= root
        product = matrix(rest, n, n)
        syrk(product, vectors, True)
        _pack(group(out, starts, g), product, group(v, starts, g), 0.0)


@kernel
def neg_log_det_value(out: Floats, y: Floats, starts: Indices, work: Floats) -> None:
    for g in range(len(starts) - 1):
        _, A, _ = unpack(group(y, starts, g), work)
        out[g] = math.inf if all_finite(group(y, starts, g)) else math.nan
        if out[g] == math.inf and cholesky(A) == 0:
            out[g] = 0.0
            for i in range(len(A)):
                out[g] -= 2.0 * math.log(A[i, i])


@routine
def _svd(entries: Floats, rows: int, work: Floats, vectors: bool) -> tuple[Grid, Floats, Grid]:
    """The thin SVD, in the workspace. The singular values are NaN if there is none."""
    columns = len(entries) // rows
    k = rows if rows < columns else columns
    scale(work, entries, 1.0)
    A, work = _take(work, rows, columns)
    U, work = _take(work, rows, k)
    Vt, work = _take(work, k, columns)
    values = work[:k]
    if not all_finite(entries) or gesdd(U, values, Vt, A, work[k:], vectors):
        fill(values, math.nan)
    return U, values, Vt


@kernel
def nuclear_prox(
    out: Floats, v: Floats, step: Floats, starts: Indices, rows: Floats, work: Floats
) -> None:
    for g in range(len(starts) - 1):
        U, values, Vt = _svd(group(v, starts, g), int(rows[g]), work, True)
        for i in range(len(values)):
            shrunk = larger(values[i] - step[g], 0.0)
            for j in range(Vt.shape[1]):
                Vt[i, j] *= shrunk
        gemm(matrix(group(out, starts, g), len(U), Vt.shape[1]), U, Vt)


@kernel
def nuclear_value(out: Floats, y: Floats, starts: Indices, rows: Floats, work: Floats) -> None:
    for g in range(len(starts) - 1):
        _, values, _ = _svd(group(y, starts, g), int(rows[g]), work, False)
        out[g] = norm1(values)


PSD = Function("psd", psd_projection, psd_violation, is_set=True, workspace=8)
NEG_LOG_DET = Function("neg_log_det", neg_log_det_prox, neg_log_det_value, workspace=8, degree=0)
NUCLEAR = Function("nuclear", nuclear_prox, nuclear_value, data=("rows",), workspace=10, degree=1)
