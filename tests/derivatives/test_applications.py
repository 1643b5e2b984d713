"""Derivatives along the closed loops of the benchmarks' models."""

import numpy as np
import pytest

import tvopt
from benchmarks import applications
from benchmarks.large.models import ORACLES
from benchmarks.replay import closed_loop
from tests.derivatives.differences import compare, relative_changes, solver_of


@pytest.mark.parametrize("build", [*applications.ALL, *ORACLES])
def test_derivatives_agree_with_differences_and_with_each_other(build):
    application = build()._replace(samples=2 if build in ORACLES else 12)
    problem, rng = tvopt.Problem.from_cvxpy(application.problem), np.random.default_rng(0)
    tracker, solve = problem.tracker("exact"), solver_of(problem, application.x)

    def decide(values):
        tracker.step(0, values)
        return tracker.value(application.x)

    found = [
        compare(tracker, solve, values, relative_changes(values, rng), application.x)
        for values, _ in closed_loop(application, decide)
    ]
    for each in found:
        assert each.is_doubted or (each.error < 1e-5 and each.mismatch < 1e-9)
    assert any(each.error < 1e-5 for each in found)
