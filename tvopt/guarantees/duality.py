"""Proves how far a nearly optimal pair (x, y) is from the minimizer of ½xᵀPx + qᵀx + h(Ax + b).

Let x be feasible, y an ε-subgradient of h at Ax + b, and r = Px + q + Aᵀy. Subgradients are
monotone, so d = x − x* has

    dᵀPd ≤ rᵀd + ε.

Both points meet the equalities, so only the curvature on their null space counts. There d = Zc
with ZᵀPZ = I, and then ‖c‖² ≤ ‖Zᵀr‖ ‖c‖ + ε.

A solver's x is not quite feasible, so it is first moved onto the limits that y says are active.
That makes ε zero for intervals, and the bound linear in the residuals. Auxiliary unknowns have no
curvature, so the multipliers of the active rows are moved until r has no part along them.

Constraints that are dependent to 1e-11 count as dependent. There is no bound if x cannot be made
feasible, as when active limits miss a common point by a hair.
"""

import math
from typing import NamedTuple

import numpy as np

from tvopt.guarantees.dense_form import DenseForm, Subgradients
from tvopt.guarantees.subspace import LeastSquares
from tvopt.packing import Array

_ROUNDING = 1e-14  # of a sum, beside its terms
_DEPTHS = 1e-13, 1e-10, 1e-7  # at which to aim inside an active curved set, beside its numbers
_MOST_ROUNDS = 8  # of adding rows that turn out to be at a limit


class SolutionBall(NamedTuple):
    """A ball that is proven to hold the user's unknowns of the minimizer, in the user's units."""

    centre: Array
    radius: float

    def farthest_from(self, x: Array) -> float:
        """A bound on ‖x − x*‖, or NaN if there is none."""
        distance = np.linalg.norm(x - self.centre) + _ROUNDING * np.linalg.norm(self.centre)
        bound = float(distance * (1 + _ROUNDING) + self.radius)
        return bound if bound < math.inf else math.nan


EVERYWHERE = SolutionBall(np.zeros(1), math.inf)  # where nothing could be proven


class _Rows(NamedTuple):
    """Active rows, `matrix @ x = levels`. A multiplier may change by less than its `margin`."""

    matrix: Array
    levels: Array
    margin: Array


class _Projection(NamedTuple):
    """A solver's x, moved onto the active limits.

    Within `uncertainty` of it is a point that meets the `rows` exactly, and all other limits.
    `gap` is what the kinks add to ε there.
    """

    x: Array
    uncertainty: float
    gap: float
    rows: _Rows


def ball_around_minimizer(form: DenseForm, x: Array, y: Array) -> SolutionBall:
    """The ball that x and y prove. Both are in the solver's units, and may be anything."""
    x, y = form.rescale(x, y)
    if not (np.isfinite(x).all() and np.isfinite(y).all() and (form.lower <= form.upper).all()):
        return EVERYWHERE
    # A set that x only grazes seems active, and no longer does once x has been moved inside.
    for _ in range(2 if form.curved else 1):
        subgradients, start = form.subgradients(x, y), x
        for holds_kinks in (True, False):  # a kink may lie too near a limit for both to be met
            for depth in _DEPTHS if form.curved else (0.0,):
                projection = _project(form, start, subgradients, depth, holds_kinks)
                if projection is None:
                    break
                x, ball = projection.x, _ball_around(form, projection, subgradients)
                if ball.radius < math.inf:
                    return ball
    return EVERYWHERE


def _ball_around(
    form: DenseForm, projection: _Projection, subgradients: Subgradients
) -> SolutionBall:
    rounding = _rounding(form.A, projection.x, form.b)
    gap = projection.gap + form.gap(projection.x, subgradients, rounding, projection.uncertainty)
    slope = _slope(form, projection, subgradients.y)
    distance = slope / 2 + math.sqrt(slope**2 / 4 + gap)  # ‖c‖
    radius = form.gain * distance + form.user_scale.max() * projection.uncertainty
    centre = form.user_scale * projection.x[: len(form.user_scale)]
    return SolutionBall(centre, float(radius))


def _project(
    form: DenseForm, x: Array, subgradients: Subgradients, depth: float, holds_kinks: bool
) -> _Projection | None:
    """Moves x onto the equalities, and then along them to where y is a subgradient."""
    subspace = form.subspace
    count = form.equalities.stop
    E = form.A[:count]
    levels = form.lower[:count]
    step, off_equalities = subspace.equalities.solve(levels - E @ x, _rounding(E, x, levels))
    x = x + step

    A = form.A[count : len(form.lower)]
    low, high, margin, slope_jump = _conditions(form, subgradients.y)
    is_strict = holds_kinks | np.isinf(slope_jump)
    faces = _faces(form, x, subgradients, depth)
    is_held = is_strict & (low == high)
    nearest = low
    for _ in range(_MOST_ROUNDS):
        held = _Rows(A[is_held], nearest[is_held], margin[is_held])
        rows = _Rows(*map(np.concatenate, zip(held, faces, strict=True)))
        rounding = _rounding(rows.matrix, x, rows.levels) + off_equalities
        system = form.along_equalities(rows.matrix)
        step, off_rows = system.solve(rows.levels - rows.matrix @ x, rounding)
        moved = x + subspace.basis @ step
        uncertainty = off_equalities + off_rows
        if not uncertainty < math.inf:
            return None
        s = A @ moved
        excess = np.maximum(low - s, s - high) + uncertainty + _rounding(A, moved, 0.0)
        is_near = is_strict & ~is_held & (excess > 0)
        if not is_near.any():
            gap = slope_jump[~is_strict] @ np.maximum(excess[~is_strict], 0.0)
            return _Projection(moved, uncertainty, float(gap), rows)
        nearest = np.where(is_near, np.where(s - low < high - s, low, high), nearest)
        is_held = is_held | is_near
    return None


def _conditions(form: DenseForm, y: Array) -> tuple[Array, Array, Array, Array]:
    """For each interval after the equalities: y is a subgradient from `low` to `high`.

    It stays one if it changes by less than its `margin`. `slope_jump` is the change of slope at a
    kink, and infinite at a limit.
    """
    rows = slice(form.equalities.stop, len(form.lower))
    y, lower, upper, below, above = (each[rows] for each in (y, *form.intervals))
    low = np.select([y == below, y > 0], [-np.inf, upper], lower)
    high = np.select([y == above, y < 0], [np.inf, lower], upper)
    margin = np.minimum(np.minimum(y - below, above - y), np.where(lower < upper, abs(y), np.inf))
    return low, high, margin, above - below


def _faces(form: DenseForm, x: Array, subgradients: Subgradients, depth: float) -> _Rows:
    """For each active curved set: the entries to hold at zero, and a tangent plane."""
    is_zero = subgradients.is_zero
    parts = [_Rows(form.A[is_zero], -form.b[is_zero], np.zeros(is_zero.sum()))]
    for rows in subgradients.active_sets:
        A, b, u, y = (each[rows] for each in (form.A, form.b, subgradients.u, subgradients.y))
        length = np.linalg.norm(y @ A)
        if length and not is_zero[rows].all():
            level = y @ (u - b) - depth * abs(y) @ (abs(A) @ abs(x) + abs(b))
            parts.append(_Rows((y @ A / length)[None], np.r_[level / length], np.r_[length]))
    return _Rows(*map(np.concatenate, zip(*parts, strict=True)))


def _slope(form: DenseForm, projection: _Projection, y: Array) -> float:
    """At least ‖Zᵀr‖ at the exact projection, once r has no part in the flat directions."""
    subspace = form.subspace
    x = projection.x
    residual = form.P @ x + form.q + form.A.T @ y
    rounding = float(np.linalg.norm(_rounding(form.P, x, form.q) + _rounding(form.A.T, y, 0.0)))
    if subspace.flat.shape[1]:
        has_margin = projection.rows.margin > 0
        normals = projection.rows.matrix[has_margin].T
        margin = projection.rows.margin[has_margin]
        change, uncertainty = LeastSquares(subspace.flat.T @ normals).solve(
            -subspace.flat.T @ residual, rounding
        )
        if not (uncertainty < math.inf and (2 * (abs(change) + uncertainty) < margin).all()):
            return math.inf
        residual += normals @ change
        rounding += float(np.linalg.norm(normals)) * uncertainty
    slope = np.linalg.norm(subspace.curved.T @ residual) + form.full_gain * rounding
    return float(slope + math.sqrt(subspace.greatest) * projection.uncertainty)


def _rounding(matrix: Array, x: Array, offset: Array | float) -> Array:
    return _ROUNDING * (np.abs(matrix) @ np.abs(x) + np.abs(offset))
