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
from tvopt.solver.scaling import Scaling, degrees
from tvopt.solver.settings import DEAR, FAR
from tvopt.solver.standard_form import StandardForm

# In the order in which SCS wants them.
_CONES = fn.ZERO, fn.NONPOS, fn.SOC, fn.NORM_CONE, fn.PSD, fn.EXP_CONE, fn.POWER_CONE


class ConicProblem:
    """Minimize ½wᵀPw + qᵀw with b − Aw in the `cones`.

    Unless it `is_whole`, far limits are left out and dear costs are cut.
    h is written with cones as a function of its own argument s, which then is replaced by Ax + b.
    So y is the gradient of the Lagrangian in s. After x, w holds Rx for the root R of the Hessian,
    and then the unknowns of the cones.
    """

    def __init__(self, form: StandardForm, units: Scaling, is_whole: bool) -> None:
        farthest, dearest = (np.inf, np.inf) if is_whole else (FAR, DEAR)
        self._columns = units.columns.array.copy()
        self._multipliers = units.multipliers.array.copy()
        rows = units.rows.array
        h = _intervals(form, units, farthest, dearest) + _curved(form, units, farthest)
        terms, width = conic_form(Terms(h), form.height)
        self._P, self._q = _quadratic(terms, width)
        cones = [term for kind in _CONES if (term := terms.get(kind))]
        signed = [-each.argument if each.is_affine_constraint else each.argument for each in cones]
        self._C, d = _numbers(Affine.stack(signed), width)

        D = sp.diags_array(np.sqrt(self._columns / units.gradients.array))
        hessian = form.hessian
        extra = width - form.height
        root = hessian.root.numbers() @ D
        own = D @ (sp.diags_array(hessian.diagonal.array) + hessian.explicit.numbers()) @ D
        A = sp.diags_array(1 / rows) @ form.A.numbers() @ sp.diags_array(self._columns)
        count = root.shape[0]
        self._map = sp.block_diag([A, sp.csr_array((0, count)), sp.eye_array(extra)], format="csr")
        self._offset = np.r_[form.b.array / rows, np.zeros(extra)]

        blocks = [own, sp.eye_array(count), sp.csr_array((extra, extra))]
        self.P = sp.csc_array(sp.block_diag(blocks) + self._map.T @ self._P @ self._map)
        self.q = self._map.T @ (self._q + self._P @ self._offset)
        self.q[: form.size] += np.clip(form.slope.array / units.gradients.array, -dearest, dearest)
        lifting = sp.hstack([root, -sp.eye_array(count), sp.csr_array((count, extra))])
        self.A = sp.csc_array(sp.vstack([lifting, -self._C @ self._map]))
        self.b = np.r_[np.zeros(count), d + self._C @ self._offset]
        self.cones = list(Terms([Term.of(fn.ZERO, Affine.zeros(count)), *cones]))

    def point(self, w: Array, z: Array) -> tuple[Array, Array]:
        """x and y, from a solution and the multipliers of its cones."""
        z = z[len(z) - self._C.shape[0] :]
        gradient = self._q + self._P @ (self._map @ w + self._offset) - self._C.T @ z
        y = gradient[: len(self._multipliers)] * self._multipliers
        return w[: len(self._columns)] * self._columns, y


def _intervals(form: StandardForm, units: Scaling, farthest: float, dearest: float) -> list[Term]:
    rows = units.rows.array[: form.intervals]
    s = Affine.unknowns(np.arange(form.intervals))
    lower, upper = form.lower.array / rows, form.upper.array / rows
    multipliers = units.multipliers.array[: form.intervals]
    below, above = np.clip([form.below.array, form.above.array] / multipliers, -dearest, dearest)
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


def _curved(form: StandardForm, units: Scaling, farthest: float) -> list[Term]:
    terms = []
    for part in form.curved:
        term, function = part.term, part.term.function
        s = Affine.unknowns(np.arange(part.rows.start, part.rows.stop))
        firsts = part.rows.start + term.starts[:-1]
        unit, weights = units.rows.array[firsts], part.weight.array
        numbers = [each.array for each in part.data]
        kept = np.ones(term.count, dtype=bool)
        if function.data in (("radius",), ("threshold",)):
            numbers = [numbers[0] / unit]
            kept = (numbers[0] < farthest) | (function == fn.HUBER)
        if not function.is_set:
            weights = weights / units.row_costs.array[firsts]
            if (degree := degrees(part)) is not None:
                weights = weights * unit**degree
            elif function == fn.NEG_ENTR:  # αs·log(αs) = α(s·log s + s·log α)
                weights = weights * unit
                terms.append(Term.of(fn.LINEAR, s * (weights * np.log(unit))))
            else:
                s = s * unit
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
