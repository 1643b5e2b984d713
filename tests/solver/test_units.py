"""The scaling follows the user's units, and tilting leaves each cone as it is."""

import math

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.solver.opened import Opened
from tvopt import functions as fn
from tvopt.engine.program import Program

# Of rows s that are written in a unit of their own.
TERMS = {
    "square": lambda s, unit: cp.sum_squares(s) / unit**2,
    "kinks": lambda s, unit: cp.norm1(s) / unit,
    "hinges": lambda s, unit: cp.sum(cp.pos(s)) / unit,
    "norm": lambda s, unit: cp.norm(s) / unit,
    "huber": lambda s, unit: cp.sum(cp.huber(s, unit / 2)) / unit**2,
    "power": lambda s, unit: cp.sum(cp.power(cp.abs(s), 3)) / unit**3,
}


@pytest.mark.parametrize("name", TERMS)
def test_the_units_change_as_those_of_the_model_do(name):
    def fitted(columns, rows, cost):
        rng, z = np.random.default_rng(0), cp.Variable(4)
        x = cp.multiply(1 / columns, z)
        s = rows * (rng.standard_normal((6, 4)) @ x - rng.standard_normal(6))
        rules = [rows * cp.sum(x) == rows, rng.standard_normal((3, 4)) @ x <= 2, x >= -3]
        units = Opened(cost * (rng.standard_normal(4) @ x + TERMS[name](s, rows)), rules).units
        units.fit()
        return units.columns.array / columns, units.gradients.array * columns / cost

    plain = fitted(np.ones(4), 1.0, 1.0)
    assert_allclose(fitted(np.array([1e3, 1e-2, 1e5, 1.0]), 1e4, 1e-3), plain, rtol=1e-3)
    assert (abs(np.log10(plain)) < 1.5).all()


def is_inside(part, s):
    function = part.term.function
    if function == fn.EXP_CONE:
        return s[1] > 0 and s[2] > 0 and s[0] <= s[1] * math.log(s[2] / s[1])
    if function == fn.POWER_CONE:
        return min(s[:2]) > 0 and abs(s[2]) <= s[0] ** 0.3 * s[1] ** 0.7
    if function == fn.PSD:
        return min(s[0], s[2]) > 0 and s[1] ** 2 <= 2 * s[0] * s[2]
    return np.linalg.norm(s[1:]) <= s[0]


CONES = {
    "exponential": lambda a, b, c: cp.ExpCone(c, a, b),
    "power": lambda a, b, c: cp.PowCone3D(a, b, c, 0.3),
    "rotated": lambda a, b, c: cp.SOC(a + b, cp.hstack([a - b, 2 * c])),
    "semidefinite": lambda a, b, c: cp.bmat([[a, c], [c, b]]) >> 0,
}


@pytest.mark.parametrize("name", CONES)
@pytest.mark.parametrize("heights", [(7.0, 0.0), (-3.0, 4.0)])
def test_a_tilted_cone_holds_the_same_points(name, heights):
    x = cp.Variable(3)
    solver = Opened(cp.sum_squares(x - 1), [CONES[name](*x)])
    tilting, [part] = solver.workspace.tilting, solver.form.curved
    points = np.random.default_rng(0).uniform([0.1, 0.1, -2], 2, (200, 3))
    plain = solver.A
    before = [is_inside(part, plain @ each) for each in points]

    own = np.zeros(3)
    own[tilting.heights] = heights
    units = tilting.shares * own[tilting.firsts] + (1 - tilting.shares) * own[tilting.seconds]
    assert tilting.balance(units)
    Program(tilting.stage.instructions).run()
    tilted = solver.A
    assert not np.allclose(tilted, plain) and 0 < sum(before) < len(points)
    assert [is_inside(part, tilted @ each) for each in points] == before
