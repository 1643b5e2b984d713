"""A model that cannot be tracked, or a value that breaks a declaration, is refused by name."""

import re

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from tests.compiler.agreement import near, noise, signalled

x, y = cp.Variable(3, name="x"), cp.Variable(3, name="y")
p, S = cp.Parameter(name="p"), cp.Parameter((3, 3), symmetric=True, name="S")
HARMLESS = cp.sum_squares(noise(300, 3) @ x) + cp.norm1(x)


@pytest.mark.parametrize(
    ("cost", "constraints", "message"),
    [
        (cp.exp(cp.sqrt(cp.norm(x))), [], "not DCP: `power(pnorm(x, 2), 0.5)` has no curvature"),
        (cp.log(x[0]), [], "`log(x[0])` is concave, and must be convex"),
        (cp.abs(x @ y), [], "not DCP: `x @ y`"),
        (p * cp.norm1(y), [], "the sign or definiteness of p, declare that"),
        (cp.quad_form(y, S), [], "the sign or definiteness of S, declare that"),
        (cp.quad_form(y, np.diag([1.0, -1, 1])), [], "not DCP: `QuadForm(y, […])`"),
        (cp.ceil(x[0]), [], "not DCP: `ceil(x[0])`"),
        (cp.sum(cp.power(x, p)), [], "power of `x` has the parameter p as its exponent"),
        (0, [x >= 0, cp.norm(x) == 1], "`pnorm(x, 2) == 1.0` has convex and constant sides"),
        (0, [cp.norm1(x) >= 1], "`1.0 <= norm1(x)` has constant and convex sides"),
        (0, [cp.SOC(x[0], cp.abs(y))], "affine and convex sides, and needs affine ones"),
        (0, [cp.max(cp.log(y)) <= 1], "constraint is not DCP: `max(log(y))`"),
        (cp.Variable(integer=True, name="count"), [], "variable count is integer"),
        (0, [x <= cp.Variable(3, boolean=True, name="on")], "variable on is integer or boolean"),
        (0, [cp.FiniteSet(x, [1, 2])], "is discrete"),
        (cp.norm1(y - np.array([1, np.nan, 2])), [], "`norm1(y + -[…])` holds NaN"),
        (
            cp.norm1(y - np.array([1, np.inf, 2])),
            [],
            "`norm1(y + -[…])` has a constant that is not",
        ),
        (0, [x >= np.inf], "`inf <= x` has a constant that is not finite"),
        (0, [x >= p], "parameter p has no value"),
        (0, [x >= 0, [x <= 1]], "Constraint 1 is a list"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_part_at_fault_is_named(cost, constraints, message):
    with pytest.raises(tvopt.ModelError, match=re.escape(message)) as refusal:
        tvopt.Problem(cp.Minimize(HARMLESS + cost), constraints).track([0.0])
    assert "sum_squares" not in str(refusal.value)


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (HARMLESS, "must be cp.Minimize"),
        (cp.Problem(cp.Minimize(HARMLESS)), "use Problem.from_cvxpy"),
        (cp.Minimize(p), "no variables"),
        (cp.Maximize(HARMLESS), r"`sum_squares\(\[…\] @ x\)` is convex, and must be concave"),
    ],
)
def test_a_wrong_objective(objective, message):
    with pytest.raises(tvopt.ModelError, match=message):
        tvopt.Problem(objective)


def falling(**attributes):
    return signalled((), lambda t: 1.0 - t, name="p", **attributes)


def losing_definiteness():
    return signalled((3, 3), lambda t: np.diag([1.0, 1, 1 - t]), PSD=True, name="p")


@pytest.mark.parametrize("action", ["track", "reference"])
@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (falling(nonneg=True) * cp.norm1(x), r"'p' at t = 2\.0.*nonneg=True.*got -1"),
        (cp.quad_form(x, losing_definiteness()), r"'p' at t = 2\.0.*PSD=True.*eigenvalue -1"),
        (cp.norm1(x / (falling() + 1) - 1), r"t = 2\.0.*parameters p .*denominators"),
        (cp.norm1(x - cp.sqrt(falling())), r"t = 2\.0.*parameters p .*domain"),
        (cp.quad_over_lin(x, falling()), r"t = 2\.0.*parameters p .*domain"),
        (falling() ** 3 * cp.norm1(x), r"t = 2\.0.*parameters p .*domain"),
    ],
    ids=["sign", "definiteness", "denominator", "root", "divisor of squares", "odd power"],
)
def test_a_value_that_breaks_the_model_ends_the_run_there(cost, message, action):
    problem = tvopt.Problem(cp.Minimize(cost + near(x)))
    with pytest.raises(tvopt.SignalError, match=message) as refusal:
        getattr(problem, action)([0.0, 0.5, 2.0, 0.0])
    assert list(refusal.value.partial.times) == [0.0, 0.5]


@pytest.mark.parametrize("size", [cp.norm1, cp.norm, cp.norm_inf, cp.sum_squares])
def test_a_negative_radius_is_called_infeasible(size):
    problem = tvopt.Problem(cp.Minimize(near(x)), [size(x) <= falling()])
    with pytest.warns(tvopt.TrackingWarning, match="infeasible") as given:
        run = problem.track([0.0, 2.0, 3.0])
    assert len(given) == 1
    assert (run.to_frame()["violation"].to_numpy() > 0.5).tolist() == [False, True, True]
