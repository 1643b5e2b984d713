"""A model that cannot be tracked, or a value that breaks a declaration, is refused by name."""

import re
import warnings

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
        (cp.exp(cp.sqrt(cp.norm(x))), [], "not DCP: `sqrt(norm(x))` has no curvature"),
        (cp.log(x[0]), [], "`log(x[0])` is concave, and must be convex"),
        (cp.abs(x @ y), [], "not DCP: `x @ y`"),
        (p * cp.norm1(y), [], "the sign or definiteness of p, declare that"),
        (cp.quad_form(y, S), [], "the sign or definiteness of S, declare that"),
        (cp.quad_form(y, np.diag([1.0, -1, 1])), [], "not DCP: `quad_form(y, […])`"),
        (cp.ceil(x[0]), [], "not DCP: `ceil(x[0])`"),
        (cp.sum(cp.power(x, p)), [], "power of `x` has the parameter p as its exponent"),
        (0, [x >= 0, cp.norm(x) == 1], "`norm(x) == 1` has convex and constant sides"),
        (0, [cp.norm1(x) >= 1], "`norm1(x) >= 1` has convex and constant sides"),
        (0, [cp.SOC(x[0], cp.abs(y))], "affine and convex sides, and needs affine ones"),
        (0, [cp.max(cp.log(y)) <= 1], "constraint is not DCP: `max(log(y))`"),
        (cp.Variable(integer=True, name="count"), [], "variable count is integer"),
        (0, [x <= cp.Variable(3, boolean=True, name="on")], "variable on is integer or boolean"),
        (0, [cp.FiniteSet(x, [1, 2])], "is discrete"),
        (cp.norm1(y - np.array([1, np.nan, 2])), [], "`norm1(y - […])` holds NaN"),
        (
            cp.norm1(y - np.array([1, np.inf, 2])),
            [],
            "`norm1(y - […])` has a constant that is not",
        ),
        (0, [x >= np.inf], "`x >= inf` has a constant that is not finite"),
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


@pytest.mark.parametrize("attributes", [{"nonneg": True}, {"bounds": [0, 1]}])
def test_a_factor_of_unknown_sign_is_named_with_a_remedy_that_works(attributes):
    q = cp.Parameter(name="q", value=0.5, **attributes)
    with pytest.raises(tvopt.ModelError) as refusal:
        tvopt.Problem(cp.Minimize(near(y)), [q * y + (1 - q) * cp.minimum(y, 0) >= 0])
    assert "`(1 - q) * minimum(y, 0)`" in str(refusal.value)
    assert "sign of `1 - q` is unknown" in str(refusal.value)
    assert "`pos(1 - q)`" in str(refusal.value)
    rules = [q * y + cp.pos(1 - q) * cp.minimum(y, 0) >= 0]
    assert len(tvopt.Problem(cp.Minimize(near(y)), rules).track([0.0])) == 1


@pytest.mark.parametrize("method", ["auto", "admm"])
@pytest.mark.parametrize(
    ("cost", "bound", "is_feasible_at_the_edge"),
    [
        (-cp.log(x), x <= falling(), False),
        (-cp.log(3 - 2 * x), x >= 1.5 - falling(), False),
        (-cp.entr(x), x <= falling(), True),
    ],
    ids=["log", "shifted", "entropy"],
)
def test_bounds_outside_a_domain_are_called_infeasible(
    cost, bound, is_feasible_at_the_edge, method
):
    tracker = tvopt.Problem(cp.Minimize(cp.sum(cost) + near(x)), [bound]).tracker(method)
    with warnings.catch_warnings(action="error", category=tvopt.TrackingWarning):
        tracker.run([0.0, 1.0 if is_feasible_at_the_edge else 0.999])
    with pytest.warns(tvopt.TrackingWarning, match="infeasible"):
        tracker.step(1.001 if is_feasible_at_the_edge else 1.0)
