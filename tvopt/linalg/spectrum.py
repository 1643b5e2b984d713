"""Bounds on the extreme eigenvalues of diag(d) + P + RᵀR, erring on the safe side."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from tvopt.packing import Array

_DENSE_LIMIT = 2500
_LANCZOS_STEPS = 150
# From a random start, 150 Lanczos steps miss an end of the spectrum by more than 1% of its width
# with a probability below 1e-12·√n (Kuczyński and Woźniakowski, 1992).
_LANCZOS_MARGIN = 0.0103
EIGENVALUE_ROUNDING = 1e-13  # relative to the greatest eigenvalue


def extreme_eigenvalues(d: Array, P: Any, R: Any) -> tuple[float, float]:
    """A lower bound on the least eigenvalue, and an upper bound on the greatest."""
    size = len(d)
    height = R.shape[0]
    uniform = not P.nnz and np.ptp(d) <= EIGENVALUE_ROUNDING * d.max()
    if not P.nnz and not R.nnz:
        return float(d.min()), float(d.max())
    if uniform and height < min(size, _DENSE_LIMIT):
        low = 0.0
        high = d.max() + scipy.linalg.eigvalsh(gram(R.T))[-1]
    elif size <= _DENSE_LIMIT:
        low, high = scipy.linalg.eigvalsh(np.diag(d) + P.toarray() + gram(R))[[0, -1]]
    else:
        low, high = _lanczos(lambda x: d * x + P @ x + R.T @ (R @ x), size)
        high = min(high * (1 + _LANCZOS_MARGIN), gershgorin(d, P, R))
        low -= _LANCZOS_MARGIN * high
    return float(max(low - EIGENVALUE_ROUNDING * high, d.min())), float(
        high * (1 + EIGENVALUE_ROUNDING)
    )


def gershgorin(d: Array, P: Any, R: Any) -> float:
    """An upper bound on the greatest eigenvalue, from the sums of the rows."""
    ones = np.ones(len(d))
    root = abs(R)
    return float((d + abs(P) @ ones + root.T @ (root @ ones)).max())


def gram(R: Any) -> Array:
    """RᵀR as a dense array."""
    if 20 * R.nnz > R.shape[0] * R.shape[1]:
        dense = R.toarray()
        return dense.T @ dense
    return sp.csr_array(R.T @ R).toarray()


def _lanczos(times: Any, size: int) -> tuple[float, float]:
    current = np.random.default_rng(0).standard_normal(size)
    previous = np.zeros(size)
    current /= np.linalg.norm(current)
    diagonal, beside = [], [0.0]
    for _ in range(_LANCZOS_STEPS):
        following = times(current) - beside[-1] * previous
        diagonal.append(following @ current)
        following -= diagonal[-1] * current
        beside.append(float(np.linalg.norm(following)))
        if beside[-1] <= EIGENVALUE_ROUNDING * max(diagonal):
            break
        current, previous = following / beside[-1], current
    ritz = scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[1:-1])
    return ritz[0], ritz[-1]
