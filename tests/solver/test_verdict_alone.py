"""The verdict on hand-made points, which no way would propose while all of them work."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.sparse.csgraph import connected_components

from tests.solver.opened import Opened
from tests.support import solve

# Two bounds, two limits on sums, and a kink.
ROWS = np.array([[1.0, 0, 0], [0, 1, 0], [1, 2, 1], [1, -1, 2], [2, 1, -1]])


def guess(target, width, sides):
    """The stationary point with each limit at that side, and the kink's row on that side of 0."""
    is_held = np.r_[sides[:4] != 0, sides[4] == 0]
    y = np.r_[np.zeros(4), sides[4]]
    free, held = target - ROWS.T @ y, ROWS[is_held]
    if len(held) > len(target):
        return None
    levels = np.r_[width * sides[:4], 0.01][is_held]
    y[is_held] = np.linalg.lstsq(held @ held.T, held @ free - levels)[0]
    return target - ROWS.T @ y, y


@pytest.mark.parametrize("width", [1.0, 0.02], ids=["wide", "narrow"])
@pytest.mark.parametrize("target", [(3, -2, 1), (-3, 2, -1), (-4, -5, 0.5), (0.5, 6, -4)])
def test_of_all_active_sets_only_the_right_one_passes(target, width):
    x, target = cp.Variable(3), np.array(target, dtype=float)
    cost = cp.sum_squares(x - target) / 2 + cp.abs(ROWS[4] @ x - 0.01)
    rules = [ROWS[:4] @ x <= width, ROWS[:4] @ x >= -width]
    solve(cp.Minimize(cost), rules)
    solver, passed = Opened(cost, rules), 0
    for sides in map(np.array, itertools.product([-1.0, 0.0, 1.0], repeat=5)):
        if point := guess(target, width, sides):
            found, y = point
            # A multiplier with the wrong sign may also have been given the right one.
            for each in (y, np.r_[sides[:4] * abs(y[:4]), y[4]]):
                if solver.passes(found, solver.multipliers(ROWS, each)):
                    passed += 1
                    assert solver.ladder.verdict.best.x.array == pytest.approx(x.value, abs=1e-6)
    assert passed


@pytest.mark.parametrize("side", [-1.0, 1.0])
@pytest.mark.parametrize("pull", [-1e-4, -1e-7, 0.0, 1e-7, 1e-4])
def test_a_bound_that_hardly_holds_passes_within_the_accuracy(pull, side):
    """Its multiplier would be `pull`, and is proposed as 1e-7."""
    x = cp.Variable(2)
    target = np.array([side * (1 + pull), 0.5])
    solver = Opened(cp.sum_squares(x - target) / 2, [x >= -1, x <= 1])
    y = solver.multipliers(np.eye(2), [side * 1e-7, 0.0])
    assert solver.passes([side, 0.5], y) == (pull > -1e-6)
    assert solver.ladder.verdict.best.y.array @ y >= 0


def test_only_the_rows_that_press_couple_unknowns():
    """Coupled unknowns are allowed each other's rounding, so an idle row must not tie them."""
    rng, x = np.random.default_rng(0), cp.Variable(8)
    rows = np.eye(8)[:-1] + 2 * np.eye(8, k=1)[:-1]
    solver = Opened(cp.sum_squares(x - 1), [rows @ x <= 3])
    coupling = solver.ladder.verdict.coupling
    for presses in rng.random((20, 7)) < 0.5:
        solver.passes(np.ones(8), solver.multipliers(rows, presses))
        found = coupling.leaders[coupling.of_column]
        expected = connected_components(rows[presses].T @ rows[presses])[1]
        assert_array_equal(found[:, None] == found, expected[:, None] == expected)


@pytest.mark.parametrize("is_rotated", [False, True], ids=["power", "rotated"])
def test_a_cone_does_not_hide_an_error_in_its_lesser_height(is_rotated):
    """The least t with x² ≤ t·1 is x², which is far below 1."""
    z, level = cp.Variable(2), cp.Parameter()
    t, x = z
    cone = cp.SOC(t + 1, cp.hstack([t - 1, 2 * x])) if is_rotated else cp.PowCone3D(t, 1, x, 0.5)
    solver = Opened(t, [cone, x == level], {level: 1.0})

    def passes(x, excess):
        """Puts x into the data, which keep the scaling of x = 1."""
        solver.form.lower.array[0] = solver.form.upper.array[0] = x
        normal = [-(1 + x**2) / 2, (x**2 - 1) / 2, x] if is_rotated else [-1, -(x**2), 2 * x]
        return solver.passes([x**2 * (1 + excess), x], [-2 * x, *normal])

    assert passes(0.5, 0.0) and passes(0.01, 0.0)
    assert not any(passes(x, excess) for x in (1e-2, 1e-3, 1e-4) for excess in (-1e-3, 1e-3))
