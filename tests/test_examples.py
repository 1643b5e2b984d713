"""Each example runs at a small size, and shows what it says to expect."""

import numpy as np
import pytest
from matplotlib import pyplot

from examples import (
    accelerated,
    dispatch,
    drone,
    error_bound,
    heating,
    monte_carlo,
    mpc,
    portfolio,
    sampling_rate,
    sparse_recovery,
    tune_weights,
)


def test_heating(tmp_path, capsys):
    study = heating.main(hours=8, folder=tmp_path)
    pyplot.close("all")
    assert (study.summary()["worst_error"] < 0.1).all()
    total = study["projected_gradient"].value("power").sum(axis=1)
    assert total.max() == pytest.approx(heating.LIMIT, abs=1e-9)
    assert total.min() < heating.LIMIT - 1
    assert {each.name for each in tmp_path.iterdir()} == {"heating.png", "heating.html"}
    assert "seconds_per_sample" in capsys.readouterr().out


def test_sparse_recovery(tmp_path):
    study, distances = sparse_recovery.main(samples=100, folder=tmp_path)
    pyplot.close("all")
    assert (tmp_path / "sparse_recovery.png").exists()
    assert study.summary()["steady_error"].is_monotonic_decreasing
    assert distances["5 a sample"] == pytest.approx(distances["exact"], rel=0.1)


def test_mpc(tmp_path):
    positions, exact, forces = mpc.main(samples=80, folder=tmp_path)
    pyplot.close("all")
    assert (tmp_path / "mpc.png").exists()
    assert positions == pytest.approx(exact, abs=0.01)
    assert positions[59] == pytest.approx(1, abs=0.01)
    assert np.abs(forces).max() == mpc.LIMIT


def test_drone(tmp_path):
    flight, reference, statuses = drone.main(drone.WAYPOINTS[:1], tmp_path)
    pyplot.close("all")
    assert statuses == ["optimal"] * drone.LEG
    assert flight[:, drone.POSITION] == pytest.approx(reference[:, drone.POSITION], abs=1e-5)
    assert flight[-1, drone.POSITION] == pytest.approx(drone.WAYPOINTS[0], abs=0.1)
    assert np.abs(flight[:, drone.ROLL_AND_PITCH]).max() == pytest.approx(drone.TILT, abs=1e-6)
    assert (tmp_path / "drone.png").exists()


def test_the_gradient_through_the_loop_is_right_and_tunes_it(tmp_path):
    costs = tune_weights.main(iterations=10, folder=tmp_path)
    pyplot.close("all")
    assert (tmp_path / "tune_weights.png").exists()
    assert min(costs) < 0.8 * costs[0]
    loop, at, h = tune_weights.Loop(), tune_weights.FIRST_WEIGHTS, 1e-6
    slopes = [(loop.run(at + step)[0] - loop.run(at - step)[0]) / (2 * h) for step in h * np.eye(3)]
    assert loop.run(at)[1] == pytest.approx(slopes, rel=1e-5)


def test_dispatch(tmp_path):
    imbalance, price_error = dispatch.main(hours=2, folder=tmp_path).to_numpy().T
    pyplot.close("all")
    assert (tmp_path / "dispatch.png").exists()
    assert imbalance[2] < imbalance[1] < imbalance[0] < 20
    assert price_error.max() < 0.05


def test_portfolio(tmp_path):
    summary = portfolio.main(samples=200, folder=tmp_path).summary()
    pyplot.close("all")
    assert (tmp_path / "portfolio.png").exists()
    assert summary["worst_violation"] < 1e-12
    assert summary["worst_gap"] < 1e-6


def test_tuned_weights_pay_in_most_scenarios(tmp_path):
    first, tuned = monte_carlo.main(scenarios=20, folder=tmp_path)
    pyplot.close("all")
    assert (tmp_path / "monte_carlo.png").exists()
    assert np.mean(tuned < first) >= 0.9 and tuned.max() < first.max() / 1.5


def test_sampling_rate(tmp_path):
    slopes = sampling_rate.main(periods=(0.05, 0.01), folder=tmp_path)
    pyplot.close("all")
    assert slopes == pytest.approx([1, 2, 3], abs=0.3)
    assert (tmp_path / "sampling_rate.png").exists()


def test_momentum_follows_more_closely(tmp_path):
    plain, with_momentum = accelerated.main(samples=400, folder=tmp_path).summary().steady_error
    pyplot.close("all")
    assert with_momentum < plain / 2
    assert (tmp_path / "accelerated.png").exists()


def test_the_iterations_that_the_certificate_names_meet_the_tolerance(tmp_path):
    first, second = error_bound.main(samples=60, folder=tmp_path)
    pyplot.close("all")
    assert first.certificate().holds and second.certificate().holds
    late = [run.to_frame().error.iloc[30:].max() for run in (first, second)]
    assert late[0] > error_bound.TOLERANCE > late[1]
    assert (tmp_path / "error_bound.png").exists()
