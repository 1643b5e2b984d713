"""Kernels for arithmetic on vectors."""

import math

from tvopt.jit.kernel import Floats, Grid, Indices, kernel
from tvopt.linalg.lapack import gemv


@kernel
def copy(out: Floats, x: Floats) -> None:
    for i in range(len(out)):
        out[i] = x[i]


@kernel
def add_scaled(out: Floats, base: Floats, a: Floats, x: Floats) -> None:
    """out = base + a∘x, where `a` may be a single number."""
    if len(a) == 1:
        factor = a[0]
        for i in range(len(out)):
            out[i] = base[i] + factor * x[i]
    else:
        for i in range(len(out)):
            out[i] = base[i] + a[i] * x[i]


@kernel
def add_two_scaled(out: Floats, base: Floats, a: Floats, x: Floats, b: Floats, y: Floats) -> None:
    """out = base + a∘x + b∘y, where `a` and `b` may both be single numbers."""
    if len(a) == 1:
        first, second = a[0], b[0]
        for i in range(len(out)):
            out[i] = base[i] + first * x[i] + second * y[i]
    else:
        for i in range(len(out)):
            out[i] = base[i] + a[i] * x[i] + b[i] * y[i]


@kernel
def add_dense(out: Floats, base: Floats, matrix: Grid, x: Floats, transposed: int) -> None:
    for i in range(len(out)):
        out[i] = base[i]
    gemv(out, matrix, x, 1.0, 1.0, transposed != 0)


@kernel
def add_sparse(
    out: Floats, base: Floats, starts: Indices, columns: Indices, values: Floats, x: Floats
) -> None:
    for i in range(len(out)):
        total = base[i]
        for k in range(starts[i], starts[i + 1]):
            total += values[k] * x[columns[k]]
        out[i] = total


@kernel
def add_scattered(
    out: Floats, base: Floats, rows: Indices, columns: Indices, values: Floats, x: Floats
) -> None:
    """The sparse product entry by entry, which is faster when rows are nearly empty."""
    for i in range(len(out)):
        out[i] = base[i]
    for k in range(len(values)):
        out[rows[k]] += values[k] * x[columns[k]]


@kernel
def add_bands(
    out: Floats,
    base: Floats,
    rows: Indices,
    columns: Indices,
    starts: Indices,
    values: Floats,
    x: Floats,
) -> None:
    """The sparse product by stretches of diagonals; stretch k starts at (rows[k], columns[k])."""
    for i in range(len(out)):
        out[i] = base[i]
    for k in range(len(rows)):
        band, target, source = values[starts[k] : starts[k + 1]], out[rows[k] :], x[columns[k] :]
        for i in range(len(band)):
            target[i] += band[i] * source[i]


@kernel
def reciprocal(out: Floats, x: Floats) -> None:
    for i in range(len(out)):
        out[i] = 1.0 / x[i]


@kernel
def reciprocal_or_zero(out: Floats, x: Floats) -> None:
    for i in range(len(out)):
        out[i] = 0.0 if x[i] == 0.0 else 1.0 / x[i]


@kernel
def square_root(out: Floats, x: Floats) -> None:
    """The root of the positive part, since weights may be negative by a rounding error."""
    for i in range(len(out)):
        out[i] = 0.0 if x[i] < 0.0 else math.sqrt(x[i])


@kernel
def clip(out: Floats, x: Floats, lower: Floats, upper: Floats) -> None:
    for i in range(len(out)):
        raised = lower[i] if x[i] < lower[i] else x[i]
        out[i] = upper[i] if raised > upper[i] else raised


@kernel
def dot(out: Floats, x: Floats, y: Floats) -> None:
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    out[0] = total


@kernel
def scatter_squares(out: Floats, x: Floats, index: Indices) -> None:
    for j in range(len(out)):
        out[j] = 0.0
    for k in range(len(x)):
        out[index[k]] += x[k] * x[k]


@kernel
def distance(out: Floats, x: Floats, y: Floats) -> None:
    total = 0.0
    for i in range(len(x)):
        total += (x[i] - y[i]) ** 2
    out[0] = math.sqrt(total)


@kernel
def largest(out: Floats, x: Floats) -> None:
    """The largest entry, or NaN if there is one."""
    best = -math.inf
    for i in range(len(x)):
        if x[i] > best or x[i] != x[i]:
            best = x[i]
    out[0] = best
