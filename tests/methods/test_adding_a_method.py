"""The heavy ball, added as docs/architecture.md says, with no other file touched."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import tvopt
from tvopt.engine.vector import concatenate
from tvopt.methods.base import Method, Recursion, Splitting
from tvopt.oracles.smooth import Smooth
from tvopt.oracles.solution import Solution


@dataclass(frozen=True, kw_only=True)
class HeavyBall(Method):
    momentum: float = 0.5

    def _split(self, model):
        return HeavyBallSplitting(self, model)


class HeavyBallSplitting(Splitting):
    def __init__(self, method, model):
        super().__init__(method, model)
        self.state_size = 2 * model.user_size  # x, and its velocity

    def recursion(self, values, steps):
        f = Smooth(self.terms, self.model.user_size, values)
        return HeavyBallRecursion(f, steps.step, self.method.momentum)


class HeavyBallRecursion(Recursion):
    def __init__(self, f, step, momentum):
        self.f, self.step, self.momentum = f, step, momentum

    def advance(self, state, shadow):
        x, v = state[: self.f.size], state[self.f.size :]
        v = self.momentum * v - self.step * self.f.gradient(x)
        return concatenate([x + v, v]), Solution(x + v)


def test_it_tracks_as_its_numpy_transcription_does():
    A, times = np.random.default_rng(0).standard_normal((9, 4)), np.arange(0, 3, 0.01)
    x, b = cp.Variable(4), tvopt.Parameter(9, signal=lambda t: A @ np.sin(t + np.arange(4)))
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(A @ x - b)))
    run = problem.track(times, HeavyBall(step=0.04), reference=50)

    expected, v = np.zeros(4), np.zeros(4)
    for t, found in zip(times, run.value(x), strict=True):
        v = 0.5 * v - 0.04 * 2 * A.T @ (A @ expected - b.signal(t))
        expected = expected + v
        np.testing.assert_allclose(found, expected, atol=1e-12)
    assert run.to_frame()["step_status"].iloc[-1] == "tracking"
    assert run.summary()["steady_error"] < 0.05 and run.certificate().kind is None
    assert "heavy_ball" in problem.explain(HeavyBall(step=0.04))
