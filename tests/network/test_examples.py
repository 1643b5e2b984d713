"""The paper's experiment, and the examples at a small size."""

import numpy as np
import pytest
from matplotlib import pyplot as plt

from benchmarks.network import locate_with_cvxpy, locate_with_tvopt
from examples import imperfect_links, localization, ring_least_squares
from examples.localization import METHOD, relaxation, scene


def late_errors(seed, omega, samples, checked):
    """The paper's tracking error at the last few samples."""
    network, x = relaxation(scene(seed), omega)
    tracker = network.tracker(METHOD)
    tracker.run(np.arange(samples - checked), metrics=False)
    run = tracker.run(np.arange(samples - checked, samples), reference=True, metrics=False)
    apart = [run.value(each, agent=i) - run.reference.value(each) for i, each in enumerate(x)]
    return np.sum(np.square(apart), axis=(0, 2))


@pytest.mark.parametrize("seed", range(4))
def test_at_rest_the_sensors_find_the_centralized_positions(seed):
    assert late_errors(seed, 0.0, 200, 1) < 1e-4


@pytest.mark.parametrize("seed", [2, 4])
def test_in_motion_the_error_settles_on_a_floor_that_grows_as_omega_squared(seed):
    speeds = np.pi / np.array([200, 100, 50])
    errors = np.array([late_errors(seed, omega, 150, 5) for omega in speeds])
    assert (np.ptp(errors, axis=1) < 0.02 * errors.mean(axis=1)).all()
    exponent = np.polyfit(np.log(speeds), np.log(errors[:, -1]), 1)[0]
    assert exponent == pytest.approx(2.0, abs=0.3)


def test_the_iterates_are_those_of_a_cvxpy_solve_for_each_sensor():
    network, x = relaxation(scene(0), np.pi / 100)
    ours, theirs = (f(network, x, np.arange(5))[1] for f in (locate_with_tvopt, locate_with_cvxpy))
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


def test_the_examples_run(tmp_path):
    errors = localization.main(samples=4, folder=tmp_path)
    assert all(error[-1] < error[0] for error in errors.values())
    runs = ring_least_squares.main(count=4, samples=30, folder=tmp_path)
    assert all(run.to_frame()["error"].iloc[-1] < 1e-3 for run in runs.values())
    assert len(list(tmp_path.glob("*.png"))) == 3
    plt.close("all")


def test_the_floor_over_imperfect_links_is_in_proportion(tmp_path):
    slopes = imperfect_links.main(sizes=(1e-6, 1e-4, 1e-2), samples=600, folder=tmp_path)
    plt.close("all")
    assert slopes == pytest.approx([1, 1], abs=0.15)
