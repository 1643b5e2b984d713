"""The proxes of one number in any units, against decimal arithmetic of many digits."""

from decimal import Decimal, localcontext
from itertools import product

import numpy as np
import pytest

from tests.functions.calls import prox
from tvopt import functions as fn

ROUNDING = Decimal("2e-15")
UNDERFLOW = Decimal("1e-305")
EXPONENTS = (1.001, 1.25, 1.5, 3.0, 9.0, 0.999, 0.5, 0.125, -0.001, -1.0, -6.5)


def power_slope(u, p):
    return (p if p > 1 else -abs(p)) * (Decimal(float(p) - 1) * u.ln()).exp()


SLOPES = {
    fn.HUBER: lambda u, threshold: 2 * max(-threshold, min(u, threshold)),
    fn.LOGISTIC: lambda u, _: 1 / (1 + min(-u, Decimal(9999)).exp()),
    fn.NEG_LOG: lambda u, _: -1 / u,
    fn.NEG_ENTR: lambda u, _: 1 + u.ln(),
    fn.EXP: lambda u, _: u.exp(),
    fn.POWER: power_slope,
    fn.ABS_POWER: lambda u, p: power_slope(abs(u), p).copy_sign(u),
    fn.POS_POWER: lambda u, p: power_slope(u, p) if u > 0 else 0,
}
CASES = [
    *((function, 0.0) for function in (fn.LOGISTIC, fn.NEG_LOG, fn.NEG_ENTR, fn.EXP)),
    *((fn.HUBER, threshold) for threshold in (1e-60, 1.5, 1e60)),
    *((fn.POWER, p) for p in EXPONENTS),
    *product((fn.ABS_POWER, fn.POS_POWER), (1.5, 4.0)),
]
each_case = pytest.mark.parametrize("function, datum", CASES, ids=lambda x: getattr(x, "name", x))


def assert_brackets_the_root(function, datum, v, step, doubt, digits):
    """The true prox is within a few roundings, of some v within that relative `doubt`."""
    found = prox(function, v, step, datum)
    with localcontext(prec=digits):
        for numbers, side in product(zip(found, v, step, strict=True), (-1, 1)):
            u, target, factor = map(Decimal, numbers)
            near = u + side * (ROUNDING * abs(u) + UNDERFLOW)
            if function.on_half_line and near <= 0 <= u:
                continue
            excess = near - target + factor * SLOPES[function](near, Decimal(datum))
            assert side * excess >= -doubt * abs(target), numbers


@each_case
def test_a_prox_is_accurate_relative_to_its_answer(function, datum):
    rng = np.random.default_rng(0)
    corners = np.array(list(product((-100.0, 0.0, 100.0), repeat=2)))
    spread = rng.uniform(-100, 100, (120, 2))
    alike = rng.uniform(-100, 100, (120, 1)) + rng.uniform(-2, 2, (120, 2))
    v, step = 10.0 ** np.r_[corners, spread, alike, rng.uniform(-3, 3, (60, 2))].T
    v, step = np.r_[v, -v, 0 * v[:9], -700e100], np.r_[step, step, step[:9], 1e100]
    assert_brackets_the_root(function, datum, v, step, ROUNDING, 40)


@pytest.mark.parametrize("function, slope", [(fn.LOGISTIC, 0.5), (fn.EXP, 1.0)])
def test_a_prox_near_zero_keeps_its_digits(function, slope):
    rng = np.random.default_rng(1)
    step = 10.0 ** rng.uniform(-100, 100, 60)
    v = slope * step * (1 + rng.choice([-1, 1], 60) * 10.0 ** rng.uniform(-15, -1, 60))
    assert_brackets_the_root(function, 0.0, v, step, 0, 150)


@each_case
def test_finite_input_has_a_prox(function, datum):
    sizes = np.r_[0, 5e-324, 10.0 ** np.arange(-300, 301, 25), 1e308]
    v, step = np.array(list(product(np.r_[sizes, -sizes], sizes))).T
    assert not np.isnan(prox(function, v, step, datum)).any()


@pytest.mark.parametrize("unit", [1e-100, 1e-8, 1e8, 1e100])
def test_the_prox_of_log_det_has_no_unit(unit):
    groups = [np.random.default_rng(size).standard_normal(size) for size in (1, 3, 15, 465)]
    scaled = prox(fn.NEG_LOG_DET, [unit * v for v in groups], 0.3 * unit**2)
    plain = prox(fn.NEG_LOG_DET, groups, 0.3)
    np.testing.assert_allclose(np.hstack(scaled) / unit, np.hstack(plain), atol=1e-13)
