"""Chooses the kernels that add fixed linear maps of stored vectors."""

import weakref
from collections.abc import Sequence

import numpy as np

from tvopt.engine import arithmetic
from tvopt.engine.program import Product, Scratch, View
from tvopt.engine.tape import Stage
from tvopt.jit.kernel import indices
from tvopt.linalg import panels
from tvopt.linalg.lanes import LANES
from tvopt.linalg.maps import Map
from tvopt.packing import Array, fixed

_LARGEST_PANELS = 40_000  # entries
_SHORTEST_BANDS = 12  # entries, on average

_placed: "weakref.WeakKeyDictionary[Map, View]" = weakref.WeakKeyDictionary()


def add_products(stage: Stage, total: View, products: Sequence[tuple[Map, View, bool]]) -> View:
    """Traces `total + Σ map @ source`. The flag says whether the source is surely finite."""
    scalings = []
    for linear, source, finite in products:
        diagonal = _as_diagonal(linear, source, finite)
        if diagonal is not None:
            scalings.append(diagonal)
            continue
        out = _blank(total)
        _add_product(stage, out, total, linear, source, finite)
        total = out

    for first in range(0, len(scalings), 2):
        pair = scalings[first : first + 2]
        kept = 1 if all((factors == factors[0]).all() for factors, _ in pair) else None
        operands = [each for a, x in pair for each in (View.constant(a[:kept]), x)]
        action = arithmetic.add_two_scaled if len(pair) == 2 else arithmetic.add_scaled
        out = _blank(total)
        stage.emit(action, out, total, *operands)
        total = out
    return total


def _add_product(stage: Stage, out: View, base: View, linear: Map, x: View, finite: bool) -> None:
    height, width = linear.shape
    if finite and linear.is_dense and height * width > _LARGEST_PANELS:
        stage.emit(arithmetic.add_dense, out, base, *_dense_operands(linear, x))
    elif finite and linear.is_dense:
        sums = View.holding(np.zeros(height + -height % LANES), Scratch)
        stage.emit(
            panels.add_panels, out, base, View.constant(panels.as_panels(linear.entries)), x, sums
        )
    else:
        rows, columns, values = linear.triplets()
        if bands := _as_bands(rows, columns, values):
            stage.emit(arithmetic.add_bands, out, base, *bands, x)
        else:
            add_sparse(stage, out, base, rows, columns, View.constant(values), x)


def add_sparse(
    stage: Stage, out: View, base: View, rows: Array, columns: Array, values: View, x: View
) -> None:
    """Traces `out = base + M @ x` for the entries of M listed row by row."""
    height = out.shape[0]
    # Entry by entry, each repeat of a row waits for the store before it.
    if 2 * np.count_nonzero(rows[1:] == rows[:-1]) < height:
        action = arithmetic.add_scattered
        layout = rows
    else:
        action = arithmetic.add_sparse
        layout = np.searchsorted(rows, np.arange(height + 1))
    stage.emit(action, out, base, fixed(indices(layout)), fixed(indices(columns)), values, x)


def _blank(like: View) -> View:
    return View.holding(np.zeros(like.shape), Product)


def _as_diagonal(linear: Map, source: View, finite: bool) -> tuple[Array, View] | None:
    """The map as factors on a window of the source, if it is one."""
    height = linear.shape[0]
    if linear.is_diagonal and (finite or linear.count == height):
        return np.ascontiguousarray(linear.entries), source
    if linear.count != height:
        return None
    rows, columns, values = linear.triplets()
    if not np.array_equal(rows, np.arange(height)) or (columns - rows != columns[0]).any():
        return None
    return values, View(source.memory, source.start + int(columns[0]), (height,))


def _as_bands(
    rows: Array, columns: Array, values: Array
) -> tuple[Array, Array, Array, View] | None:
    """The entries as stretches of diagonals, if those are long enough to vectorize."""
    order = np.argsort(columns.astype(int) - rows, kind="stable")
    rows, columns = rows[order], columns[order]
    firsts = np.flatnonzero(np.r_[True, (np.diff(rows) != 1) | (np.diff(columns) != 1)])
    if len(rows) < _SHORTEST_BANDS * len(firsts):
        return None
    layout = rows[firsts], columns[firsts], np.r_[firsts, len(rows)]
    tops, lefts, starts = (fixed(indices(each)) for each in layout)
    return tops, lefts, starts, View.constant(values[order])


def _dense_operands(linear: Map, source: View) -> tuple[View, View, int]:
    # A map and its transpose share one array, and so one place in the cache.
    transposed = not linear.entries.flags.c_contiguous
    owner = linear.T if transposed else linear
    if owner not in _placed:
        _placed[owner] = View.constant(owner.entries)
    return _placed[owner], source, int(transposed)
