"""After Ctrl-C, a step has either happened or not."""

import copy
import signal

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tvopt
from tvopt.engine.program import Program

pytestmark = pytest.mark.usefixtures("ctrl_c")


def assert_continue_alike(tracker, twin):
    assert repr(tracker) == repr(twin)
    for t in range(3):
        assert_array_equal(tracker.value("x"), twin.value("x"))
        assert tracker.objective == twin.objective
        tracker.step(t)
        twin.step(t)


def test_a_long_step_ends_and_has_not_happened(model, monkeypatch):
    tracker = model.problem(None).tracker(tvopt.ADMM(iterations=100_000))
    tracker.step(0, {model.b: np.ones(8)})
    twin, resume = copy.deepcopy(tracker), Program._resume_timed

    def interrupted(program):
        signal.raise_signal(signal.SIGINT)
        return resume(program)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Program, "_resume_timed", interrupted)
        tracker.step(1, {model.b: -np.ones(8)})
    assert_continue_alike(tracker, twin)


@pytest.mark.parametrize("samples_before", [0, 2])
@pytest.mark.parametrize("method", ["auto", "exact"])
def test_a_step_that_was_committed_counts(model, monkeypatch, method, samples_before):
    tracker, twin = (model.problem(None).tracker(method) for _ in range(2))
    for t in range(samples_before):
        tracker.step(t, {model.b: np.ones(8)})
        twin.step(t, {model.b: np.ones(8)})
    run = Program.run

    def interrupted(program):
        run(program)
        if tracker._driver.has_started and program is vars(tracker._driver.started).get("program"):
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Program, "run", interrupted)
        tracker.step(5, {model.b: -np.ones(8)})
    twin.step(5, {model.b: -np.ones(8)})
    assert_continue_alike(tracker, twin)
