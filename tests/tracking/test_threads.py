"""Separate trackers work in separate threads."""

import copy
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from tvopt.muting import muted


@pytest.fixture(autouse=True)
def frequent_switches():
    former = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(former)


def moving_ellipsoid():
    G = np.random.default_rng(0).standard_normal((300, 30, 30))
    risks = tvopt.Table(G @ G.mT / 30 + np.eye(30), range(300))
    x, risk = cp.Variable(30, name="x"), tvopt.Parameter((30, 30), PSD=True, signal=risks)
    return tvopt.Problem(cp.Minimize(cp.sum_squares(x - 1)), [cp.quad_form(x, risk) <= 1])


def measured_in_python():
    x, target = cp.Variable(3, name="x"), tvopt.Parameter(signal=np.sin)
    return tvopt.Problem(cp.Minimize(cp.sum_squares(x) + cp.dotsort(x - target, [1, 2, 3])))


def with_a_callback():
    x, angle = cp.Variable(name="x"), tvopt.Parameter(signal=float)
    target = cp.CallbackParam(lambda: np.sin(angle.value) + np.cos(angle.value))
    return tvopt.Problem(cp.Minimize(cp.square(x - target) + 1e-3 * angle * x))


@pytest.mark.parametrize("build", [moving_ellipsoid, measured_in_python, with_a_callback])
def test_the_trackers_of_one_problem_give_the_same_numbers_in_threads(build):
    problem = build()

    def record(times):
        run = problem.track(times)
        return np.c_[run.value("x"), run.to_frame()["objective"]]

    jobs = [range(300), range(299, -1, -1)]
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(list(pool.map(record, jobs)), list(map(record, jobs)))


def test_references_in_threads_leave_warnings_on():
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda _: with_a_callback().reference(range(10)), range(4)))
        warnings.warn("still heard", stacklevel=1)
    assert [str(each.message) for each in given] == ["still heard"]


def test_muting_holds_in_one_thread_alone():
    with pytest.warns(UserWarning) as given, muted():
        warnings.warn("muted", stacklevel=1)
        other = threading.Thread(target=warnings.warn, args=["heard"])
        other.start()
        other.join()
    assert [str(each.message) for each in given] == ["heard"]


@pytest.mark.parametrize("advance", [lambda each: each.step(1), lambda each: each.run([1])])
def test_one_tracker_refuses_a_second_thread(advance):
    x, refusals = cp.Variable(name="x"), []
    uses = [
        lambda: tracker.step(2),
        lambda: tracker.run([2]),
        lambda: tracker.value(x),
        lambda: tracker.objective,
        lambda: copy.deepcopy(tracker),
    ]

    def signal(t):
        if t == 1:
            with ThreadPoolExecutor(1) as pool:
                refusals.extend(pool.submit(use).exception() for use in uses)
        return float(t)

    tracker = tvopt.Problem(cp.Minimize(cp.square(x - tvopt.Parameter(signal=signal)))).tracker()
    advance(tracker)
    assert [str(each)[:14] for each in refusals] == ["Another thread"] * len(uses)
    assert tracker.value(x) == pytest.approx(1)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(tracker.step, 3).result()
    assert tracker.value(x) == pytest.approx(3)
