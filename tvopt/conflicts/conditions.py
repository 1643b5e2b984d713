"""What a sample demands of a point, and whether some of those demands can be met together."""

import numpy as np

from tvopt import functions as fn
from tvopt.engine.program import Program
from tvopt.engine.vector import Vector
from tvopt.model.affine import Affine
from tvopt.model.model import Model
from tvopt.model.terms import Term, Terms
from tvopt.model.values import Values
from tvopt.oracles.smooth import Hessian
from tvopt.packing import Array
from tvopt.solver.solve import Solver
from tvopt.status import OPTIMAL

_BALANCING_PASSES = 20


class Conditions:
    """The groups of the model's sets and of its costs' domains, numbered from 0.

    Attributes:
        origins: Where each condition came from.
    """

    def __init__(self, model: Model, theta: Array, accuracy: float) -> None:
        self.model, self.theta, self._accuracy = model, theta, accuracy
        self._terms = Terms(filter(None, (term.domain for term in model.terms)))
        self.origins = np.concatenate([np.zeros(0, int), *(term.origins for term in self._terms)])

    def terms(self, chosen: Array) -> Terms:
        """Those with these numbers."""
        is_chosen = np.isin(np.arange(len(self.origins)), chosen)
        masks = np.split(is_chosen, np.cumsum([term.count for term in self._terms]))
        return Terms(term[mask] for term, mask in zip(self._terms, masks, strict=False))

    def status(self, chosen: Array) -> int:
        """Optimal if some point meets them all, infeasible if none does, or else inaccurate."""
        return self._solve(self.terms(chosen), self.model.size)[0] if len(chosen) else OPTIMAL

    def strains(self, chosen: Array) -> Array:
        """How far each condition gives way, when the chosen ones do so by least squares.

        Those distances prove that there is no solution, so a condition that stays is not needed
        for the proof. They serve as a hint, which costs time if it is poor and is never trusted.
        """
        terms, size = self.terms(chosen), self.model.size
        elastic, spans = [], []
        for term, unit in zip(terms, _units(terms, size, self.theta), strict=True):
            spans.append(size + np.arange(term.argument.size))
            size += term.argument.size
            give = Affine.unknowns(spans[-1])
            elastic += [term.on(term.argument - give * unit[term.groups]), Term.of(fn.SQUARE, give)]
        x = np.nan_to_num(self._solve(Terms(elastic), size)[1])
        strains = np.zeros(len(self.origins))
        strains[np.sort(chosen)] = np.concatenate(
            [np.bincount(t.groups, np.abs(x[span])) for t, span in zip(terms, spans, strict=True)]
        )
        return strains

    def _solve(self, terms: Terms, size: int) -> tuple[int, Array]:
        used = terms.columns(size)
        used[0] = True  # the solver needs an unknown, also for conditions on parameters alone
        count, values = int(used.sum()), Values(self.model, self.theta)
        solver = Solver(terms.restricted(used), Hessian.zero(count), values, self._accuracy)
        answer = solver.trace(Vector.zeros(count), values.tape.iteration)
        point = answer.x.view
        Program(values.tape.cut()).run()
        x = np.zeros(size)
        x[used] = point.array
        return int(answer.verdict.array[0]), x


def _units(terms: Terms, size: int, theta: Array) -> list[Array]:
    """A unit for each group of each term, from balancing the logarithms of rows and columns."""
    tops = np.cumsum([0, *(term.count for term in terms)])
    arguments = Affine.stack([term.argument for term in terms])
    groups = np.concatenate([top + term.groups for top, term in zip(tops, terms, strict=False)])
    numbers = np.abs(arguments.values * theta[arguments.slots])
    kept = np.isfinite(numbers) & (numbers > 0)
    rows, logs = groups[arguments.rows[kept]], np.log(numbers[kept])
    columns = arguments.columns[kept] + 1  # with the offsets in column 0

    def means(labels: Array, values: Array, count: int) -> Array:
        return np.bincount(labels, values, count) / np.maximum(np.bincount(labels, None, count), 1)

    of_column = np.zeros(size + 1)
    for _ in range(_BALANCING_PASSES):
        of_row = means(rows, logs - of_column[columns], tops[-1])
        of_column = means(columns, logs - of_row[rows], size + 1)
    return np.split(np.exp(of_row + of_column[0]), tops[1:-1])
