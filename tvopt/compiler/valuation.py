"""Compiles the objective and the violation of lowered pieces, at the user's own variables.

A piece with an atom that has no kernel is left to `evaluation`, which follows the same rules in
Python.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from tvopt import functions as fn
from tvopt.compiler import atoms, linear
from tvopt.compiler.dispatch import DispatchingReader, rule_for
from tvopt.compiler.evaluation import half_lines
from tvopt.compiler.reader import Reader
from tvopt.functions import measures
from tvopt.model.affine import Affine
from tvopt.model.epigraphs import interleave
from tvopt.model.model import Valuation
from tvopt.model.terms import Term

# The signs with which a constraint's expression must be at most 0.
_SIGNS = {Equality: (1, -1), cp.Zero: (1, -1), Inequality: (1,), cp.NonPos: (1,), cp.NonNeg: (-1,)}


class _NoKernel(Exception):
    """No kernel computes the value of this atom."""


class ValueReader(DispatchingReader):
    """A reader whose new unknowns are not free: each is a function's value at earlier ones."""

    def __init__(self, reader: Reader) -> None:
        super().__init__(reader.signed_powers)
        self.slots = reader.slots
        self._shared = dict(reader._shared)
        self.size = self.user_size = reader.user_size
        self.in_objective = True
        self._steps: list[tuple[int, Term]] = []  # each with the first unknown that it writes
        self._costs: list[Affine] = []
        self._excesses: list[Affine] = []

    def try_add(self, piece: Any, sign: float) -> bool:
        """Adds a summand or a constraint, unless some atom in it has no kernel."""
        size = self.size
        steps = len(self._steps)
        excesses = len(self._excesses)
        try:
            if isinstance(piece, cp.Constraint):
                value = self.read(piece.expr)
                if value.is_complex:
                    raise _NoKernel
                self._excesses += [value * each for each in _SIGNS[type(piece)]]
            else:
                self._costs.append(self.read(piece).real.sum() * sign)
        except _NoKernel:
            self.size = size
            self._local = {}
            del self._steps[steps:], self._excesses[excesses:]
            return False
        return True

    def valuation(self) -> Valuation | None:
        """The steps in batches: one for each function at each depth of nesting."""
        if not self._costs and not self._excesses:
            return None
        depths = np.zeros(self.size, dtype=int)
        batches = defaultdict(list)
        for start, term in self._steps:
            depth = 1 + depths[term.argument.linear.columns].max(initial=0)
            depths[start : start + term.count] = depth
            batches[depth, term.function.name].append((start + np.arange(term.count), term))
        steps = [zip(*batches[key], strict=True) for key in sorted(batches)]
        return Valuation(
            tuple((np.concatenate(columns), Term.join(list(terms))) for columns, terms in steps),
            Affine.total([Affine.zeros(), *self._costs]),
            Affine.stack([Affine.zeros(1), *self._excesses]),
            self.size,
        )

    def use(
        self, function: fn.Function, argument: Affine, size: int = 1, data: tuple[Affine, ...] = ()
    ) -> Affine:
        term = Term.of(function, argument, size, data=data)
        if term.count:
            self._steps.append((self.size, term))
        return self.unknowns(term.count)

    def require_zero(self, affine: Affine) -> None:
        raise _NoKernel

    def expect_zero(self, y: Affine) -> None:
        """Counts the size of y as a violation."""
        self._excesses += [y, -y]

    def _read(self, node: Any, catalogue: bool) -> Affine:
        if node.is_constant() or node.size == 0 or rule_for(linear.RULES, node):
            return super()._read(node, catalogue)
        rules = [rule for each in (_RULES, atoms.RULES) if (rule := rule_for(each, node))]
        if not rules or any(each.is_complex() for each in node.args):
            raise _NoKernel
        arguments = [self.read(each) for each in node.args]
        for position, edge in half_lines(node):
            if not node.args[position].is_constant():
                y = arguments[position]
                edges = Affine.constant(np.full(y.shape, edge))
                self._excesses.append(edges - y)
                arguments[position] = self.use(fn.HINGE, y - edges).reshaped(*y.shape) + edges
        for rule in rules:
            if (value := rule(self, node, *arguments)) is not None:
                return value
        raise _NoKernel


def _power(reader: ValueReader, y: Affine, exponent: Any) -> Affine:
    exponents = Affine.constant(np.full(y.size, float(exponent)))
    return reader.use(measures.MONOMIAL, y, data=(exponents,)).reshaped(*y.shape)


def _written_power(reader: ValueReader, atom: Any, y: Affine) -> Affine | None:
    if atom.p_used == 2:
        return None
    return _power(reader, y, atom.p_used if atoms.takes_any_sign(atom) else atom.p.value)


def _pnorm(reader: ValueReader, atom: Any, y: Affine) -> Affine | None:
    if atom.p == 2:
        return None
    powers = _power(reader, reader.use(fn.ABS, y).reshaped(*y.shape), atom.p)
    return _power(reader, linear.total(reader, atom, powers), 1 / atom.p)


def _geo_mean(reader: ValueReader, atom: Any, y: Affine) -> Affine | None:
    if len(y.shape) != 1 or len(atom.w) != y.size or not all(atom.w):
        return None
    logarithms = reader.use(fn.NEG_LOG, y) * -np.array(atom.w, dtype=float)
    return reader.use(fn.EXP, logarithms.sum())


def _relative_entropy(reader: ValueReader, atom: Any, x: Affine, y: Affine) -> Affine:
    x, y = (each.broadcast(atom.shape).flat for each in (x, y))
    entropy = reader.use(measures.RELATIVE_ENTROPY, interleave(x, y), 2)
    return entropy - x + y if isinstance(atom, cp.kl_div) else entropy


def _xexp(reader: ValueReader, atom: Any, y: Affine) -> Affine:
    return reader.use(fn.PRODUCT, interleave(y, reader.use(fn.EXP, y)), 2)


def _quad_over_lin(reader: ValueReader, atom: Any, y: Affine, divisor: Affine) -> Affine | None:
    if not divisor.has_unknowns:
        return None
    squares = linear.total(reader, atom, reader.use(fn.SQUARE, y).reshaped(*y.shape))
    return reader.use(measures.QUOTIENT, interleave(squares, divisor.broadcast(atom.shape)), 2)


def _sum_largest(reader: ValueReader, atom: Any, y: Affine) -> Affine | None:
    if atom.size != 1:
        return None
    return reader.use(measures.SUM_LARGEST, y, y.size, (Affine.constant([min(atom.k, y.size)]),))


def _lambda_max(reader: ValueReader, atom: Any, Y: Affine) -> Affine | None:
    if len(Y.shape) != 2 or isinstance(atom, cp.lambda_sum_largest):
        return None
    symmetric = (Y + Y[np.arange(Y.size).reshape(Y.shape).T]) * 0.5
    reader.expect_zero(Y - symmetric)
    return reader.use(measures.LAMBDA_MAX, symmetric, Y.size)


# These come before the catalogue's rules, which take over where one returns None.
_RULES: dict[type, Callable[..., Affine | None]] = {
    cp.Power: _written_power,
    cp.Pnorm: _pnorm,
    cp.GeoMean: _geo_mean,
    cp.rel_entr: _relative_entropy,
    cp.kl_div: _relative_entropy,
    cp.xexp: _xexp,
    cp.quad_over_lin: _quad_over_lin,
    cp.sum_largest: _sum_largest,
    cp.lambda_max: _lambda_max,
}
