"""Balances the cones that have no scale of their own.

A power, exponential, rotated or semidefinite cone has two or more *heights*, and stays the same
cone under a linear map that changes their ratios. The cone (t, 1, x) of x³ ≤ t has a ratio of 10¹⁸
where x is a million, and no solver resolves both heights. So the solver works on the rows
B·(Ax + b), for a B that *tilts* each such cone until its heights are alike.
"""

import copy
import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from tvopt import functions as fn
from tvopt.engine.matrix import Matrix
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Vector
from tvopt.model.indexing import expand_ranges, label_distinct
from tvopt.model.terms import Term
from tvopt.packing import Array
from tvopt.solver.settings import UNTILTED
from tvopt.solver.standard_form import StandardForm

NONE, POWER, EXPONENTIAL, ROTATED, SEMIDEFINITE = range(5)


class Tilting:
    """The cones of a form that can be tilted, and the map B.

    Row i scales as the height `firsts[i]` to the power `shares[i]`, times the height `seconds[i]`
    to the rest of 1. A height is its own first and second, and so is a row in no such cone.

    Attributes:
        kinds: Of each row's cone.
        heights: Their rows. Those of a rotated cone (p + q, p − q, …) stand for p and q here.
        A, b: The form's rows before they are tilted.
        stage: Has what must run again when the tilts change.
    """

    def __init__(self, form: StandardForm, stage: Stage) -> None:
        self.stage = stage
        self._form = form
        rows = np.arange(form.height)
        self.kinds, self.firsts, self.seconds = np.zeros_like(rows), rows.copy(), rows.copy()
        self.shares, self.tilts = np.ones(form.height), np.zeros(form.height)
        for part in form.curved:
            self._add_cones(part.term, part.rows.start + part.term.starts[:-1], part.data)
        self.heights = np.flatnonzero(
            (self.kinds != NONE) & (self.firsts == self.seconds) & (self.firsts == rows)
        )
        self.A, self.b = form.A, form.b
        if not len(self.heights):
            return

        # The sum and the difference are taken of the coefficients, where they cancel exactly.
        self._unrotation = T = self._rotation(np.ones(form.height)).scaled(
            left=Vector(np.where(self._is_rotated_height, 0.5, 1.0))
        )
        self.A, self.b = form.read_rows(
            form.rows.transformed(T.rows, T.columns, T.values.array, form.rows.shape)
        )
        B = self._matrix()
        self._B = Matrix(B.rows, B.columns, Vector.variable(B.values.array, stage), B.shape)

    def applied(self, slope: Vector) -> StandardForm:
        """The form that the ways work on."""
        form = copy.copy(self._form)
        form.slope = slope
        if not len(self.heights):
            return form
        A, B = self.A, self._B
        starts = A.rows.searchsorted(np.arange(form.height + 1))
        left, right = expand_ranges(starts[B.columns], np.diff(starts)[B.columns])
        places, distinct = label_distinct(B.rows[left], A.columns[right])
        values = (B.values[left] * A.values[right]).scattered(places, len(distinct)).stored()
        form.A = Matrix(B.rows[left][distinct], A.columns[right][distinct], values, A.shape)
        form.b, form.tilt = (B @ self.b).stored(), (self._unrotation, B)
        form.all_pins = form.all_pins.where(self.kinds[form.all_pins.rows] == NONE)
        return form

    def balance(self, units: Array) -> bool:
        """Tilts for rows with these logarithmic units. False if nothing changed."""
        if not len(self.heights):
            return False
        groups = self._form.groups
        tilts = np.where(self.kinds != NONE, units - units[self._form.starts[groups]], 0.0)
        spreads = np.maximum.reduceat(np.abs(tilts), self._form.starts[:-1].astype(int))
        tilts[spreads[groups] < math.log(UNTILTED)] = 0.0
        if np.array_equal(tilts, self.tilts):
            return False
        self.tilts = tilts
        self._B.values.array[:] = self._matrix().values.array
        return True

    def untilted(self, y: Array) -> Array:
        """The multipliers of `A`, given those of the tilted rows."""
        return self._B.numbers().T @ y if len(self.heights) else y

    def tilted(self, y: Array) -> Array:
        """The inverse of `untilted`."""
        return spsolve(sp.csc_array(self._B.numbers().T), y) if len(self.heights) else y

    def restored(self, y: Vector) -> Vector:
        """Traces the multipliers of the original form."""
        return self._unrotation.T @ (self._B.T @ y) if len(self.heights) else y

    def _add_cones(self, term: Term, tops: Array, data: list[Vector]) -> None:
        def tie(kind: int, rows: Array, first: Array, second: Array, share: Array | float) -> None:
            self.kinds[np.r_[rows, first, second]] = kind
            self.firsts[rows], self.seconds[rows], self.shares[rows] = first, second, share

        if term.function == fn.POWER_CONE:
            tie(POWER, tops + 2, tops, tops + 1, data[0].array)
        elif term.function == fn.EXP_CONE:
            tie(EXPONENTIAL, tops, tops + 2, tops + 1, 0.0)
        elif term.function == fn.SOC:
            is_rotated = _is_rotated(term)
            tops = tops[is_rotated]
            cones, rows = expand_ranges(tops + 2, term.sizes[is_rotated] - 2)
            tie(ROTATED, rows, tops[cones], tops[cones] + 1, 0.5)
        elif term.function in (fn.PSD, fn.NEG_LOG_DET):
            for top, size in zip(tops, term.sizes, strict=True):
                i, j = np.triu_indices(math.isqrt(2 * size))
                diagonal = top + np.flatnonzero(i == j)
                tie(SEMIDEFINITE, top + np.arange(size), diagonal[i], diagonal[j], 0.5)

    @property
    def _is_rotated_height(self) -> Array:
        return (self.kinds == ROTATED) & (self.firsts == self.seconds)

    def _rotation(self, factors: Array) -> Matrix:
        """Scales each row, and then takes the heights p and q of a rotated cone to p + q, p − q."""
        p, q = np.flatnonzero(self._is_rotated_height).reshape(-1, 2).T
        rows, signs = np.arange(len(factors)), np.ones(len(factors))
        signs[q] = -1.0
        values = Vector(np.r_[signs * factors, factors[q], factors[p]])
        return Matrix(np.r_[rows, p, q], np.r_[rows, q, p], values, (len(rows), len(rows)))

    def _matrix(self) -> Matrix:
        """B. Dividing z by eᶜ in y·exp(x/y) ≤ z takes x to x − cy."""
        factors = np.exp(-self.tilts)
        scaling = self._rotation(factors)
        x = np.flatnonzero((self.kinds == EXPONENTIAL) & (self.firsts != self.seconds))
        shear = (self.tilts[x + 1] - self.tilts[x + 2]) * factors[x]
        return scaling + Matrix(x, x + 1, Vector(shear), scaling.shape)


def _is_rotated(cones: Term) -> Array:
    """Whether a cone's first two rows are a sum and a difference, as CVXPY writes ‖x‖² ≤ pq."""
    is_long = cones.sizes > 2
    first, second = cones.argument[cones.starts[:-1]], cones.argument[cones.starts[:-1] + is_long]
    before = np.bincount(np.r_[first.rows, second.rows], minlength=cones.count)
    after = np.bincount(np.r_[(first + second).rows, (first - second).rows], minlength=cones.count)
    return is_long & (after < before)
