"""A pickled tracker goes on in another process, where CVXPY's ids name other objects."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import joblib
import numpy as np
import pytest
from cvxpy.lin_ops import lin_utils
from numpy.testing import assert_allclose, assert_array_equal

import tvopt


def market(first_id, is_named=True):
    """Its objects take CVXPY's ids from `first_id` on."""
    lin_utils.ID_COUNTER.count = first_id
    names = ["x", "price", "demand"] if is_named else [None] * 3
    x, price, demand = cp.Variable(name=names[0]), *(cp.Parameter(name=n) for n in names[1:])
    low, high = x >= 0, x <= 5
    problem = tvopt.Problem(cp.Minimize(cp.square(x - demand) + price * x), [low, high])
    return problem, x, price, demand, low, high


FIRST_ID = 10**7
SCRIPT = f"""
import pickle, sys, tvopt
from tests.tracking.test_processes import market
saved = {{}}
for is_named in (True, False):
    problem, x, price, demand, low, high = market({FIRST_ID}, is_named)
    tracker = problem.tracker(tvopt.ADMM(iterations=200))
    tracker.step(0, {{price: 0.0, demand: 1.0}})
    saved[is_named] = [pickle.dumps(each) for each in (tracker, tracker.run([0]), x, price, low)]
sys.stdout.buffer.write(pickle.dumps(saved))
"""


@pytest.fixture(scope="module")
def saved():
    root, count = Path(__file__).parents[2], lin_utils.ID_COUNTER.count
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=root, capture_output=True, check=True)
    yield pickle.loads(done.stdout)
    lin_utils.ID_COUNTER.count = max(count, 2 * FIRST_ID)


@pytest.mark.parametrize("offset", range(-8, 9))
def test_a_model_that_is_written_again_is_recognized_by_its_names(saved, offset):
    _, x, price, _, low, high = market(FIRST_ID + offset)
    tracker, run = map(pickle.loads, saved[True][:2])
    tracker.step(1, {price: 4.0})
    found = [tracker.value(x), tracker.value(x + price), tracker.dual(low), tracker.dual(high)]
    assert_allclose(found, [0, 4, 2, 0], atol=1e-9)
    assert_allclose(run.value(x), [1])
    with pytest.raises(tvopt.ModelError, match="another process"):
        run.dual(low)
    with pytest.raises(tvopt.ModelError, match="another process"):
        tracker.dual(x <= 6)


@pytest.mark.parametrize("offset", [0, 1])
def test_without_names_it_is_refused(saved, offset):
    _, x, price, _, low, _ = market(FIRST_ID + offset, is_named=False)
    tracker = pickle.loads(saved[False][0])
    for use in (
        lambda: tracker.step(1, {price: 4.0}),
        lambda: tracker.value(x),
        lambda: tracker.dual(low),
    ):
        with pytest.raises(tvopt.ModelError, match="another process"):
            use()


def test_objects_that_were_pickled_apart_are_recognized(saved):
    tracker, run, x, price, low = map(pickle.loads, saved[False])
    tracker.step(1, {price: 4.0})
    assert_allclose([tracker.value(x), tracker.dual(low), run.dual(low)[0]], [0, 2, 0], atol=1e-9)


def test_a_deep_copy_of_a_parameter_is_another_one(model):
    with pytest.raises(tvopt.ModelError, match="not a parameter"):
        model.problem().tracker().step(0, {copy.deepcopy(model.weight): 1.0})


@pytest.mark.parametrize("mode", ["r", "r+"])
@pytest.mark.parametrize("method", ["auto", "admm", "exact"])
def test_a_tracker_owns_its_memory_when_joblib_maps_it(method, mode, tmp_path):
    x, b = cp.Variable(50, name="x"), cp.Parameter(50, name="b")
    cost = cp.sum_squares(x - b) + cp.tv(x)
    tracker = tvopt.Problem(cp.Minimize(cost), [cp.sum(x) <= 1]).tracker(method)
    wave, path = np.sin(np.arange(50) / 5), tmp_path / "tracker.joblib"
    tracker.step(0, {b: wave})
    joblib.dump(tracker, path)
    written = path.read_bytes()
    mapped = joblib.load(path, mmap_mode=mode)
    for t in range(1, 4):
        for each in (tracker, mapped):
            each.step(t, {b: (-2) ** t * wave})
        assert_array_equal(mapped.value(x), tracker.value(x))
    assert path.read_bytes() == written
