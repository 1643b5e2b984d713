"""What each library itself proposes, before Newton's steps and the verdict can mend it."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.solver.opened import Opened
from tests.solver.test_ways import Polytope
from tests.support import assert_matches_cvxpy
from tvopt.solver.libraries.conic_solvers import SCS, Clarabel
from tvopt.solver.libraries.highs import Highs
from tvopt.solver.libraries.piqp import Piqp


def polytope(kind):
    """With unknowns at both of their bounds."""
    case = Polytope(kind)
    values = case.jump() | {case.room: np.full(case.room.shape, 2.5)}
    for parameter, value in values.items():
        parameter.value = value
    solver = Opened(case.objective.expr, case.rules, values)
    x = solver.tracker.value(case.x)
    assert (x.min(), x.max()) == pytest.approx((-0.5, 0.5))
    return solver


def semidefinite():
    """With four rows, since with fewer the reordering of a triangle is its own inverse."""
    rng, x = np.random.default_rng(0), cp.Variable(10)
    bases = rng.standard_normal((10, 4, 4))
    matrix = np.eye(4) + sum(x[k] * (each + each.T) for k, each in enumerate(bases))
    return Opened(cp.sum_squares(x - 1), [matrix >> 0])


def assert_proposes_the_solution(library, solver):
    assert_matches_cvxpy(solver.tracker, solver.model.objective, solver.model.constraints, 1e-5)
    x, y = solver.point
    solver.start_from(0 * x, 0 * y)
    library.run()
    assert_allclose(np.concatenate(solver.point), np.r_[x, y], atol=1e-4)


@pytest.mark.parametrize(
    ("library", "kind"),
    [
        (Highs, "LP"),
        *((Piqp, kind) for kind in ("LP", "QP")),
        *((each, kind) for each in (Clarabel, SCS) for kind in ("QP", "cone", "semidefinite")),
    ],
)
def test_a_library_gives_the_unknowns_and_every_multiplier(library, kind):
    solver = semidefinite() if kind == "semidefinite" else polytope(kind)
    assert_proposes_the_solution(library(solver.workspace), solver)


@pytest.mark.parametrize(("library", "kind"), [(Highs, "LP"), (SCS, "QP")])
def test_a_library_starts_from_its_last_solution_even_with_new_matrices(library, kind):
    solver = polytope(kind)
    way, progress, counts = library(solver.workspace), solver.workspace.progress, []
    for _ in range(2):
        progress.revision += 1
        assert_proposes_the_solution(way, solver)
        counts.append(progress.iterations)
    assert counts[1] < counts[0] / 3
