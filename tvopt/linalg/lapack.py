"""BLAS and LAPACK for kernels, on C-contiguous arrays.

Kernels call SciPy's routines by symbol, not by address, so they survive the disk cache.
Fortran reads a C-ordered matrix as its transpose, hence the swapped flags and dimensions.
"""

from typing import Any

import numba
import numpy as np
import scipy
from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from tvopt.jit.kernel import Floats, Grid, Indices, routine

_N, _T, _U, _L, _V, _S = (np.uint8(ord(flag)) for flag in "NTULVS")


def _require_32_bit_integers() -> None:
    """With wider ones, LAPACK would read and write past the ends of our dimensions and pivots."""
    blas = scipy.show_config(mode="dicts").get("Build Dependencies", {}).get("blas", {})
    if blas.get("cython blas ilp64"):
        raise ImportError(
            "This SciPy was built with 64-bit integers in its BLAS and LAPACK (ILP64), and tvopt "
            "calls them with 32-bit ones. Install a default build, such as SciPy's wheel on PyPI."
        )


def _fortran(library: str, name: str) -> Any:
    """An intrinsic that passes a tuple by reference, and returns LAPACK's `info` (0 for BLAS)."""
    symbol = f"tvopt_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def reference(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if isinstance(kind, numba.types.Array):
            return context.make_array(kind)(context, builder, value).data
        if isinstance(kind, numba.types.Integer) and kind != numba.uint8:
            value = context.cast(builder, value, kind, numba.int32)
        return cgutils.alloca_once_value(builder, value)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = zip(signature.args[0], cgutils.unpack_tuple(builder, arguments[0]), strict=True)
        pointers = [reference(context, builder, kind, value) for kind, value in operands]
        info = cgutils.alloca_once_value(builder, cgutils.int32_t(0))
        if library == "lapack":
            pointers.append(info)
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        function = cgutils.get_or_insert_function(builder.module, prototype, symbol)
        builder.call(function, [builder.bitcast(each, cgutils.voidptr_t) for each in pointers])
        return builder.sext(builder.load(info), ir.IntType(64))

    return intrinsic(lambda typing, operands: (numba.int64(operands), generate))


_require_32_bit_integers()
_dgemv = _fortran("blas", "dgemv")
_dgemm = _fortran("blas", "dgemm")
_dsyrk = _fortran("blas", "dsyrk")
_dpotrf = _fortran("lapack", "dpotrf")
_dsytrf = _fortran("lapack", "dsytrf")
_dsytrs = _fortran("lapack", "dsytrs")
_dsyev = _fortran("lapack", "dsyev")
_dsyevd = _fortran("lapack", "dsyevd")
_dgesdd = _fortran("lapack", "dgesdd")


@routine
def _stride(A: Grid) -> int:
    """The leading dimension, which must be positive even for an empty matrix."""
    return A.shape[1] or 1


@routine
def gemv(out: Floats, A: Grid, x: Floats, alpha: float, beta: float, transposed: bool) -> None:
    """out = alpha * op(A) @ x + beta * out. With beta = 0, `out` is not read."""
    rows, columns = A.shape
    if len(x) == 0:  # BLAS would return without applying beta
        for i in range(len(out)):
            out[i] = beta * out[i] if beta else 0.0
        return
    flag = _N if transposed else _T
    _dgemv((flag, columns, rows, float(alpha), A, _stride(A), x, 1, float(beta), out, 1))


@routine
def gemm(out: Grid, A: Grid, B: Grid) -> None:
    """out = A @ B."""
    rows, columns = out.shape
    _dgemm(
        (_N, _N, columns, rows, len(B), 1.0, B, _stride(B), A, _stride(A), 0.0, out, _stride(out))
    )


@routine
def syrk(out: Grid, A: Grid, transposed: bool) -> None:
    """out = A @ A.T, or A.T @ A if transposed, in both triangles."""
    flag, inner = (_N, A.shape[0]) if transposed else (_T, A.shape[1])
    _dsyrk((_L, flag, len(out), inner, 1.0, A, _stride(A), 0.0, out, _stride(out)))
    for i in range(len(out)):
        for j in range(i):
            out[i, j] = out[j, i]


@routine
def add_gram(out: Grid, A: Grid, factor: float) -> None:
    """out += factor * A.T @ A, in the lower triangle."""
    _dsyrk((_U, _N, len(out), len(A), float(factor), A, _stride(A), 1.0, out, _stride(out)))


@routine
def cholesky(A: Grid) -> int:
    """Overwrites A's lower triangle with L, where A = L @ L.T. Returns 0 if A is definite."""
    return _dpotrf((_U, len(A), A, _stride(A)))


@routine
def sytrf(A: Grid, pivots: Indices, work: Floats) -> int:
    """Factors a symmetric A in place. Returns 0 unless it is exactly singular.

    Any `work` that is not empty will do, and 64 numbers a row make it fastest.
    """
    return _dsytrf((_L, len(A), A, _stride(A), pivots, work, len(work)))


@routine
def sytrs(A: Grid, pivots: Indices, b: Floats) -> None:
    """Overwrites b with the solution of the system that `sytrf` factored."""
    _dsytrs((_L, len(A), 1, A, _stride(A), pivots, b, _stride(A)))


@routine
def syev(values: Floats, A: Grid, work: Floats) -> int:
    """The ascending eigenvalues of a symmetric A, which is destroyed. `work` has 3n numbers."""
    return _dsyev((_N, _L, len(A), A, _stride(A), values, work, len(work)))


@routine
def syevd(values: Floats, A: Grid, work: Floats) -> int:
    """As `syev`, and A's rows become eigenvectors. `work` has 2n² + 9n + 3 numbers."""
    n = len(A)
    integers, rest = work[: 3 * n + 2], work[3 * n + 2 :]
    return _dsyevd((_V, _L, n, A, _stride(A), values, rest, len(rest), integers, 5 * n + 3))


@routine
def gesdd(U: Grid, values: Floats, Vt: Grid, A: Grid, work: Floats, vectors: bool) -> int:
    """The thin SVD of A, which is destroyed. U and Vt are written only if `vectors`.

    For k descending singular values, `work` has 4k² + 11k + max(A.shape) numbers.
    """
    rows, columns = A.shape
    k = len(values)
    integers, rest = work[: 4 * k], work[4 * k :]
    job = _S if vectors else _N
    return _dgesdd(
        (job, columns, rows, A, columns, values, Vt, columns, U, k, rest, len(rest), integers)
    )
