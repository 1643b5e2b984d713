"""A small model that is solved once is not compiled, unless its answer is in any doubt."""

import time

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from tvopt.compiler.outline import outline_of
from tvopt.functions import SOC
from tvopt.reference.backward_error import is_exact
from tvopt.reference.polishing import ConeProgram, Cones
from tvopt.solve_method.one_off import solve_one_off


def planted(seed, decades):
    """A model with a known minimizer, whose unknowns and rows have units of their own."""
    rng = np.random.default_rng(seed)
    columns, rows, cost = (10 ** rng.uniform(-decades, decades, size) for size in (4, 7, ()))
    A, best, centre = rng.standard_normal((7, 4)), *rng.standard_normal((2, 4))
    is_active = np.arange(7) < (4 if seed % 3 == 0 else 2)
    prices = is_active * rng.uniform(0.5, 2, 7)
    x = cp.Variable(4)
    y = cp.multiply(1 / columns, x)
    rules = [(rows[:, None] * A / columns) @ x <= rows * (A @ best + ~is_active)]
    objective = -(A.T @ prices) @ y
    if seed % 3 == 1:
        objective += cp.sum_squares(y - best)
    if seed % 3 == 2:
        objective -= 2 * (best - centre) @ y
        rules += [rows[0] * cp.sum_squares(y - centre) <= rows[0] * np.sum((best - centre) ** 2)]
    return cp.Problem(cp.Minimize(cost * objective), rules), x, columns * best, cost * prices / rows


@pytest.mark.parametrize(("decades", "least"), [(0, 28), (4, 20), (9, 1)])
def test_what_is_accepted_is_right_in_any_units(decades, least):
    accepted = 0
    for seed in range(30):
        model, x, best, prices = planted(seed, decades)
        if solve_one_off(model, outline_of(model), time.perf_counter()):
            accepted += 1
            assert_allclose(x.value, best, rtol=1e-6)
            assert_allclose(model.constraints[0].dual_value, prices, rtol=1e-6)
        else:
            assert x.value is None and model.status is None
    assert accepted >= least


def test_it_is_compiled_when_it_comes_again(compilations):
    model, x, best, _ = planted(1, 0)
    for compiled in [0, 1, 1]:
        assert model.solve(method="tvopt") == pytest.approx(model.objective.value)
        assert (model.status, model.solver_stats.solver_name) == ("optimal", "tvopt")
        assert_allclose(x.value, best)
        assert len(compilations) == compiled


def test_a_small_row_is_not_excused_by_a_large_one():
    limits = np.array([1e9, 1e-9])
    program = ConeProgram(sp.csc_array((2, 2)), -np.ones(2), sp.eye_array(2), limits, 0, [])
    assert is_exact(program, limits, np.ones(2))
    for x, z in [([1e9, 2e-9], [1, 1]), ([1e9, 0], [1, 1]), ([1e9, 1e-9], [1, 1 + 1e-8])]:
        assert not is_exact(program, np.array(x), np.array(z))


def test_a_lopsided_cone_cannot_hide_its_lesser_height():
    """The least t with u² ≤ t, as the cone (1 + t, 1 − t, 2u)."""
    A, cone = sp.csc_array([[-1.0], [1.0], [0.0]]), [Cones(SOC, np.arange(3)[None])]
    for u, factor, passes in [(0.5, 1, True), (0.5, 1.01, False), (1e-6, 2, False)]:
        program = ConeProgram(sp.csc_array((1, 1)), np.ones(1), A, np.array([1, 1, 2 * u]), 0, cone)
        z = np.array([1 + u**2, u**2 - 1, -2 * u]) / 2
        assert is_exact(program, np.array([factor * u**2]), z) == passes
