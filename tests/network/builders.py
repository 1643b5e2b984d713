"""Small networks, with the numbers that plain NumPy needs to run the same recursions."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

import tvopt
from tests.support import wave


class Fit(NamedTuple):
    """Agent i minimizes ‖A[i] x − b[i](t)‖²."""

    network: tvopt.Network
    x: Any
    A: np.ndarray
    signals: list
    parameters: list

    def solution(self, t):
        readings = np.concatenate([signal(t) for signal in self.signals])
        return np.linalg.lstsq(np.vstack(self.A), readings)[0]


def ring(count):
    return [(i, (i + 1) % count) for i in range(count)]


def path(count):
    return ring(count)[:-1]


def fit(count=5, graph=ring, rows=6, signals=None, scale=1.0, lasso=0.0):
    A = scale * np.random.default_rng(0).standard_normal((count, rows, 3))
    signals = [(signals or {}).get(i, wave(rows, seed=i, size=scale)) for i in range(count)]
    x = cp.Variable(3, name="x")
    b = [tvopt.Parameter(rows, signal=signal, name=f"b{i}") for i, signal in enumerate(signals)]
    costs = [cp.sum_squares(A[i] @ x - b[i]) for i in range(count)]
    costs = [cost + lasso * cp.norm1(x) for cost in costs] if lasso else costs
    agents = {i: tvopt.Problem(cp.Minimize(cost)) for i, cost in enumerate(costs)}
    return Fit(tvopt.Network(agents, graph=graph and graph(count)), x, A, signals, b)


def copies(run, x, count):
    """By sample, agent and entry."""
    return np.stack([run.value(x, agent=i) for i in range(count)], axis=1)
