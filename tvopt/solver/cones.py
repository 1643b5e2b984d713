"""A sample as a conic problem in its own units, which is what Clarabel and SCS take."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from tvopt import functions as fn
from tvopt.model.affine import Affine
from tvopt.model.epigraphs import conic_form
from tvopt.model.terms import Term, Terms
from tvopt.packing import Array
from tvopt.solver.standard_form import StandardForm
from tvopt.solver.units import DEGREES, Units

# In the order in which SCS wants them.
_CONES = fn.ZERO, fn.NONPOS, fn.SOC, fn.NORM_CONE, fn.PSD, fn.EXP_CONE, fn.POWER_CONE
# A certificate must exclude all points up to this size, in the problem's units. An interior-point
# method's are less exact than those of pivots.
_CONVINCING = 1e5
_CURVED = 1e-9  # the least curvature along a ray that is told from none
_CANCELLED = 1e-12


class ConicProblem:
    """Minimize ½wᵀPw + qᵀw with b − Aw in the `cones`. Limits beyond `farthest` are left out.

    h is written with cones as a function of its own argument s, which then is replaced by Ax + b.
    So y is the gradient of the Lagrangian in s. After x, w holds Rx for the root R of the Hessian,
    and then the unknowns of the cones.
    """

    def __init__(self, form: StandardForm, units: Units, slope: Array, farthest: float) -> None:
        self._columns = units.columns.array.copy()
        self._cost = float(units.cost.array[0])
        self._rows = units.rows.array.copy()
        h = _intervals(form, units, farthest) + _curved(form, units, farthest)
        terms, width = conic_form(Terms(h), form.height)
        self._P, self._q = _quadratic(terms, width)
        cones = [term for kind in _CONES if (term := terms.get(kind))]
        signed = [-each.argument if each.is_affine_constraint else each.argument for each in cones]
        self._C, d = _numbers(Affine.stack(signed), width)

        D = sp.diags_array(self._columns / np.sqrt(self._cost))
        hessian = form.hessian
        extra = width - form.height
        root = hessian.root.numbers() @ D
        own = D @ (sp.diags_array(hessian.diagonal.array) + hessian.explicit.numbers()) @ D
        A = sp.diags_array(1 / self._rows) @ form.A.numbers() @ sp.diags_array(self._columns)
        count = root.shape[0]
        self._own = own
        self._root = root
        self._map = sp.block_diag([A, sp.csr_array((0, count)), sp.eye_array(extra)], format="csr")
        self._offset = np.r_[form.b.array / self._rows, np.zeros(extra)]

        blocks = [own, sp.eye_array(count), sp.csr_array((extra, extra))]
        self.P = sp.csc_array(sp.block_diag(blocks) + self._map.T @ self._P @ self._map)
        self.q = self._map.T @ (self._q + self._P @ self._offset)
        self.q[: form.size] += slope * self._columns / self._cost
        lifting = sp.hstack([root, -sp.eye_array(count), sp.csr_array((count, extra))])
        self.A = sp.csc_array(sp.vstack([lifting, -self._C @ self._map]))
        self.b = np.r_[np.zeros(count), d + self._C @ self._offset]
        self.cones = list(Terms([Term.of(fn.ZERO, Affine.zeros(count)), *cones]))

    def point(self, w: Array, z: Array) -> tuple[Array, Array]:
        """x and y, from a solution and the multipliers of its cones."""
        z = z[len(z) - self._C.shape[0] :]
        gradient = self._q + self._P @ (self._map @ w + self._offset) - self._C.T @ z
        y = gradient[: len(self._rows)] * self._cost / self._rows
        return w[: len(self._columns)] * self._columns, y

    def proves_infeasible(self, z: Array) -> bool:
        """For z in the dual cones, a feasible w would have bᵀz ≥ (Aᵀz)ᵀw."""
        margin = -self.b @ z
        terms = np.abs(self.b) @ np.abs(z)
        size = _CONVINCING * max(1.0, terms / np.abs(z).sum())
        return bool(margin > 1e-10 * terms and margin > size * _peak(self.A.T @ z))

    def is_feasible(self, w: Array, slack: Array) -> bool:
        """Given a `slack` in the cones."""
        return bool((abs(self.A @ w + slack - self.b) <= 1e-6 * (1 + abs(self.b))).all())

    def proves_unbounded(self, w: Array, slack: Array) -> bool:
        """Whether the cost falls for ever along w, given a `slack` in the cones near −Aw."""
        descent = -self.q @ w
        is_flat = w @ (self.P @ w) <= _CURVED * descent * _peak(w) and self._is_flat(w)
        return bool(descent > _CONVINCING * _peak(self.A @ w + slack) and is_flat)

    def _is_flat(self, w: Array) -> bool:
        """Beside the curvature of the ray's own unknowns, however small that is in these units."""
        x = w[: len(self._columns)] / _peak(w)
        curvatures = self._own.diagonal() + self._root.power(2).sum(axis=0)
        along = x @ (self._own @ x) + np.sum((self._root @ x) ** 2)
        return bool(along * np.sum(x[curvatures > 0] ** 2) <= _CANCELLED * (curvatures @ x**2))


def _intervals(form: StandardForm, units: Units, farthest: float) -> list[Term]:
    rows = units.rows.array[: form.intervals]
    s = Affine.unknowns(np.arange(form.intervals))
    lower, upper = form.lower.array / rows, form.upper.array / rows
    below, above = (each.array * rows / units.cost.array for each in (form.below, form.above))
    is_kink = np.arange(form.intervals) >= form.limits.stop
    is_level = ~is_kink & (lower == upper)
    has_upper = ~is_kink & ~is_level & (upper < farthest)
    has_lower = ~is_kink & ~is_level & (lower > -farthest)
    is_kink &= above > below

    def beyond(limit: Array, kept: Array) -> Affine:
        return s[kept] - Affine.constant(limit[kept])

    bend = Affine.constant(above[is_kink] - below[is_kink])
    return [
        Term.of(fn.ZERO, beyond(upper, is_level)),
        Term.of(fn.NONPOS, beyond(upper, has_upper)),
        Term.of(fn.NONPOS, -beyond(lower, has_lower)),
        Term.of(fn.LINEAR, s[is_kink] * below[is_kink]),
        Term.of(fn.HINGE, beyond(upper, is_kink), weight=bend),
    ]


def _curved(form: StandardForm, units: Units, farthest: float) -> list[Term]:
    terms = []
    for term, span, weight, data, _ in form.curved:
        function = term.function
        s = Affine.unknowns(np.arange(span.start, span.stop))
        unit = units.rows.array[span][term.starts[:-1]]
        weights = weight.array
        numbers = [each.array for each in data]
        kept = np.ones(term.count, dtype=bool)
        if function.data in (("radius",), ("threshold",)):
            numbers = [numbers[0] / unit]
            kept = (numbers[0] < farthest) | (function == fn.HUBER)
        if function in DEGREES:
            weights = weights * unit ** DEGREES[function] / units.cost.array
        elif not function.is_set:
            s = s * unit
            weights = weights / units.cost.array
        constants = tuple(map(Affine.constant, numbers))
        terms.append(
            replace(term, argument=s, weight=Affine.constant(weights), data=constants)[kept]
        )
    return terms


def _quadratic(terms: Terms, width: int) -> tuple[Any, Array]:
    P, q = sp.csr_array((width, width)), np.zeros(width)
    for term in terms.where(lambda term: term.function in (fn.LINEAR, fn.SQUARE)):
        A, b = _numbers(term.argument, width)
        weight = term.weight.at(np.ones(1))
        if term.function == fn.SQUARE:
            P = P + A.T @ sp.diags_array(2 * weight) @ A
        q += A.T @ (2 * weight * b if term.function == fn.SQUARE else weight)
    return P, q


def _numbers(constant: Affine, width: int) -> tuple[Any, Array]:
    linear = constant.linear
    matrix = sp.csr_array((linear.values, (linear.rows, linear.columns)), (constant.size, width))
    return matrix, constant.offset.at(np.ones(1))


def _peak(numbers: Array) -> float:
    return float(np.abs(numbers).max(initial=0.0))
