"""Solves with the leading block of a dense lower triangle, whose diagonal holds reciprocals.

Each row waits for the one before, so four rows share a pass. BLAS's call alone would cost more.
"""

from tvopt.jit.kernel import Floats, Grid, routine


@routine
def solve_lower(L: Grid, v: Floats) -> None:
    """v ← L⁻¹v."""
    first = len(v) % 4
    _forward(L, v, 0, first)
    for top in range(first, len(v), 4):
        a = b = c = d = 0.0
        for j in range(top):
            a += L[top, j] * v[j]
            b += L[top + 1, j] * v[j]
            c += L[top + 2, j] * v[j]
            d += L[top + 3, j] * v[j]
        v[top] -= a
        v[top + 1] -= b
        v[top + 2] -= c
        v[top + 3] -= d
        _forward(L, v, top, 4)


@routine
def solve_upper(L: Grid, v: Floats) -> None:
    """v ← L⁻ᵀv."""
    first = len(v) % 4
    for top in range(len(v) - 4, first - 1, -4):
        _backward(L, v, top, 4)
        a, b, c, d = v[top], v[top + 1], v[top + 2], v[top + 3]
        for j in range(top):
            v[j] -= a * L[top, j] + b * L[top + 1, j] + c * L[top + 2, j] + d * L[top + 3, j]
    _backward(L, v, 0, first)


@routine
def _forward(L: Grid, v: Floats, top: int, count: int) -> None:
    block, part = L[top:, top:], v[top:]
    for i in range(count):
        total = part[i]
        for j in range(i):
            total -= block[i, j] * part[j]
        part[i] = total * block[i, i]


@routine
def _backward(L: Grid, v: Floats, top: int, count: int) -> None:
    block, part = L[top:, top:], v[top:]
    for i in range(count - 1, -1, -1):
        total = part[i]
        for j in range(i + 1, count):
            total -= block[j, i] * part[j]
        part[i] = total * block[i, i]
