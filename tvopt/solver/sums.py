"""The sums in the optimality conditions at a point, each with the size of its own terms."""

import math
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from tvopt.engine.matrix import Matrix
from tvopt.engine.vector import Vector
from tvopt.functions.arithmetic import fill
from tvopt.jit.kernel import Floats, Grid, Indices, indices, kernel, routine
from tvopt.packing import Array, fixed
from tvopt.solver.scaling import Units
from tvopt.solver.settings import VECTORIZED
from tvopt.solver.standard_form import Breakpoints, Pins, StandardForm
from tvopt.solver.way import Point


class Sums(NamedTuple):
    s: Floats  # Ax + b
    row_terms: Floats  # |A||x| + |b|
    gradient: Floats  # Px + q + Aᵀy
    column_terms: Floats  # |P||x| + |q| + |A|ᵀ|y|
    shared_terms: Floats  # the same without q and the rows on one unknown
    quadratic_terms: Floats  # |P||x|
    is_held: Floats  # whether such a row holds the unknown at a bound


class _Rows(NamedTuple):
    """Some rows of a sparse matrix. Entries `starts[k] : stops[k]` are those of row `rows[k]`."""

    rows: Indices
    starts: Indices
    stops: Indices
    columns: Indices
    values: Floats
    is_unbroken: int  # whether each row's columns follow each other, so that it vectorizes


class Data(NamedTuple):
    diagonal: Floats
    explicit: _Rows
    root: _Rows
    q: Floats
    A: _Rows  # without the pins
    b: Floats
    pins: Pins  # with their entries of A as `factors`
    equalities: int
    work: Grid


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
        explicit=_by_rows(explicit, np.flatnonzero(np.bincount(explicit.rows))),
        root=_by_rows(root, np.arange(root.shape[0])),
        q=form.slope,
        A=_by_rows(form.A, np.delete(np.arange(form.height), form.pins.rows)),
        b=form.b,
        pins=form.pins._replace(factors=fixed(1 / form.pins.factors)),
        equalities=form.equalities.stop,
        work=np.zeros((2, root.shape[0])),
    )


def _by_rows(matrix: Matrix, rows: Array) -> SimpleNamespace:
    if (np.diff(matrix.rows * matrix.shape[1] + matrix.columns) <= 0).any():
        matrix = matrix.merged()
    starts, stops = matrix.rows.searchsorted([rows, rows + 1])
    is_unbroken = bool((stops - starts >= VECTORIZED).all()) and np.array_equal(
        matrix.columns[stops - 1] - matrix.columns[starts], stops - starts - 1
    )
    layout = (fixed(indices(each)) for each in (rows, starts, stops, matrix.columns))
    return SimpleNamespace(**_Rows._make([*layout, matrix.values, is_unbroken])._asdict())


@kernel
def add_up(sums: Sums, point: Point, data: Data, limits: Breakpoints, units: Units) -> None:
    """It mends the multipliers that x leaves no doubt of, such as that of a bound that holds."""
    x, y = point
    s, row_terms, gradient, column_terms, shared_terms, quadratic_terms, is_held = sums
    pins, products, sizes = data.pins, data.work[0], data.work[1]
    _multiply(s, row_terms, data.A, x)
    for k in range(len(pins.rows)):
        s[pins.rows[k]] = pins.factors[k] * x[pins.columns[k]]
        row_terms[pins.rows[k]] = abs(pins.factors[k] * x[pins.columns[k]])
    for i in range(len(limits.lower), len(s)):
        s[i] += data.b[i]
        row_terms[i] += abs(data.b[i])
    _settle_slopes(y, s, limits, units.penalties, data.equalities)

    fill(gradient, 0.0)
    fill(quadratic_terms, 0.0)
    fill(shared_terms, 0.0)
    _multiply(gradient, quadratic_terms, data.explicit, x)
    _multiply(products, sizes, data.root, x)
    _add_transposed(gradient, quadratic_terms, data.root, products, sizes)
    _add_transposed(gradient, shared_terms, data.A, y, y)
    for j in range(len(x)):
        gradient[j] += data.diagonal[j] * x[j] + data.q[j]
        quadratic_terms[j] += abs(data.diagonal[j] * x[j])
        shared_terms[j] += quadratic_terms[j]
        column_terms[j] = shared_terms[j] + abs(data.q[j])
        is_held[j] = False
    for k in range(len(pins.rows)):
        i, j = pins.rows[k], pins.columns[k]
        if y[i] != 0.0:
            gradient[j] += pins.factors[k] * y[i]
            column_terms[j] += abs(pins.factors[k] * y[i])
    for k in range(len(pins.rows)):
        i, j = pins.rows[k], pins.columns[k]
        if y[i] != 0.0 and limits.above[i] == math.inf and limits.lower[i] < limits.upper[i]:
            is_held[j] = True
            balancing = y[i] - gradient[j] / pins.factors[k]
            if balancing * y[i] > 0.0:
                y[i], gradient[j] = balancing, 0.0


@routine
def _settle_slopes(
    y: Floats, s: Floats, limits: Breakpoints, penalties: Floats, first: int
) -> None:
    """Where s is clearly past the limit that y presses on, y becomes the slope of h there."""
    y, s, penalties = y[first:], s[first:], penalties[first:]
    lower, upper = limits.lower[first:], limits.upper[first:]
    below, above = limits.below[first:], limits.above[first:]
    for i in range(len(lower)):
        pushed = y[i] + penalties[i] * (s[i] - (upper[i] if y[i] > 0.0 else lower[i]))
        is_released = (pushed * y[i] < 0.0) & (lower[i] < upper[i])
        is_past_kink = (above[i] < math.inf) & ((pushed <= below[i]) | (pushed >= above[i]))
        slope = min(max(pushed if is_past_kink else y[i], below[i]), above[i])
        y[i] = 0.0 if is_released else slope


@routine
def _multiply(products: Floats, sizes: Floats, M: _Rows, x: Floats) -> None:
    """Mx and |M||x|."""
    for k in range(len(M.rows)):
        total = size = 0.0
        if M.is_unbroken:
            row, window = M.values[M.starts[k] : M.stops[k]], x[M.columns[M.starts[k]] :]
            for p in range(len(row)):
                total += row[p] * window[p]
                size += abs(row[p] * window[p])
        else:
            for entry in range(M.starts[k], M.stops[k]):
                term = M.values[entry] * x[M.columns[entry]]
                total += term
                size += abs(term)
        products[M.rows[k]], sizes[M.rows[k]] = total, size


@routine
def _add_transposed(totals: Floats, sizes: Floats, M: _Rows, y: Floats, y_sizes: Floats) -> None:
    """Adds Mᵀy and |M|ᵀ|y_sizes|."""
    for k in range(len(M.rows)):
        factor, size = y[M.rows[k]], abs(y_sizes[M.rows[k]])
        if size == 0.0:
            continue
        if M.is_unbroken:
            row, start = M.values[M.starts[k] : M.stops[k]], M.columns[M.starts[k]]
            window, window_sizes = totals[start:], sizes[start:]
            for p in range(len(row)):
                window[p] += factor * row[p]
                window_sizes[p] += size * abs(row[p])
        else:
            for entry in range(M.starts[k], M.stops[k]):
                j, value = M.columns[entry], M.values[entry]
                totals[j] += factor * value
                sizes[j] += size * abs(value)
