"""Refines and verifies a solver's answer, by Newton's method on the optimality conditions.

x minimizes ½xᵀPx + qᵀx with b − Ax in a cone K when, for some multiplier z,

    Px + q + Aᵀz = 0   and   s = Π(s − z),  where s = b − Ax and Π projects onto K.

A solver stops at small residuals, which can be far from the solution. Newton's correction estimates
the distance itself, and does not depend on the units.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from tvopt.functions import Function
from tvopt.jit.kernel import indices
from tvopt.linalg.ldl import Elimination
from tvopt.packing import Array

ACCURACY = 1e-6

_NEWTON_STEPS = 8
_INTERIOR_STEPS = 60
_DAMPING = 1e-12  # solutions and multipliers need not be unique
_RESIDUAL_ROUNDING = 4 * np.finfo(float).eps
_NEGLIGIBLE = 1e-12
# A gap is a slack times its multiplier.
_FIRST_GAPS = (1e-12, 1.0)
_LAST_GAP = 1e-24
_SMALL = 1000  # unknowns
_LONG_ROW = 10  # entries
_DIFFERENCE = 1e-6  # for the derivative of a projection
_LARGEST_JACOBIAN = 2_000_000  # entries for the curved cones, which are dense


class Cones(NamedTuple):
    """Cones of one kind and size. `rows` has a row for each, in the order of `function`."""

    function: Function
    rows: Array
    data: tuple[Array, ...] = ()

    def project(self, points: Array) -> Array:
        """Points laid out as `rows`, or a stack of such layouts."""
        function = self.function
        size = points.shape[-1]
        starts = indices(np.arange(0, points.size + 1, size))
        data = [np.resize(each, len(starts) - 1) for each in self.data]
        work = function.work(size)
        out = np.empty(points.size)
        assert function.prox is not None
        function.prox(out, points.ravel(), starts, *data, *work)
        return out.reshape(points.shape)

    def derivatives(self, points: Array) -> Array:
        """The projection's Jacobian at each point, by central differences."""
        steps = _DIFFERENCE * np.abs(points).max(axis=1, keepdims=True, initial=1e-100)
        moves = np.eye(points.shape[1])[:, None, :] * steps
        slopes = (self.project(points + moves) - self.project(points - moves)) / (2 * steps)
        return slopes.transpose(1, 2, 0)


class ConeProgram(NamedTuple):
    """The rows of K are `equalities` zeros, then nonnegative numbers, then the `curved` cones."""

    P: Any
    q: Array
    A: Any
    b: Array
    equalities: int
    curved: list[Cones]


def polish(program: ConeProgram, x: Array, z: Array) -> tuple[Array, Array] | None:
    """x to within `ACCURACY` of its size, and z. None if that cannot be verified."""
    if sum(each.rows.size * each.rows.shape[1] for each in program.curved) > _LARGEST_JACOBIAN:
        return None
    conditions = _Conditions(program, x, z)
    start = np.r_[x, z] / conditions.units
    try:
        point = _newton(conditions, start)
        if point is None and len(conditions.inequalities):
            point = _newton(conditions, _follow_central_path(conditions, start))
    except RuntimeError:  # from a matrix that is singular or not finite
        return None
    if point is None:
        return None
    solution = conditions.units * point
    return solution[: len(x)], solution[len(x) :]


class _Conditions:
    """The optimality conditions of a point (x, z), counted in `units` that make it of size 1."""

    def __init__(self, program: ConeProgram, x: Array, z: Array) -> None:
        self.size = size = len(x)
        self.units, cost = _units(program, x, z)
        count = len(self.units)
        self.curved = [each._replace(rows=size + each.rows) for each in program.curved]
        stop = count - sum(each.rows.size for each in self.curved)
        self.inequalities = np.arange(size + program.equalities, stop)

        rows, columns, values = _kkt_entries(program)
        values = values * self.units[rows] * self.units[columns] / cost
        # [P Aᵀ; −A 0] and (q, b), which give the Lagrangian's gradient and the slacks.
        signed = np.where(rows < size, values, -values)
        self.matrix = sp.csr_array((signed, (rows, columns)), (count, count))
        self.offset = np.r_[program.q, program.b] * self.units / cost
        # Where the cost is nearly flat, rounding in the residual would decide the step.
        self._precise = self.matrix.astype(np.longdouble)
        self._identity = sp.eye_array(count, format="csr")
        self._order: Array | None = None

    def evaluate(self, point: Array) -> tuple[Array, Array]:
        """The residual, and the gradient with the slacks."""
        slack = (self._precise @ point + self.offset).astype(float)
        residual = slack.copy()
        residual[self.inequalities] = np.minimum(slack, point)[self.inequalities]
        for cones in self.curved:
            argument = (slack - point)[cones.rows]
            residual[cones.rows] = point[cones.rows] + (argument - cones.project(argument))
        return residual, slack

    def is_rounding(self, residual: Array, point: Array) -> bool:
        """Whether the point solves a problem that differs only in its last digits."""
        terms = abs(self.matrix) @ np.abs(point) + np.abs(self.offset)
        terms[self.size :] += np.abs(point[self.size :])
        for cones in self.curved:
            terms[cones.rows] = terms[cones.rows].max(axis=1, keepdims=True)
        return bool((np.abs(residual) <= _RESIDUAL_ROUNDING * np.maximum(terms, 1e-3)).all())

    def solver(self, argument: Array, slopes: Array) -> Callable[[Array], Array]:
        """For the Jacobian [P Aᵀ; −(I − D)A D], where D is the derivative of Π at `argument`.

        `slopes` are the entries of D for the inequalities.
        """
        blocks: list[Any] = [(self.inequalities, self.inequalities, slopes)]
        for cones in self.curved:
            rows, columns = cones.rows[:, :, None], cones.rows[:, None, :]
            blocks.append(
                np.broadcast_arrays(rows, columns, cones.derivatives(argument[cones.rows]))
            )
        rows, columns, values = (
            np.concatenate(each, axis=None) for each in zip(*blocks, strict=True)
        )
        D = sp.csr_array((values, (rows, columns)), self.matrix.shape)
        jacobian = (self._identity - D) @ self.matrix + D + _DAMPING * self._identity
        if jacobian.shape[0] <= _SMALL:
            return splu(jacobian.tocsc()).solve
        if self._order is None:
            pattern = (abs(jacobian) + abs(self.matrix)).tocoo()
            elimination = Elimination(pattern.row, pattern.col, pattern.shape[0])
            self._order = np.argsort(elimination.position)
        return _ordered_solver(jacobian, self._order)


def _ordered_solver(matrix: Any, order: Array) -> Callable[[Array], Array]:
    """SuperLU's own ordering and pivots would fill the factors from a few long rows."""
    weights = np.minimum(1.0, _LONG_ROW / np.diff(matrix.indptr)) ** 2
    weighted = sp.diags_array(weights) @ matrix
    factors = splu(weighted[order][:, order].tocsc(), "NATURAL", diag_pivot_thresh=0.01)
    places = np.argsort(order)
    return lambda rhs: factors.solve((weights * rhs)[order])[places]


def _newton(conditions: _Conditions, point: Array) -> Array | None:
    """The point once a step has shown it to be within the accuracy, or None."""
    units = conditions.units[: conditions.size]
    residual, slack = conditions.evaluate(point)
    was_exact = False
    for _ in range(_NEWTON_STEPS):
        argument = slack - point
        step = conditions.solver(argument, argument[conditions.inequalities] > 0)(-residual)
        point = point + step
        residual, slack = conditions.evaluate(point)
        if not _norm(residual) < 1.0:
            return None
        x, correction = point[: conditions.size], step[: conditions.size]
        is_near = _norm(units * correction) <= 0.1 * ACCURACY * _norm(units * x)
        # A solution at zero has no size of its own, so there the step must all but vanish.
        if (is_near or _norm(correction) <= _NEGLIGIBLE) and _norm(residual) <= _NEGLIGIBLE:
            return point
        # Among many solutions the steps never vanish, but each ends at one of them.
        is_exact = conditions.is_rounding(residual, point)
        if is_exact and was_exact:
            return point
        was_exact = is_exact
    return None


def _follow_central_path(conditions: _Conditions, point: Array) -> Array:
    """Mehrotra's steps for the inequalities, to a far smaller gap than a solver's.

    Newton's method alone fails while it cannot tell which of them are active.
    """
    rows = conditions.inequalities
    point = point.copy()
    residual, slack = conditions.evaluate(point)
    difference = (slack - point)[rows]
    gap = np.clip(_norm(residual) * 1e-2, *_FIRST_GAPS)
    larger = (np.abs(difference) + np.sqrt(difference**2 + 4 * gap)) / 2
    s = np.where(difference > 0, larger, gap / larger)
    point[rows] = gap / s
    for _ in range(_INTERIOR_STEPS):
        z = point[rows]
        gap = np.mean(s * z)
        if not gap > _LAST_GAP:
            break
        residual, slack = conditions.evaluate(point)
        solve = conditions.solver(slack - point, s / (s + z))
        target = np.zeros(len(rows))
        for _ in ("predictor", "corrector"):
            residual[rows] = (z * slack[rows] - target) / (s + z)
            step = solve(-residual)
            ds = (target - s * (z + step[rows])) / z
            dz = step[rows]
            length = 1 / max(1.0, (-ds / s).max(), (-dz / z).max())
            centring = (np.mean((s + length * ds) * (z + length * dz)) / gap) ** 3
            target = centring * gap - ds * dz
        point = point + 0.99 * length * step
        s = s + 0.99 * length * ds
    return point


def _equilibrate(program: ConeProgram) -> Array:
    """Factors for x and then z that even out [P Aᵀ; A 0], with one factor for a whole cone."""
    rows, columns, values = _kkt_entries(program)
    factors = np.ones(sum(program.A.shape))
    for _ in range(4):
        largest = np.zeros(len(factors))
        np.maximum.at(largest, rows, np.abs(values) * factors[rows] * factors[columns])
        for cones in program.curved:
            places = len(program.q) + cones.rows
            largest[places] = largest[places].max(axis=1, keepdims=True)
        factors /= np.sqrt(np.where(largest > 0, largest, 1.0))
    return factors


def _units(program: ConeProgram, x: Array, z: Array) -> tuple[Array, float]:
    """A unit for each entry of x and z, and one for the cost."""
    factors = _equilibrate(program)
    size = len(x)
    columns, rows = factors[:size], factors[size:]
    primal = _norm(x / columns)
    curvature = _norm(program.P.diagonal() * columns**2)
    dual = max(_norm(z / rows), _norm(program.q * columns), 1e-3 * curvature * primal) or 1.0
    # An interior point leaves a gap, and a solution at zero is about as large as that.
    gap = _norm((program.b - program.A @ x) * z)
    primal = max(primal, 1e3 * gap / dual) or 1.0
    # Powers of two scale the data without rounding them.
    return _power_of_two(np.r_[primal * columns, dual * rows]), _power_of_two(primal * dual)


def _power_of_two(size: Any) -> Any:
    return np.ldexp(1.0, np.frexp(size)[1])


def _kkt_entries(program: ConeProgram) -> tuple[Array, Array, Array]:
    P = program.P.tocoo()
    A = program.A.tocoo()
    size = len(program.q)
    rows = np.concatenate([P.row, A.col, size + A.row])
    columns = np.concatenate([P.col, size + A.row, A.col])
    return rows, columns, np.concatenate([P.data, A.data, A.data])


def _norm(vector: Array) -> float:
    return float(np.abs(vector).max(initial=0.0))
