"""Eigenvalues, the semidefinite cone and the nuclear norm against NumPy."""

import numpy as np
import pytest
from hypothesis import given

from tests.functions.calls import assert_within, fenced, generators, prox, value, wide
from tvopt.functions import NUCLEAR, PSD
from tvopt.jit.kernel import Floats, Grid, kernel
from tvopt.linalg.eigen import eigenvalues


@kernel
def run_eigenvalues(values: Floats, A: Grid, work: Floats) -> None:
    eigenvalues(values, A, work)


def with_spectrum(rng, spectrum):
    Q = np.linalg.qr(rng.standard_normal((len(spectrum),) * 2)).Q
    return Q * spectrum @ Q.T


MATRICES = {
    "dense": lambda rng, n: rng.standard_normal((n, n)),
    "sparse": lambda rng, n: rng.integers(-1, 2, (n, n)) * (rng.random((n, n)) < 1 / n),
    "zero": lambda rng, n: np.zeros((n, n)),
    "ones": lambda rng, n: np.ones((n, n)),
    "diagonal": lambda rng, n: np.diag(rng.integers(-2, 3, n)),
    "path": lambda rng, n: np.eye(n, k=1),
    "wilkinson": lambda rng, n: np.eye(n, k=1) + np.diag(abs(np.arange(n) - n // 2)) / 2,
    "graded": lambda rng, n: wide(rng, (n, 1)) * rng.standard_normal((n, n)) * wide(rng, n),
    "repeated": lambda rng, n: with_spectrum(rng, rng.integers(-1, 2, n)),
    "clustered": lambda rng, n: with_spectrum(rng, 1 + 1e-15 * rng.standard_normal(n)),
    "spread": lambda rng, n: with_spectrum(rng, wide(rng, n)),
}


def symmetric(kind, rng, n):
    half = wide(rng, None) * MATRICES[kind](rng, n)
    return half + half.T


def packed(A):
    return (A * np.where(np.eye(len(A)), 1, np.sqrt(2)))[np.triu_indices(len(A))]


def check_eigenvalues(A):
    n = len(A)
    (values, values_fence), (work, work_fence), (copy, copy_fence) = map(
        fenced, (n, 8 * n + 64, n * n)
    )
    copy[:] = A.ravel()
    run_eigenvalues(values, copy.reshape(n, n), work)
    assert values_fence() and work_fence() and copy_fence()
    expected = np.linalg.eigvalsh(A)
    assert_within(values - expected, 1e-15 * (n + 4) * abs(expected).max())


def check_psd(matrices):
    groups = list(map(packed, matrices))
    for A, u, violation in zip(matrices, prox(PSD, groups), value(PSD, groups), strict=True):
        spectrum, Q = np.linalg.eigh(A)
        rounding = 1e-15 * (len(A) + 4) * abs(spectrum).max()
        assert_within(u - packed(Q * np.maximum(spectrum, 0) @ Q.T), rounding)
        assert_within(violation - max(-spectrum[0], 0), rounding)


@pytest.mark.parametrize("kind", MATRICES)
@given(generators)
def test_small_matrices(kind, rng):
    matrices = [symmetric(kind, rng, n) for n in (*rng.integers(1, 10, 3), rng.integers(10, 40))]
    check_psd(matrices)
    for A in matrices:
        check_eigenvalues(A)


@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize("n", [63, 96, 97])
def test_matrices_on_either_side_of_the_switch_to_lapack(kind, n):
    A = symmetric(kind, np.random.default_rng(n), n)
    check_psd([A])
    check_eigenvalues(A)


def test_repeated_eigenvalues_do_not_stall_the_iteration():
    # About one in a thousand leaves a coupling just under the spacing of the diagonal.
    rng = np.random.default_rng(0)
    groups = [packed(symmetric("repeated", rng, 24)) for _ in range(3000)]
    assert np.isfinite(prox(PSD, groups)).all() and np.isfinite(value(PSD, groups)).all()


@pytest.mark.parametrize("size", [1e-290, 1e290])
def test_eigenvalues_neither_overflow_nor_underflow(size):
    check_eigenvalues(size * symmetric("dense", np.random.default_rng(0), 7))


def test_a_definite_matrix_is_left_exactly_as_it_is():
    v = packed(with_spectrum(np.random.default_rng(0), np.arange(1.0, 9.0)))
    np.testing.assert_array_equal(prox(PSD, [v, -v]), [v, 0 * v])


@pytest.mark.parametrize("shape", [(1, 1), (1, 90), (90, 1), (2, 2), (5, 5), (40, 40), (9, 70)])
def test_nuclear_prox_shrinks_the_singular_values(shape):
    A = np.random.default_rng(0).standard_normal(shape)
    for M in (A, A.T):
        U, spectrum, Vt = np.linalg.svd(M, full_matrices=False)
        step = 0.7 * spectrum.mean()
        expected = U * np.maximum(spectrum - step, 0) @ Vt
        assert_within(prox(NUCLEAR, [M.ravel()], step, len(M))[0] - expected.ravel(), 1e-13)
        assert value(NUCLEAR, [M.ravel()], len(M))[0] == pytest.approx(spectrum.sum(), rel=1e-13)
