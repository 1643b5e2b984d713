"""The general path: CVXPY rewrites one atom at a time with auxiliary variables and cones."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import skew_symmetric_wrap
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.reductions.complex2real.canonicalizers import CANON_METHODS as TO_REAL
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS as TO_CONES
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from tvopt.compiler.atoms import root_times, takes_any_sign
from tvopt.compiler.linear import times
from tvopt.compiler.notation import describe
from tvopt.compiler.reader import Reader
from tvopt.errors import ModelError
from tvopt.model.affine import Affine

# A power cone's projection iterates, and costs about what this many second-order cones do.
_LOW_TOWER = 2
_BY_POWER_CONES = {cp.PowerApprox: cp.Power, cp.PnormApprox: cp.Pnorm}


def lower(reader: Reader, atom: Any, *arguments: Affine) -> Affine:
    """A bound on the atom from the side that the DCP rules push against."""
    if isinstance(atom, cp.QuadForm):  # CVXPY would read the matrix once and keep it
        sign, rooted = root_times(reader, atom, arguments[1], arguments[0])
        return reader.read(cp.sum_squares(reader.stand_in(rooted))) * sign
    if type(atom) not in TO_CONES:
        raise ModelError(
            f"CVXPY has no cone form for `{describe(atom)}`. Rewrite it with other atoms."
        )
    stand_ins = [
        reader.stand_in(value, like=node) if not node.is_constant() else node
        for node, value in zip(atom.args, arguments, strict=True)
    ]
    copy = atom._parent(*stand_ins) if isinstance(atom, SuppFuncAtom) else atom.copy(stand_ins)
    bound, constraints = _cones(copy, stand_ins)
    for constraint in constraints:
        reader.require(constraint)
    return reader.read(bound)


def _cones(atom: Any, arguments: list[Any]) -> tuple[Any, list[Any]]:
    """CVXPY's own, but with a power cone in the place of a tall tower of second-order cones."""
    kind = type(atom)
    bound, constraints = TO_CONES[kind](atom, arguments)
    if kind in _BY_POWER_CONES and sum(isinstance(c, cp.SOC) for c in constraints) > _LOW_TOWER:
        bound, constraints = TO_CONES[_BY_POWER_CONES[kind]](atom, arguments)
    # Either form may let the base of an even power or of x^(4/3) leave the domain.
    is_even = kind is cp.PowerApprox and atom.p_used > 1 and atom.p_used.numerator % 2 == 0
    if is_even and not takes_any_sign(atom):
        constraints = [*constraints, arguments[0] >= 0]
    return bound, constraints


def as_real(reader: Reader, atom: Any, *arguments: Affine) -> Any:
    """An equal expression whose atoms have real arguments."""
    reals = [reader.stand_in(each.real) for each in arguments]
    imags = [reader.stand_in(each.imag) for each in arguments]
    if isinstance(atom, cp.quad_over_lin):
        return atom.copy([reals[0], atom.args[1]]) + atom.copy([imags[0], atom.args[1]])
    if isinstance(atom, cp.QuadForm):
        sign = 1.0 if atom.is_convex() else -1.0
        P = reader.stand_in(embed(arguments[1]) * sign)
        y = reader.stand_in(Affine.stack([arguments[0].real, arguments[0].imag]))
        return sign * cp.quad_form(y, P, assume_PSD=True)
    for position, node in enumerate(atom.args):
        reals[position] = reader.stand_in(arguments[position].real, like=node)
        if node.is_real():
            imags[position] = None
        elif node.ndim == 2 and node.is_hermitian():
            imags[position] = skew_symmetric_wrap(imags[position])
    return TO_REAL[type(atom)](atom, reals, imags, {})[0]


def embed(matrix: Affine) -> Affine:
    """[Re -Im; Im Re], which is positive semidefinite exactly when the matrix is."""
    index = np.arange(matrix.size).reshape(matrix.shape)
    real, imag, negated = (index + k * matrix.size for k in range(3))
    parts = Affine.stack([matrix.real, matrix.imag, -matrix.imag])
    return parts[np.block([[real, negated], [imag, real]])]


def _partial_problem(reader: Reader, node: Any) -> Affine:
    [problem] = node.args
    for constraint in problem.constraints:
        reader.require(constraint)
    return reader.read(problem.objective.expr)


def _indicator(reader: Reader, node: Any) -> Affine:
    for constraint in node.args:
        reader.require(constraint)
    return Affine.zeros()


def _perspective(reader: Reader, node: Any) -> Affine:
    """s·f(x/s) has the cones of f, with every constant multiplied by s."""
    s = reader.read(node.args[0])

    def homogeneous(affine: Affine) -> Affine:
        return affine.linear + times(reader, affine.offset, s, affine.shape)

    with reader.apart() as terms:
        value = reader.read(node.f)
    reader.terms += [term.on(homogeneous(term.argument)) for term in terms]
    return homogeneous(value)


# Nodes that hold more than their arguments.
SPECIAL = {PartialProblem: _partial_problem, indicator: _indicator, cp.perspective: _perspective}
