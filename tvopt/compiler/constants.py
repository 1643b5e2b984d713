"""Nonlinear atoms of parameters alone, which become derived slots."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.compiler.linear import times, total
from tvopt.compiler.reader import Reader
from tvopt.functions import ABS, EXP, HUBER
from tvopt.functions.measures import MONOMIAL
from tvopt.jit.kernel import Kernel
from tvopt.model import derived
from tvopt.model.affine import Affine


def _elementwise(action: Kernel) -> Callable[..., Affine]:
    return lambda reader, atom, x: reader.slots.derive(action, x.size, x)


def _power(reader: Reader, atom: Any, x: Affine) -> Affine:
    if atom.p_used == 1:
        return x
    if id(atom) in reader.signed_powers:
        exponents = Affine.constant(np.full(x.size, float(atom.p_used)))
        return reader.slots.derive(MONOMIAL.value, x.size, x, exponents)
    exponent = reader.read(atom.p) if atom.p_used is None else float(atom.p.value)
    return reader.slots.derive(derived.power, x.size, x, exponent)


def _extreme(sign: float) -> Callable[..., Affine]:
    def rule(reader: Reader, atom: Any, *arguments: Affine) -> Affine:
        best, *others = (each.broadcast(atom.shape) * sign for each in arguments)
        for other in others:
            best = reader.slots.derive(derived.maximum, atom.size, best, other)
        return best * sign

    return rule


def _quad_over_lin(reader: Reader, atom: Any, x: Affine, divisor: Affine) -> Affine:
    squares = reader.slots.derive(derived.power, x.size, x, 2.0).reshaped(*x.shape)
    summed = total(reader, atom, squares)
    return times(reader, reader.slots.derive(derived.power, 1, divisor, -1.0), summed, atom.shape)


def _huber(reader: Reader, atom: Any, x: Affine) -> Affine:
    return reader.slots.derive(HUBER.value, x.size, x, reader.read(atom.M).broadcast(x.shape))


RULES: dict[type, Callable[..., Affine]] = {
    cp.Power: _power,
    cp.exp: _elementwise(EXP.value),
    cp.log1p: lambda reader, atom, x: reader.compute(atom.numeric, atom.shape, x),
    cp.log: _elementwise(derived.log),
    cp.abs: _elementwise(ABS.value),
    cp.huber: _huber,
    cp.maximum: _extreme(1.0),
    cp.minimum: _extreme(-1.0),
    cp.quad_over_lin: _quad_over_lin,
}
