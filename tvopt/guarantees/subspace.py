"""Dense linear algebra for the bound by duality: least squares, and curvature on a subspace."""

import numpy as np

from tvopt.linalg.spectrum import EIGENVALUE_ROUNDING
from tvopt.packing import Array

_DEPENDENT = 1e-11  # a singular value of rows no longer than 1
_FLAT = 1e-11  # an eigenvalue, beside the greatest


class LeastSquares:
    """Least squares, for rows no longer than 1, which may be dependent up to rounding."""

    def __init__(self, matrix: Array) -> None:
        left, sigma, right = np.linalg.svd(matrix, full_matrices=len(matrix) < matrix.shape[1])
        rank = int((sigma > _DEPENDENT).sum())
        self.matrix = matrix
        self.null_space = right[rank:].T
        self._inverse = (right[:rank].T / sigma[:rank]) @ left[:, :rank].T
        self._gain = 1 / sigma[rank - 1] if rank else 0.0

    def solve(self, wanted: Array, rounding: Array | float) -> tuple[Array, float]:
        """The shortest solution, and how far it can be from one for the unrounded `wanted`.

        That distance is infinite if the rows contradict each other by more than `rounding`.
        """
        solution = self._inverse @ wanted
        solution += self._inverse @ (wanted - self.matrix @ solution)
        missed = np.linalg.norm(wanted - self.matrix @ solution)
        allowed = np.linalg.norm(np.abs(wanted) * EIGENVALUE_ROUNDING + rounding)
        return solution, float(2 * self._gain * allowed) if missed <= allowed else np.inf


class Subspace:
    """The directions d with Ed = 0, and the curvature dᵀPd along them.

    Attributes:
        basis: Orthonormal, for all those directions.
        flat: Orthonormal, for those with no curvature.
        curved: For the others, scaled so that d = curved @ c has dᵀPd ≥ ‖c‖².
        greatest: At least the greatest eigenvalue of P.
    """

    def __init__(self, P: Array, E: Array) -> None:
        self.equalities = LeastSquares(E)
        self.basis = self.equalities.null_space
        self.greatest = float(np.abs(P).sum(axis=1).max())
        curvatures, directions = np.linalg.eigh(self.basis.T @ P @ self.basis)
        is_flat = curvatures <= _FLAT * self.greatest
        self.flat = self.basis @ directions[:, is_flat]
        least = curvatures[~is_flat] - EIGENVALUE_ROUNDING * self.greatest
        self.curved = self.basis @ directions[:, ~is_flat] / np.sqrt(least)
