"""Square roots R of the derivative of the projection Π onto a dual cone: Π′(v) = RᵀR.

A projection onto a cone is positively homogeneous, so that Π(v) = RᵀRv as well.
"""

import math

from tvopt.engine.kernel import Floats, Grid, routine
from tvopt.functions.arithmetic import norm2
from tvopt.functions.views import matrix
from tvopt.linalg.eigen import eigenvectors

FREE, SECOND_ORDER, SEMIDEFINITE = range(3)  # a half-line is a second-order cone of one entry

_HALF_ROOT = math.sqrt(0.5)


@routine
def write_root(R: Grid, kind: int, v: Floats, work: Floats) -> None:
    if kind == FREE:
        R[0, 0] = 1.0
    elif kind == SECOND_ORDER:
        _second_order(R, v)
    else:
        _semidefinite(R, v, work)


@routine
def _second_order(R: Grid, v: Floats) -> None:
    """With u the direction of the tail: 1 along (1, u), 0 along (1, −u), and a mean across."""
    head, tail = v[0], norm2(v[1:])
    if tail <= abs(head):
        for i in range(len(v)):
            for j in range(len(v)):
                R[i, j] = 1.0 if i == j and head > 0.0 else 0.0
        return
    across, unit = math.sqrt(0.5 + 0.5 * head / tail), 1.0 / tail
    R[0, 0] = 0.5
    for i in range(1, len(v)):
        R[0, i] = R[i, 0] = 0.5 * v[i] * unit
        for j in range(1, len(v)):
            R[i, j] = (0.5 - across) * (v[i] * unit) * (v[j] * unit)
        R[i, i] += across


@routine
def _semidefinite(R: Grid, v: Floats, work: Floats) -> None:
    """A row for each pair of eigenvectors. `v` is a triangle in Clarabel's order and scale."""
    n = int(math.sqrt(2.0 * len(v)))
    values, V = work[:n], matrix(work[n:], n, n)
    for j in range(n):
        for i in range(j + 1):
            V[i, j] = V[j, i] = v[_entry(i, j)] * (1.0 if i == j else _HALF_ROOT)
    eigenvectors(values, V, work[n + n * n :])

    for b in range(n):
        for a in range(b + 1):
            low, high = values[a], values[b]
            slope = 1.0 if low > 0.0 else 0.0 if high <= 0.0 else high / (high - low)
            row, weight = R[_entry(a, b)], math.sqrt(0.5 * slope if a == b else slope)
            for j in range(n):
                for i in range(j + 1):
                    row[_entry(i, j)] = weight * (V[a, i] * V[b, j] + V[a, j] * V[b, i])
                row[_entry(j, j)] *= _HALF_ROOT


@routine
def _entry(i: int, j: int) -> int:
    return j * (j + 1) // 2 + i
