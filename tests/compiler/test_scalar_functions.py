"""Powers, `exp`, relative entropies and `log_det` are taken as they are, with their domains."""

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from tests.compiler.agreement import assert_agrees, cases, moving, near, noise, positive
from tvopt import functions as fn
from tvopt.model.epigraphs import conic_form
from tvopt.model.values import Values
from tvopt.solver.solve import solve_exactly

A = noise(3, 4)
COUNTS = np.array([3.0, 0.0, 1.0, 0.5])


def has_no_cones(cost, constraints=()):
    model = tvopt.Problem(cp.Minimize(cost), constraints)._model
    return model.size == model.user_size


def minimizer(x, cost, method="exact"):
    run = tvopt.Problem(cp.Minimize(cost)).track(np.arange(1 if method == "exact" else 400), method)
    assert run.to_frame()["violation"].iloc[-1] < 1e-7
    return run.value(x)[-1]


@cases(
    trading_cost=lambda x: positive(4) @ cp.abs(x - moving(4)) ** 1.5 + 0.3 * cp.norm1(x),
    factor_inside=lambda x: cp.sum(cp.multiply(positive(4), cp.abs(x))[1:] ** 2.5),
    shortfall=lambda x: cp.sum(cp.neg(A @ x) ** 3) + cp.sum(cp.pos(x - 0.1) ** 1.2),
    even_power_of_concave=lambda x: cp.sum(cp.minimum(x, 0) ** 4) + cp.sum((A @ x) ** 4),
    power_of_its_norm=lambda x: cp.pnorm(A @ x, 3) ** 3,
    several_exponents=lambda x: x[0] ** 3 - cp.sqrt(x[1]) + cp.inv_pos(cp.sum(x)) + cp.exp(x[2]),
    poisson=lambda x: cp.sum(cp.kl_div(COUNTS, x)),
    prior=lambda x: cp.sum(cp.rel_entr(x, COUNTS + 0.1)),
)
def test_a_sum_of_scalar_functions_needs_no_cones(form):
    x = cp.Variable(4)
    cost, constraints = form(x) + near(x), [x <= 0.9]
    assert has_no_cones(cost, constraints)
    assert_agrees(cp.Minimize(cost), constraints)


@cases(
    shifted_kink=lambda x: cp.sum((cp.abs(x) + 1) ** 1.5),
    sum_of_kinks=lambda x: cp.norm1(x) ** 1.5,
    floor=lambda x: cp.sum(cp.maximum(x, 0.3) ** 3),
    of_a_norm=lambda x: cp.exp(cp.norm(x)),
)
def test_what_only_looks_like_one_is_still_right(form):
    x = cp.Variable(4)
    assert not has_no_cones(form(x))
    assert_agrees(cp.Minimize(form(x) + near(x)))


@pytest.mark.parametrize("method", ["forward_backward", "douglas_rachford"])
def test_a_power_with_a_kink_and_bounds_has_one_prox(method):
    x = cp.Variable(4)
    held = moving(4, size=0.3)
    cost = cp.sum(cp.abs(x - held) ** 1.1) + 0.2 * cp.norm1(x - held) + 0.4 * near(x)
    assert_agrees(cp.Minimize(cost), [x <= 0.5, x >= -0.5], method=method)


@pytest.mark.parametrize("method", ["exact", "auto"])
@pytest.mark.parametrize("weight", [0.0, cp.Parameter(nonneg=True, value=0.0)], ids=["0", "theta"])
def test_an_entry_with_no_weight_keeps_its_domain(weight, method):
    x = cp.Variable(6)
    free = x[0] ** 4 + cp.abs(x[1]) ** 3 + cp.exp(x[2])
    bounded = x[3] ** 3 - cp.sqrt(x[4]) - cp.log_det(cp.diag(x[5:]))
    found = minimizer(x, weight * (free + bounded) + cp.sum_squares(x + 1), method)
    np.testing.assert_allclose(found, [-1, -1, -1, 0, 0, 0], atol=1e-6)


@pytest.mark.parametrize(
    "p, approx, takes_any_sign",
    [
        (4.0, True, True),
        (4.00001, True, True),
        (6, True, False),
        (6, False, True),
        (3, False, False),
    ],
)
def test_the_domain_is_that_of_the_rounded_exponent(p, approx, takes_any_sign):
    x = cp.Variable()
    found = minimizer(x, cp.power(x, p, approx=approx) + round(p) * x)
    assert found == pytest.approx(-1.0 * takes_any_sign, abs=1e-6)


@pytest.mark.parametrize("approx, used", [(True, 1.5), (False, 1.52)])
def test_the_exponent_is_rounded_as_cvxpy_rounds_it(approx, used):
    x = cp.Variable()
    found = minimizer(x, cp.power(x, 1.52, max_denom=4, approx=approx) - 3 * x)
    assert found == pytest.approx((3 / used) ** (1 / (used - 1)), rel=1e-6)


def test_the_objective_has_the_exponent_as_written():
    x = cp.Variable()
    model = cp.Problem(cp.Minimize(cp.power(x, 1.52, max_denom=4) - 3 * x))
    model.solve(method="tvopt")
    assert model.value == pytest.approx(4**1.52 - 12, rel=1e-6)


@cases(
    power=lambda x: cp.sum(cp.abs(x) ** 1.852),
    concave_power=lambda x: -cp.sum(x**0.3) + 4,
    norm=lambda x: cp.pnorm(A @ x, 1.7),
)
def test_a_power_cone_replaces_a_tall_tower(form):
    x = cp.Variable(4)
    tracker = assert_agrees(cp.Minimize(near(x)), [form(x) <= 0.6])
    found = {term.function for term in tracker._driver.model.terms}
    assert fn.POWER_CONE in found and fn.SOC not in found


@pytest.mark.parametrize("p, least", [(4 / 3, 0), (1.6, 0), (6, 0), (8, -1)])
def test_a_power_in_a_constraint_has_the_same_domain(p, least):
    x = cp.Variable()
    cp.Problem(cp.Minimize(x), [x**p <= 1]).solve(method="tvopt")
    assert x.value == pytest.approx(least, abs=1e-6)


def test_log_det_takes_the_symmetric_part_of_any_matrix():
    X, Y = cp.Variable((3, 3)), cp.Variable((2, 2), symmetric=True)
    cost = near(X) + near(Y) - cp.log_det(X) - positive() * cp.log_det(Y + np.eye(2))
    assert has_no_cones(cost)
    assert_agrees(cp.Minimize(cost + 0.1 * cp.sum(cp.abs(Y))))


def test_a_log_det_too_large_for_newtons_method_is_solved():
    X, levels = cp.Variable((40, 40), symmetric=True), np.linspace(1, 2, 40)
    found = minimizer(X, levels @ cp.diag(X) - cp.log_det(X))
    np.testing.assert_allclose(found, np.diag(1 / levels), atol=1e-6)


def test_the_cones_that_libraries_get_have_the_same_minimizer():
    x, X = cp.Variable(7), cp.Variable((3, 3), symmetric=True)
    cost = x[0] ** 3 + x[1] ** 1.5 - 2 * x[2] ** 0.3 + x[3] ** -2 + cp.abs(x[4]) ** 1.5
    cost += cp.pos(x[5]) ** 3 + cp.exp(x[6]) + cp.sum_squares(x - [-1, 1, 1, -1, -1, -1, 1])
    cost += cp.sum_squares(X - noise(3, 3)) - 2 * cp.log_det(X)
    model = tvopt.Problem(cp.Minimize(cost))._model
    cones, size = conic_form(model.terms, model.size)
    assert all(t.function.is_set or t.function in (fn.LINEAR, fn.SQUARE) for t in cones)
    values = Values(model, model.generic)
    native = solve_exactly(model.terms, model.size, values).x.array
    np.testing.assert_allclose(solve_exactly(cones, size, values).x.array[:13], native, atol=1e-5)
