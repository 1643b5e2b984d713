"""Every entry of the catalogue against CVXPY, and on input that is not finite."""

import cvxpy as cp
import numpy as np
import pytest

import tvopt.functions as catalogue
from tests.functions.calls import gradient, prox, solve, value


def unpacked(u):
    n = int(np.sqrt(2 * u.size))
    position = np.zeros((n, n), dtype=int)
    position[np.triu_indices(n)] = np.arange(u.size)
    weights = np.where(np.eye(n), 1, np.sqrt(0.5))
    return cp.multiply(weights, u[np.maximum(position, position.T)])


def convex_power(u, p):
    return cp.power(u, p, approx=False) * (-1 if 0 < p < 1 else 1)


ANY = (1, 2, 3, 9, 40)
ABOVE_ONE = (1.5, 1.5, 1.2, 2.0, 3.0, 4.5)
# The name, CVXPY's form, the sizes of the groups and their data.
MODELS = {
    "SQUARE": (lambda u, _: cp.square(u), None, None),
    "HUBER": (cp.huber, None, (0.0, 0.1, 0.5, 1.0, 2.0, 9.0)),
    "LOGISTIC": (lambda u, _: cp.logistic(u), None, None),
    "NEG_LOG": (lambda u, _: -cp.log(u), None, None),
    "NEG_ENTR": (lambda u, _: -cp.entr(u), None, None),
    "EXP": (lambda u, _: cp.exp(u), None, None),
    "POWER": (convex_power, None, (1.5, 3.0, 0.5, 0.2, -1.0, -2.5)),
    "ABS_POWER": (lambda u, p: convex_power(cp.abs(u), p), None, ABOVE_ONE),
    "POS_POWER": (lambda u, p: convex_power(cp.pos(u), p), None, ABOVE_ONE),
    "HINGE": (lambda u, _: cp.pos(u), None, None),
    "NONPOS": (lambda u, _: u <= 0, None, None),
    "ZERO": (lambda u, _: u == 0, None, None),
    "LOG_SUM_EXP": (lambda u, _: cp.log_sum_exp(u), ANY, None),
    "NORM2": (lambda u, _: cp.norm2(u), ANY, None),
    "NORM_INF": (lambda u, _: cp.norm_inf(u), ANY, None),
    "MAX": (lambda u, _: cp.max(u), ANY, None),
    "TV": (lambda u, _: cp.tv(u) if u.size > 1 else 0 * u[0], ANY, None),
    "NUCLEAR": (
        lambda u, rows: cp.normNuc(cp.reshape(u, (rows, -1), order="C")),
        (1, 4, 4, 6, 12, 16),
        (1, 1, 4, 2, 4, 4),
    ),
    "NEG_LOG_DET": (lambda u, _: -cp.log_det(unpacked(u)), (1, 3, 3, 6, 15), None),
    "BALL1": (lambda u, radius: cp.norm1(u) <= radius, ANY, (0.1, 30.0, 1.0, 2.0, 5.0)),
    "BALL2": (lambda u, radius: cp.norm2(u) <= radius, ANY, (0.1, 30.0, 1.0, 2.0, 5.0)),
    "SOC": (lambda u, _: cp.SOC(u[0], u[1:]), (2, 2, 2, 2, 2, 3, 3, 9), None),
    "PSD": (lambda u, _: unpacked(u) >> 0, (1, 3, 3, 6, 15, 28), None),
    "EXP_CONE": (lambda u, _: cp.ExpCone(u[0], u[1], u[2]), (3,) * 12, None),
    "POWER_CONE": (
        lambda u, alpha: cp.PowCone3D(u[0], u[1], u[2], alpha),
        (3,) * 12,
        np.linspace(0.05, 0.95, 12),
    ),
}
# These have no prox of their own, or share one. The methods' tests compare those with CVXPY.
WRITTEN = {
    "ABS": abs,
    "LINEAR": lambda u: u,
    "PRODUCT": np.prod,
    "NORM_CONE": lambda u: max(abs(u[1]) - u[0], 0),
    "SQUARED_BALL": lambda u: max(u @ u - 1, 0),
}
SMOOTH = [name for name in MODELS if getattr(catalogue, name).gradient]
PENALTIES = [name for name in MODELS if not getattr(catalogue, name).is_set]


def draw(name):
    _, sizes, data = MODELS[name]
    rng = np.random.default_rng(list(name.encode()))
    groups = [2 * rng.standard_normal(size) for size in sizes or [None] * 6]
    return getattr(catalogue, name), groups, rng.uniform(0.2, 3, len(groups)), data


def forms(name, points):
    form, _, data = MODELS[name]
    return [form(u, None if data is None else data[g]) for g, u in enumerate(points)]


def test_every_entry_is_modelled():
    assert {*MODELS, *WRITTEN} == set(catalogue.__all__) - {"Function"}


@pytest.mark.parametrize("name", WRITTEN)
def test_value_is_as_the_user_wrote_it(name):
    groups = list(2 * np.random.default_rng(0).standard_normal((8, 2)))
    function, radii = getattr(catalogue, name), np.ones(8) if name == "SQUARED_BALL" else None
    found = value(function, np.ravel(groups) if function.elementwise else groups, radii)
    np.testing.assert_allclose(found, np.ravel([WRITTEN[name](u) for u in groups]), atol=1e-14)


@pytest.mark.parametrize("name", MODELS)
def test_prox_agrees_with_cvxpy(name):
    function, groups, steps, data = draw(name)
    points = [cp.Variable(np.shape(v)) for v in groups]
    cost = cp.sum_squares(cp.hstack(points) - np.hstack(groups)) / 2
    if function.is_set:
        best = solve(cost, forms(name, points))
    else:
        cost += steps @ cp.hstack(forms(name, points))
        best = solve(cost)
    expected = np.hstack([u.value for u in points])

    result = prox(function, groups, steps, data)
    # A solver's point is only as good as the root of its gap; its cost is the sharper test.
    np.testing.assert_allclose(np.hstack(result), expected, atol=1e-4)
    for u, found in zip(points, result, strict=True):
        u.value = found
    assert cost.value == pytest.approx(best, rel=1e-8)
    if function.is_set:
        assert value(function, result, data).max() < 1e-13


@pytest.mark.parametrize("name", PENALTIES)
def test_value_agrees_with_cvxpy(name):
    function, groups, steps, data = draw(name)
    points = prox(function, groups, steps / 10, data)  # in the domain
    expected = [form.value for form in forms(name, map(cp.Constant, points))]
    np.testing.assert_allclose(value(function, points, data), np.hstack(expected), rtol=1e-13)


@pytest.mark.parametrize("name", ["NONPOS", "ZERO", "BALL2", "SOC", "EXP_CONE", "POWER_CONE"])
def test_violation_is_the_distance(name):
    function, groups, _, data = draw(name)
    nearest = prox(function, groups, data=data)
    distances = [np.linalg.norm(v - u) for v, u in zip(groups, nearest, strict=True)]
    np.testing.assert_allclose(value(function, groups, data), distances, atol=1e-14)


@pytest.mark.parametrize("name", SMOOTH)
def test_gradient_is_the_slope_of_the_value(name):
    function, groups, steps, data = draw(name)
    points = prox(function, groups, steps, data)
    slopes = gradient(function, points, data)
    above, below = (
        value(function, [u + h * v for u, v in zip(points, groups, strict=True)], data)
        for h in (1e-7, -1e-7)
    )
    expected = [np.dot(slope, v) for slope, v in zip(slopes, groups, strict=True)]
    np.testing.assert_allclose((above - below) / 2e-7, expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("name", ["SQUARE", "HUBER", "LOGISTIC", "LOG_SUM_EXP"])
def test_smoothness_is_the_largest_curvature(name):
    function = getattr(catalogue, name)
    line = np.linspace(-5, 5, 2001)
    points = line if function.elementwise else np.outer(line, [1, -1])
    slopes = np.array(gradient(function, points, 1.0))
    curvature = np.diff(slopes, axis=0) / np.diff(points, axis=0)
    assert curvature.max() == pytest.approx(function.smoothness, rel=1e-4)


@pytest.mark.parametrize("name", PENALTIES)
def test_the_degree_says_how_the_value_scales(name):
    function, groups, steps, data = draw(name)
    scaled = 3 * np.array(data) if function.data == ("threshold",) else data
    is_power = function.data == ("exponent",)
    degrees = np.array(data) if is_power else function.degree
    if degrees is None:
        assert name in ("LOGISTIC", "LOG_SUM_EXP", "EXP", "NEG_ENTR")
        return
    constants = []
    for points in (prox(function, groups, each, data) for each in (steps, steps / 2)):
        larger = value(function, [3 * u for u in points], scaled)
        constants.append(larger - 3.0**degrees * value(function, points, data))
    np.testing.assert_allclose(*constants, atol=1e-11)


@pytest.mark.parametrize("name", PENALTIES)
def test_a_step_of_zero_only_projects_on_the_domain(name):
    function, groups, _, data = draw(name)
    groups[0] = 0 * groups[0]
    if name == "NEG_LOG_DET":
        nearest = np.hstack(prox(catalogue.PSD, groups))
    else:
        nearest = np.maximum(np.hstack(groups), 0 if function.on_half_line else -np.inf)
    result = np.hstack(prox(function, groups, 0.0, data))
    np.testing.assert_allclose(result, nearest, atol=1e-14)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("position", [0, -1])
def test_nan_spoils_its_own_group_only(name, position):
    function, groups, steps, data = draw(name)
    groups = prox(function, groups, steps, data) if function.gradient else groups  # in the domain
    for g in range(len(groups)):
        spoiled = [np.array(v, ndmin=1) for v in groups]
        spoiled[g][position] = np.nan
        results = [prox(function, spoiled, steps, data), value(function, spoiled, data)]
        if function.gradient:
            results.append(gradient(function, spoiled, data))
        for result in results:
            assert [i for i, u in enumerate(result) if np.isnan(u).any()] == [g]


@pytest.mark.parametrize("name", PENALTIES)
def test_a_nan_step_gives_nan(name):
    function, groups, _, data = draw(name)
    assert np.isnan(np.hstack(prox(function, groups, np.nan, data))).all()


@pytest.mark.parametrize("name", [n for n in PENALTIES if not getattr(catalogue, n).on_half_line])
@pytest.mark.parametrize("infinity", [np.inf, -np.inf])
def test_an_infinite_point_has_no_finite_prox(name, infinity):
    function, groups, steps, data = draw(name)
    groups = [np.append(np.ravel(v)[1:], infinity) for v in groups]
    assert not any(np.isfinite(u).all() for u in prox(function, groups, steps, data))


@pytest.mark.parametrize("name", sorted(set(MODELS) - set(PENALTIES) - {"NONPOS"}))
def test_minus_infinity_is_in_no_set(name):
    function, groups, _, data = draw(name)
    groups = [np.append(-np.inf, np.ravel(v)[1:]) for v in groups]
    prox(function, groups, data=data)  # must return
    assert not np.isfinite(value(function, groups, data)).any()
