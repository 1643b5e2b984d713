"""The homotopy alone, on small models of every shape, and in its place on large ones."""

import pickle
from contextlib import contextmanager
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tvopt
from tests.solver import horizons
from tests.solver.alone import Alone
from tests.solver.changes import CHANGES, Case
from tests.solver.judging import judge
from tvopt.solver.homotopy.method import Homotopy
from tvopt.solver.ladder import Ladder


@contextmanager
def homotopy_first():
    """Also for the models that are too small to get it."""
    choose = Ladder._choose_ways

    def put_first(ladder, *given):
        ways, workspace = choose(ladder, *given), ladder.workspace
        return ways if workspace.form.curved else [Homotopy(workspace, 1e8), *ways]

    with mock.patch.object(Ladder, "_choose_ways", put_first):
        yield


def degenerate(seed):
    """Whole numbers, so that rows repeat and corners meet. The Hessian has any rank."""
    rng = np.random.default_rng(seed)
    n = rng.integers(3, 25)

    def matrix(rows):
        return rng.integers(-2, 3, (rows, n)) * (rng.random((rows, n)) < 0.4)

    x, c, inside = cp.Variable(n), cp.Parameter(n), cp.Parameter(n)
    A, E = np.tile(matrix(n), (2, 1)), np.tile(matrix(n // 3), (2, 1))
    cost = c @ x + cp.norm1(matrix(n) @ x - 1) + cp.sum(cp.pos(x[::2] - inside[::2]))
    if seed % 3:
        cost += cp.sum_squares(matrix(rng.integers(1, 2 * n)) @ x)
    rules = [A @ (x - inside) <= rng.integers(0, 2, 2 * n), E @ (x - inside) == 0, cp.abs(x) <= 3]
    samples = [{c: rng.integers(-5, 6, n), inside: rng.integers(-3, 4, n)} for _ in range(5)]
    return cp.Problem(cp.Minimize(cost), rules), samples


@pytest.mark.parametrize("seed", range(24))
def test_degenerate_problems_from_any_start(seed):
    model, samples = degenerate(seed)
    alone = Alone("homotopy", model)
    for values in samples:
        with homotopy_first():
            stats = alone.step(values)
        assert (alone.tracker.status, stats.way) == ("optimal", "homotopy")
        assert_allclose(
            alone.tracker.objective, model.solve(solver="CLARABEL"), atol=1e-5, rtol=1e-6
        )
    assert alone.step(samples[-1]).iterations == 0


def test_it_proves_infeasibility_and_goes_on():
    x, total = cp.Variable(6), cp.Parameter()
    model = cp.Problem(cp.Minimize(np.arange(6) @ x), [x >= 0, x <= 1, cp.sum(x) == total])
    alone = Alone("homotopy", model)
    with homotopy_first():
        alone.step({total: 2.5})
    with pytest.warns(UserWarning, match="infeasible"):
        assert alone.step({total: 7.0}).way == "homotopy"
    assert alone.tracker.status == "infeasible"
    alone.step({total: 3.5})
    assert_allclose(alone.tracker.value(x), [1, 1, 1, 0.5, 0, 0], rtol=1e-14)


@pytest.mark.parametrize("kind", ["transport_lp", "semidefinite_qp", "hinge_classifier"])
def test_no_change_of_a_model_makes_a_verdict_wrong(kind):
    with homotopy_first():
        tallies = [judge(Case(kind, change, 1, 6), "tracker") for change in CHANGES]
    assert not any(tally.wrong for tally in tallies)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("curvature", [0.0, 0.02])
def test_a_dispatch_takes_few_pivots_in_any_units(curvature, unit):
    model, power, samples = horizons.dispatch(curvature, unit)
    tracker, stats = tvopt.Problem.from_cvxpy(model).tracker("exact"), []
    for values in samples:
        tracker.step(0, values)
        assert tracker.status == "optimal"
        stats.append(tracker.stats)
    assert {each.way for each in stats[1:]} <= {"homotopy", "Newton"}
    assert np.mean([each.iterations for each in stats[1:]]) < 0.1 * power.size
    plain, plain_power, samples = horizons.dispatch(curvature)
    horizons.solve(plain, samples[-1])
    assert_allclose(tracker.value(power) / unit, plain_power.value, atol=1e-2)


@pytest.mark.parametrize("curvature", [0.0, 0.02])
@pytest.mark.parametrize("taken", [1, 4])
def test_a_copy_goes_on_bit_for_bit(curvature, taken):
    model, _, samples = horizons.dispatch(curvature)
    samples = [{key.name(): value for key, value in each.items()} for each in samples]
    tracker = tvopt.Problem.from_cvxpy(model).tracker("exact")
    for values in samples[:taken]:
        tracker.step(0, values)
    copy = pickle.loads(pickle.dumps(tracker))
    for values in samples[taken:]:
        tracker.step(0, values)
        copy.step(0, values)
        assert_array_equal(copy.value("power"), tracker.value("power"))
        assert copy.stats == tracker.stats


def test_a_deadline_stops_it_and_the_next_sample_goes_on():
    model, power, samples = horizons.dispatch(0.0)
    tracker = tvopt.Problem.from_cvxpy(model).tracker(tvopt.Exact(deadline=1e-9))
    tracker.step(0, samples[0])
    tracker.step(0, samples[1])
    assert (tracker.status, tracker.stats.iterations) == ("inaccurate", 1)
    for _ in range(power.size):
        tracker.step(0, samples[1])
    assert tracker.status == "optimal"
    assert_allclose(tracker.objective, horizons.solve(model, samples[1]), rtol=1e-7)


def test_nothing_is_traced_after_the_first_sample():
    model, _, samples = horizons.dispatch(0.02, plants=30)
    tracker = tvopt.Problem.from_cvxpy(model).tracker("exact")
    tracker.step(0, samples[0])
    ways = set()
    with mock.patch.object(Homotopy, "_trace_steps", side_effect=AssertionError):
        for values in samples[1:5]:
            tracker.step(0, values)
            ways.add(tracker.stats.way)
    assert "homotopy" in ways


@pytest.mark.filterwarnings("ignore:.*infeasible")
@pytest.mark.parametrize("curvature", [0.0, 0.02])
def test_a_spike_and_a_sample_with_no_solution_leave_no_trace(curvature):
    model, _, samples = horizons.dispatch(curvature)
    [demand] = samples[0]
    tracker = tvopt.Problem.from_cvxpy(model).tracker("exact")
    for values, factor in zip(samples, [1, 1, 1e7, 1, -1, 1, 1, 1], strict=True):
        values[demand][5] *= factor
        tracker.step(0, values)
        assert tracker.status == ("optimal" if factor > 0 else "infeasible")
        if factor == 1:
            assert_allclose(tracker.objective, horizons.solve(model, values), rtol=1e-7)


def test_it_rests_while_it_costs_more_than_a_cold_solve():
    rng = np.random.default_rng(0)
    model, _, samples = horizons.dispatch(0.0)
    demand = next(key for key in samples[0] if key.name() == "demand")
    with mock.patch("tvopt.solver.settings.INTERIOR_STEPS", 0):
        tracker, pivoted = tvopt.Problem.from_cvxpy(model).tracker("exact"), 0
        for _ in range(16):
            tracker.step(0, samples[0] | {demand: rng.permutation(samples[0][demand])})
            assert (tracker.status, tracker.stats.way) == ("optimal", "PIQP")
            pivoted += tracker.stats.iterations > 50
    assert 1 <= pivoted <= 4
