"""BLAS and LAPACK as kernels call them."""

import numpy as np
import pytest

from tvopt.jit.kernel import Floats, Grid, Indices, kernel
from tvopt.linalg.lapack import cholesky, gemv, syrk, sytrf, sytrs


@kernel
def products(out: Floats, gram: Grid, A: Grid, x: Floats, beta: float, transposed: int) -> None:
    gemv(out, A, x, 2.0, beta, transposed != 0)
    syrk(gram, A, transposed != 0)


@kernel
def factor_definite(A: Grid) -> int:
    return cholesky(A)


@kernel
def solve_indefinite(A: Grid, pivots: Indices, b: Floats, work: Floats) -> int:
    info = sytrf(A, pivots, work)
    sytrs(A, pivots, b)
    return info


@pytest.mark.parametrize("shape", [(1, 1), (3, 7), (7, 3), (0, 4), (4, 0)])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("beta", [0.0, -0.5])
def test_products(shape, transposed, beta):
    rng = np.random.default_rng(0)
    A = rng.standard_normal(shape)
    M = A.T if transposed else A
    x, gram = rng.standard_normal(M.shape[1]), np.full((len(M),) * 2, np.nan)
    out = np.full(len(M), 3.0 if beta else np.nan)
    products(out, gram, A, x, beta, transposed)
    np.testing.assert_allclose(out, 2 * M @ x + 3 * beta, atol=1e-14)
    np.testing.assert_allclose(gram, M @ M.T, atol=1e-14)


def test_cholesky():
    A = np.cov(np.random.default_rng(0).standard_normal((6, 20)))
    factor = A.copy()
    assert factor_definite(factor) == 0
    np.testing.assert_allclose(np.tril(factor), np.linalg.cholesky(A), atol=1e-14)
    assert factor_definite(np.diag([1.0, -1.0])) > 0


@pytest.mark.parametrize(("n", "work"), [(2, 1), (9, 9), (100, 6400)])
def test_indefinite_solve(n, work):
    rng = np.random.default_rng(0)
    half = np.triu(rng.standard_normal((n, n)), 1)  # no diagonal, so that pivots come in pairs
    A, b = half + half.T, rng.standard_normal(n)
    x, pivots = b.copy(), np.zeros(n, np.uint32)
    assert solve_indefinite(A.copy(), pivots, x, np.empty(work)) == 0
    np.testing.assert_allclose(A @ x, b, atol=1e-11)
    assert solve_indefinite(np.ones((n, n)), pivots, x, np.empty(work)) > 0
