"""Sparse LDLᵀ of quasi-definite matrices. QDLDL finds the ordering and the pattern of L once.

The numbers are computed by the kernels here, so that a moving matrix stays in the compiled loop.
"""

import numpy as np
import qdldl
import scipy.sparse as sp

from tvopt.jit.kernel import Floats, Indices, indices, kernel
from tvopt.packing import Array, fixed

ABSENT = 1e200  # a diagonal entry of this size takes its row and column out of the system
_LONG = 12  # entries of a column, from which a dense loop pays


class Elimination:
    """The pattern of the factor of a symmetric matrix with these entries off its diagonal."""

    def __init__(self, rows: Array, columns: Array, size: int) -> None:
        upper = np.minimum(rows, columns), np.maximum(rows, columns)
        pattern = sp.csc_array((np.full(len(rows), -1.0), upper), (size, size))
        dominant = pattern + sp.diags_array(np.full(size, 1.0 + 2 * len(rows)))
        L, _, order = qdldl.Solver(sp.csc_matrix(dominant), upper=True).factors()
        L.sort_indices()
        self.size, self.count = size, len(L.indices)
        self.position = fixed(indices(np.argsort(order)))
        self.starts, self.rows = fixed(indices(L.indptr)), fixed(indices(L.indices))
        self._heights = np.diff(L.indptr).astype(int)
        self._columns = np.repeat(np.arange(size), self._heights)

    @property
    def operations(self) -> float:
        """Roughly, the multiplications of one factorization."""
        return float(self._heights @ self._heights) / 2 + 3 * self.count + 5 * self.size

    def places(self, rows: Array, columns: Array) -> Array:
        """Where entries of the matrix lie in the factor's storage: first L, then the diagonal."""
        i, j = self.position[rows].astype(int), self.position[columns].astype(int)
        keys = self._columns * self.size + self.rows
        below = keys.searchsorted(np.minimum(i, j) * self.size + np.maximum(i, j))
        return np.where(i == j, self.count + i, below)

    def by_rows(self) -> tuple[Array, Array, Array]:
        """L row by row: where rows start, and each entry's place and column."""
        places = np.argsort(self.rows, kind="stable")
        starts = self.rows[places].searchsorted(np.arange(self.size + 1))
        return fixed(indices(starts)), fixed(indices(places)), fixed(indices(self._columns[places]))


@kernel
def factor(
    out: Floats,
    matrix: Floats,
    starts: Indices,
    rows: Indices,
    row_starts: Indices,
    places: Indices,
    columns: Indices,
    work: Floats,
) -> None:
    """Left-looking elimination. `out` is L followed by 1/D, laid out like `matrix`."""
    inverse = out[len(rows) :]
    for j in range(len(work)):
        work[j] = matrix[len(rows) + j]
        for p in range(starts[j], starts[j + 1]):
            work[rows[p]] = matrix[p]
        for entry in range(row_starts[j], row_starts[j + 1]):
            k, first = columns[entry], places[entry]
            if out[first] == 0.0:
                continue
            multiple = out[first] / inverse[k]
            last = starts[k + 1]
            if last - first >= _LONG and rows[last - 1] + first + 1 == j + last:
                # The rows have no gap, as where the factor has filled in, so this vectorizes.
                target, source = work[j:], out[first:last]
                for p in range(len(source)):
                    target[p] -= multiple * source[p]
                continue
            for p in range(first, last):
                work[rows[p]] -= multiple * out[p]
        inverse[j] = 1.0 / work[j] if abs(work[j]) < ABSENT / 2 else 0.0
        for p in range(starts[j], starts[j + 1]):
            out[p] = work[rows[p]] * inverse[j]
