"""A controller as tutorials write it, and a route by dccp's convex-concave procedure."""

from typing import Any

import cvxpy as cp
import dccp
import numpy as np

from benchmarks.applications import discretize


def cart_and_pole(options: dict[str, Any], horizon: int = 20) -> np.ndarray:
    """Each step builds its model anew, stage by stage, from the state and the coming set points."""
    flow = np.array([[0, 1, 0, 0], [0, -0.1, -2.9, 0], [0, 0, 0, 1], [0, 0.1, 12.7, 0]])
    A, B = discretize(flow, np.array([[0], [1.0], [0], [-1.0]]), 0.1)
    weights, goals = np.diag([10, 1, 10, 1]), np.repeat([[1.0, 0, 0, 0], [-1, 0, 0, 0]], 30, axis=0)
    states = [np.array([0.2, 0, 0.05, 0])]
    for step in range(len(goals) - horizon):
        x, force = cp.Variable((horizon + 1, 4)), cp.Variable((horizon, 1))
        cost, rules = 0, [x[0] == states[-1]]
        for k in range(horizon):
            cost += cp.quad_form(x[k + 1] - goals[step + k], weights) + cp.sum_squares(force[k])
            rules += [x[k + 1] == A @ x[k] + B @ force[k], cp.abs(force[k]) <= 2]
        cp.Problem(cp.Minimize(cost), rules).solve(**options)
        states.append(A @ states[-1] + B @ force.value[0])
    return np.array(states)


def route(options: dict[str, Any], stops: int = 16) -> np.ndarray:
    """The smoothest way between three rocks. dccp keeps one model, with sparse parameters."""
    rocks = np.array([[2.0, 0.4], [5.0, -0.5], [8.0, 0.3]])
    way = cp.Variable((stops, 2), value=np.linspace([0, 0], [10, 0], stops))
    rules = [way[0] == 0, way[-1] == np.array([10, 0])]
    rules += [cp.norm(way[k] - rock) >= 1 for rock in rocks for k in range(1, stops - 1)]
    effort = cp.sum_squares(cp.diff(way)) + cp.sum_squares(cp.diff(way, 2))
    dccp.dccp(cp.Problem(cp.Minimize(effort), rules), seed=1, max_iter=30, **options)
    return way.value


PROGRAMS = {"MPC, stage by stage": cart_and_pole, "dccp, a route": route}
