"""A quick answer to the question on which the convexity of a `quad_form` rests."""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.linalg.lapack import dpotrf


def settle_quadratic_forms(nodes: Iterable[Any]) -> None:
    for node in nodes:
        if type(node) is cp.QuadForm and type(node.args[1]) is cp.Constant:
            settle_definiteness(node.args[1])


def settle_definiteness(constant: Any) -> None:
    """Tells a dense constant that it is positive semidefinite, if a Cholesky factor proves that.

    CVXPY would run ARPACK, once for each sign. What this cannot prove is still left to it.
    """
    matrix, tolerance = constant.value, cp.settings.EIGVAL_TOL
    is_open = constant._psd_test is None and type(matrix) is np.ndarray and matrix.dtype == float
    if not (is_open and matrix.ndim == 2 and matrix.size > 1 and constant.is_hermitian()):
        return
    shifted = (matrix + matrix.T) / 2
    shifted.flat[:: len(matrix) + 1] += tolerance
    factor, failure = dpotrf(shifted.T, overwrite_a=True, clean=False)
    if not failure and np.isfinite(factor.diagonal()).all():
        constant._psd_test = True
        if matrix.diagonal().max() > tolerance:
            constant._nsd_test = False
