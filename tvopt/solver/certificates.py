"""Proofs that a sample has no solution. Nothing else can make it "infeasible" or "unbounded".

By Farkas's lemma each is a vector v in a cone, with Mv = 0 and cᵀv < 0. A residual Mv, however
small beside v, only rules out the points below some size, and a penalty or nearly dependent rows
may call for a larger one. So each entry of Mv must cancel to the rounding of its own terms. A
solver's ray is *purified* until it does: its noise is removed, and least squares restore Mv = 0.
"""

from collections.abc import Callable

import numpy as np
import qdldl
import scipy.sparse as sp

from tvopt.packing import Array
from tvopt.solver.scaling import Scaling
from tvopt.solver.settings import MARGIN, PURIFICATIONS, REFINEMENTS, ROUNDING
from tvopt.solver.standard_form import StandardForm


def limits_cross(form: StandardForm) -> bool:
    lower, upper = form.lower.array, form.upper.array
    crossed = lower - upper > MARGIN * (np.abs(lower) + np.abs(upper))
    return bool((crossed | (lower == np.inf) | (upper == -np.inf)).any())


def contradicts_limits(form: StandardForm, units: Scaling, y: Array) -> bool:
    """Whether Aᵀy = 0 while yᵀs < 0 for every s within the limits, for y or a ray near it."""
    count, A = form.limits.stop, form.A
    rows = units.rows.array
    limits = np.where(y[:count] > 0, form.upper.array[:count], form.lower.array[:count])
    v = np.where(np.isfinite(limits), y[:count] / units.multipliers.array[:count], 0.0)
    used = np.flatnonzero(A.rows < count)
    i, j = A.rows[used], A.columns[used]
    entries = A.values.array[used] * units.columns.array[j] / rows[i]
    signs = np.sign(v) * (np.arange(count) >= form.equalities.stop)
    M = sp.csr_array((entries, (j, i)), (form.size, count))
    c = np.where(v != 0, limits, 0.0) / rows[:count]
    return is_certificate(M, c, v, lambda v: np.where(v * signs < 0, 0.0, v))


def is_certificate(
    M: sp.sparray,
    c: Array,
    v: Array,
    project: Callable[[Array], Array],
    precisions: Array | float = ROUNDING,
) -> bool:
    """Whether v is one, or can be purified into one. All are scaled.

    `project` finds the nearest point in the cone, whose entries are known to those `precisions`.
    """
    M = sp.csr_array(M)
    sizes = abs(M)
    for noise in PURIFICATIONS:
        v = v / np.abs(v).max(initial=0.0)
        if not np.isfinite(v).all():
            return False
        v = project(np.where(np.abs(v) < noise, 0.0, v))
        if noise:
            v = project(_restored(M, sizes @ np.abs(v), v))
        is_clear = -c @ v > MARGIN * (np.abs(c) @ np.abs(v))
        if is_clear and (np.abs(M @ v) <= sizes @ (precisions * np.abs(v))).all():
            return True
    return False


def _restored(M: sp.csr_array, terms: Array, v: Array) -> Array:
    """The v with Mv = 0 whose entries have changed the least, each beside its own size."""
    used = np.flatnonzero(terms)
    if not len(used):
        return v
    N = sp.diags_array(1 / terms[used]) @ M[used] @ sp.diags_array(v)
    count, ridge = len(v), ROUNDING * sp.eye_array(len(used))
    K = sp.block_array([[sp.eye_array(count), N.T], [None, -ridge]])
    system, shares = qdldl.Solver(sp.csc_matrix(K), upper=True), np.ones(count)
    for _ in range(REFINEMENTS):
        shares -= system.solve(np.r_[np.zeros(count), N @ shares])[:count]
    return v * np.where(np.abs(shares) < MARGIN, 0.0, shares)
