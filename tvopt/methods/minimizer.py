"""The one subproblem of all six methods: minimize terms plus a penalty plus a linear cost."""

from collections.abc import Callable

import numpy as np

from tvopt.engine.vector import Vector, concatenate
from tvopt.functions import ZERO
from tvopt.model.affine import Affine
from tvopt.model.terms import Term, Terms
from tvopt.model.values import Values
from tvopt.oracles.intervals import report
from tvopt.oracles.kkt import KKT
from tvopt.oracles.separable import Separable
from tvopt.oracles.smooth import Hessian, Smooth, is_quadratic
from tvopt.oracles.solution import Solution
from tvopt.oracles.structure import Role, Route, Structure, roles
from tvopt.packing import Array
from tvopt.solver.solve import Solver

Oracle = Callable[[Vector], Solution]


class Minimizer:
    """l ↦ argmin terms(x) + ½ Σ ρ_i (Kx)_i² + lᵀx, for the linear part K of `penalty`.

    With K = I and l = -ρv this is the prox at v. Independent parts are solved apart: in closed
    form, by a linear system, or as a last resort by the exact solver.
    """

    def __init__(self, terms: Terms, size: int, penalty: Affine, generic: Array) -> None:
        self.terms, self.size, self.penalty = terms.with_unknowns(), size, penalty
        self.structure = Structure(self.terms, size, penalty, generic)

    @classmethod
    def proximal(cls, terms: Terms, size: int, generic: Array, count: int = -1) -> "Minimizer":
        """The prox in the first `count` unknowns, or in all; others are minimized freely."""
        penalty = Affine.unknowns(np.arange(size if count < 0 else count))
        return cls(terms, size, penalty, generic)

    def routed(self, route: Route) -> Terms:
        return self.terms.split_on(self.structure.routes == route)[0]

    @property
    def needs_inner_solve(self) -> bool:
        return bool((self.structure.routes == Route.INNER_SOLVE).any())

    def ties(self) -> Array:
        """Labels for the penalty's rows. A block's prox needs one ρ wherever they agree."""
        blocks = self.routed(Route.SEPARABLE).where(lambda term: roles(term) == Role.BLOCK)
        rows, columns, _ = self.penalty.pattern
        tied = blocks.columns(self.size)[columns]
        labels = self.size + np.arange(self.penalty.size)
        labels[rows[tied]] = self.structure.part[columns[tied]]
        return labels

    def trace(self, values: Values, rho: Vector) -> Oracle:
        penalty = values.matrix(self.penalty, self.size)
        extra = Hessian.gram(penalty, rho)
        parts = []
        for route in map(Route, np.unique(self.structure.routes)):
            columns = self.structure.routes == route
            terms = self.routed(route).restricted(columns)
            oracle = _ORACLES[route](terms, extra.restricted(columns), values)
            parts.append((np.flatnonzero(columns), oracle))

        def minimize(linear: Vector) -> Solution:
            solved = [(columns, oracle(linear[columns])) for columns, oracle in parts]
            pieces = [each.x.scattered(columns, self.size) for columns, each in solved]
            return Solution(
                sum(pieces, Vector.zeros(self.size)),
                lambda size: sum((each.duals(size) for _, each in solved), Vector.zeros(size)),
            )

        return minimize

    def trace_prox(self, values: Values, step: Vector) -> Oracle:
        """For a `proximal` minimizer: v ↦ its prox at v, with a step for each entry."""
        rho = 1 / step
        minimize = self.trace(values, rho)
        return lambda v: minimize((-rho * v).scattered(np.arange(len(v)), self.size))


def _quadratic_part(terms: Terms, extra: Hessian, values: Values) -> tuple[Hessian, Vector]:
    cost = Smooth(terms.where(is_quadratic), extra.size, values)
    return cost.floor + extra, cost.gradient(Vector.zeros(extra.size))


def _separable(terms: Terms, extra: Hessian, values: Values) -> Oracle:
    hessian, slope = _quadratic_part(terms, extra, values)
    prox = Separable(terms, hessian.diagonal.stored(), values)
    return lambda linear: prox(-prox.step * (slope + linear))


def _linear_system(terms: Terms, extra: Hessian, values: Values) -> Oracle:
    hessian, slope = _quadratic_part(terms, extra, values)
    equalities = terms.get(ZERO) or Term.of(ZERO, Affine.zeros(0))
    system = KKT(hessian, values.matrix(equalities.argument, extra.size), values)
    offset = values.vector(equalities.argument)

    def minimize(linear: Vector) -> Solution:
        both = system.solve(-concatenate([slope + linear, offset]))
        x, multipliers = both[: extra.size], both[extra.size :]
        return Solution(x, lambda size: report(multipliers, equalities.targets, size))

    return minimize


_ORACLES: dict[Route, Callable[[Terms, Hessian, Values], Oracle]] = {
    Route.SEPARABLE: _separable,
    Route.LINEAR_SYSTEM: _linear_system,
    Route.INNER_SOLVE: Solver,
}
