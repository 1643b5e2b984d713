"""Flying a drone between waypoints, with an exact plan at every sample.

Problem: twenty times a second, a quadrotor near hover plans its rotors' thrust 15 stages ahead,
within limits on thrust and tilt. The first stage is applied, and gusts push it about. Every three
seconds the waypoint jumps.

Method: `"exact"`, since each state depends on the last decision and the optimum jumps. Every
sample's optimality conditions are verified. The same flight then runs with CVXPY.

Expect: every sample is "optimal", the two flights stay within a hundredth of a millimetre of each
other, and the tilt reaches its limit after a jump but never exceeds it.
"""

import time
from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg
import scipy.signal

import tvopt

PERIOD, HORIZON, LEG = 0.05, 15, 60  # s, stages, samples for each waypoint
THRUST, TILT = 2.0, 0.4  # the limits: m/s² a rotor beyond hover, and radians
WAYPOINTS = np.array([[2, 0, 1], [2, 2, 2], [-1, 2, 1], [-2, -1, 2], [1, -2, 1], [0, 0, 0]])
POSITION, ROLL_AND_PITCH, VELOCITY = slice(0, 3), slice(3, 5), slice(6, 9)


def dynamics():
    """A and B of a sample. The state is the position, three angles, and the rates of all six."""
    flow = np.eye(12, k=6)
    flow[6:8, ROLL_AND_PITCH] = [[0, 9.81], [-9.81, 0]]  # tilting turns lift sideways
    rotors = np.zeros((12, 4))
    rotors[8:] = [[1, 1, 1, 1], [0, 20, 0, -20], [-20, 0, 20, 0], [2, -2, 2, -2]]
    return scipy.signal.cont2discrete((flow, rotors, np.eye(12), 0), PERIOD)[:2]


A, B = dynamics()


def plan():
    """An ordinary CVXPY model, with its parameters and the rotors' thrust."""
    state, goal = cp.Parameter(12, name="state"), cp.Parameter((12, 1), name="goal")
    x, u = cp.Variable((12, HORIZON + 1), name="x"), cp.Variable((4, HORIZON), name="u")
    weights, effort = np.diag(np.repeat([10, 1, 1, 0.1], 3)), 0.1
    to_go = scipy.linalg.solve_discrete_are(A, B, weights, effort * np.eye(4))
    miss = x - goal
    cost = cp.sum_squares(np.sqrt(weights) @ miss[:, :-1]) + effort * cp.sum_squares(u)
    cost += cp.sum_squares(scipy.linalg.cholesky(to_go) @ miss[:, -1])
    constraints = [x[:, 0] == state, x[:, 1:] == A @ x[:, :-1] + B @ u]
    constraints += [cp.abs(u) <= THRUST, cp.abs(x[ROLL_AND_PITCH, 1:]) <= TILT]
    return cp.Problem(cp.Minimize(cost), constraints), state, goal, u


def fly(control, waypoints):
    """The states of a flight, and the median time of a call of `control`."""
    gusts, states, seconds = np.random.default_rng(0), [np.zeros(12)], []
    for k, waypoint in enumerate(np.repeat(waypoints, LEG, axis=0)):
        wanted = np.r_[waypoint, np.zeros(9)][:, None]
        began = time.perf_counter()
        thrust = control(k * PERIOD, states[-1], wanted)
        seconds.append(time.perf_counter() - began)
        states.append(A @ states[-1] + B @ thrust)
        states[-1][VELOCITY] += 0.02 * gusts.standard_normal(3)
    return np.array(states), np.median(seconds)


def draw(flight, reference, waypoints):
    figure, (path, tilt) = plt.subplots(
        1, 2, figsize=(10, 4), width_ratios=[2, 3], layout="constrained"
    )
    path.plot(*reference[:, :2].T, linewidth=5, alpha=0.3, label="CVXPY")
    path.plot(*flight[:, :2].T, color="C0", label="tvopt")
    path.plot(*waypoints[:, :2].T, "kx", label="waypoints")
    path.set(xlabel="east (m)", ylabel="north (m)", aspect="equal")
    times = PERIOD * np.arange(len(flight))
    for name, angle, color in zip(
        ["roll", "pitch"], flight[:, ROLL_AND_PITCH].T, ["C1", "C2"], strict=True
    ):
        tilt.plot(times, angle, color=color, label=name)
    tilt.hlines([-TILT, TILT], 0, times[-1], "grey", "--", linewidth=1, label="limit")
    tilt.set(xlabel="time (s)", ylabel="tilt (rad)")
    for ax in (path, tilt):
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
        ax.spines[["top", "right"]].set_visible(False)
    return figure


def main(waypoints=WAYPOINTS, folder="out"):
    model, state, goal, u = plan()
    tracker, statuses = tvopt.Problem.from_cvxpy(model).tracker("exact"), []

    def track(t, measured, wanted):
        tracker.step(t, {state: measured, goal: wanted})
        statuses.append(tracker.status)
        return tracker.value(u)[:, 0]

    def solve(t, measured, wanted):
        state.value, goal.value = measured, wanted
        model.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
        return u.value[:, 0]

    flight, seconds = fly(track, waypoints)
    reference, their_seconds = fly(solve, waypoints)
    apart = np.linalg.norm((flight - reference)[:, POSITION], axis=1).max()
    print(f"Optimal samples: {statuses.count('optimal')} of {len(statuses)}")
    print(f"Largest distance from the flight with CVXPY: {1e3 * apart:.1g} mm")
    print(f"Largest tilt: {abs(flight[:, ROLL_AND_PITCH]).max():.6f} of {TILT} rad")
    print(f"A sample takes {1e6 * seconds:.0f} µs, and {1e6 * their_seconds:.0f} µs with CVXPY")

    Path(folder).mkdir(exist_ok=True)
    draw(flight, reference, waypoints).savefig(Path(folder, "drone.png"), dpi=110)
    print(f"Wrote drone.png to {Path(folder).resolve()}")
    return flight, reference, statuses


if __name__ == "__main__":
    main()
