"""A user's own update, in trackers and in studies."""

import copy

import cloudpickle
import cvxpy as cp
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import tvopt
from tests.network.test_cluster import local_client
from tests.support import solve
from tests.tracking.custom_models import MODELS, A, cones, lasso, problem_of, simplex
from tvopt.tracking.custom import CustomSample
from tvopt.tracking.split_programs import CompiledFunction

TIMES = 0.05 * np.arange(30)
STEP = 0.01


def forward_backward(split, x, memory):
    return split.prox(x - STEP * split.gradient(x), STEP)


def heavy_ball(split, x, memory):
    momentum = 0.3 * (x - memory.get("x", x))
    memory["x"] = x
    return split.prox(x - split.gradient(x) / split.M + momentum, 1 / split.M)


@pytest.mark.parametrize("build", MODELS)
def test_forward_backward_by_hand_is_ours(build):
    problem = problem_of(build)
    methods = tvopt.Custom(forward_backward), tvopt.ForwardBackward(step=STEP)
    own, ours = (problem.track(TIMES, method, reference=10) for method in methods)
    # On curved cones, the last digits of an exact solve depend on where it started.
    assert_allclose(own.value("x"), ours.value("x"), rtol=0, atol=1e-8 if build is cones else 1e-12)
    assert list(own.to_frame()) == list(ours.to_frame())
    columns = ["residual", "objective", "violation", "error", "error_before", "gap"]
    assert_allclose(own.to_frame()[columns], ours.to_frame()[columns], atol=1e-6)


def test_steps_runs_and_copies_agree_and_have_their_own_memory():
    problem, method = problem_of(lasso), tvopt.Custom(heavy_ball)
    whole = problem.track(TIMES, method).value("x")
    tracker = problem.tracker(method)
    for t in TIMES[:4]:
        tracker.step(t)
    for each in (copy.deepcopy(tracker), cloudpickle.loads(cloudpickle.dumps(tracker)), tracker):
        assert_array_equal(each.run(TIMES[4:]).value("x"), whole[4:])
    tracker.restart()
    assert_array_equal(tracker.run(TIMES).value("x"), whole)


def test_a_split_kept_in_memory_stays_at_its_own_sample():
    problem, seen = problem_of(lasso), []

    def update(split, x, memory):
        former = memory.get("split", split)
        seen.append((former.t, former.gradient(x), split.gradient(x)))
        memory["split"] = split
        return x

    problem.track([1.0, 2.0], tvopt.Custom(update))
    assert seen[1][0] == 1.0
    assert_allclose(seen[1][1:], [problem.split(t).gradient(np.zeros(5)) for t in (1.0, 2.0)])


@pytest.mark.parametrize("build", MODELS)
def test_nothing_is_compiled_between_samples(build, monkeypatch):
    def update(split, x, memory):
        memory["objective"] = split.f(x) + split.g(x)
        step = 1 / (split.M + split.m + split.t)
        return split.prox(x - step * split.gradient(x), step)

    tracker = problem_of(build).tracker(tvopt.Custom(update))
    tracker.step(0.0)
    monkeypatch.setattr(CompiledFunction, "__init__", None)
    monkeypatch.setattr(CustomSample, "__init__", None)
    for t in TIMES:
        tracker.step(t)
    assert tracker.violation < 1e-5


def test_a_parameter_may_begin_to_move_later():
    x, p = cp.Variable(), cp.Parameter(value=1.0)

    def update(split, x, memory):
        memory["count"] = memory.get("count", 0) + 1
        return x - split.gradient(x) / (2 * memory["count"])  # the running mean of p

    tracker = tvopt.Problem(cp.Minimize(cp.square(x - p))).tracker(tvopt.Custom(update))
    for t, values in enumerate([None, {p: 4.0}, None]):
        tracker.step(t, values)
    assert tracker.value(x) == pytest.approx(3.0)


def test_at_rest_it_has_the_solution_and_its_multipliers():
    f, _, constraints = simplex()
    problem = tvopt.Problem(cp.Minimize(f), constraints)
    [x], [p] = f.variables(), f.parameters()
    p.value = p.signal(0.0)
    solve(problem.objective, constraints)
    for start, samples in [(None, 500), ("solve", 1), ({x: x.value}, 1)]:
        tracker = problem.tracker(tvopt.Custom(heavy_ball), start=start)
        tracker.run(np.zeros(samples))
        assert_allclose(tracker.value(x), x.value, atol=1e-6)
        assert tracker.dual(constraints[1]) == pytest.approx(constraints[1].dual_value, abs=1e-5)
        assert tracker.status == "tracking"
        assert tracker.optimality < 1e-5


@pytest.mark.parametrize("off", [0.002, 0.3])
def test_the_status_tells_an_update_that_stands_in_the_wrong_place(off):
    x = cp.Variable(5)
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(A @ (x - 1))))
    wrong = 1 + off * np.array([1, -1, 1, 1, -1])
    frame = problem.track(TIMES, tvopt.Custom(lambda split, x, memory: wrong)).to_frame()
    assert (frame.step_status == ("lagging" if off > 0.1 else "tracking")).all()
    assert frame.optimality.between(off / 2, 2 * off).all()


def test_the_error_bound_holds_for_any_update():
    problem = problem_of(lasso)
    tracker = problem.tracker(tvopt.Custom(forward_backward))
    error = tracker.run(TIMES, reference=True).to_frame().error.iloc[-1]
    assert 0 < error <= tracker.error_bound < 10 * error


def test_an_infeasible_sample_is_reported():
    x, upper = cp.Variable(), tvopt.Parameter(signal=lambda t: 1.0 - t)
    problem = tvopt.Problem(cp.Minimize(cp.square(x - 3)), [x >= 0, x <= upper])
    with pytest.warns(tvopt.TrackingWarning, match="infeasible"):
        run = problem.track([0, 2, 0], tvopt.Custom(forward_backward))
    assert list(run.to_frame().step_status == "infeasible") == [False, True, False]


@pytest.mark.parametrize(
    ("fault", "kind", "message"),
    [
        (lambda split, x: 1 / 0, tvopt.MethodError, "'mine' raised ZeroDivisionError"),
        (lambda split, x: None, tvopt.MethodError, "must return the next x.* not None"),
        (lambda split, x: x[:1], tvopt.MethodError, r"shape \(5,\), not .* shape \(1,\)"),
        (lambda split, x: x * np.nan, tvopt.DivergenceError, "returned NaN"),
        (lambda split, x: split.prox(x * np.nan, 1), tvopt.DivergenceError, "NaN"),
    ],
)
def test_a_faulty_update_is_named_and_nothing_is_lost(fault, kind, message):
    def update(split, x, memory):
        following = heavy_ball(split, x, memory)
        return fault(split, x) if split.t == 9 else following

    problem = problem_of(lasso)
    whole = problem.track(TIMES, tvopt.Custom(heavy_ball)).value("x")
    tracker = problem.tracker(tvopt.Custom(update, name="mine"))
    with pytest.raises(kind, match=f"At t = 9.0, .*{message}") as caught:
        tracker.run([*TIMES[:3], 9.0])
    assert_array_equal(caught.value.partial.value("x"), whole[:3])
    with pytest.raises(kind, match=message) as caught:
        tracker.step(9.0)
    assert isinstance(caught.value.__cause__, ZeroDivisionError) == ("Zero" in message)
    assert_array_equal(tracker.run(TIMES[3:]).value("x"), whole[3:])


def test_bad_options_are_refused():
    with pytest.raises(tvopt.MethodError, match="`update` must be a function"):
        tvopt.Custom("admm")
    with pytest.raises(tvopt.MethodError, match="`name`"):
        tvopt.Custom(heavy_ball, name=3)
    with pytest.raises(tvopt.MethodError, match=r"tvopt.Custom\(update\)"):
        problem_of(lasso).tracker(heavy_ball)


def test_a_comparison_has_rows_plots_and_a_report(tmp_path):
    problem = problem_of(lasso)
    methods = [tvopt.Custom(heavy_ball), tvopt.Custom(lambda *_: None, name="broken"), "admm"]
    study = tvopt.compare(problem, TIMES, methods)
    alone = problem.track(TIMES, methods[0], reference=True)
    assert_allclose(study["heavy_ball"].to_frame().error, alone.to_frame().error)
    assert "must return" in study.summary().failure["broken"]
    assert alone.certificate().kind is None
    assert "heavy_ball, your own update" in problem.explain(methods[0])
    study.report(tmp_path / "report.html")
    assert "heavy_ball" in (tmp_path / "report.html").read_text("utf-8")
    alone.plot()
    pyplot.close("all")
    alone.save(tmp_path / "run.npz")
    assert tvopt.load(tmp_path / "run.npz").settings == {"method": "custom", "name": "heavy_ball"}


def builder(scale):
    def build(step):
        def update(split, x, memory):
            return split.prox(x - scale * step * split.gradient(x), scale * step)

        x = cp.Variable(name="x")
        problem = tvopt.Problem(cp.Minimize(cp.square(x - 1)))
        return problem, [0, 1], tvopt.Custom(update)

    return build


def last_values(study):
    return [study[{"step": step}].value("x")[-1] for step in (0.25, 0.5)]


def test_a_sweep_runs_in_processes_and_on_dask_and_notices_an_edit(tmp_path):
    grid = {"step": [0.25, 0.5]}
    assert last_values(tvopt.sweep(builder(1), grid, jobs=2, directory=tmp_path)) == [0.75, 1]
    assert last_values(tvopt.sweep(builder(1), grid, directory=tmp_path)) == [0.75, 1]
    with pytest.raises(tvopt.Error, match="different study"):
        tvopt.sweep(builder(2), grid, directory=tmp_path)
    with local_client(n_workers=1, processes=True) as client:
        assert last_values(tvopt.sweep(builder(1), grid, client=client)) == [0.75, 1]
