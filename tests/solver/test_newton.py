"""The parts of Newton's method, each against NumPy."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.functions.calls import prox, starts_of
from tests.solver.alone import Alone
from tests.solver.opened import Opened
from tests.solver.test_ways import Polytope
from tests.support import solve
from tvopt import functions as fn
from tvopt.engine.program import Program
from tvopt.solver.hessians import OF_GROUPS
from tvopt.solver.newton import line_search
from tvopt.solver.newton.full_steps import FullSteps
from tvopt.solver.scaling import Units
from tvopt.solver.settings import FLAT_ENOUGH, MOST_TRIALS


@pytest.mark.parametrize(("copies", "kind"), [(1, "dense"), (20, "sparse")])
def test_a_full_step_solves_the_equations_of_its_active_set(copies, kind):
    rng, x = np.random.default_rng(0), cp.Variable(6 * copies)
    R = np.kron(np.eye(copies), np.eye(6) + 0.3 * rng.standard_normal((6, 6)))
    rows = np.kron(np.eye(copies), rng.standard_normal((3, 6)))
    q = np.tile([4.0, -4.0, 1.0, -1.0, 0.5, 3.0], copies)
    rules = [rows[::3] @ x == 0.2, np.delete(rows, np.s_[::3], 0) @ x <= 0.1, cp.abs(x) <= 1]
    solver = Opened(cp.sum_squares(R @ x) / 2 + q @ x, rules)
    [newton] = [way for way in solver.ladder.ways if way.name == "Newton"]
    assert kind in newton.description
    newton.run()  # which sets the mode and the penalties

    step, (solution, y) = newton._step, solver.point
    is_active = y != 0
    start = solution + 1e-3 * rng.standard_normal(len(solution))
    solver.start_from(start, y)
    Program(step.residuals.instructions + step.instructions).run()
    held = solver.A[is_active]
    K = np.block([[R.T @ R, held.T], [held, np.zeros((len(held), len(held)))]])
    expected = np.linalg.solve(K, np.r_[-q, held @ solution])
    multipliers = step.residuals.subgradient.array + step.multipliers.array
    assert_allclose(np.r_[start + step.dx.array, multipliers[is_active]], expected, atol=1e-5)
    assert {1, 6} == set(np.count_nonzero(held, axis=1)) and not multipliers[~is_active].any()


@pytest.mark.parametrize("copies", [1, 4])
def test_factors_do_not_outlast_their_matrices(copies):
    case = Polytope("QP", moves=True, copies=copies)
    alone = Alone("Newton", case.model, behind=True)
    alone.step(case.jump())
    for _ in range(3):
        stats = alone.step(case.nudge(1e-5))
        assert (stats.way, stats.factorizations) == ("Newton", 1) and stats.iterations <= 2
    case.assert_solved(alone)


@pytest.mark.parametrize(
    ("function", "data"),
    [
        *((each, None) for each in (fn.NORM2, fn.SOC, fn.EXP_CONE)),
        *((each, 0.8) for each in (fn.BALL1, fn.BALL2, fn.POWER_CONE)),
    ],
    ids=lambda each: getattr(each, "name", ""),
)
def test_the_hessians_of_groups_are_the_identity_less_the_jacobian_of_the_prox(function, data):
    groups = np.random.default_rng(0).standard_normal((40, 3))
    count = OF_GROUPS[function].directions(np.array([3]))[0]
    u = np.array(prox(function, groups, 0.7, data))
    y = np.where(abs(groups - u) < 1e-12, 0.0, groups - u)
    diagonal, directions, weights = np.zeros(120), np.zeros(120 * count), np.zeros(40 * count)
    tail = starts_of(groups), *([np.full(40, data)] if data else [])
    given = u.ravel(), y.ravel(), np.ones(120)
    OF_GROUPS[function].kernel(diagonal, directions, weights, *given, *tail)

    E = directions.reshape(40, count, 3)
    found = np.einsum("gki,gk,gkj->gij", E, weights.reshape(40, count), E)
    found += diagonal.reshape(40, 3, 1) * np.eye(3)
    for j, nudge in enumerate(1e-6 * np.eye(3)):
        below, above = (np.array(prox(function, groups + h, 0.7, data)) for h in (-nudge, nudge))
        assert_allclose(found[:, j], np.eye(3)[j] - (above - below) / 2e-6, atol=1e-5)


SLOPES = {
    "square": lambda x: x - 1,
    "quartic": lambda x: x**3 - 1,
    "exponential": lambda x: np.expm1(x - 1),
    "wall": lambda x: 20 * np.maximum(x - 1, 0) - 1,
}


@pytest.mark.parametrize("name", SLOPES)
@pytest.mark.parametrize("reach", [0.5, 1.0, 3.0, 40.0])
def test_a_line_search_ends_where_the_slope_is_flat_or_the_step_is_whole(name, reach):
    gradient, search, units = SLOPES[name], line_search.Search(), Units(*np.ones((5, 2)))
    x, dx = np.zeros(2), reach * np.array([1.0, 0.7])
    flat = -FLAT_ENOUGH * gradient(x) @ dx
    line_search.begin(search, x, dx, gradient(x), units)
    while not line_search.is_over(search, x, dx, gradient(x), units, 1, 0):
        assert_allclose(x, search.length * dx)
    slope = gradient(x) @ dx
    assert slope <= flat and (slope >= -flat or search.length == 1)
    assert search.trials <= MOST_TRIALS / 2


@pytest.mark.filterwarnings("ignore::tvopt.TrackingWarning")
@pytest.mark.parametrize("kind", ["QP", "cone", "smooth"])
def test_the_method_of_multipliers_converges_with_no_full_steps_to_finish_it(kind, monkeypatch):
    monkeypatch.setattr(FullSteps, "trace", lambda *_: None)
    monkeypatch.setattr("tvopt.solver.settings.LAST_PENALTY", 1e2)  # too little for a penalty alone
    case = Polytope(kind)
    alone = Alone("multipliers", case.model)
    alone.step(case.jump())
    solve(case.objective, case.rules)
    assert_allclose(alone.way.iterate.x.array, case.x.value, atol=1e-6)
