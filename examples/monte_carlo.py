"""A Monte Carlo study of a closed loop, with `problem.batch`.

Problem: tune_weights.py has tuned a cart's controller for one motor and no noise. Do its weights
still pay when the motor's lag and strength are uncertain, gusts blow and the sensor is noisy?

Method: each scenario runs twice with the same random numbers, under the first weights and under
the tuned ones. All these loops are members of one batch, and the carts are simulated as arrays.

Expect: the tuned weights cost less in nearly every scenario, most of all with a slow motor.
"""

import time
from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import tvopt

PERIOD, HORIZON, LIMIT, EFFORT = 0.1, 10, 1.0, 0.1  # s, stages, m/s², the input's real cost
A, B = np.array([[1, PERIOD], [0, 1]]), np.array([PERIOD**2 / 2, PERIOD])
TIMES = PERIOD * np.arange(200)
TARGETS = np.where(TIMES < 10, 1.0, -0.5)
WEIGHTS = {"first weights": [0.1, 0.1, 0.1], "tuned": [0.469, 0.216, 0.105]}


def plan():
    """The problem, its parameters and its inputs."""
    x, u = cp.Variable((2, HORIZON + 1)), cp.Variable(HORIZON)
    state, target, weights = cp.Parameter(2), cp.Parameter(), cp.Parameter(3, nonneg=True)
    efforts = [cp.sum_squares(x[1]), cp.sum_squares(u), cp.square(x[1, -1])]
    cost = cp.sum_squares(x[0] - target) + weights @ cp.hstack(efforts)
    rules = [x[:, 0] == state, x[:, 1:] == A @ x[:, :-1] + cp.outer(B, u), cp.abs(u) <= LIMIT]
    return tvopt.Problem(cp.Minimize(cost), rules), state, target, weights, u


def simulate(lags, strengths, rng):
    """The positions and the costs, with an axis for the weights and then one for the scenarios."""
    problem, state, target, weights, u = plan()
    shape = len(WEIGHTS), len(lags)
    batch = problem.batch(np.prod(shape))
    own_weights = np.repeat(list(WEIGHTS.values()), len(lags), axis=0)
    carts, forces, costs, positions = np.zeros((*shape, 2)), np.zeros(shape), np.zeros(shape), []
    for t, wanted in zip(TIMES, TARGETS, strict=True):
        measured = carts + 0.01 * rng.standard_normal((len(lags), 2))
        batch.step(t, {state: measured.reshape(-1, 2), target: wanted, weights: own_weights})
        assert (batch.status == "optimal").all()
        inputs = batch.value(u)[:, 0].reshape(shape)

        pushes = strengths * forces + 0.1 * rng.standard_normal(len(lags))
        carts = carts @ A.T + pushes[..., None] * B
        forces += (inputs - forces) * PERIOD / lags
        costs += PERIOD * ((carts[..., 0] - wanted) ** 2 + EFFORT * inputs**2)
        positions.append(carts[..., 0])
    return np.stack(positions, axis=-1), costs


def draw(positions, costs, lags):
    figure, (fan, scatter) = plt.subplots(1, 2, figsize=(10, 3.2), width_ratios=[2, 1])
    figure.set_layout_engine("constrained")
    for name, color, paths, own in zip(WEIGHTS, ("C1", "C0"), positions, costs, strict=True):
        low, median, high = np.percentile(paths, [5, 50, 95], axis=0)
        fan.fill_between(TIMES, low, high, color=color, alpha=0.25, linewidth=0)
        fan.plot(TIMES, median, color=color, label=name)
        scatter.plot(lags, own, ".", color=color, markersize=2)
    fan.plot(TIMES, TARGETS, "k--", linewidth=0.8, label="target")
    fan.set(xlabel="time (s)", ylabel="position (m), 5% to 95%")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    scatter.set(xlabel="the motor's lag (s)", ylabel="cost of the loop")
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure


def main(scenarios=500, folder="out"):
    rng, began = np.random.default_rng(0), time.perf_counter()
    lags, strengths = rng.uniform(0.2, 0.6, scenarios), rng.uniform(0.8, 1.2, scenarios)
    positions, costs = simulate(lags, strengths, rng)
    print(f"{positions.size:,} verified solves took {time.perf_counter() - began:.1f} s")
    print(f"The tuned weights cost less in {np.mean(costs[1] < costs[0]):.0%} of the scenarios")
    print("The worst cost falls from {:.1f} to {:.1f}".format(*costs.max(axis=1)))

    Path(folder).mkdir(exist_ok=True)
    draw(positions, costs, lags).savefig(Path(folder, "monte_carlo.png"), dpi=110)
    print(f"Wrote monte_carlo.png to {Path(folder).resolve()}")
    return costs


if __name__ == "__main__":
    main()
