"""Constraints and variable attributes as indicator terms, with the places of their multipliers."""

import math
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality
from cvxpy.reductions.complex2real.canonicalizers import CANON_METHODS as TO_REAL

from tvopt import functions as fn
from tvopt.compiler.leaves import bounds_of, triangle_packing
from tvopt.compiler.lowering import embed
from tvopt.compiler.notation import describe
from tvopt.compiler.reader import Reader
from tvopt.compiler.sets import as_set
from tvopt.errors import ModelError
from tvopt.model.affine import Affine
from tvopt.model.epigraphs import interleave, svec
from tvopt.model.terms import NOWHERE, Term
from tvopt.packing import Array, Packing

try:
    from cvxpy.reductions.cone2cone.approx import ApproxCone2Cone as Approximation
except ImportError:  # before CVXPY 1.9
    from cvxpy.reductions.cone2cone.approximations import QuadApprox as Approximation


@dataclass
class Multiplier:
    """A constraint's multiplier: its parts from `start` on, and a factor for each number."""

    start: int | None
    parts: tuple[Packing, ...] = ()
    scale: Affine | None = None

    def part(self, packing: Packing) -> Array:
        """Adds a part, and returns the targets of its numbers."""
        taken = sum(each.size for each in self.parts)
        self.parts += (packing,)
        if self.start is None:
            return np.full(packing.size, NOWHERE)
        return self.start + taken + np.arange(packing.size)

    def plain(self, shape: tuple[int, ...]) -> Array:
        return self.part(Packing.plain(shape)).reshape(shape)


def add_constraint(reader: Reader, constraint: Any, start: int | None = None) -> Multiplier:
    """Adds its terms to the reader. Its multiplier is reported from `start`, if that is given."""
    multiplier = Multiplier(start)
    if type(constraint) not in _RULES:
        raise ModelError(f"`{describe(constraint)}` is of a kind that tvopt does not know.")
    outer = reader.in_objective
    reader.in_objective = False
    _RULES[type(constraint)](reader, constraint, multiplier)
    reader.in_objective = outer
    return multiplier


def add_attributes(reader: Reader, variable: Any, value: Affine) -> None:
    entries = value.support
    for sign, bound in bounds_of(variable):
        limit = reader.read(bound)
        if limit.size == 1:
            limit = limit[np.zeros_like(entries)]
        else:
            limit = limit.broadcast(value.shape)[entries]
        reader.terms.append(Term.of(fn.NONPOS, (value[entries] - limit) * sign))
    for name, sign in (("PSD", 1.0), ("NSD", -1.0)):
        if variable.attributes[name]:
            matrix = value * sign
            reader.terms.append(_semidefinite(embed(matrix) if value.is_complex else matrix))


def _equality(reader: Reader, constraint: Any, multiplier: Multiplier) -> None:
    value = reader.read(constraint.expr)
    packing = Packing.plain(constraint.shape)
    if constraint.expr.is_complex():
        size = value.size
        units = np.repeat([1.0, 1j], size)
        entries = np.tile(np.arange(size), 2)
        packing = Packing(constraint.shape, 2 * size, entries, np.arange(2 * size), units)
        value = Affine.stack([value.real, value.imag])
    reader.terms.append(Term.of(fn.ZERO, value.real, targets=multiplier.part(packing)))


def _inequality(reader: Reader, constraint: Any, multiplier: Multiplier) -> None:
    excess = -constraint.expr if isinstance(constraint, cp.NonNeg) else constraint.expr
    targets = multiplier.plain(constraint.shape).ravel()
    size = reader.size
    # Inside a perspective every term must be a cone, so only the user's own get simple sets.
    if multiplier.start is not None and not excess.is_affine():
        with reader.apart() as inner:
            found = as_set(reader, *reader.read_terms(excess), targets)
        if found is not None:
            term, multiplier.scale = found
            reader.terms += [*inner, term]
            return
        reader.size = size
    reader.terms.append(Term.of(fn.NONPOS, reader.read(excess).real, targets=targets))


def _second_order(reader: Reader, constraint: Any, multiplier: Multiplier) -> None:
    t, X = (reader.read(each) for each in constraint.args)
    index = t.size + np.arange(X.size).reshape(X.shape)
    index = index.T if constraint.axis == 0 else index
    index = np.c_[np.arange(t.size), index.reshape(t.size, -1)]
    shape = (X.size, 1) if len(X.shape) == 1 else X.shape
    targets = np.r_[multiplier.plain(t.shape), multiplier.plain(shape).ravel()][index]
    rows = Affine.stack([t, X.real])[index]
    if X.is_complex:
        imaginary = X.size + index[:, 1:]
        rows = Affine.stack([t, X.real, X.imag])[np.c_[index, imaginary]]
        targets = np.c_[targets, np.full(imaginary.shape, NOWHERE)]
    reader.terms.append(Term.of(fn.SOC, rows, rows.shape[1], targets=targets.ravel()))


def _semidefinite(matrix: Affine, targets: Array | int = NOWHERE) -> Term:
    return Term.of(fn.PSD, svec(matrix), math.comb(matrix.shape[-1] + 1, 2), targets=targets)


def _matrix_inequality(reader: Reader, constraint: Any, multiplier: Multiplier) -> None:
    matrix = reader.read(constraint.expr)
    if not constraint.expr.is_complex():
        packing = triangle_packing(matrix.shape)
        reader.terms.append(_semidefinite(matrix.real, multiplier.part(packing)))
        return
    # The embedded multiplier D folds back to D₁₁ + D₂₂ + i(D₂₁ − D₁₂).
    order = matrix.shape[0]
    whole = triangle_packing((2 * matrix.shape[0],) * 2)
    entries, sources, weights = whole.triplets()
    (down, i), (right, j) = (np.divmod(each, order) for each in np.divmod(entries, 2 * order))
    units = np.array([[1, -1j], [1j, 1]])[down, right] / np.sqrt(2)
    packing = Packing(matrix.shape, whole.size, i * order + j, sources, weights * units)
    multiplier.scale = Affine.constant(np.full(whole.size, np.sqrt(2)))
    reader.terms.append(_semidefinite(embed(matrix), multiplier.part(packing)))


def _three_dimensional(reader: Reader, constraint: Any, multiplier: Multiplier) -> None:
    rows = interleave(*(reader.read(each) for each in constraint.args))
    targets = np.stack([multiplier.plain(each.shape).ravel() for each in constraint.args], axis=1)
    if isinstance(constraint, cp.ExpCone):
        reader.terms.append(Term.of(fn.EXP_CONE, rows, 3, targets=targets.ravel()))
    else:
        data = (Affine.constant(_exponents(constraint).ravel()),)
        reader.terms.append(Term.of(fn.POWER_CONE, rows, 3, data=data, targets=targets.ravel()))


def _power_cone(reader: Reader, constraint: Any, multiplier: Multiplier) -> None:
    """A weighted geometric mean of many entries, as a chain of means of two."""
    W, z = (reader.read(each) for each in constraint.args)
    index, alpha, places = (
        (each.T if constraint.axis == 1 else each).reshape(-1, z.size)
        for each in (
            np.arange(W.size).reshape(W.shape),
            _exponents(constraint),
            multiplier.plain(W.shape),
        )
    )
    nowhere = np.full(z.size, NOWHERE)
    last = multiplier.plain(z.shape)
    mean = W[index[0]]
    weights = alpha.cumsum(axis=0)
    for k in range(1, len(index)):
        final = k == len(index) - 1
        following = z if final else reader.unknowns(z.size)
        targets = np.c_[places[0] if k == 1 else nowhere, places[k], last if final else nowhere]
        rows = interleave(mean, W[index[k]], following)
        data = (Affine.constant(weights[k - 1] / weights[k]),)
        reader.terms.append(Term.of(fn.POWER_CONE, rows, 3, data=data, targets=targets.ravel()))
        mean = following


def _exponents(constraint: Any) -> Array:
    if constraint.alpha.parameters():
        raise ModelError(f"The exponents of `{describe(constraint)}` must be constants.")
    return np.asarray(constraint.alpha.value, dtype=float)


def _approximated(reader: Reader, constraint: Any, multiplier: Multiplier) -> None:
    """Cones that CVXPY itself replaces by simpler ones; they have no multiplier of their own."""
    if any(each.is_complex() for each in constraint.args):
        values = [reader.read(each) for each in constraint.args]
        parts = ([reader.stand_in(getattr(v, part)) for v in values] for part in ("real", "imag"))
        [constraint], _ = TO_REAL[type(constraint)](constraint, *parts, {})
    first, others = Approximation.CANON_METHODS[type(constraint)](constraint, constraint.args)
    for each in (first, *others):
        reader.require(each)


_RULES = {
    Equality: _equality,
    cp.Zero: _equality,
    Inequality: _inequality,
    cp.NonNeg: _inequality,
    cp.NonPos: _inequality,
    cp.SOC: _second_order,
    cp.PSD: _matrix_inequality,
    cp.ExpCone: _three_dimensional,
    cp.PowCone3D: _three_dimensional,
    cp.PowConeND: _power_cone,
    **dict.fromkeys(Approximation.CANON_METHODS, _approximated),
}
