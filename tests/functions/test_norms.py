"""Norms, balls and total variation, by their optimality conditions."""

import numpy as np
import pytest
from hypothesis import given

from tests.functions.calls import assert_within, generators, prox, value, wide
from tvopt.functions import BALL1, BALL2, MAX, NORM2, NORM_INF, TV


def draw(rng):
    """Groups of many scales, half of them with ties."""
    sizes = rng.integers(1, 70, 20)
    return [wide(rng, 1) * rng.standard_normal(n).round(rng.choice([1, 15])) for n in sizes]


@pytest.mark.parametrize(("norm", "dual_ball"), [(NORM2, BALL2), (NORM_INF, BALL1)])
@given(generators)
def test_moreau_decomposition(norm, dual_ball, rng):
    groups, radii = draw(rng), abs(wide(rng, 20))
    parts = prox(norm, groups, radii), prox(dual_ball, groups, data=radii)
    for v, u, w, radius in zip(groups, *parts, radii, strict=True):
        assert_within(u + w - v, 1e-15 * abs(v).max())
        assert value(dual_ball, [w], radius) <= 1e-14 * radius
        assert_within(u @ w - radius * value(norm, [u]), 1e-14 * radius * np.linalg.norm(v))


@given(generators)
def test_max_prox_cuts_the_step_off_the_top(rng):
    groups, steps = draw(rng), abs(wide(rng, 20))
    for v, u, step in zip(groups, prox(MAX, groups, steps), steps, strict=True):
        np.testing.assert_array_equal(u, np.minimum(v, u.max()))
        assert_within((v - u).sum() - step, 1e-15 * (len(v) * abs(v).max() + step))


@pytest.mark.parametrize(("ball", "norm"), [(BALL1, 7), (BALL2, 5)])
def test_extreme_radii(ball, norm):
    groups, radii = [[3, -4]] * 4 + [[0, 0]], [np.inf, 0, -1, np.nan, 0]
    expected = [[3, -4], [0, 0], [0, 0], [np.nan, np.nan], [0, 0]]
    np.testing.assert_array_equal(prox(ball, groups, data=radii), expected)
    np.testing.assert_array_equal(value(ball, groups, radii), [0, norm, norm + 1, np.nan, 0])


SIGNALS = {
    "noise": lambda rng, n: rng.standard_normal(n),
    "ties": lambda rng, n: rng.integers(-2, 3, n).astype(float),
    "plateaus": lambda rng, n: np.repeat(rng.standard_normal(n), 50)[:n] + 0.1 * rng.random(n),
    "walk": lambda rng, n: np.cumsum(rng.standard_normal(n)),
    # The direct scan gives up on these two.
    "ramp": lambda rng, n: np.linspace(0, 1, n),
    "wave": lambda rng, n: np.sin(np.linspace(0, 9, n)) + 1e-4 * rng.standard_normal(n),
}


@pytest.mark.parametrize("signal", SIGNALS)
@given(generators)
def test_tv_prox_has_a_dual_certificate(signal, rng):
    unit = abs(wide(rng, None))
    groups = [unit * SIGNALS[signal](rng, n) for n in (1, 2, 3, 10, 100, 100, 1500, 1500, 1500)]
    steps = unit * rng.choice([1e-17, 1e-8, 1e-3, 0.1, 0.5, 1, 10, 100, 1e8], len(groups))
    for v, u, step in zip(groups, prox(TV, groups, steps), steps, strict=True):
        rounding = 1e-14 * len(v) * abs(v).max()
        dual, jumps = np.cumsum(u - v), np.diff(u)
        assert_within(dual[-1], rounding)
        assert_within(dual, step + rounding)
        assert_within((dual[:-1] - step * np.sign(jumps))[abs(jumps) > rounding], rounding)


def test_tv_prox_with_an_infinite_step_is_the_mean():
    np.testing.assert_allclose(prox(TV, [[1, 5, 0]], np.inf), [[2, 2, 2]])
