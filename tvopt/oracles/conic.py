"""Exact solves by Clarabel, for whatever has no closed form."""

import math
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from tvopt import functions as fn
from tvopt.engine.control import Halt
from tvopt.engine.matrix import Matrix
from tvopt.engine.vector import Out, Vector, apply_many
from tvopt.errors import DivergenceError
from tvopt.model.affine import Affine
from tvopt.model.epigraphs import conic_form
from tvopt.model.terms import Term, Terms
from tvopt.model.values import Values
from tvopt.oracles.intervals import report
from tvopt.oracles.smooth import Hessian, Smooth, is_quadratic
from tvopt.oracles.solution import Solution
from tvopt.packing import Array

# Aim far beyond the defaults, and accept the defaults where rounding stops progress earlier.
TOLERANCES = {
    "tol_gap_abs": 1e-15,
    "tol_gap_rel": 1e-13,
    "tol_feas": 1e-12,
    "reduced_tol_gap_abs": 1e-7,
    "reduced_tol_gap_rel": 1e-7,
    "reduced_tol_feas": 1e-7,
}
_ATTEMPTS: tuple[dict[str, float], ...] = (
    TOLERANCES,
    {},
    {"max_step_fraction": 0.8, "static_regularization_constant": 1e-7},
)


class Unsolved(Halt):
    """`status` is "infeasible", "unbounded" or "unsolved"."""

    def __init__(self, status: str) -> None:
        advice = "Check that the problem has a solution there, for example with `reference`."
        super().__init__(DivergenceError, f"an exact solve found its problem {status}. {advice}")
        self.status = status


class Conic:
    """l ↦ argmin terms(x) + ½ xᵀ(extra)x + lᵀx."""

    def __init__(self, terms: Terms, extra: Hessian, values: Values) -> None:
        self.size = extra.size
        terms, width = conic_form(terms, self.size)
        quadratics, cones = terms.split(is_quadratic)
        cost = Smooth(quadratics, width, values)
        self.slope = cost.gradient(Vector.zeros(width)).stored()

        ordered = [_in_clarabel_order(term) for term in cones]
        rows = Affine.stack([argument for argument, _ in ordered])
        self.targets = np.concatenate([np.zeros(0, dtype=int)] + [each for _, each in ordered])
        self.offset = values.vector(rows).stored()
        self.solver = _Solver(list(cones), values.matrix(-rows, width), [cost.floor, extra])

    def __call__(self, linear: Vector) -> Solution:
        width = len(self.slope)
        slope = self.slope + linear.scattered(np.arange(self.size), width)
        outs = Out(width), Out(len(self.targets))
        x, z = apply_many(self.solver, *outs, slope, self.offset, *self.solver.coefficients)
        return Solution(x[: self.size], lambda size: report(z, self.targets, size))


class _Solver:
    """Keeps one Clarabel solver for as long as the matrices stay the same."""

    def __init__(self, cones: list[Term], A: Matrix, hessians: list[Hessian]) -> None:
        self.cones, self.A, self.hessians = cones, A, hessians
        parts = [A.values]
        for hessian in hessians:
            parts += [hessian.diagonal, hessian.explicit.values, hessian.root.values]
        self.coefficients = [part.stored() for part in parts if not part.is_constant]
        self._seen: list[Array] = []
        self._cached: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_seen": [], "_cached": None, "_cones": []}

    def __call__(self, x: Array, z: Array, q: Array, b: Array, *coefficients: Array) -> None:
        if not np.isfinite(q).all():
            x[:] = np.nan
            return
        present = [b == np.inf, *coefficients]
        if not self._seen or not all(map(np.array_equal, present, self._seen)):
            self._prepare(b)
            self._seen = [each.copy() for each in present]
        b = b[self._kept]
        if not np.isfinite(b).all():
            raise Unsolved("infeasible")

        for options in _ATTEMPTS:
            solver = self._cached if options is TOLERANCES else self._build(options)
            solver.update(q=q, b=b)
            solution = solver.solve()
            status = str(solution.status)
            if status in ("Solved", "AlmostSolved"):
                x[:], z[:], z[self._kept] = solution.x, 0.0, solution.z
                return
            if status.endswith("Infeasible"):
                raise Unsolved("infeasible" if "Primal" in status else "unbounded")
        raise Unsolved("unsolved")

    def _prepare(self, b: Array) -> None:
        """Forms the matrices, leaving out the cones that an infinite bound makes vacuous."""
        self._cones, kept, top = [], [np.zeros(0, dtype=bool)], 0
        for term in self.cones:
            active = b[top + term.starts[:-1]] != np.inf
            self._cones += _clarabel_cones(term[active])
            kept.append(active[term.groups])
            top += term.argument.size
        self._kept = np.concatenate(kept)
        self._A = sp.csc_array(self.A.numbers()[self._kept])
        width = self.A.shape[1]
        self._P = sp.csc_array((width, width))
        for hessian in self.hessians:
            root = hessian.root.numbers()
            part = sp.diags_array(hessian.diagonal.array) + hessian.explicit.numbers()
            part = sp.csc_array(sp.triu(part + root.T @ root))
            part.resize((width, width))
            self._P += part
        self._cached = self._build(TOLERANCES)

    def _build(self, options: dict[str, float]) -> Any:
        """The vectors come later, so that scaling, and the answer, do not depend on history."""
        settings = clarabel.DefaultSettings()
        fixed = {"verbose": False, "presolve_enable": False, "chordal_decomposition_enable": False}
        for name, value in (fixed | {"max_threads": 1} | options).items():
            setattr(settings, name, value)
        q, b = (np.zeros(size) for size in self._A.shape[::-1])
        return clarabel.DefaultSolver(self._P, q, self._A, b, self._cones, settings)


def _in_clarabel_order(term: Term) -> tuple[Affine, Array]:
    """The rows s that Clarabel keeps in a cone, and where their multipliers are reported."""
    if term.is_affine_constraint:
        return -term.argument, term.targets
    if term.function != fn.PSD:
        return term.argument, term.targets
    by_column = [
        start + np.argsort(np.triu_indices(_order(size))[1], kind="stable")
        for start, size in zip(term.starts, term.sizes, strict=False)
    ]
    order = np.concatenate(by_column)
    return term.argument[order], term.targets[order]


def _clarabel_cones(term: Term) -> list[Any]:
    match term.function:
        case fn.ZERO | fn.NONPOS:
            kind = clarabel.ZeroConeT if term.function == fn.ZERO else clarabel.NonnegativeConeT
            return [kind(term.count)] if term.count else []
        case fn.PSD:
            return [clarabel.PSDTriangleConeT(_order(size)) for size in term.sizes]
        case fn.EXP_CONE:
            return [clarabel.ExponentialConeT() for _ in range(term.count)]
        case fn.POWER_CONE:
            return [clarabel.PowerConeT(alpha) for alpha in term.data[0].at(np.ones(1))]
    return [clarabel.SecondOrderConeT(int(size)) for size in term.sizes]


def _order(size: int) -> int:
    return math.isqrt(2 * size)
