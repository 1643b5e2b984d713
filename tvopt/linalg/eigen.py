"""Symmetric eigenproblems, to an error of a few roundings of the matrix's norm.

On small matrices LAPACK spends its time on calls and on waiting for divisions, so these get a
Householder reduction and a QR iteration of their own. A matrix that is not finite gives NaN.
"""

import math

import numpy as np

from tvopt.jit.kernel import Floats, Grid, routine
from tvopt.linalg.lanes import LANES, load, padded, repeat, store, total
from tvopt.linalg.lapack import syev, syevd

# Above this order, LAPACK's blocking makes it the faster.
_SMALL = 96

# A coupling this far below the largest entry changes no digit, yet its square is normal.
_NEGLIGIBLE = 1e-30

# Wilkinson's shift converges for every matrix, in about two sweeps an eigenvalue.
_MOST_SWEEPS = 60

# A running square is reset when it leaves this range, well before it could underflow.
_SAFE = 1e-100


@routine
def eigenvalues(values: Floats, A: Grid, work: Floats) -> None:
    """The ascending eigenvalues of a symmetric A, which is destroyed. `work` has 8n + 64."""
    n = len(A)
    scale = _normalize(A)
    if not math.isfinite(scale):
        _rescale(values, math.nan)
    elif n > _SMALL:
        _rescale(values, math.nan if syev(values, A, work) else scale)
    else:
        diagonal, beside = work[:n], work[n : 2 * n]
        _tridiagonalize(diagonal, beside, A, work[2 * n :])
        scale = scale if _root_free_qr(diagonal, beside) else math.nan
        for i in range(n):
            values[_rank(diagonal, i)] = scale * diagonal[i]


@routine
def eigenvectors(values: Floats, A: Grid, work: Floats) -> None:
    """As `eigenvalues`, and A's rows become the eigenvectors. `work` has 3n² + 2n + 64."""
    n = len(A)
    scale = _normalize(A)
    if not math.isfinite(scale):
        _rescale(values, math.nan)
    elif n > _SMALL:
        _rescale(values, math.nan if syevd(values, A, work) else scale)
    else:
        width = padded(n)
        diagonal, beside = work[:n], work[n : 2 * n]
        basis, rest = work[2 * width : (n + 2) * width], work[(n + 2) * width :]
        _tridiagonalize(diagonal, beside, A, rest)
        _multiply_reflectors(basis, A, rest)
        scale = scale if _qr(diagonal, beside, basis) else math.nan
        for i in range(n):
            rank = _rank(diagonal, i)
            values[rank] = scale * diagonal[i]
            vector = basis[i * width :]
            for j in range(n):
                A[rank, j] = vector[j]


@routine
def _normalize(A: Grid) -> float:
    """Divides A by the size of its largest entry, and returns that, finite or not."""
    entries = A.flat
    bits = np.int64(0)  # sizes order as their bits do, with NaN on top, and integers vectorize
    for i in range(A.size):
        size = np.float64(abs(entries[i])).view(np.int64)
        bits = size if size > bits else bits
    scale = float(np.int64(bits).view(np.float64))
    scale = 1e-300 if scale < 1e-300 else scale
    inverse = 1.0 / scale
    for i in range(A.size):
        entries[i] *= inverse
    return scale


@routine
def _rescale(values: Floats, scale: float) -> None:
    for i in range(len(values)):
        values[i] *= scale


@routine
def _rank(values: Floats, i: int) -> int:
    """Where a stable sort puts entry i. Counting has no branch to mispredict."""
    value, rank = values[i], 0
    for j in range(len(values)):
        rank += (values[j] < value) | ((values[j] == value) & (j < i))
    return rank


@routine
def _tridiagonalize(diagonal: Floats, beside: Floats, A: Grid, work: Floats) -> None:
    """Reduces A from its last row up; `beside[k]` joins rows k - 1 and k.

    Row k is left holding the v of its reflector I - v vᵀ. Vectors are padded with zeros, so
    lanes that run past the block being reduced change nothing.
    """
    n = len(A)
    width = padded(n)
    v, w = work[:width], work[width : 2 * width]
    for j in range(width):
        v[j] = w[j] = 0.0
    for k in range(n - 1, 1, -1):
        v[k] = w[k] = 0.0
        last, others = A[k, k - 1], 0.0
        for j in range(k - 1):
            others += A[k, j] * A[k, j]
        if others < _NEGLIGIBLE * _NEGLIGIBLE:
            beside[k], factor = last, 0.0
        else:
            norm = math.copysign(math.sqrt(others + last * last), last)
            beside[k], factor = -norm, 1.0 / math.sqrt(norm * (norm + last))
            A[k, k - 1] = last + norm
        for j in range(k):
            v[j] = A[k, j] = factor * A[k, j]

        curvature = repeat(0.0)
        for j in range(0, k, LANES):
            product = repeat(0.0)
            for i in range(k):
                product = product + repeat(v[i]) * load(A, i * n + j)
            store(w, j, product)
            curvature = curvature + product * load(v, j)
        for j in range(k, padded(k)):
            w[j] = 0.0
        half = repeat(0.5 * total(curvature))
        for j in range(0, k, LANES):
            store(w, j, load(w, j) - half * load(v, j))
        for j in range(0, k, LANES):
            vj, wj = load(v, j), load(w, j)
            for i in range(k):
                at = i * n + j
                store(A, at, load(A, at) - repeat(v[i]) * wj - repeat(w[i]) * vj)
    for k in range(n):
        diagonal[k] = A[k, k]
    if n > 1:
        beside[1] = A[1, 0]


@routine
def _multiply_reflectors(basis: Floats, A: Grid, v: Floats) -> None:
    """Fills the padded rows of `basis` with the vectors in which A is tridiagonal."""
    n = len(A)
    width = padded(n)
    for j in range(len(basis)):
        basis[j] = 0.0
    for j in range(width):
        v[j] = 0.0
    for i in range(n):
        basis[i * width + i] = 1.0
    for k in range(2, n):
        for j in range(k):
            v[j] = A[k, j]
        for row in range(0, k * width, width):
            product = repeat(0.0)
            for j in range(0, k, LANES):
                product = product + load(basis, row + j) * load(v, j)
            along = repeat(total(product))
            for j in range(0, k, LANES):
                store(basis, row + j, load(basis, row + j) - along * load(v, j))


@routine
def _resolution(corner: float) -> float:
    """The coupling at which a corner has converged: no shift could be placed more finely."""
    return 2.3e-16 * (1.0 + 2.0 * abs(corner))


@routine
def _wilkinson_shift(above: float, corner: float, coupling_squared: float) -> float:
    gap = 0.5 * (above - corner)
    radius = math.copysign(math.sqrt(gap * gap + coupling_squared), gap)
    return corner - coupling_squared / (gap + radius)


@routine
def _qr(diagonal: Floats, beside: Floats, basis: Floats) -> bool:
    """The explicitly shifted QR iteration, which rotates the padded rows of `basis` along.

    Each cosine is a leading minor of the shifted matrix over a running norm. Minors and squared
    norms obey recurrences with no root or division, so no rotation waits for the one before.
    A floor under the couplings keeps the norm positive, so the matrix is never split. Returns
    whether it converged.
    """
    width = padded(len(diagonal))
    last = len(diagonal) - 1
    for _ in range(_MOST_SWEEPS * last):
        while last > 0 and abs(beside[last]) <= _resolution(diagonal[last]):
            last -= 1
        if last <= 0:
            return True
        shift = _wilkinson_shift(diagonal[last - 1], diagonal[last], beside[last] * beside[last])
        minor = gamma = diagonal[0] - shift
        previous = square = norm = inverse = 1.0
        sine = 0.0
        for i in range(last):
            coupling = beside[i + 1] if abs(beside[i + 1]) > _NEGLIGIBLE else _NEGLIGIBLE
            square = minor * minor + coupling * coupling * square
            root = math.sqrt(square)
            beside[i] = sine * root * inverse
            inverse = 1.0 / root
            cosine, sine, norm = minor * inverse, coupling * norm * inverse, root
            expanded = (diagonal[i + 1] - shift) * minor - coupling * coupling * previous
            previous, minor = minor, expanded
            following = cosine * minor * inverse
            diagonal[i], gamma = diagonal[i + 1] + (gamma - following), following
            if not _SAFE < square < 1.0 / _SAFE:
                previous, minor = cosine, minor * inverse
                square = norm = inverse = 1.0

            c, s = repeat(cosine), repeat(sine)
            for at in range(i * width, (i + 1) * width, LANES):
                upper, lower = load(basis, at), load(basis, at + width)
                store(basis, at, c * upper + s * lower)
                store(basis, at + width, c * lower - s * upper)
        beside[last] = sine * minor * inverse
        diagonal[last] = gamma + shift
    return last <= 0


@routine
def _root_free_qr(diagonal: Floats, beside: Floats) -> bool:
    """`_qr` with no basis, which needs only the squares of couplings, sines and norms."""
    last = len(diagonal) - 1
    for i in range(last):
        beside[i + 1] *= beside[i + 1]
    for _ in range(_MOST_SWEEPS * last):
        while last > 0 and beside[last] <= _resolution(diagonal[last]) ** 2:
            last -= 1
        if last <= 0:
            return True
        shift = _wilkinson_shift(diagonal[last - 1], diagonal[last], beside[last])
        minor = gamma = diagonal[0] - shift
        previous = square = inverse = 1.0
        sine = 0.0
        for i in range(last):
            coupling = beside[i + 1] + _NEGLIGIBLE * _NEGLIGIBLE
            carried = coupling * square
            square = minor * minor + carried
            beside[i] = sine * square * inverse
            inverse = 1.0 / square
            sine = carried * inverse
            previous, minor = minor, (diagonal[i + 1] - shift) * minor - coupling * previous
            following = previous * minor * inverse
            diagonal[i], gamma = diagonal[i + 1] + (gamma - following), following
            if not _SAFE < square < 1.0 / _SAFE:
                factor = math.sqrt(inverse)
                previous, minor, square, inverse = factor * previous, factor * minor, 1.0, 1.0
        beside[last] = sine * minor * minor * inverse
        diagonal[last] = gamma + shift
    return last <= 0
