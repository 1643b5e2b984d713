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
from tvopt.model.epigraphs import interleave, svec
from tvopt.model.slots import Workspace
from tvopt.model.terms import Term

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


def takes_any_sign(power: Any) -> bool:
    """Whether a power's domain is the whole line. That depends on the exponent as rounded."""
    p = power.p_used
    if p in (0, 1):
        return True
    # Power cones take every even exponent so, and CVXPY's other form only 2, 4, 8, ...
    return p > 0 and p % 2 == 0 and (type(power) is cp.Power or int(p).bit_count() == 1)


def _raise(reader: Reader, function: fn.Function, y: Affine, p: Any) -> Affine:
    return reader.use(function, y, data=(Affine.constant(np.full(y.size, float(p))),))


def _power(reader: Reader, atom: Any, y: Affine) -> Affine | None:
    p = atom.p_used
    if p in (0, 1):
        return None
    if p == 2:
        return reader.use(fn.SQUARE, y)
    function = fn.ABS_POWER if takes_any_sign(atom) else fn.POWER
    return _raise(reader, function, y, p) * (-1.0 if 0 < p < 1 else 1.0)


def power_of_kinks(reader: Reader, atom: Any) -> Affine | None:
    """A power of multiples of |y| or of max(y, 0), as one function of y; None for other nodes.

    A square is left out, since with its kink lowered it keeps a quadratic program one.
    """
    if not isinstance(atom, cp.Power) or atom.args[0].is_affine():
        return None
    if atom.p_used is None or atom.p_used <= 1 or atom.p_used == 2:
        return None
    base, size = atom.args[0], reader.size
    with reader.apart() as inner:
        rest, weights, used = reader.read_terms(base)
    kinds = {term.function for term in used}
    if kinds not in ({fn.ABS}, {fn.HINGE}) or rest.values.any() or (weights.widths > 1).any():
        reader.size = size
        return None
    reader.terms += inner
    rows, groups, factors = (weights.real * (1.0 if base.is_convex() else -1.0)).pattern
    y = reader.slots.multiply(factors, Term.join(used).argument[groups])
    function = fn.ABS_POWER if fn.ABS in kinds else fn.POS_POWER
    return _raise(reader, function, y, atom.p_used).placed(rows, atom.shape)


def _relative_entropy(reader: Reader, atom: Any, x: Affine, y: Affine) -> Affine | None:
    """x log x − x log y, where one side is known and sure to lie in the domain."""
    x, y = (each.broadcast(atom.shape).flat for each in (x, y))
    slots = reader.slots
    if not x.has_unknowns and atom.args[0].is_nonneg():
        entropy = slots.derive(fn.NEG_ENTR.value, x.size, x)
        value = entropy + slots.multiply(x, reader.use(fn.NEG_LOG, y))
    elif not y.has_unknowns and _is_positive(atom.args[1], y):
        value = reader.use(fn.NEG_ENTR, x) - slots.multiply(slots.derive(derived.log, y.size, y), x)
    else:
        return None
    return value - x + y if isinstance(atom, cp.kl_div) else value


def _is_positive(node: Any, value: Affine) -> bool:
    if value.has_slots:
        return isinstance(node, cp.Parameter) and node.is_pos()
    return bool((value.at(np.ones(1)) > 0).all())


def _log_det(reader: Reader, atom: Any, Y: Affine) -> Affine:
    triangle = svec(Y)
    return -reader.use(fn.NEG_LOG_DET, triangle, triangle.size)


def _huber(reader: Reader, atom: Any, y: Affine) -> Affine:
    return reader.use(fn.HUBER, y, data=(reader.read(atom.M).broadcast(y.shape).flat,))


def _log1p(reader: Reader, atom: Any, y: Affine) -> Affine:
    return -reader.use(fn.NEG_LOG, y + Affine.constant(np.ones(y.shape)))


def _nuclear(reader: Reader, atom: Any, y: Affine) -> Affine:
    return reader.use(fn.NUCLEAR, y, y.size, (Affine.constant([y.shape[0]]),))


def _quad_over_lin(reader: Reader, atom: Any, y: Affine, divisor: Affine) -> Affine | None:
    if divisor.has_unknowns:
        if y.has_unknowns:
            return None
        squares = total(reader, atom, reader.slots.multiply(y.flat, y.flat).reshaped(*y.shape))
        return times(reader, squares, _raise(reader, fn.POWER, divisor, -1), atom.shape)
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
    mirror = (i, j) if type(atom.args[1]) is cp.Parameter else (j, i)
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
    cp.exp: _elementwise(fn.EXP),
    cp.log1p: _log1p,
    cp.rel_entr: _relative_entropy,
    cp.kl_div: _relative_entropy,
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
    cp.log_det: _log_det,
    cp.normNuc: _nuclear,
    cp.quad_over_lin: _quad_over_lin,
    cp.QuadForm: _quad_form,
}
