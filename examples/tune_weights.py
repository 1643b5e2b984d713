"""Tunes a controller's weights by gradient through its closed loop, with `tracker.backward`.

Problem: a cart follows a target that jumps. Its plan looks only one second ahead, and does not know
that the motor lags. The weights of the plan are to be chosen for the least cost of the real loop.

Method: at each sample, `backward` tells how the applied input depends on the state and on the
weights. The chain rule carries that along the loop, and L-BFGS takes the steps.

Expect: the first weights overshoot and ring. The tuned ones settle without that.
"""

from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import tvopt

PERIOD, HORIZON, LIMIT, LAG = 0.1, 10, 1.0, 0.4  # s, stages, m/s², s
A = np.array([[1, PERIOD], [0, 1]])  # the plan's state is position and speed
B = np.array([PERIOD**2 / 2, PERIOD])
REAL_A = np.block([[A, B[:, None]], [0, 0, 1 - PERIOD / LAG]])  # the third is the motor's force
REAL_B = np.array([0, 0, PERIOD / LAG])
TIMES = PERIOD * np.arange(200)
TARGETS = np.where(TIMES < 10, 1.0, -0.5)
EFFORT = 0.1  # the real cost of the input, beside that of the distance
FIRST_WEIGHTS = np.array([0.1, 0.1, 0.1])  # of the speed, the input and the last speed


class Loop:
    def __init__(self):
        self.state, self.target = cp.Parameter(2), cp.Parameter()
        self.weights = cp.Parameter(3, nonneg=True)
        x, self.u = cp.Variable((2, HORIZON + 1)), cp.Variable(HORIZON)
        squares = cp.hstack([cp.sum_squares(each) for each in (x[1], self.u, x[1, -1])])
        cost = cp.sum_squares(x[0] - self.target) + self.weights @ squares
        motion = [x[:, 0] == self.state, x[:, 1:] == A @ x[:, :-1] + cp.outer(B, self.u)]
        problem = tvopt.Problem(cp.Minimize(cost), [*motion, cp.abs(self.u) <= LIMIT])
        self.tracker = problem.tracker("exact")

    def run(self, weights):
        """The loop's cost, its gradient with respect to the weights, and the cart's positions."""
        real, sensitivity = np.zeros(3), np.zeros((3, 3))  # ∂real/∂weights
        cost, gradient, positions = 0.0, np.zeros(3), []
        for t, target in zip(TIMES, TARGETS, strict=True):
            self.tracker.step(t, {self.state: real[:2], self.target: target, self.weights: weights})
            force = self.tracker.value(self.u)[0]
            slopes = self.tracker.backward({self.u: np.eye(HORIZON)[0]})
            of_force = slopes[self.state] @ sensitivity[:2] + slopes[self.weights]

            real = REAL_A @ real + REAL_B * force
            sensitivity = REAL_A @ sensitivity + np.outer(REAL_B, of_force)
            cost += (real[0] - target) ** 2 + EFFORT * force**2
            gradient += 2 * (real[0] - target) * sensitivity[0] + 2 * EFFORT * force * of_force
            positions.append(real[0])
        return PERIOD * cost, PERIOD * gradient, positions


def draw(first, tuned, costs):
    figure, (path, descent) = plt.subplots(
        1, 2, figsize=(10, 3.2), width_ratios=[2, 1], layout="constrained"
    )
    path.plot(TIMES, TARGETS, "--", color="grey", linewidth=1, label="target")
    path.plot(TIMES, first, color="C1", label="first weights")
    path.plot(TIMES, tuned, color="C0", label="tuned")
    path.set(xlabel="time (s)", ylabel="position (m)")
    path.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    descent.plot(1 + np.arange(len(costs)), costs, "o-", markersize=4)
    descent.set(xlabel="run of the loop", ylabel="cost")
    descent.locator_params("x", integer=True)
    for ax in (path, descent):
        ax.spines[["top", "right"]].set_visible(False)
    return figure


def main(iterations=15, folder="out"):
    loop, costs = Loop(), []

    def cost_and_gradient(logarithms):
        cost, gradient, _ = loop.run(np.exp(logarithms))
        costs.append(cost)
        return cost, gradient * np.exp(logarithms)

    options = {"method": "L-BFGS-B", "options": {"maxiter": iterations, "ftol": 1e-4}}
    found = minimize(cost_and_gradient, np.log(FIRST_WEIGHTS), jac=True, **options)
    weights = np.exp(found.x)
    print(f"In {len(costs)} runs, the cost falls from {costs[0]:.2f} to {found.fun:.2f}")
    print(f"The weights go from {FIRST_WEIGHTS} to {weights.round(3)}")

    Path(folder).mkdir(exist_ok=True)
    figure = draw(loop.run(FIRST_WEIGHTS)[2], loop.run(weights)[2], costs)
    figure.savefig(Path(folder, "tune_weights.png"), dpi=110)
    print(f"Wrote tune_weights.png to {Path(folder).resolve()}")
    return costs


if __name__ == "__main__":
    main()
