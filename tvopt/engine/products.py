"""Chooses the kernels that add fixed linear maps of stored vectors."""

import weakref
from collections.abc import Sequence

import numpy as np

from tvopt.engine import arithmetic
from tvopt.engine.program import View
from tvopt.engine.tape import Stage
from tvopt.linalg.maps import Map
from tvopt.packing import Array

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
        if finite and linear.is_dense:
            stage.emit(arithmetic.add_dense, out, total, *_dense_operands(linear, source))
        else:
            rows, columns, values = linear.triplets()
            add_sparse(stage, out, total, rows, columns, View.holding(values), source)
        total = out

    for first in range(0, len(scalings), 2):
        pair = scalings[first : first + 2]
        kept = 1 if all((factors == factors[0]).all() for factors, _ in pair) else None
        operands = [each for a, x in pair for each in (View.holding(a[:kept]), x)]
        action = arithmetic.add_two_scaled if len(pair) == 2 else arithmetic.add_scaled
        out = _blank(total)
        stage.emit(action, out, total, *operands)
        total = out
    return total


def add_sparse(
    stage: Stage, out: View, base: View, rows: Array, columns: Array, values: View, x: View
) -> None:
    """Traces `out = base + M @ x` for the entries of M listed row by row."""
    height = out.shape[0]
    if len(rows) < 3 * height:
        action, layout = arithmetic.add_scattered, rows
    else:
        action, layout = arithmetic.add_sparse, np.searchsorted(rows, np.arange(height + 1))
    stage.emit(action, out, base, indices(layout), indices(columns), values, x)


def indices(values: Array) -> Array:
    return np.ascontiguousarray(values, dtype=np.uint32)


def _blank(like: View) -> View:
    return View.holding(np.zeros(like.shape))


def _as_diagonal(linear: Map, source: View, finite: bool) -> tuple[Array, View] | None:
    """The map as factors on a window of the source, if it is one."""
    height = linear.shape[0]
    if linear.is_diagonal and (finite or linear.count == height):
        return linear.entries, source
    if linear.count != height:
        return None
    rows, columns, values = linear.triplets()
    if not np.array_equal(rows, np.arange(height)) or (columns - rows != columns[0]).any():
        return None
    return values, View(source.memory, source.start + int(columns[0]), (height,))


def _dense_operands(linear: Map, source: View) -> tuple[View, View, int]:
    # A map and its transpose share one array, and so one place in the cache.
    transposed = not linear.entries.flags.c_contiguous
    owner = linear.T if transposed else linear
    if owner not in _placed:
        _placed[owner] = View.holding(owner.entries)
    return _placed[owner], source, int(transposed)
