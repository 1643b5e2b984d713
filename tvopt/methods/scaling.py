"""Scales for unknowns and rows that make a method indifferent to the user's units."""

import numpy as np

from tvopt.model.affine import Affine
from tvopt.model.terms import Terms
from tvopt.model.values import Values
from tvopt.oracles.smooth import Smooth, is_smooth
from tvopt.packing import Array

_SWEEPS = 10


def stiffness(terms: Terms, size: int, values: Values, coupling: Affine | None = None) -> Array:
    """A positive curvature for each unknown: its own, or that of those it shares rows with."""
    smooth, others = terms.split(is_smooth)
    own = Smooth(smooth, size, values).ceiling.main_diagonal.array
    if (own > 0).all():
        return own
    arguments = [term.argument for term in others] + ([coupling] if coupling else [])
    matrix = values.matrix(Affine.stack(arguments), size)
    matrix = matrix.where(matrix.values.array != 0)
    rows, columns, squares = matrix.rows, matrix.columns, matrix.values.array**2

    # Entries of the scaled matrix should be near 1. Start from what is known, spread outwards
    # by geometric means, and then let the large entries have their say.
    result = np.where(own > 0, own, np.nan)
    for sweep in range(3 * _SWEEPS):
        if sweep == _SWEEPS:
            result[np.isnan(result)] = _typical(result)
        mean = _geometric_means if sweep < 2 * _SWEEPS else _means
        row_sizes = mean(rows, squares / result[columns], matrix.shape[0])
        spread = mean(columns, squares / row_sizes[rows], size)
        result = np.where((own > 0) | np.isnan(spread), result, spread)
    return result


def row_stiffness(rows: Affine, column_stiffness: Array, values: Values) -> Array:
    """The curvature that each row's value meets, if the unknowns were independent."""
    matrix = values.matrix(rows, len(column_stiffness))
    compliance = matrix.values.array**2 / column_stiffness[matrix.columns]
    total = np.bincount(matrix.rows, compliance, rows.size).astype(float)
    total[total == 0] = np.nan
    return 1 / np.where(np.isnan(total), _typical(total), total)


def _means(groups: Array, samples: Array, count: int) -> Array:
    """Of the samples that are not NaN; NaN for a group that has none."""
    known = ~np.isnan(samples)
    totals = np.bincount(groups[known], samples[known], count)
    with np.errstate(invalid="ignore"):
        return totals / np.bincount(groups[known], minlength=count)


def _geometric_means(groups: Array, samples: Array, count: int) -> Array:
    return np.exp(_means(groups, np.log(samples), count))


def _typical(samples: Array) -> float:
    known = samples[~np.isnan(samples)]
    return float(np.exp(np.log(known).mean())) if len(known) else 1.0
