"""Judges derivatives by central differences of solutions, and by each other."""

import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import tvopt

PRECISE = tvopt.Exact(accuracy=1e-11)


def with_doubt(question, *arguments):
    """The answer, and whether it came with a `KinkWarning`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        answer = question(*arguments)
    return answer, any(each.category is tvopt.KinkWarning for each in caught)


class Comparison(NamedTuple):
    error: float  # of `derivative`, beside the slope
    mismatch: float  # of `backward` with that
    is_doubted: bool


def compare(tracker, solve, values, changes, variable, steps=(1e-4, 1e-5, 1e-6, 1e-7)):
    """The tracker's last sample has the `values`. `solve(values)` is the variable's value.

    A long step may cross a kink and a short one drowns in noise, so the best of them counts.
    """
    moved, is_doubted = with_doubt(tracker.derivative, changes)
    slope, errors = moved[variable], []
    size = max(np.abs(slope).max(), 1e-2 * (np.abs(tracker.value(variable)).max() or 1.0))
    for h in steps:
        ends = [solve({p: values[p] + s * changes.get(p, 0) for p in values}) for s in (h, -h)]
        errors.append(np.abs((ends[0] - ends[1]) / (2 * h) - slope).max() / size)
        if errors[-1] < 1e-6:
            break
    gradient = np.random.default_rng(0).standard_normal(variable.shape)
    pulled, _ = with_doubt(tracker.backward, {variable: gradient})
    total = sum(np.vdot(pulled[p], change).real for p, change in changes.items())
    return Comparison(min(errors), abs(total - np.vdot(gradient, slope).real) / size, is_doubted)


def solver_of(problem, variable):
    """A `solve` for `compare`, with a tracker of its own."""
    tracker = problem.tracker(PRECISE)

    def solve(values):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tvopt.TrackingWarning)
            tracker.step(0, values)
        return tracker.value(variable)

    return solve


def assert_right(comparison):
    assert not comparison.is_doubted
    assert comparison.error < 1e-5 and comparison.mismatch < 1e-9


def stepped(cost, constraints, values):
    """An exact tracker after one sample."""
    tracker = tvopt.Problem(cp.Minimize(cost), constraints).tracker("exact")
    tracker.step(0, values)
    return tracker


def relative_changes(values, rng):
    """They keep signs and zeros."""
    return {p: np.abs(value) * rng.standard_normal(p.shape) for p, value in values.items()}
