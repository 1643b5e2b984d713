"""Solving with sparse factors L·D·U, and finding them with pivoting for a fixed matrix."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from tvopt.jit.kernel import Floats, Indices, indices, kernel
from tvopt.packing import Array, fixed

_PIVOT_THRESHOLD = 0.01
_EXACT = 1e-11  # relative residual


def pivoted_factors(matrix: Any, position: Array, most: float) -> list[Array] | None:
    """The factors as `solve` takes them. None if they are inexact or have over `most` entries.

    Unknown i is eliminated at `position[i]`, unless its pivot is too small.
    """
    order = np.argsort(position)
    matrix = sp.csc_array(sp.csr_array(matrix)[order][:, order])
    try:
        lu = splu(matrix, "NATURAL", _PIVOT_THRESHOLD, relax=1, panel_size=1)
    except RuntimeError:  # singular
        return None
    probe = np.random.default_rng(0).standard_normal(len(order))
    if not np.linalg.norm(matrix @ lu.solve(probe) - probe) <= _EXACT * np.linalg.norm(probe):
        return None
    inverse = 1 / lu.U.diagonal()
    L, U = sp.tril(lu.L, -1, "csc"), sp.csr_array(sp.diags_array(inverse) @ sp.triu(lu.U, 1))
    if L.nnz + U.nnz > most:
        return None
    factors = [inverse]
    for places, triangle in ((lu.perm_r, L), (lu.perm_c, U)):
        factors += [*map(indices, (places[position], triangle.indptr, triangle.indices))]
        factors.append(triangle.data)
    return list(map(fixed, factors))


@kernel
def solve(
    out: Floats,
    rhs: Floats,
    work: Floats,
    inverse: Floats,
    entering: Indices,
    column_starts: Indices,
    rows: Indices,
    lower: Floats,
    leaving: Indices,
    row_starts: Indices,
    columns: Indices,
    upper: Floats,
) -> None:
    """Solves for the first `len(rhs)` unknowns; the rest of the right-hand side is zero.

    `inverse` is 1/D. L is given by columns and U by rows, both without their unit diagonals.
    """
    for i in range(len(work)):
        work[entering[i]] = rhs[i] if i < len(rhs) else 0.0
    for j in range(len(work)):
        pivot = work[j]
        for p in range(column_starts[j], column_starts[j + 1]):
            work[rows[p]] -= lower[p] * pivot
    for j in range(len(work) - 1, -1, -1):
        total = work[j] * inverse[j]
        for p in range(row_starts[j], row_starts[j + 1]):
            total -= upper[p] * work[columns[p]]
        work[j] = total
    for i in range(len(out)):
        out[i] = work[leaving[i]]
