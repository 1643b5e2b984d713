"""The proofs that there is no solution, on hand-made rays."""

import cvxpy as cp
import numpy as np
import pytest

from tests.solver.opened import Opened
from tvopt.solver.certificates import contradicts_limits
from tvopt.solver.libraries.conic_problem import ConicProblem
from tvopt.solver.libraries.conic_proofs import is_feasible, proves_infeasible, proves_unbounded

# A ray may be purified to zero, and the ladder divides by its length with NumPy's warnings off.
pytestmark = pytest.mark.filterwarnings("ignore::tvopt.TrackingWarning", "ignore:invalid value")

TRIANGLE = np.array([[1.0, 2.0], [1.0, -3.0], [-2.0, 1.0]])  # its rows add up to 0


def conic(cost, rules):
    solver = Opened(cost, rules)
    return ConicProblem(solver.form, solver.units, is_whole=True), solver.units.columns.array


@pytest.mark.parametrize("noise", [0.0, 1e-6])
@pytest.mark.parametrize("gap", [-1.0, -1e-6, 0.0, 1e-6])
def test_a_farkas_ray_proves_just_the_limits_that_contradict(gap, noise):
    x = cp.Variable(2)
    solver = Opened(cp.sum_squares(x), [TRIANGLE @ x <= np.array([1.0, 2.0, gap - 3.0])])
    ray = solver.multipliers(TRIANGLE, 1 + noise * np.array([1.0, -2.0, 3.0]))
    assert contradicts_limits(solver.form, solver.units, ray) == (gap < 0)
    assert not contradicts_limits(solver.form, solver.units, -ray)


@pytest.mark.parametrize("height", [4, 6])
def test_no_ray_is_purified_into_a_proof_against_limits_that_can_be_met(height):
    """These rows only cancel with multipliers of both signs."""
    rng, x = np.random.default_rng(0), cp.Variable(3)
    rows = rng.uniform(0.1, 1.0, (height, 3))
    cost, rules = cp.sum_squares(x), [rows @ x <= rng.uniform(-2.0, 1.0, height)]
    solver, (problem, _) = Opened(cost, rules), conic(cost, rules)
    for y in rng.exponential(size=(10, height)):
        assert not contradicts_limits(solver.form, solver.units, solver.multipliers(rows, y))
        assert not proves_infeasible(problem, y)


@pytest.mark.parametrize(
    ("point", "expected"),
    [
        ((0.5, 0.5, 0.0), True),
        ((0.5, 0.5, 0.7), True),
        ((0.5, 0.5001, 0.0), False),
        ((0.5, 0.4999, 0.0), False),
        ((0.7001, 0.2999, 0.0), False),
        ((0.5, 0.5, 0.71), False),
        ((0.5, 0.5, -0.71), False),
    ],
)
def test_a_point_that_misses_a_constraint_on_either_side_is_not_feasible(point, expected):
    x = cp.Variable(3)
    problem, columns = conic(x[2], [x[0] + x[1] == 1, x[0] <= 0.7, cp.SOC(cp.Constant(1), x)])
    w = point / columns
    assert is_feasible(problem, w, problem.b - problem.A @ w) == expected


@pytest.mark.parametrize("price", [-2.0, -1.001, -1.0, -0.999, 2.0])
def test_a_ray_of_descent_must_stay_in_the_cone(price):
    """The cost t + price·x is bounded over ‖(x, z)‖ ≤ t just if |price| ≤ 1."""
    x = cp.Variable(3)
    problem, columns = conic(x[0] + price * x[1], [cp.SOC(x[0], x[1:]), x[2] == 1])

    def proves(*ray):
        return proves_unbounded(problem, ray / columns, -problem.A @ (ray / columns))

    assert proves(1.0, 0.9999, 0.0) == (price < -1)
    assert proves(1.0, -0.9999, 0.0) == (price > 1)
    assert abs(price) > 1 or not (proves(1.0, 3.0, 0.0) or proves(-1.0, 0.0, 0.0))
