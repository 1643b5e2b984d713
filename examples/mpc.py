"""Model predictive control in a closed loop, with `tracker.step`.

Problem: a cart with a limited motor is to follow a target that jumps between −1 and 1. Each sample
plans 20 stages ahead from the measured state, and the first input is applied.

Method: ADMM with ten steps a sample. The state depends on earlier decisions, so it has no signal
and is passed to `step`. The same loop then runs with CVXPY for comparison.

Expect: the two carts stay within a centimetre of each other, though the optimum jumps with the
target, and the motor's limit holds exactly in every sample.
"""

import time
from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import tvopt

PERIOD, HORIZON, LIMIT = 0.1, 20, 1.0  # s, stages, m/s²
METHOD = tvopt.ADMM(iterations=10)
A = np.array([[1, PERIOD], [0, 1]])  # the state is position and speed
B = np.array([PERIOD**2 / 2, PERIOD])


def plan():
    """An ordinary CVXPY model, with its parameters and its inputs."""
    state, target = cp.Parameter(2, name="state"), cp.Parameter(name="target")
    x, u = cp.Variable((HORIZON + 1, 2), name="x"), cp.Variable(HORIZON, name="u")
    cost, constraints = 0, [x[0] == state]
    for k in range(HORIZON):
        cost += cp.square(x[k + 1, 0] - target) + 0.1 * cp.square(x[k + 1, 1])
        cost += 0.05 * cp.square(u[k])
        constraints += [x[k + 1] == A @ x[k] + B * u[k], cp.abs(u[k]) <= LIMIT]
    return cp.Problem(cp.Minimize(cost), constraints), state, target, u


def simulate(control, samples):
    """The cart's positions and inputs, and the median time of a call of `control`."""
    measured, log = np.zeros(2), []
    for t in PERIOD * np.arange(samples):
        began = time.perf_counter()
        force = control(t, measured, 1.0 if t % 12 < 6 else -1.0)
        log.append((measured[0], force, time.perf_counter() - began))
        measured = A @ measured + B * force
    positions, forces, seconds = np.transpose(log)
    return positions, forces, np.median(seconds)


def draw(positions, exact, forces):
    figure, (path, motor) = plt.subplots(1, 2, figsize=(10, 3.2), layout="constrained")
    times = PERIOD * np.arange(len(positions))
    path.plot(times, exact, linewidth=5, alpha=0.3, label="CVXPY")
    path.plot(times, positions, color="C0", label="tvopt")
    path.set(xlabel="time (s)", ylabel="position (m)")
    motor.plot(times, forces, color="C1", label="motor")
    motor.hlines([-LIMIT, LIMIT], 0, times[-1], "grey", "--", linewidth=1, label="limit")
    motor.set(xlabel="time (s)", ylabel="input (m/s²)")
    for ax in (path, motor):
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
        ax.spines[["top", "right"]].set_visible(False)
    return figure


def main(samples=360, folder="out"):
    model, state, target, u = plan()
    tracker = tvopt.Problem.from_cvxpy(model).tracker(METHOD)

    def track(t, measured, wanted):
        tracker.step(t, {state: measured, target: wanted})
        return tracker.value(u)[0]

    def solve(t, measured, wanted):
        state.value, target.value = measured, wanted
        model.solve(cp.CLARABEL)
        return u.value[0]

    positions, forces, seconds = simulate(track, samples)
    exact, _, exact_seconds = simulate(solve, samples)
    print(f"Largest distance between the carts: {100 * abs(positions - exact).max():.2g} cm")
    print(f"Largest input: {abs(forces).max()} of {LIMIT}")
    print(f"A sample takes {1e6 * seconds:.0f} µs, and {1e6 * exact_seconds:.0f} µs with CVXPY")

    Path(folder).mkdir(exist_ok=True)
    draw(positions, exact, forces).savefig(Path(folder, "mpc.png"), dpi=110)
    print(f"Wrote mpc.png to {Path(folder).resolve()}")
    return positions, exact, forces


if __name__ == "__main__":
    main()
