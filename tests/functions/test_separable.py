"""Sums of kinks, and the knapsack, by their optimality conditions."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given

from tests.functions.calls import assert_within, fenced, generators, solve, starts_of, wide
from tvopt.functions.separable import knapsack, nearest_slope, prox_kink, prox_kinks


def draw_kinks(rng, counts):
    """Kinks on a coarse grid, so that some coincide."""
    left = rng.standard_normal(counts.sum())
    right = left + rng.choice([0, 0.5, 3], len(left))
    starts = np.cumsum([0, *counts]).astype(np.uint32)
    return starts, 0.3 * rng.integers(-3, 4, len(left)), left, right


def subdifferentials(u, starts, kink, left, right):
    owner = np.repeat(np.arange(len(u)), np.diff(starts))
    return (
        np.bincount(owner, np.where(passed, right, left), len(u))
        for passed in (u[owner] > kink, u[owner] >= kink)
    )


@given(generators)
def test_prox_kinks_is_optimal_and_lands_exactly_on_kinks(rng):
    kinks = draw_kinks(rng, rng.integers(0, 6, 200))
    u, v, step = np.empty(200), 2 * rng.standard_normal(200), rng.choice([0, 0.1, 1.3], 200)
    prox_kinks(u, v, step, *kinks)
    below, above = subdifferentials(u, *kinks)
    assert_within(v - u - np.clip(v - u, step * below, step * above), 1e-14)


@given(generators)
def test_prox_kink_is_the_case_of_one_kink(rng):
    starts, *kinks = draw_kinks(rng, np.ones(99, dtype=int))
    one, many, v, step = np.empty(99), np.empty(99), rng.standard_normal(99), rng.random(99)
    prox_kink(one, v, step, *kinks)
    prox_kinks(many, v, step, starts, *kinks)
    np.testing.assert_allclose(one, many, rtol=0, atol=1e-15)


@given(generators)
def test_nearest_slope(rng):
    kinks = draw_kinks(rng, rng.integers(0, 4, 200))
    out, u, target = np.empty(200), 0.3 * rng.integers(-4, 5, 200), 3 * rng.standard_normal(200)
    nearest_slope(out, u, target, *kinks)
    assert_within(out - np.clip(target, *subdifferentials(u, *kinks)), 1e-14)


@pytest.mark.parametrize("step", [0.0, 1.0])
def test_infinite_slopes_are_bounds(step):
    v, out = np.array([-5, 0.5, 5, np.nan]), np.empty(4)
    kinks = [np.tile(pair, 4) for pair in ([1.0, -1.0], [0, -np.inf], [np.inf, 0])]
    prox_kinks(out, v, np.full(4, step), np.arange(0, 9, 2, dtype=np.uint32), *kinks)
    np.testing.assert_array_equal(out, [-1, 0.5, 1, np.nan])
    prox_kink(out, v, np.full(4, step), *(part[::2].copy() for part in kinks))
    np.testing.assert_array_equal(out, [-5, 0.5, 1, np.nan])


def run_knapsack(problems, guess):
    """Each problem is v, step, lower, upper, a, low and high."""
    columns = list(zip(*problems, strict=True))
    starts = starts_of(columns[0])
    out, out_fence = fenced(starts[-1])
    work, work_fence = fenced(2 * len(out) + 64)
    multiplier = np.full(len(problems), guess, dtype=float)
    knapsack(out, multiplier, *(np.hstack(each).astype(float) for each in columns), starts, work)
    assert out_fence() and work_fence()
    return np.split(out, starts[1:-1]), multiplier


def draw_knapsack(rng, spread=1.0):
    """Often degenerate, since the data are whole numbers, and sometimes empty."""
    n = rng.choice([1, 2, 3, 8, 50])
    v = spread * (3 * rng.standard_normal(n)).round(rng.choice([0, 15]))
    lower = rng.integers(-2, 2, n).astype(float)
    upper = lower + rng.integers(0, 3, n)
    unbounded = rng.choice([0, 0.3])
    lower[rng.random(n) < unbounded], upper[rng.random(n) < unbounded] = -np.inf, np.inf
    a = rng.choice([-2, -1, 0, 0.3, 1], n)
    level = a @ np.clip(rng.integers(-2, 3, n), lower, upper) + rng.choice([0, 0, 0.4, -3])
    low, high = level + np.array([[0, 0], [0, 1], [-np.inf, 0], [0, np.inf]])[rng.integers(4)]
    return v, rng.choice([0.1, 1, 7], n), lower, upper, a, low, high


@pytest.mark.parametrize("guess", [np.nan, 0.0, 1.0, -1e3, 1e300])
@given(generators)
def test_knapsack_is_optimal_from_any_guess(guess, rng):
    problems = [draw_knapsack(rng, rng.choice([1, abs(wide(rng, None))])) for _ in range(40)]
    for problem, u, multiplier in zip(problems, *run_knapsack(problems, guess), strict=True):
        v, step, lower, upper, a, low, high = problem
        rounding = 1e-14 * len(v) * (1 + abs(v).max() + abs(u).max())
        assert np.isfinite(multiplier) and (lower <= u).all() and (u <= upper).all()
        assert_within(u - np.clip(v - step * a * multiplier, lower, upper), rounding)
        ends = a[a != 0] * np.array([lower, upper])[:, a != 0]
        low, high = np.clip([low, high], ends.min(axis=0).sum(), ends.max(axis=0).sum())
        target = np.clip(a @ u, low, high) if multiplier == 0 else high if multiplier > 0 else low
        assert_within(a @ u - target, rounding)


def test_knapsack_agrees_with_cvxpy():
    rng = np.random.default_rng(0)
    v, step, a = rng.standard_normal(30), rng.uniform(0.1, 2, 30), rng.standard_normal(30)
    u = cp.Variable(30)
    row = a @ u == 2
    solve(cp.sum_squares((u - v) / np.sqrt(2 * step)), [u >= 0, u <= 1, row])
    (found,), multiplier = run_knapsack([(v, step, np.zeros(30), np.ones(30), a, 2, 2)], np.nan)
    np.testing.assert_allclose(found, u.value, atol=1e-7)
    np.testing.assert_allclose(multiplier, row.dual_value, atol=1e-7)


@pytest.mark.parametrize("operand", range(7))
def test_knapsack_passes_nan_on(operand):
    problem = [
        np.array(part, dtype=float) for part in ([1, 2], [1, 1], [0, 0], [1, 1], [1, 1], 1, 1)
    ]
    problem[operand].flat[0] = np.nan
    (u,), multiplier = run_knapsack([problem], 0.5)
    assert np.isnan(u).all() and np.isnan(multiplier).all()


@given(generators)
def test_knapsack_returns_from_infinite_input(rng):
    problems = [draw_knapsack(rng) for _ in range(40)]
    for v, *_ in problems:
        v[0] = rng.choice([np.inf, -np.inf, 1e308, -1e308])
    for (_, _, lower, upper, *_), u in zip(problems, run_knapsack(problems, 0.0)[0], strict=True):
        assert not ((u < lower) | (u > upper)).any()
