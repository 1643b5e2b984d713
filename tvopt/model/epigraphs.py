"""Rewrites catalogue terms as quadratics and cones, which is what conic solvers take."""

import math
from collections.abc import Callable

import numpy as np

from tvopt import functions as fn
from tvopt.model.affine import Affine
from tvopt.model.terms import NOWHERE, Term, Terms
from tvopt.packing import Array


def conic_form(terms: Terms, size: int) -> tuple[Terms, int]:
    """Equivalent terms, and how many unknowns they have. The new ones come last."""
    writer = _Writer(size)
    for term in terms:
        if term.function in _RULES:
            _RULES[term.function](writer, term)
        else:
            writer.terms.append(term)
    return Terms(writer.terms), writer.size


def svec(matrix: Affine) -> Affine:
    """The symmetric part of each square matrix, packed so that norms are kept."""
    order = matrix.shape[-1]
    index = np.arange(matrix.size).reshape(-1, order, order)
    i, j = np.triu_indices(order)
    scale = np.tile(np.where(i == j, 0.5, np.sqrt(0.5)), len(index))
    return (matrix[index[:, i, j].ravel()] + matrix[index[:, j, i].ravel()]) * scale


def interleave(*parts: Affine) -> Affine:
    """Entry 0 of each part, then entry 1 of each, and so on."""
    return Affine.stack(parts)[np.arange(len(parts) * parts[0].size).reshape(len(parts), -1).T].flat


def headed(
    function: fn.Function, heads: Affine, term: Term, targets: Array | int = NOWHERE
) -> Term:
    """A term whose groups are those of `term`, each after one entry of `heads`."""
    order = np.argsort(np.r_[np.arange(term.count), term.groups], kind="stable")
    reported = np.r_[np.full(term.count, targets), np.full(term.argument.size, NOWHERE)]
    argument = Affine.stack([heads, term.argument])[order]
    return Term.of(
        function, argument, term.sizes + 1, origins=term.origins, targets=reported[order]
    )


def differences(term: Term) -> Term:
    """A total variation, as the absolute values of its differences."""
    inner = np.flatnonzero(term.groups[1:] == term.groups[:-1])
    steps = term.argument[inner + 1] - term.argument[inner]
    return Term.of(fn.ABS, steps, weight=term.weight[term.groups[inner]])


class _Writer:
    """Collects the new terms, and numbers the new unknowns."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.terms: list[Term] = []

    def unknowns(self, count: int) -> Affine:
        self.size += count
        return Affine.unknowns(np.arange(self.size - count, self.size))

    def epigraph(self, weight: Affine) -> Affine:
        """New unknowns t, with the cost weight·t."""
        t = self.unknowns(weight.size)
        self.terms.append(Term.of(fn.LINEAR, weight.times_unknowns(t.columns)))
        return t

    def at_most(self, bound: Affine, *smaller: Affine, targets: Array | int = NOWHERE) -> None:
        self.terms += [Term.of(fn.NONPOS, each - bound, targets=targets) for each in smaller]

    def exponential(self, x: Affine, y: Affine | None, z: Affine | None) -> None:
        """y·exp(x/y) ≤ z, where None stands for 1."""
        ones = Affine.constant(np.ones(x.size))
        self.terms.append(Term.of(fn.EXP_CONE, interleave(x, y or ones, z or ones), 3))

    def power(self, x: Affine, y: Affine | None, z: Affine | None, alpha: Array) -> None:
        """|z| ≤ x^α·y^(1−α), where None stands for 1."""
        ones = Affine.constant(np.ones(x.size))
        rows = interleave(x, y or ones, z or ones)
        self.terms.append(Term.of(fn.POWER_CONE, rows, 3, data=(Affine.constant(alpha),)))


def _abs(writer: _Writer, term: Term) -> None:
    t = writer.epigraph(term.weight)
    writer.at_most(t[term.groups], term.argument, -term.argument)


def _max(writer: _Writer, term: Term) -> None:
    t = writer.epigraph(term.weight)
    writer.at_most(t[term.groups], term.argument)
    if term.function == fn.HINGE:
        writer.at_most(t, Affine.zeros(term.count))


def _huber(writer: _Writer, term: Term) -> None:
    outlier = writer.unknowns(term.count)
    writer.terms.append(Term.of(fn.SQUARE, term.argument - outlier, weight=term.weight))
    price = term.data[0].times_unknowns(outlier.columns) * 2.0
    _abs(writer, Term.of(fn.ABS, price, weight=term.weight))


def _log_sum_exp(writer: _Writer, term: Term) -> None:
    t = writer.epigraph(term.weight)
    shares = writer.unknowns(term.argument.size)
    writer.exponential(term.argument - t[term.groups], None, shares)
    writer.at_most(Affine.constant(np.ones(term.count)), shares.placed(term.groups, (term.count,)))


def _logistic(writer: _Writer, term: Term) -> None:
    pairs = interleave(term.argument, Affine.zeros(term.count))
    _log_sum_exp(writer, Term.of(fn.LOG_SUM_EXP, pairs, 2, weight=term.weight))


def _power(writer: _Writer, term: Term) -> None:
    t, s, p = writer.epigraph(term.weight), term.argument, term.data[0].at(np.ones(1))
    if term.function == fn.POS_POWER:
        s = writer.unknowns(term.count)
        writer.at_most(s, term.argument)
    high, middle, low = p > 1, (p > 0) & (p < 1), p < 0
    writer.power(t[high], None, s[high], 1 / p[high])
    writer.power(s[middle], None, t[middle], p[middle])
    writer.power(s[low], t[low], None, p[low] / (p[low] - 1))
    if term.function.on_half_line:
        writer.terms.append(Term.of(fn.NONPOS, -s[high]))


def _neg_log_det(writer: _Writer, term: Term) -> None:
    """det X is the largest det Z of a triangular Z with [diag(Z) Z; Zᵀ X] semidefinite."""
    for group, size in enumerate(term.sizes):
        one = term[np.array([group])]
        order = math.isqrt(2 * size)
        Z = writer.unknowns(size)
        diagonal = Z[np.equal(*np.triu_indices(order))]
        # The packed rows of the upper half. Those of the lower half are X's own.
        i, j = np.triu_indices(order, m=2 * order)
        upper = diagonal.placed(np.flatnonzero(i == j), i.shape)
        upper += Z.placed(np.flatnonzero(j >= i + order), i.shape) * np.sqrt(2)
        writer.terms.append(Term.of(fn.PSD, Affine.stack([upper, one.argument]), len(i) + size))
        writer.exponential(-writer.epigraph(one.weight.broadcast((order,))), None, diagonal)


def _nuclear(writer: _Writer, term: Term) -> None:
    """‖X‖ is the least half trace of a positive semidefinite [U X; Xᵀ V]."""
    t = writer.epigraph(term.weight)
    for group, height in enumerate(term.data[0].at(np.ones(1)).astype(int)):
        one = np.array([group])
        order = height + term.sizes[group] // height
        i, j = np.triu_indices(order)
        packed = writer.unknowns(len(i))
        corner = packed[(i < height) & (j >= height)] * np.sqrt(0.5)
        writer.terms += [
            Term.of(fn.PSD, packed, len(i)),
            Term.of(fn.ZERO, corner - term[one].argument),
        ]
        writer.at_most(t[one], packed[i == j].sum().flat * 0.5)


def _ball1(writer: _Writer, term: Term) -> None:
    sizes = writer.unknowns(term.argument.size)
    writer.at_most(sizes, term.argument, -term.argument)
    total = sizes.placed(term.groups, (term.count,))
    writer.at_most(term.data[0], total, targets=term.targets[term.starts[:-1]])


def _ball2(writer: _Writer, term: Term) -> None:
    writer.terms.append(headed(fn.SOC, term.data[0], term, term.targets[term.starts[:-1]]))


_RULES: dict[fn.Function, Callable[[_Writer, Term], None]] = {
    fn.ABS: _abs,
    fn.NORM_INF: _abs,
    fn.HINGE: _max,
    fn.MAX: _max,
    fn.HUBER: _huber,
    fn.LOGISTIC: _logistic,
    fn.LOG_SUM_EXP: _log_sum_exp,
    fn.NEG_LOG: lambda w, term: w.exponential(-w.epigraph(term.weight), None, term.argument),
    fn.NEG_ENTR: lambda w, term: w.exponential(-w.epigraph(term.weight), term.argument, None),
    fn.EXP: lambda w, term: w.exponential(term.argument, None, w.epigraph(term.weight)),
    fn.POWER: _power,
    fn.ABS_POWER: _power,
    fn.POS_POWER: _power,
    fn.NEG_LOG_DET: _neg_log_det,
    fn.NORM2: lambda w, term: w.terms.append(headed(fn.SOC, w.epigraph(term.weight), term)),
    fn.TV: lambda w, term: _abs(w, differences(term)),
    fn.NUCLEAR: _nuclear,
    fn.BALL1: _ball1,
    fn.BALL2: _ball2,
    fn.SQUARED_BALL: _ball2,
}
