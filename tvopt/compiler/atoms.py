"""Rules that write a nonlinear atom with functions from the catalogue.

A rule gets the atom and its arguments, and returns the atom's value in terms of
`reader.use(...)`, or None to leave the atom to CVXPY's cones.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import qdldl
import scipy.sparse as sp

from tvopt import functions as fn
from tvopt.compiler.linear import matmul, reduction_groups, times, total
from tvopt.compiler.reader import Reader
from tvopt.model import derived
from tvopt.model.affine import Affine
from tvopt.model.epigraphs import interleave
from tvopt.model.slots import Workspace

Rule = Callable[..., Affine | None]


def _elementwise(function: fn.Function, sign: float = 1.0) -> Rule:
    return lambda reader, atom, y: reader.use(function, y) * sign


def _along_axis(function: fn.Function, sign: float = 1.0) -> Rule:
    def rule(reader: Reader, atom: Any, y: Affine) -> Affine:
        order = np.argsort(reduction_groups(atom, y.shape, np.arange(y.size)), kind="stable")
        return reader.use(function, y[order] * sign, y.size // atom.size) * sign

    return rule


def _extreme(sign: float) -> Rule:
    def rule(reader: Reader, atom: Any, *arguments: Affine) -> Affine:
        ys = sorted((y.broadcast(atom.shape).flat * sign for y in arguments), key=_has_unknowns)
        if len(ys) == 2:
            return (ys[0] + reader.use(fn.HINGE, ys[1] - ys[0])) * sign
        return reader.use(fn.MAX, interleave(*ys), len(ys)) * sign

    return rule


def _has_unknowns(y: Affine) -> bool:
    return y.has_unknowns


def _summed(function: fn.Function, reader: Reader, atom: Any, y: Affine) -> Affine:
    """Sums a function that is 0 at 0, so the empty entries of a sparse array cost nothing."""
    present = y.support
    entries = y if len(present) == y.size else y[present]
    return total(reader, atom, reader.use(function, entries).placed(present, y.shape))


def _pnorm(reader: Reader, atom: Any, y: Affine) -> Affine | None:
    return _along_axis(fn.NORM2)(reader, atom, y) if atom.p == 2 else None


def _power(reader: Reader, atom: Any, y: Affine) -> Affine | None:
    return reader.use(fn.SQUARE, y) if atom.p_used == 2 else None


def _huber(reader: Reader, atom: Any, y: Affine) -> Affine:
    return reader.use(fn.HUBER, y, data=(reader.read(atom.M).broadcast(y.shape).flat,))


def _log1p(reader: Reader, atom: Any, y: Affine) -> Affine:
    return -reader.use(fn.NEG_LOG, y + Affine.constant(np.ones(y.shape)))


def _nuclear(reader: Reader, atom: Any, y: Affine) -> Affine:
    return reader.use(fn.NUCLEAR, y, y.size, (Affine.constant([y.shape[0]]),))


def _quad_over_lin(reader: Reader, atom: Any, y: Affine, divisor: Affine) -> Affine | None:
    if divisor.has_unknowns:
        return None
    squares = _summed(fn.SQUARE, reader, atom, y)
    return times(reader, reader.slots.derive(derived.power, 1, divisor, -1.0), squares, atom.shape)


def _quad_form(reader: Reader, atom: Any, y: Affine, P: Affine) -> Affine:
    order = y.size
    y = y.flat
    i, j = np.divmod(P.support, order)
    if (i == j).all():
        return reader.slots.multiply(P[i * order + j], reader.use(fn.SQUARE, y[i])).sum()
    if not reader.in_objective or (y.widths != 1).any():
        sign, rooted = root_times(reader, atom, P, y)
        return reader.use(fn.SQUARE, rooted).sum() * sign

    i, j = np.divmod(np.unique(np.minimum(i, j) * order + np.maximum(i, j)), order)
    # A declared symmetry is checked at each sample, so one triangle is enough.
    mirror = (i, j) if isinstance(atom.args[1], cp.Parameter) else (j, i)
    weights = (P[i * order + j] + P[mirror[0] * order + mirror[1]]) * np.where(i == j, 0.5, 1.0)
    return reader.slots.multiply(weights, reader.use(fn.PRODUCT, interleave(y[i], y[j]), 2)).sum()


def root_times(reader: Reader, atom: Any, P: Affine, y: Affine) -> tuple[float, Affine]:
    """A sign s and a vector r with yᵀPy = s‖r‖²."""
    sign = 1.0 if atom.is_convex() else -1.0
    order = y.size
    if P.has_slots:
        upper = np.flatnonzero(np.triu(np.ones((order, order))))
        work = Workspace((order, order))
        entries = reader.slots.derive(derived.matrix_root, len(upper), P * sign, work)
        root = entries.placed(upper, (order, order))
    else:
        matrix = sp.csc_array((sign * P.values, np.divmod(P.rows, order)), (order, order))
        root = Affine.constant(_constant_root((matrix + matrix.T) / 2))
    return sign, matmul(reader, root, y.flat) if root.size else Affine.zeros(1)


def _constant_root(P: Any) -> Any:
    # Scaled first, so that an unknown in small units does not pass for a null direction.
    order = P.shape[0]
    scale = np.sqrt(np.where(P.diagonal() > 0, P.diagonal(), 1.0))
    P = sp.csc_array(P / scale[:, None] / scale)
    if order > 100 and 10 * P.nnz < order**2:
        identity = sp.eye_array(order, format="csc")
        for shift in (1e-14, 1e-11, 1e-8):  # the least that makes up for rounding
            L, pivots, places = qdldl.Solver(P + shift * identity).factors()
            if (pivots > 0).all():
                factor = sp.csr_array(L + identity)[np.argsort(places)]
                return (factor * np.sqrt(pivots) * scale[:, None]).T
    spectrum, vectors = np.linalg.eigh(P.toarray())
    kept = spectrum > 1e-14 * spectrum[-1]
    return np.sqrt(spectrum[kept])[:, None] * vectors[:, kept].T * scale


RULES: dict[type, Rule] = {
    cp.abs: _elementwise(fn.ABS),
    cp.logistic: _elementwise(fn.LOGISTIC),
    cp.log: _elementwise(fn.NEG_LOG, -1.0),
    cp.entr: _elementwise(fn.NEG_ENTR, -1.0),
    cp.log1p: _log1p,
    cp.huber: _huber,
    cp.Power: _power,
    cp.maximum: _extreme(1.0),
    cp.minimum: _extreme(-1.0),
    cp.max: _along_axis(fn.MAX),
    cp.min: _along_axis(fn.MAX, -1.0),
    cp.log_sum_exp: _along_axis(fn.LOG_SUM_EXP),
    cp.norm_inf: _along_axis(fn.NORM_INF),
    cp.norm1: partial(_summed, fn.ABS),
    cp.Pnorm: _pnorm,
    cp.normNuc: _nuclear,
    cp.quad_over_lin: _quad_over_lin,
    cp.QuadForm: _quad_form,
}
