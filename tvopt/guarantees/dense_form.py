"""A sample of the exact solver's standard form, as dense arrays in well-scaled unknowns."""

from typing import Any, NamedTuple

import numpy as np

from tvopt.engine.matrix import Matrix
from tvopt.engine.vector import Vector
from tvopt.guarantees.subspace import LeastSquares, Subspace
from tvopt.packing import Array
from tvopt.solver.standard_form import Curved, StandardForm

_VALUE_ROUNDING = 1e-13  # of a function's value, beside that value
_NEGLIGIBLE = 1e-9  # beside x
_UNMOVED = 1e-9  # the user's part of a unit direction in which only auxiliary unknowns move


class Subgradients(NamedTuple):
    """y ∈ ∂h(u) in the curved rows. In the intervals, y lies between the two slopes.

    Attributes:
        active_sets: The rows of each curved set whose y is not zero.
        is_zero: Marks those of their rows where u is zero, and all of a set whose u is nearly so.
            It also marks the rows at the edge of a half-line.
    """

    u: Array
    y: Array
    active_sets: list[slice]
    is_zero: Array


class DenseForm:
    """A `StandardForm` as dense arrays.

    The unknowns are the form's over `scale`, and the rows of the intervals have length 1.
    `read_matrices` and `read_vectors` take the numbers that the form's program has computed.

    Attributes:
        is_strongly_convex: Whether the user's unknowns have curvature along the equalities.
        gain: The most that those can move, in their own units, in a direction with dᵀPd = 1.
        full_gain: The same for all the scaled unknowns.
    """

    def __init__(self, form: StandardForm, scale: Array, user_size: int) -> None:
        self._form = form
        self._scale = scale
        self.user_scale = scale[:user_size]
        self.equalities = form.equalities
        self.curved = form.curved
        self.P = self.A = np.zeros((0, 0))
        self._held: LeastSquares | None = None
        self._held_rows = np.zeros(0)

    @property
    def intervals(self) -> tuple[Array, Array, Array, Array]:
        return self.lower, self.upper, self.below, self.above

    def read_matrices(self) -> None:
        form = self._form
        scale = self._scale
        count = self.equalities.stop
        hessian = form.hessian
        root = _dense(form.hessian.root)
        P = np.diag(hessian.diagonal.array) + _dense(hessian.explicit) + root.T @ root
        P = scale[:, None] * P * scale
        A = _dense(form.A) * scale
        lengths = np.linalg.norm(A, axis=1)
        self._lengths = np.where(lengths > 0, lengths, 1.0)
        A[: form.intervals] /= self._lengths[: form.intervals, None]

        if not (np.array_equal(P, self.P) and np.array_equal(A[:count], self.A[:count])):
            self.subspace = Subspace(P, A[:count])
            self._held = None
            users = slice(len(self.user_scale))
            curved = self.subspace.curved
            self.is_strongly_convex = np.linalg.norm(self.subspace.flat[users]) <= _UNMOVED
            self.full_gain = float(np.linalg.norm(curved, axis=0).max(initial=0.0))
            moves = self.user_scale[:, None] * curved[users]
            self.gain = float(np.sqrt(np.linalg.eigvalsh(moves.T @ moves).max(initial=0.0)))
        self.P, self.A = P, A

    def read_vectors(self) -> None:
        form = self._form
        lengths = self._lengths[: self._form.intervals]
        self.q = self._scale * form.slope.array
        self.b = form.b.array
        self.lower, self.upper = form.lower.array / lengths, form.upper.array / lengths
        self.below, self.above = form.below.array * lengths, form.above.array * lengths

    def rescale(self, x: Array, y: Array) -> tuple[Array, Array]:
        count = self._form.intervals
        return x / self._scale, np.r_[y[:count] * self._lengths[:count], y[count:]]

    def along_equalities(self, rows: Array) -> LeastSquares:
        """For these rows, in the subspace's basis. They are often those of the last sample."""
        if self._held is None or not np.array_equal(rows, self._held_rows):
            self._held = LeastSquares(rows @ self.subspace.basis)
            self._held_rows = rows
        return self._held

    def subgradients(self, x: Array, y: Array) -> Subgradients:
        """Near (Ax + b, y). A prox gives a pair that is exact."""
        u = self.A @ x + self.b
        y = y.copy()
        count = self._form.intervals
        y[:count] = np.clip(y[:count], self.below, self.above)
        active_sets = []
        is_zero = np.zeros(len(y), dtype=bool)
        for part in self.curved:
            term = part.term
            rows = part.rows
            function = part.term.function
            assert function.prox is not None
            steps = np.maximum.reduceat(self._lengths[rows], term.starts[:-1]) ** 2
            v = u[rows] + steps[term.groups] * y[rows]
            weights = [] if function.is_set else [steps * part.weight.array]
            function.prox(u[rows], v, *weights, *_tail(part))
            y[rows] = (v - u[rows]) / steps[term.groups]
            if function.on_half_line:  # the edge of the domain is held as a limit is
                is_zero[rows] = u[rows] == 0
            elif function.is_set:
                is_active = np.bincount(term.groups, y[rows] != 0, term.count) > 0
                sizes = np.sqrt(np.bincount(term.groups, u[rows] ** 2) / steps)
                is_apex = sizes <= _NEGLIGIBLE * np.linalg.norm(x)
                is_zero[rows] = is_apex[term.groups] | (is_active[term.groups] & (u[rows] == 0))
                starts = rows.start + term.starts
                active_sets += [slice(*starts[g : g + 2]) for g in np.flatnonzero(is_active)]
        return Subgradients(u, y, active_sets, is_zero)

    def gap(
        self, x: Array, subgradients: Subgradients, rounding: Array, uncertainty: float
    ) -> float:
        """The ε of y in the curved rows, which have that `rounding`, within `uncertainty` of x."""
        row_error = rounding + uncertainty * self._lengths
        u, y, _, is_zero = subgradients
        s = np.where(is_zero, 0.0, self.A @ x + self.b)
        total = 0.0
        for part in self.curved:
            rows = part.rows
            at_s = _values(part, s)
            total += y[rows] @ (u[rows] - s[rows]) + 2 * abs(y[rows]) @ row_error[rows]
            if not part.term.function.is_set:
                at_u = _values(part, u)
                weight = part.weight.array
                total += weight @ (at_s - at_u + _VALUE_ROUNDING * abs(at_u))
            elif at_s.any():
                return np.inf
        return max(float(total), 0.0) if np.isfinite(total) else np.inf


def _dense(matrix: Matrix) -> Array:
    height, width = matrix.shape
    places = matrix.rows * width + matrix.columns
    return np.bincount(places, matrix.values.array, height * width).reshape(height, width) + 0.0


def _values(part: Curved, s: Array) -> Array:
    """Of each group; for a set, its violation."""
    out = np.zeros(part.term.count)
    part.term.function.value(out, s[part.rows], *_tail(part))
    return out


def _tail(part: Curved) -> list[Any]:
    return [each.array if isinstance(each, Vector) else each for each in part.tail]
