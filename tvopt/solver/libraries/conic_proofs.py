"""Checks a conic solver's claim that a problem is infeasible or unbounded."""

import math

import numpy as np
import scipy.sparse as sp

from tvopt import functions as fn
from tvopt.jit.kernel import indices
from tvopt.model.terms import Term
from tvopt.packing import Array
from tvopt.solver.certificates import is_certificate
from tvopt.solver.libraries.conic_problem import ConicProblem
from tvopt.solver.settings import FEASIBLE, LOW_RANK, MARGIN, ROUNDING


def proves_infeasible(problem: ConicProblem, z: Array) -> bool:
    """Whether Aᵀz = 0 and bᵀz < 0 in the dual cones, for z or a ray near it."""

    def project(z: Array) -> Array:
        return _projected(problem, z, is_dual=True)

    return is_certificate(problem.A.T, problem.b, z, project, _precisions(problem))


def proves_unbounded(problem: ConicProblem, ray: Array, slack: Array) -> bool:
    """Whether the cost falls for ever along the ray, with its slack, or along one near it."""
    size = len(ray)

    def project(v: Array) -> Array:
        return np.r_[v[:size], _projected(problem, v[size:])]

    M = sp.block_array([[problem.P, None], [problem.A, sp.eye_array(len(slack))]])
    c = np.r_[problem.q, np.zeros(len(slack))]
    precisions = np.r_[np.full(size, ROUNDING), _precisions(problem)]
    return is_certificate(M, c, np.r_[ray, slack], project, precisions)


def is_feasible(problem: ConicProblem, w: Array, slack: Array) -> bool:
    residual = problem.A @ w + _projected(problem, slack, is_ray=False) - problem.b
    return bool((abs(residual) <= FEASIBLE * (abs(problem.A) @ abs(w) + abs(problem.b) + 1)).all())


def _precisions(problem: ConicProblem) -> Array:
    each = [LOW_RANK if term.function == fn.PSD else ROUNDING for term in problem.cones]
    return np.repeat(each, [term.argument.size for term in problem.cones])


def _projected(
    problem: ConicProblem, v: Array, is_dual: bool = False, is_ray: bool = True
) -> Array:
    """Onto the cones that the slack b − Aw must lie in, or onto their duals."""
    out, top = v.copy(), 0
    for term in problem.cones:
        own, function = out[top : top + term.argument.size], term.function
        top += len(own)
        if function == fn.NONPOS:
            np.maximum(own, 0.0, out=own)
        elif function == fn.ZERO:
            own *= is_dual
        else:
            assert function.prox is not None
            data = [each.at(np.ones(1)) for each in term.data]
            work = [np.zeros(function.workspace * term.sizes.max() + 64)] * bool(function.workspace)
            given = own.copy()
            function.prox(own, -given if is_dual else given, indices(term.starts), *data, *work)
            own += given * is_dual  # by Moreau's decomposition
            if is_ray:
                own[_rest_on_rounding(term, own, is_dual)] = 0.0
    return out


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
