"""Values between two rows of a table, and in place of missing ones."""

import numpy as np

from tvopt.packing import Array


def blend(before: Array, after: Array, fractions: Array) -> Array:
    """Go `fractions` of the way from `before` to `after`, which have its axes first.

    Strictly between a finite and an infinite value lies the infinite one; between two
    infinite values, the earlier.
    """
    fractions = fractions.reshape(fractions.shape + (1,) * (before.ndim - fractions.ndim))
    with np.errstate(invalid="ignore"):
        result = after - before
        result *= fractions
        result += before
    is_undefined = np.isnan(result)
    if is_undefined.any():
        limit = np.where((fractions == 0) | np.isinf(before), before, after)
        result[is_undefined] = limit[is_undefined]
    return result


def fill_gaps(values: Array, positions: Array, *, linear: bool) -> None:
    """Replace NaN in the 2-D `values`, column by column, wherever there is a row to fill from."""
    for column in np.flatnonzero(np.isnan(values).any(axis=0)):
        series = values[:, column]
        known, gaps = np.flatnonzero(~np.isnan(series)), np.flatnonzero(np.isnan(series))
        following = known.searchsorted(gaps)
        can_fill = (following > 0) & (following < len(known)) if linear else following > 0
        gaps, following = gaps[can_fill], following[can_fill]
        before = known[following - 1]
        if linear:
            after = known[following]
            width = positions[after] - positions[before]
            fractions = (positions[gaps] - positions[before]) / width
            series[gaps] = blend(series[before], series[after], fractions)
        else:
            series[gaps] = series[before]
