"""Derivatives of every function and set, in any units, and of parameters in every place."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import tvopt
from tests.compiler.agreement import (
    cases,
    definite,
    dense,
    moving,
    near,
    noise,
    positive,
    signalled,
)
from tests.compiler.test_atoms import NONLINEAR, model_of
from tests.compiler.test_forms import complex_moving, hermitian, near_complex
from tests.derivatives.differences import (
    assert_right,
    compare,
    relative_changes,
    solver_of,
    stepped,
    with_doubt,
)
from tests.solver.alone import Alone
from tests.solver.plain_models import KINDS, written
from tests.solver.writing import Units

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

A = noise(5, 4)


def comparer(objective, constraints=()):
    """Compares at a time, along the change from there to a little later."""
    problem, model = tvopt.Problem(objective, constraints), cp.Problem(objective, constraints)
    x = model.variables()[0]
    tracker, solve = problem.tracker("exact"), solver_of(problem, x)

    def at(t):
        values = {p: np.asarray(dense(p.signal(t))) for p in problem._source.parameters}
        with np.errstate(invalid="ignore"):
            changes = {p: np.nan_to_num(dense(p.signal(t + 0.1)) - values[p]) for p in values}
        tracker.step(t, values)
        return compare(tracker, solve, values, changes, x)

    return at


@pytest.mark.parametrize("key", [key for key in NONLINEAR if not key.startswith("quantum")])
def test_an_atom(key):
    at = comparer(model_of(key))

    @settings(max_examples=4)
    @given(st.floats(0, 20))
    def check(t):
        assert_right(at(t))

    check()


@pytest.mark.parametrize("kind", KINDS)
def test_the_slope_does_not_depend_on_the_units(kind):
    rng = np.random.default_rng(list(kind.encode()))
    size, cost = 10.0 ** rng.uniform(-7, 7, 2)
    slopes = []
    for units in Units(), Units(size, cost, variable_decades=3, row_decades=3):
        writer = written(kind, 0, units)
        problem = tvopt.Problem(cp.Minimize(writer.cost), writer.constraints)
        tracker, values, later = problem.tracker("exact"), writer.values(0), writer.values(7)
        changes = {p: later[p] - value for p, value in values.items()}
        tracker.step(0, values)
        if not slopes:
            for x, _ in writer.unknowns:
                assert_right(compare(tracker, solver_of(problem, x), values, changes, x))
        moved, is_doubted = with_doubt(tracker.derivative, changes)
        assert not is_doubted
        slopes.append(writer.plain_point(0, moved.get))
    np.testing.assert_allclose(*slopes, atol=1e-5 * max(np.abs(slopes[0]).max(), 0.1))


@cases(
    product=lambda x: positive() * positive(seed=1) * cp.norm1(x),
    matrix_product=lambda x: cp.sum_squares(moving(3, 5) @ moving(5, 4, seed=1) @ x - 1),
    functions=lambda x: cp.exp(moving()) * cp.norm(x - cp.sqrt(positive(4)) + cp.log(positive())),
    kinked_functions=lambda x: cp.abs(moving(4)) @ x + cp.maximum(moving(4, seed=1), 0.1) @ x,
    functions_without_a_kernel=lambda x: cp.norm(moving(3)) * cp.norm(x - cp.log1p(positive(4))),
    spectral_function=lambda x: cp.lambda_max(definite(3)) * cp.sum(x[:2]),
    denominator=lambda x: cp.norm1(x) / positive() + cp.sum_squares(x / positive(4, seed=1) - 1),
    risk=lambda x: positive() * cp.quad_form(x, definite(4)),
    risk_of_a_combination=lambda x: cp.quad_form(A @ x - moving(5), definite(5)),
    threshold_inside_an_atom=lambda x: cp.max(cp.huber(x, positive())),
    sorted_weights=lambda x: cp.dotsort(x, moving(3)),
    weights_of_smooth_terms=lambda x: positive(4) @ cp.exp(x) - positive() * cp.sum(cp.log(x)),
    sparsity_pattern=lambda x: cp.norm(
        signalled(A.shape, lambda t: sp.csr_array(t * A * (A > 0)), sparsity=np.nonzero(A > 0)) @ x
    ),
    diagonal=lambda x: cp.norm(signalled((4, 4), lambda t: np.diag(t + A[0]), diag=True) @ x),
)
def test_parameters_in_a_cost(form):
    x = cp.Variable(4)
    assert_right(comparer(cp.Minimize(near(x) + form(x)), [cp.sum(x) <= 1])(0.4))


@cases(
    rows=lambda x: [moving(2, 4) @ x == moving(2), moving(2, 4, seed=3) @ x <= 0.3],
    parallel_rows=lambda x: [x <= 0.2 * positive(4), 2 * x <= 0.4 * positive(4, seed=1)],
    ellipsoid=lambda x: [cp.quad_form(x - moving(4), definite(4)) <= positive()],
    ball=lambda x: [cp.norm(x) <= positive()],
    squared_ball=lambda x: [positive(seed=1) * cp.sum_squares(x) <= positive()],
    diamond=lambda x: [cp.norm1(x) <= positive()],
    norm_cone=lambda x: [cp.norm(x[:3]) <= positive() * x[3] + 1],
    semidefinite=lambda x: [cp.diag(x) << definite(4) - 2 * np.eye(4)],
    exponential=lambda x: [cp.ExpCone(x[:2], positive(2), x[2:])],
    power=lambda x: [cp.PowCone3D(x[:2], x[2:], positive(2), [0.3, 0.6])],
    repeated=lambda x: [cp.sum(x) == (p := moving()), 2 * cp.sum(x) == 2 * p],
    slack_epigraph=lambda x: [cp.sum(cp.exp(x)) + cp.sum_largest(x, 2) <= 100 * positive()],
    infinite_bound=lambda x: [x <= positive() * signalled(4, lambda t: np.r_[np.inf, t, -t, t])],
)
def test_parameters_in_constraints(form):
    x = cp.Variable(4)
    assert_right(comparer(cp.Minimize(near(x)), form(x))(0.4))


@cases(
    moving_bounds=lambda: cp.Variable(4, bounds=[-0.3 * positive(), moving(4, around=1.1)]),
    nonneg=lambda: cp.Variable((2, 3), nonneg=True),
    psd=lambda: cp.Variable((3, 3), PSD=True),
    diagonal=lambda: cp.Variable((3, 3), diag=True),
    sparsity=lambda: cp.Variable((3, 3), sparsity=([2, 0, 1, 0], [0, 0, 2, 1])),
    three_axes=lambda: cp.Variable((2, 3, 2), nonneg=True),
)
def test_attributes(form):
    x = form()
    assert_right(comparer(cp.Minimize(near(x)), [cp.sum(x) == 0.45])(0.4))


@pytest.mark.parametrize("degree", [6, 8])
def test_an_ill_conditioned_fit(degree):
    V, x, b = (
        np.vander(np.linspace(0, 1, 50), degree + 1),
        cp.Variable(degree + 1),
        cp.Parameter(50),
    )
    tracker, expected = stepped(cp.sum_squares(V @ x - b), [], {b: noise(50)}), np.linalg.pinv(V)
    found, is_doubted = with_doubt(tracker.jacobian, x, b)
    assert not is_doubted
    np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


def test_a_singular_covariance_in_a_limit():
    """The rounding in its root leaves some of the solver's units a million times off."""
    x, S, mean = cp.Variable(60), cp.Parameter((60, 60), PSD=True), cp.Parameter(60)
    F, cost = noise(19, 60) / 400, 1e-4 * cp.sum_squares(x) - mean @ x
    budget, values = [x >= 0, cp.sum(x) == 1], {mean: 5e-4 * noise(60, seed=1)}
    rooted = stepped(cost, [*budget, cp.norm(F @ x) <= 1e-3], values)
    whole = stepped(cost, [*budget, cp.quad_form(x, S) <= 1e-6], values | {S: F.T @ F})
    expected = rooted.jacobian(x, mean)
    np.testing.assert_allclose(whole.jacobian(x, mean), expected, atol=1e-5 * abs(expected).max())


@pytest.mark.parametrize("kind", ["friction_cones", "exponential_cone", "strictly_convex_qp"])
@pytest.mark.parametrize("drifting", ["cost", "size"])
def test_data_that_fall_far_below_the_solvers_units(kind, drifting):
    writer = written(kind, 0, Units(**{drifting: lambda k: 10.0 ** (9 - k)}))
    problem = tvopt.Problem(cp.Minimize(writer.cost), writer.constraints)
    tracker, x = problem.tracker("exact"), writer.unknowns[0][0]
    for k in range(10):
        values = {p: writer.values(k)[p] for p in problem._source.parameters}
        tracker.step(k, values)
    changes = relative_changes(values, np.random.default_rng(0))
    assert_right(compare(tracker, solver_of(problem, x), values, changes, x))


def test_complex_numbers():
    z, Z = cp.Variable(4, complex=True), cp.Variable((3, 3), hermitian=True)
    cost = near_complex(z) + cp.norm(complex_moving(5, 4) @ z - 1)
    assert_right(comparer(cp.Minimize(cost))(0.4))
    assert_right(comparer(cp.Minimize(near_complex(Z)), [Z >> 0.1 * hermitian(3)])(0.4))


def test_a_product_that_is_too_large_to_expand():
    F, S = (noise(45, 45) @ moving(45, 45, seed=seed, size=0.1) for seed in (0, 1))
    objective = cp.Minimize(cp.sum_squares(cp.Variable((45, 45)) - F @ S))
    derivations = tvopt.Problem(objective)._model.slots.derivations
    assert any(hasattr(each.action, "forms") for each in derivations)
    assert_right(comparer(objective)(0.4))


@pytest.mark.parametrize("is_barrier", [False, True], ids=["cone", "log_det"])
def test_a_large_matrix_against_the_formula_of_daleckii_and_krein(is_barrier):
    X, C = cp.Variable((60, 60), symmetric=True), cp.Parameter((60, 60), symmetric=True)
    value, change = (each + each.T for each in noise(2, 60, 60))
    cost = cp.sum_squares(X - C) / 2 - (cp.log_det(X) if is_barrier else 0)
    tracker = stepped(cost, [] if is_barrier else [X >> 0], {C: value})

    λ, V = np.linalg.eigh(value)
    root = np.sqrt(λ**2 + 4 * is_barrier)
    gaps = np.subtract.outer(λ, λ) + np.eye(60)
    ratios = np.subtract.outer(λ + root, λ + root) / gaps / 2 + np.diag(1 + λ / root) / 2
    expected = V @ (ratios * (V.T @ change @ V)) @ V.T
    for found, is_doubted in (
        with_doubt(lambda: tracker.derivative({C: change})[X]),
        with_doubt(lambda: tracker.backward({X: change})[C]),
    ):
        assert not is_doubted
        np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("way", "kind"),
    [
        *((way, "polytope_lp") for way in ("simplex", "HiGHS", "PIQP", "Clarabel")),
        *((way, "strictly_convex_qp") for way in ("active set", "multipliers", "PIQP")),
        *((way, "friction_cones") for way in ("multipliers", "Clarabel")),
    ],
)
def test_the_slope_does_not_depend_on_the_way(way, kind):
    writer = written(kind, 0, Units())
    model = cp.Problem(cp.Minimize(writer.cost), writer.constraints)
    alone, values, x = Alone(way, model), writer.values(0), writer.unknowns[0][0]
    assert alone.step(values).way == way
    changes = {p: writer.values(7)[p] - value for p, value in values.items()}
    solve = solver_of(tvopt.Problem.from_cvxpy(model), x)
    assert_right(compare(alone.tracker, solve, values, changes, x))
