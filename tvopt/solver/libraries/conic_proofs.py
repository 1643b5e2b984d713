"""Checks a conic solver's claim that a problem is infeasible or unbounded."""

import math
from functools import cache

import numpy as np
import scipy.sparse as sp

from tvopt import functions as fn
from tvopt.jit.kernel import indices
from tvopt.model.affine import Affine
from tvopt.model.epigraphs import conic_form
from tvopt.model.terms import Term, Terms
from tvopt.packing import Array
from tvopt.solver.certificates import is_certificate
from tvopt.solver.libraries.conic_problem import ConicProblem
from tvopt.solver.settings import FEASIBLE, LOW_RANK, MARGIN, ROUNDING
from tvopt.solver.standard_form import StandardForm


def compile_projections(form: StandardForm) -> None:
    """Those that a proof may need, so that no later sample waits for Numba."""
    for part in form.curved:
        for cone in _cones_of(part.term.function):
            assert cone.prox is not None
            _ = cone.prox.address


@cache
def _cones_of(function: fn.Function) -> list[fn.Function]:
    data = tuple(Affine.constant([2.0]) for _ in function.data)
    terms, _ = conic_form(Terms([Term.of(function, Affine.unknowns(np.arange(1)), data=data)]), 1)
    return [
        each.function for each in terms if each.function.is_set and not each.is_affine_constraint
    ]


def proves_infeasible(problem: ConicProblem, z: Array) -> bool:
    """Whether Aᵀz = 0 and bᵀz < 0 in the dual cones, for z or a ray near it."""
    cones = _Cones(problem.cones, is_dual=True)
    return is_certificate(problem.A.T, problem.b, z, cones.project, cones.precisions)


def proves_unbounded(problem: ConicProblem, ray: Array, slack: Array) -> bool:
    """Whether the cost falls for ever along the ray, with its slack, or along one near it."""
    M = sp.block_array([[problem.P, None], [problem.A, sp.eye_array(len(slack))]])
    c = np.r_[problem.q, np.zeros(len(slack))]
    cones = _Cones(problem.cones, free=len(ray))
    return is_certificate(M, c, np.r_[ray, slack], cones.project, cones.precisions)


def is_feasible(problem: ConicProblem, w: Array, slack: Array) -> bool:
    residual = problem.A @ w + _Cones(problem.cones).nearest(slack) - problem.b
    return bool((abs(residual) <= FEASIBLE * (abs(problem.A) @ abs(w) + abs(problem.b) + 1)).all())


class _Cones:
    """Some `free` entries, and then the cones of the slack b − Aw, or else their duals."""

    def __init__(self, terms: list[Term], free: int = 0, is_dual: bool = False) -> None:
        tops = free + np.cumsum([0, *(term.argument.size for term in terms)])
        self._parts = list(zip(terms, map(slice, tops, tops[1:]), strict=False))
        self._is_dual = is_dual
        each = [LOW_RANK if term.function == fn.PSD else ROUNDING for term in terms]
        self.precisions = np.repeat([ROUNDING, *each], np.diff(tops, prepend=0))

    def nearest(self, v: Array) -> Array:
        out = v.copy()
        for term, rows in self._parts:
            function = term.function
            if function == fn.NONPOS:
                out[rows] = np.maximum(v[rows], 0.0)
            elif function == fn.ZERO:
                out[rows] *= self._is_dual
            else:
                assert function.prox is not None
                data = [each.at(np.ones(1)) for each in term.data]
                tail = indices(term.starts), *data, *function.work(term.sizes.max())
                function.prox(out[rows], -v[rows] if self._is_dual else v[rows], *tail)
                out[rows] += v[rows] * self._is_dual  # by Moreau's decomposition
        return out

    def project(self, v: Array) -> Array:
        v = self.nearest(v)
        for term, rows in self._parts:
            if not term.is_affine_constraint:
                v[rows][_rest_on_rounding(term, v[rows], self._is_dual)] = 0.0
        return v


def _rest_on_rounding(term: Term, v: Array, is_dual: bool) -> Array:
    """Marks the entries that are in their cone only by a height too small to be told from zero."""
    tops = term.starts[:-1]
    least = MARGIN * np.maximum.reduceat(np.abs(v), tops)
    places = np.arange(len(v)) - tops[term.groups]
    if term.function == fn.PSD:
        marks = []
        for top, size, floor in zip(tops, term.sizes, least, strict=True):
            i, j = np.triu_indices(math.isqrt(2 * size))
            is_low = v[top : top + size][i == j] < floor
            marks.append(is_low[i] | is_low[j])
        return np.concatenate(marks)
    if term.function == fn.EXP_CONE:
        is_low = v[tops + 2] < least if is_dual else (v[tops + 1] < least) & (v[tops] > 0)
        return is_low[term.groups] & ((places == 0) | (v < 0))
    seconds = v[np.minimum(tops + 1, len(v) - 1)]
    lesser = (
        np.minimum(v[tops], seconds) if term.function == fn.POWER_CONE else v[tops] - abs(seconds)
    )
    return (lesser < least)[term.groups] & (places > 1)
