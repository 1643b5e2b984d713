"""The sums in the optimality conditions at a point, each with the size of its own terms."""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from tvopt.engine.matrix import Matrix
from tvopt.engine.vector import Vector
from tvopt.jit.kernel import Floats, Indices, indices, kernel, routine
from tvopt.solver.scaling import Units
from tvopt.solver.standard_form import Breakpoints, Pins, StandardForm
from tvopt.solver.way import Point

_VECTORIZED = 12  # neighbouring entries of a row


class Sums(NamedTuple):
    s: Floats  # Ax + b
    row_terms: Floats  # |A||x| + |b|
    gradient: Floats  # Px + q + Aᵀy
    column_terms: Floats  # |P||x| + |q| + |A|ᵀ|y|
    shared_terms: Floats  # the same without q and the rows on one unknown
    is_held: Floats  # whether such a row holds the unknown at a bound


class _Rows(NamedTuple):
    """A sparse matrix, row by row."""

    starts: Indices
    columns: Indices
    values: Floats


class Data(NamedTuple):
    diagonal: Floats
    explicit: _Rows
    root: _Rows
    q: Floats
    A: _Rows
    b: Floats
    pins: Pins
    other_rows: Indices


def data_of(form: StandardForm) -> SimpleNamespace:
    """The form as `Data`."""
    explicit, root = form.hessian.explicit, form.hessian.root
    if root.is_constant and 2 * len(root.rows) > form.size**2:
        R = root.numbers().toarray()
        rows, columns = np.divmod(np.arange(form.size**2), form.size)
        explicit += Matrix(rows, columns, Vector((R.T @ R).ravel()), explicit.shape)
        root = Matrix.stack([], form.size)
    return SimpleNamespace(
        diagonal=form.hessian.diagonal,
        explicit=_by_rows(explicit, is_needed=len(explicit.rows) > 0),
        root=_by_rows(root),
        q=form.slope,
        A=_by_rows(form.A),
        b=form.b,
        pins=form.pins,
        other_rows=indices(np.delete(np.arange(form.height), form.pins.rows)),
    )


def _by_rows(matrix: Matrix, is_needed: bool = True) -> SimpleNamespace:
    if (np.diff(matrix.rows * matrix.shape[1] + matrix.columns) <= 0).any():
        matrix = matrix.merged()
    starts = matrix.rows.searchsorted(np.arange(matrix.shape[0] * is_needed + 1))
    return SimpleNamespace(
        starts=indices(starts), columns=indices(matrix.columns), values=matrix.values
    )


@kernel
def add_up(sums: Sums, point: Point, data: Data, limits: Breakpoints, units: Units) -> None:
    """An interval's multiplier is first given the value that its row leaves no doubt of."""
    x, y = point
    gradient, terms = sums.gradient, sums.shared_terms
    for j in range(len(x)):
        gradient[j] = data.diagonal[j] * x[j]
        terms[j] = abs(gradient[j])
    for j in range(len(data.explicit.starts) - 1):
        total, size = _row_times(data.explicit, j, x)
        gradient[j] += total
        terms[j] += size
    for i in range(len(data.root.starts) - 1):
        total, size = _row_times(data.root, i, x)
        _add_row(gradient, terms, data.root, i, total, size)

    for i in data.other_rows:
        total, size = _row_times(data.A, i, x)
        sums.s[i], sums.row_terms[i] = total + data.b[i], size + abs(data.b[i])
        if i < len(limits.lower):
            y[i] = _slope(limits, i, total, y[i], units.penalties[i])
        if y[i] != 0.0:
            _add_row(gradient, terms, data.A, i, y[i], abs(y[i]))

    for j in range(len(x)):
        gradient[j] += data.q[j]
        sums.column_terms[j] = terms[j] + abs(data.q[j])
        sums.is_held[j] = False
    for k in range(len(data.pins.rows)):
        i, j = data.pins.rows[k], data.pins.columns[k]
        entry = data.A.values[data.A.starts[i]]
        sums.s[i] = entry * x[j]
        sums.row_terms[i] = abs(sums.s[i])
        y[i] = _slope(limits, i, sums.s[i], y[i], units.penalties[i])
        sums.is_held[j] += (
            (y[i] != 0.0) & (limits.above[i] == np.inf) & (limits.lower[i] < limits.upper[i])
        )
        gradient[j] += entry * y[i]
        sums.column_terms[j] += abs(entry * y[i])


@routine
def _slope(limits: Breakpoints, i: int, s: float, y: float, penalty: float) -> float:
    """y, or else the slope of h at s where that is clearly past the limit that y presses on."""
    pushed = y + penalty * (s - (limits.upper[i] if y > 0.0 else limits.lower[i]))
    if pushed * y < 0.0 and limits.lower[i] < limits.upper[i]:
        return 0.0
    if limits.below[i] < pushed < limits.above[i] or abs(limits.above[i]) == np.inf:
        return min(max(y, limits.below[i]), limits.above[i])
    return limits.above[i] if pushed >= limits.above[i] else limits.below[i]


@routine
def _row_times(M: _Rows, i: int, x: Floats) -> tuple[float, float]:
    """The product, and the sum of its terms' sizes."""
    first, last = M.starts[i], M.starts[i + 1]
    total = size = 0.0
    if _is_unbroken(M, first, last):
        row, window = M.values[first:last], x[M.columns[first] :]
        for k in range(len(row)):
            total += row[k] * window[k]
            size += abs(row[k] * window[k])
    else:
        for k in range(first, last):
            term = M.values[k] * x[M.columns[k]]
            total += term
            size += abs(term)
    return total, size


@routine
def _add_row(totals: Floats, sizes: Floats, M: _Rows, i: int, factor: float, size: float) -> None:
    first, last = M.starts[i], M.starts[i + 1]
    if _is_unbroken(M, first, last):
        row, start = M.values[first:last], M.columns[first]
        window, window_sizes = totals[start:], sizes[start:]
        for k in range(len(row)):
            window[k] += factor * row[k]
            window_sizes[k] += size * abs(row[k])
    else:
        for k in range(first, last):
            totals[M.columns[k]] += factor * M.values[k]
            sizes[M.columns[k]] += size * abs(M.values[k])


@routine
def _is_unbroken(M: _Rows, first: int, last: int) -> bool:
    count = int(last) - int(first)
    return count >= _VECTORIZED and M.columns[first + count - 1] - M.columns[first] == count - 1
