"""`Problem.split` against CVXPY's own values, gradients and solves."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tvopt
from tests.compiler.agreement import dense, moving, noise, solve_at
from tests.compiler.test_atoms import model_of
from tests.support import solve
from tests.tracking.custom_models import MODELS, A, lasso, problem_of, simplex

T = 0.7


def show(model, split, x):
    """Gives CVXPY's objects the sample and the point."""
    for parameter in model.parameters():
        parameter.value = parameter.signal(T)
    for variable in model.variables():
        variable.value = split.value(variable, x)


def cvxpy_prox(model, g, split, v, step):
    distance = sum(cp.sum_squares(each - split.value(each, v)) for each in model.variables())
    solve(cp.Minimize(g + distance / (2 * step)), model.constraints)


@pytest.mark.parametrize("build", MODELS)
def test_the_pieces_are_those_of_cvxpy(build):
    f, g, constraints = build()
    model = cp.Problem(cp.Minimize(f + g), constraints)
    split = tvopt.Problem.from_cvxpy(model).split(T)
    v, direction = noise(split.size, seed=1), noise(split.size, seed=2)

    show(model, split, v)
    assert split.f(v) == pytest.approx(f.value)
    slope = sum(
        np.ravel(dense(gradient)) @ split.value(variable, direction).ravel("F")
        for variable, gradient in f.grad.items()
    )
    assert split.gradient(v) @ direction == pytest.approx(slope)
    if constraints:
        assert split.g(10 * v) == np.inf

    for step in (0.3, 2.0, 0.3):
        x = split.prox(v, step)
        cvxpy_prox(model, g, split, v, step)
        for variable in model.variables():
            assert_allclose(split.value(variable, x), variable.value, atol=1e-5)
        assert split.f(x) + split.g(x) == pytest.approx(model.objective.value, abs=1e-4)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("key", ["cvar", "power by power cones", "suppfunc", "entr", "geo_mean"])
def test_f_and_g_add_up_to_the_objective_of_other_atoms(key):
    problem = tvopt.Problem(model_of(key))
    split = problem.split(T)
    x = np.zeros(split.size)
    for _ in range(60):
        x = split.prox(x - split.gradient(x) / split.M, 1 / split.M)
    optimum = solve_at(problem, T).solution.opt_val
    assert split.f(x) + split.g(x) == pytest.approx(optimum, abs=1e-3)


def test_m_and_M_are_the_extreme_eigenvalues():
    split = problem_of(lasso).split(T)
    assert [split.m, split.M] == pytest.approx(np.linalg.eigvalsh(2 * A.T @ A)[[0, -1]])


def test_a_maximization_is_negated_and_an_lp_has_no_curvature():
    x = cp.Variable(2, name="x")
    split = tvopt.Problem(cp.Maximize(x[0] + 2 * x[1] + 5 - cp.norm1(x)), [x <= 1]).split(0)
    assert (split.f([1, 1]), split.g([1, 1]), split.m, split.M) == (-8, 2, 0, 0)
    assert_allclose(split.gradient([0, 0]), [-1, -2])
    assert_allclose(split.prox([4, -4], 1), [1, -3])


def test_a_model_may_lack_either_piece():
    x = cp.Variable(2)
    assert_allclose(tvopt.Problem(cp.Minimize(cp.sum_squares(x))).split(0).prox([1, 2], 3), [1, 2])
    split = tvopt.Problem(cp.Minimize(cp.norm1(x))).split(0)
    assert (split.f([1, 2]), split.M, *split.gradient([1, 2])) == (0, 0, 0, 0)


def test_a_table_is_read_at_a_datetime():
    x, p = cp.Variable(), cp.Parameter()
    series = pd.Series([1.0, 4.0], pd.date_range("2020", periods=2))
    split = tvopt.Problem(cp.Minimize(cp.square(x - p)), signals={p: series}).split("2020-01-02")
    assert split.f([0]) == 16


def test_results_are_the_callers_own():
    split = problem_of(simplex).split(T)
    first = split.gradient(np.ones(5))
    kept = first.copy()
    split.gradient(np.zeros(5))
    assert_allclose(first, kept)


@pytest.mark.parametrize("x", [1.0, np.ones(1), np.ones((5, 1)), np.ones(5) * 1j, None, [[1], 2]])
def test_anything_but_a_real_vector_of_the_right_size_is_refused(x):
    with pytest.raises(tvopt.MethodError, match=r"real numbers of shape \(5,\)"):
        problem_of(lasso).split(T).gradient(x)


def test_other_bad_input_is_refused():
    split = problem_of(lasso).split(T)
    for step in (0, -1.0, np.nan, np.ones(5), None):
        with pytest.raises(tvopt.MethodError, match="`step` must be a positive number"):
            split.prox(np.ones(5), step)
    with pytest.raises(tvopt.DivergenceError, match="NaN or infinity"):
        split.prox(np.full(5, np.nan), 1.0)
    x = cp.Variable()
    with pytest.raises(tvopt.ModelError, match="has no value"):
        tvopt.Problem(cp.Minimize(cp.square(x - cp.Parameter()))).split(0)


def test_an_empty_set_is_reported():
    x = cp.Variable(2)
    cost = cp.Minimize(cp.sum_squares(x - moving(2)))
    with pytest.raises(tvopt.DivergenceError, match="infeasible"):
        tvopt.Problem(cost, [cp.norm(x) <= 1, x[0] + x[1] >= 5]).split(T).prox([0, 0], 1)
    with pytest.warns(tvopt.TrackingWarning, match="infeasible"):
        tvopt.Problem(cost, [x <= 0, x >= 1]).split(T).prox([0, 0], 1)
