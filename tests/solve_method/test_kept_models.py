"""`model.solve(method="tvopt")` leaves what a CVXPY solver leaves."""

import copy
import gc
import pickle
import subprocess
import sys
import weakref

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import tvopt
from benchmarks import applications
from benchmarks.oracle import Oracle
from benchmarks.replay import assign
from tests.support import solve
from tvopt.compiler.trees import dense
from tvopt.solve_method import binding
from tvopt.solve_method.binding import solved

pytestmark = pytest.mark.filterwarnings("error::tvopt.TrackingWarning")


def left_in(model):
    duals = [dual.value for each in model.constraints for dual in each.dual_variables]
    return [each.value for each in model.variables()], duals


def assert_same(found, expected, tol):
    size = max((np.abs(dense(each)).max() for each in expected), default=0)
    for ours, theirs in zip(found, expected, strict=True):
        assert np.shape(ours) == np.shape(theirs)
        assert sp.issparse(ours) == sp.issparse(theirs)
        assert_allclose(dense(ours), dense(theirs), rtol=0, atol=tol * size + 1e-9)


def assert_optimal_multipliers(model):
    """Where multipliers are not unique, right ones still close the duality gap."""
    lagrangian, value = model.objective.expr, model.value
    for each in model.constraints:
        is_free = isinstance(each, cp.constraints.Equality)
        weight = each.dual_value if is_free else np.maximum(each.dual_value, 0)
        np.testing.assert_allclose(weight, each.dual_value, atol=1e-9)
        lagrangian += cp.sum(cp.multiply(weight, each.expr))
    box = [cp.abs(each) <= 2 * abs(each.value).max() for each in model.variables()]
    dual = cp.Problem(cp.Minimize(lagrangian), box)
    least = Oracle(dual).solve() if dual.is_lp() else dual.solve(cp.CLARABEL)
    assert least == pytest.approx(value, rel=1e-5)


@pytest.mark.parametrize("build", applications.ALL)
def test_an_application_runs_as_it_does_in_cvxpy(build):
    ours, theirs = build(), build()
    oracle, worlds = Oracle(theirs.problem), (ours.world(), theirs.world())
    decision = None
    for _ in range(6):
        for world in worlds:
            assign(world.send(decision))
        assert ours.problem.solve(method="tvopt") == ours.problem.value
        assert ours.problem.value == pytest.approx(oracle.solve(), rel=1e-6, abs=1e-9)
        assert ours.problem.status == oracle.model.status
        decision = ours.x.value
        (x, duals), (exact_x, exact_duals) = left_in(ours.problem), left_in(oracle.model)
        if ours.problem.is_lp():
            assert max(np.max(each.violation()) for each in ours.problem.constraints) < 1e-6
        else:
            assert_same(x, exact_x, 1e-5)
        if build in (applications.battery, applications.lander):
            assert_optimal_multipliers(ours.problem)
        else:
            assert_same(duals, exact_duals, 1e-4)


@pytest.fixture
def dispatch():
    power = cp.Variable(3, nonneg=True, name="power")
    demand = cp.Parameter(name="demand", value=8.0)
    price = cp.Parameter(3, nonneg=True, name="price", value=np.array([1.0, 2.0, 4.0]))
    rules = [cp.sum(power) == demand, power <= 5]
    return cp.Problem(cp.Minimize(price @ cp.square(power)), rules), power, demand, price


def assert_as_cvxpy(model, tol=1e-6, **options):
    value = model.solve(method="tvopt", **options)
    assert model.status == "optimal"
    found = left_in(model)
    assert value == pytest.approx(solve(model.objective, model.constraints).value, rel=tol)
    assert_same([*found[0], *found[1]], [each for part in left_in(model) for each in part], tol)


def test_it_alternates_with_ordinary_solves(dispatch):
    model, _, demand, _ = dispatch
    for demand.value, solver in zip([3.0, 9.0, 14.0], ["OSQP", "CLARABEL", "SCS"], strict=True):
        assert_as_cvxpy(model)
        assert model.solver_stats.solver_name == "tvopt"
        model.solve(solver)
        assert model.solver_stats.solver_name == solver


def test_each_kind_of_leaf_and_multiplier_has_cvxpys_form():
    scalar, column = cp.Variable(), cp.Variable((2, 1), bounds=[0, 1])
    S, D = cp.Variable((2, 2), symmetric=True), cp.Variable((2, 2), diag=True)
    z, M = cp.Variable(2, complex=True), cp.Parameter((2, 2))
    M.value = [[1.0, 2.0], [-3.0, -0.5]]  # by columns
    cost = cp.square(scalar - 3) + cp.sum_squares(column - M[:, :1]) + cp.sum_squares(z - 1j)
    cost += cp.sum_squares(S - M) + cp.sum_squares(D - M)
    rules = [scalar <= 1, S >> 0, cp.SOC(scalar, cp.diag(D)), column <= 0.7]
    assert_as_cvxpy(cp.Problem(cp.Maximize(-cost), rules), 1e-5)
    assert isinstance(rules[0].dual_value, float)


def test_a_value_lies_within_its_attributes_and_outlasts_the_next_solve(dispatch):
    model, power, demand, _ = dispatch
    values = []
    for demand.value in [7.0, 0.0, 3.5]:
        model.solve(method="tvopt")
        values.append(power.value)
    assert np.min(values) >= 0
    assert_allclose(values, [[4, 2, 1], [0, 0, 0], [2, 1, 0.5]], atol=1e-9)


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
def test_samples_without_a_solution(sense):
    x, slope, low = cp.Variable(2), cp.Parameter(), cp.Parameter()
    cost = x[0] + slope * x[1]
    model = cp.Problem(sense(cost if sense is cp.Minimize else -cost), [x >= low, x[0] <= 1])
    statuses = []
    for slope.value, low.value in [(1, 2), (1, 0), (-1, 0), (1, 3), (1, -1)]:
        value, status = model.solve(method="tvopt"), model.status
        found, dual = x.value, model.constraints[0].dual_value
        assert model.solution.opt_val == value == pytest.approx(model.solve("CLARABEL"), abs=1e-6)
        assert status == model.status
        assert (found is None) == (dual is None) == (x.value is None)
        statuses.append(status)
    assert statuses == ["infeasible", "optimal", "unbounded", "infeasible", "optimal"]


def test_coefficients_are_read_whenever_they_change():
    x = cp.Variable(2)
    weights = [cp.Parameter(2, nonneg=True, value=np.ones(2)) for _ in range(3)]
    cost = sum(weight @ cp.square(x - k) for k, weight in enumerate(weights))
    model = cp.Problem(cp.Minimize(cost))
    for k in [0, 0, 1, 2, 0]:
        model.solve(method="tvopt")
        values = np.array([each.value for each in weights])
        assert_allclose(x.value, np.arange(3) @ values / values.sum(axis=0), rtol=1e-6)
        weights[k].value[0] += 1  # in place


def test_it_reads_values_and_callbacks_but_no_signal():
    x = cp.Variable()
    signalled = tvopt.Parameter(signal=lambda t: 100.0, value=1.0)
    doubled = cp.CallbackParam(lambda: 2 * signalled.value)
    model = cp.Problem(cp.Minimize(cp.square(x - signalled - doubled)))
    for signalled.value in [1.0, 2.0]:
        model.solve(method="tvopt")
        assert x.value == pytest.approx(3 * signalled.value)


def test_bounds_that_change_between_solves():
    x = cp.Variable(bounds=[0, 1])
    model = cp.Problem(cp.Maximize(x))
    assert model.solve(method="tvopt") == pytest.approx(1)
    x.bounds = [0, 2]
    assert model.solve(method="tvopt") == pytest.approx(2)


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))]
)
def test_the_model_can_still_be_copied(dispatch, duplicate):
    model = dispatch[0]
    model.solve(method="tvopt")
    other = duplicate(model)
    other.param_dict["demand"].value = 3.5
    other.solve(method="tvopt")
    assert_allclose(other.var_dict["power"].value, [2, 1, 0.5])
    assert model.value == pytest.approx(8**2 * 4 / 7)


def test_what_is_compiled_goes_away_with_the_model():
    x = cp.Variable()
    model = cp.Problem(cp.Minimize(cp.square(x - 1)))
    model.solve(method="tvopt")
    references = weakref.ref(model), weakref.ref(solved(model).solver)
    del model
    gc.collect()
    assert [each() for each in references] == [None, None]


def test_cvxpys_usual_arguments_are_accepted(dispatch, capsys):
    model = dispatch[0]
    assert_as_cvxpy(model, solver=cp.OSQP, warm_start=False, gp=False, enforce_dpp=True)
    assert capsys.readouterr().out == ""
    assert_as_cvxpy(model, 1e-8, verbose=True, accuracy=1e-9)
    printed = capsys.readouterr().out
    assert "tvopt: optimal" in printed and "iterations" in printed


@pytest.mark.parametrize("kind", [float, lambda value: cp.Parameter(value=value)])
def test_the_effort_is_reported_as_by_any_solver(kind):
    for most in [1.0, -1.0, 0.5]:
        x = cp.Variable(2, nonneg=most > 0)
        model = cp.Problem(cp.Minimize(cp.sum_squares(x - [3, -1])), [cp.sum(x) <= kind(most)])
        model.solve(method="tvopt")
        stats = model.solver_stats
        assert stats.num_iters == stats.extra_stats.iterations and stats.extra_stats.way
        assert stats.num_iters > 0 or most == 0.5  # which may need no pivot
        assert model.compilation_time == stats.setup_time > 0 and stats.solve_time > 0


@pytest.mark.parametrize("options", [{"eps_abs": 1e-3}, {"gp": True}, {"accuracy": 2}])
def test_other_arguments_are_refused_by_name(dispatch, options):
    with pytest.raises(tvopt.MethodError, match=f"`{next(iter(options))}`"):
        dispatch[0].solve(method="tvopt", **options)


def test_an_answer_that_is_not_verified_says_so(dispatch, monkeypatch):
    monkeypatch.setattr(tvopt.Tracker, "status", "inaccurate")
    model = dispatch[0]
    with pytest.warns(tvopt.TrackingWarning, match="may be inaccurate") as given:
        model.solve(method="tvopt")
    assert given[0].filename == __file__
    assert model.status == "optimal_inaccurate"
    assert model.value == pytest.approx(8**2 * 4 / 7)


def test_its_errors_are_cvxpys(dispatch):
    model, power, demand, price = dispatch
    for parameter in (demand, price, demand):
        former, parameter.value = parameter.value, None
        with pytest.raises(cp.error.ParameterError, match=parameter.name()):
            model.solve(method="tvopt")
        parameter.value = former
        assert_as_cvxpy(model)
    with pytest.raises(cp.error.DCPError, match=r"norm\(power\)"):
        cp.Problem(cp.Maximize(cp.norm(power))).solve(method="tvopt")


def test_a_model_without_variables():
    assert cp.Problem(cp.Minimize(cp.Parameter(value=2.0))).solve(method="tvopt") == 2


def test_a_matrix_that_moves_is_compiled_once_and_a_steady_one_becomes_a_constant(monkeypatch):
    rng = np.random.default_rng(0)
    x, A, b = cp.Variable(3), cp.Parameter((5, 3)), cp.Parameter(5)

    def programs(changes):
        model, found = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b))), []
        tvopt.clear_cache()
        for has_changed in changes:
            A.value = rng.standard_normal((5, 3)) if has_changed else A.value
            b.value = rng.standard_normal(5)
            model.solve(method="tvopt")
            assert_allclose(x.value, np.linalg.lstsq(A.value, b.value)[0], atol=1e-6)
            found.append(solved(model).solver._driver.compiled)
        return [len(each.feeds) for each in dict.fromkeys(found)]

    assert programs([1, 0, 1, 0, 1]) == [2]
    monkeypatch.setattr(binding, "_PATIENCE", 0)
    assert programs([1, 1, 0, 0, 1]) == [2]
    assert programs([1, 0, 0, 0, 1, 0, 0, 1]) == [2, 1, 2]


def test_sparse_parameters():
    x, pattern = cp.Variable(3), ([2, 0, 1], [0, 1, 1])
    M = cp.Parameter((3, 3), sparsity=pattern)
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - M @ np.arange(1.0, 4))))
    for entries in np.random.default_rng(0).standard_normal((3, 3)):
        M.value_sparse = sp.coo_array((entries, pattern), (3, 3))
        model.solve(method="tvopt")
        assert_allclose(x.value, M.value_sparse @ np.arange(1.0, 4))


def test_whatever_is_refused_is_a_solver_error(dispatch):
    with pytest.raises(cp.SolverError, match="boolean"):
        cp.Problem(cp.Maximize(cp.Variable(boolean=True))).solve(method="tvopt")
    with pytest.raises(cp.SolverError, match="qcp"):
        dispatch[0].solve(cp.SCS, method="tvopt", qcp=True)


def test_a_named_solvers_options_are_ignored_with_one_warning(dispatch):
    with pytest.warns(tvopt.TrackingWarning, match="OSQP.*`eps_abs`") as given:
        for _ in range(3):
            dispatch[0].solve("OSQP", True, method="tvopt", eps_abs=1e-3)
    assert len(given) == 1 and dispatch[0].status == "optimal"


def test_the_method_reaches_a_process_that_has_not_imported_tvopt():
    assert tvopt.METHOD == "tvopt"
    program = (
        "import pickle, sys, cvxpy as cp; method = pickle.load(sys.stdin.buffer); "
        "print(cp.Problem(cp.Minimize(cp.Variable(nonneg=True) + 2)).solve(method=method))"
    )
    command, given = [sys.executable, "-c", program], pickle.dumps(tvopt.METHOD)
    assert float(subprocess.check_output(command, input=given)) == 2
