"""Scales for unknowns and rows that make a method indifferent to the user's units."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from tvopt.engine.vector import Vector, concatenate
from tvopt.functions import LINEAR, PRODUCT, ZERO
from tvopt.model.affine import Affine
from tvopt.model.model import Model
from tvopt.model.terms import Term, Terms
from tvopt.model.values import MovingValues, Values
from tvopt.oracles.smooth import Smooth, is_smooth
from tvopt.packing import Array

_SWEEPS = 10
_HINT = 0.1  # the weight of a cost or an offset beside a coefficient: a bound may be far too wide
_RIDGE = 1e-9  # settles the scales that nothing else does
_LARGEST_DENSE = 300
_LARGEST_OFFSET = 1e20  # beyond, a bound stands for infinity


class _Entries(NamedTuple):
    """The squares of a matrix's nonzero entries. All rows of one norm or cone are one group."""

    groups: Array
    columns: Array
    squares: Array
    group_count: int


def stiffness(terms: Terms, size: int, values: Values, coupling: Affine | None = None) -> Array:
    """A positive curvature for each unknown: its own, or that of those it shares rows with."""
    own = _curvature(terms, size, values.theta)
    if (own > 0).all():
        return own
    rough = [term for term in terms if not is_smooth(term)]
    rough += [Term.of(ZERO, coupling)] if coupling else []
    entries = _entries(rough, values.theta)
    result = _spread(np.where(own > 0, own, np.nan), entries)
    if np.isnan(result).any():
        hints = _costs(terms, size, values.theta), _offsets(rough, values.theta)
        result = _fit_logarithms(result, entries, *hints)
    return _even_out(result, entries, is_known=own > 0)


def any_coefficients(model: Model, theta: Array) -> MovingValues:
    """Values in which all that matrices and weights depend on may move."""
    return MovingValues(model, theta, (field.span for field in model.coefficients))


def squared_norms(terms: Terms, size: int, values: Values) -> Vector:
    """Traces what the scales are made from: curvatures, and the other terms' columns and groups."""
    smooth, rough = terms.split(is_smooth)
    by_columns = Vector.zeros(size)
    by_groups = []
    for term in rough:
        groups, columns = term.incidence
        entries = values.vector(term.argument.pattern[2]).stored()
        by_columns += entries.scattered_squares(columns, size)
        by_groups.append(entries.scattered_squares(groups, term.count))
    return concatenate([Smooth(smooth, size, values).ceiling.main_diagonal, by_columns, *by_groups])


def row_stiffness(
    rows: Affine, column_stiffness: Array, values: Values, ties: Array | None = None
) -> Array:
    """The curvature that each row's value meets, if the unknowns were independent.

    A row with no unknown, such as a constant in a cone, goes with the rows that share its tie.
    """
    places, columns, coefficients = rows.pattern
    dual_curvature = coefficients.at(values.theta) ** 2 / column_stiffness[columns]
    total = np.bincount(places, dual_curvature, rows.size).astype(float)
    total[total == 0] = np.nan
    if ties is not None and np.isnan(total).any():
        of_ties = _geometric_means(ties, total, ties.max() + 1)
        total = np.where(np.isnan(total), of_ties[ties], total)
    return 1 / np.where(np.isnan(total), _typical(total), total)


def _curvature(terms: Terms, size: int, theta: Array) -> Array:
    """The diagonal of `Smooth.ceiling`, with no trace, since a running tracker asks for it."""
    total = np.zeros(size)
    for term in terms:
        if is_smooth(term) and term.function != LINEAR:
            groups, columns = term.incidence
            entries = term.argument.pattern[2].at(theta)
            weights = term.weight.at(theta)[groups]
            if term.function == PRODUCT:
                partners = np.arange(len(entries)) ^ 1
                each = entries * entries[partners] * (columns == columns[partners])
            else:
                each = term.function.smoothness * entries**2
            total += np.bincount(columns, weights * each, size)
    return total


def _entries(terms: list[Term], theta: Array) -> _Entries:
    groups = [np.zeros(0, dtype=int)]
    columns = [np.zeros(0, dtype=int)]
    squares = []
    count = 0
    for term in terms:
        groups.append(count + term.incidence[0])
        columns.append(term.incidence[1])
        squares.append(term.argument.pattern[2].at(theta) ** 2)
        count += term.count
    joined = np.concatenate([np.zeros(0), *squares])
    kept = joined > 0
    return _Entries(
        np.concatenate(groups)[kept], np.concatenate(columns)[kept], joined[kept], count
    )


def _costs(terms: Terms, size: int, theta: Array) -> Array:
    """For each unknown, the squared slope of the cost's terms that have no curvature."""
    total = np.zeros(size)
    for term in terms:
        if term.function == LINEAR or not (is_smooth(term) or term.function.is_set):
            groups, columns = term.incidence
            slopes = term.weight.at(theta)[groups] * term.argument.pattern[2].at(theta)
            total += np.bincount(columns, slopes**2, size)
    return total


def _offsets(terms: list[Term], theta: Array) -> Array:
    """For each group, the squared length of its offset, with the radius of a ball."""
    parts: list[Array] = [np.zeros(0)]
    for term in terms:
        radius = term.data[0].at(theta) if term.function.data == ("radius",) else 0.0
        squares = _finite_squares(term.argument.offset.at(theta))
        parts.append(np.bincount(term.groups, squares, term.count) + _finite_squares(radius))
    return np.concatenate(parts)


def _finite_squares(offsets: Array | float) -> Array:
    return np.where(np.abs(offsets) < _LARGEST_OFFSET, offsets, 0.0) ** 2


def _spread(known: Array, entries: _Entries) -> Array:
    """Gives a NaN the scale at which its entries match those of known unknowns in their groups."""
    groups, columns, squares, count = entries
    for _ in range(_SWEEPS):
        group_sizes = _geometric_means(groups, squares / known[columns], count)
        spread = _geometric_means(columns, squares / group_sizes[groups], len(known))
        reached = np.isnan(known) & ~np.isnan(spread)
        if not reached.any():
            break
        known = np.where(reached, spread, known)
    return known


def _even_out(start: Array, entries: _Entries, is_known: Array) -> Array:
    """Brings the scaled entries near 1: by geometric means, and then with the large ones ahead."""
    groups, columns, squares, count = entries
    in_group, in_column = np.bincount(groups)[groups], np.bincount(columns)[columns]
    is_free = ~is_known & (np.bincount(columns, minlength=len(start)) > 0)

    logs = np.log(start)
    log_squares = np.log(squares)
    for _ in range(2 * _SWEEPS):
        group_logs = np.bincount(groups, (log_squares - logs[columns]) / in_group, count)
        means = np.bincount(columns, (log_squares - group_logs[groups]) / in_column, len(start))
        logs = np.where(is_free, means, logs)
    result = np.where(is_free, np.exp(logs), start)
    for _ in range(_SWEEPS):
        group_sizes = np.bincount(groups, squares / result[columns] / in_group, count)
        means = np.bincount(columns, squares / group_sizes[groups] / in_column, len(start))
        result = np.where(is_free, means, result)
    return result


def _fit_logarithms(known: Array, entries: _Entries, costs: Array, offsets: Array) -> Array:
    """Fills in the NaNs of `known` by Curtis and Reid's scaling: least squares in logarithms.

    Each square should be the product of two scales: of its column and its group. The costs are
    one more group and the offsets one more column, with one scale between them, so that slopes
    and distances come out equally large. A change of units then only shifts the logarithms.
    """
    size = len(known)
    shared = len(known) + entries.group_count
    costly = np.flatnonzero(costs)
    offset = np.flatnonzero(offsets)
    hints = len(costly) + len(offset)
    first = np.r_[entries.columns, costly, size + offset]
    second = np.r_[size + entries.groups, np.full(hints, shared)]
    weights = np.r_[np.ones(len(entries.squares)), np.full(hints, _HINT)]

    logs = np.r_[np.log(known), np.full(entries.group_count + 1, np.nan)]
    free = np.isnan(logs)
    logs[free] = 0.0
    targets = np.log(np.r_[entries.squares, costs[costly], offsets[offset]])
    targets -= logs[first] + logs[second]

    logs[free] = _fit_sums(first, second, targets, weights, free)
    return np.exp(logs[:size])


def _fit_sums(first: Array, second: Array, targets: Array, weights: Array, free: Array) -> Array:
    """The free entries of the v that fits v[first] + v[second] to `targets`. The others are 0."""
    rows, columns = np.r_[first, first, second, second], np.r_[first, second, first, second]
    normal = sp.coo_array((np.tile(weights, 4), (rows, columns)), (len(free), len(free)))
    pull = np.bincount(np.r_[first, second], np.tile(weights * targets, 2), len(free))[free]
    if len(free) <= _LARGEST_DENSE:
        return np.linalg.solve(normal.toarray()[free][:, free] + _RIDGE * np.eye(len(pull)), pull)
    normal = normal.tocsr()[free][:, free]
    jacobi = sp.diags_array(1 / (normal.diagonal() + _RIDGE))
    return cg(normal, pull, rtol=1e-8, maxiter=500, M=jacobi)[0]


def _geometric_means(groups: Array, samples: Array, count: int) -> Array:
    """Of the samples that are not NaN; NaN for a group that has none."""
    known = ~np.isnan(samples)
    totals = np.bincount(groups[known], np.log(samples[known]), count)
    with np.errstate(invalid="ignore"):
        return np.exp(totals / np.bincount(groups[known], minlength=count))


def _typical(samples: Array) -> float:
    known = samples[~np.isnan(samples)]
    return float(np.exp(np.log(known).mean())) if len(known) else 1.0
