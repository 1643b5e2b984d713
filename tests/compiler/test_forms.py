"""The forms that people write, each tracked and solved by the reference, against plain CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import partial_optimize

import tvopt
from tests.compiler.agreement import (
    REST,
    assert_agrees,
    cases,
    definite,
    moving,
    near,
    noise,
    positive,
    settle,
    signalled,
    solve_at,
)
from tests.support import solve, wave
from tvopt import functions as fn

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(sparse CVXPY|SCIPY backend)", "ignore:(?s).*NonPos"
)

A = noise(5, 4)
C = noise(5, 4, seed=1) + 1j * noise(5, 4, seed=2)


def complex_moving(*shape, seed=0):
    real, imag = wave(*shape, seed=seed), wave(*shape, seed=seed + 1)
    return tvopt.Parameter(shape, signal=lambda t: real(t) + 1j * imag(t), complex=True)


def hermitian(order, shift=0.0):
    root = complex_moving(order, order).signal
    return tvopt.Parameter(
        (order, order),
        signal=lambda t: root(t) @ root(t).conj().T + shift * np.eye(order),
        hermitian=True,
    )


def near_complex(z):
    return cp.sum_squares(z - complex_moving(*z.shape, seed=4))


@cases(
    product=lambda x: positive() * positive(seed=1) * cp.norm1(x),
    matrix_product=lambda x: cp.sum_squares(moving(3, 5) @ moving(5, 4, seed=1) @ x - 1),
    nested_product=lambda x: cp.norm(moving(3, 5) @ (moving(5, 4, seed=1) @ x - moving(5))),
    functions=lambda x: cp.exp(moving()) * cp.norm(x - cp.sqrt(positive(4)) + cp.log(positive())),
    functions_without_a_kernel=lambda x: cp.norm(moving(3)) * cp.norm1(x - cp.max(moving(3))),
    spectral_function=lambda x: cp.lambda_max(definite(3)) * cp.sum(x) + cp.log_det(definite(2)),
    odd_power_of_a_negative_number=lambda x: cp.sum_squares(x - moving(4, around=-1.0) ** 3),
    denominator=lambda x: cp.norm1(x) / positive() + cp.sum_squares(x / positive(4, seed=1) - 1),
    reciprocal=lambda x: cp.inv_pos(positive()) * cp.norm(x) + (1 / moving(4, around=-2.0)) @ x,
    risk=lambda x: positive() * cp.quad_form(x, definite(4)),
    risk_of_a_combination=lambda x: positive() * cp.quad_form(A @ x - moving(5), definite(5)),
    risk_with_a_sum=lambda x: cp.quad_form(x, definite(4) + definite(4, seed=1)),
    risk_inside_an_atom=lambda x: cp.maximum(cp.quad_form(x, definite(4)), 0.5),
    risk_in_a_fixed_vector=lambda x: cp.quad_form(moving(4), cp.diag(x)),
    matrix_fraction=lambda x: cp.matrix_frac(x, definite(4)),
    threshold_inside_an_atom=lambda x: cp.max(cp.huber(x, positive())),
    sorted_weights=lambda x: cp.dotsort(x, moving(3)),
    weight_ends_at_zero=lambda x: signalled((), lambda t: 1 - t, nonneg=True) * cp.norm1(A @ x),
    weight_starts_at_zero=lambda x: signalled((), abs, nonneg=True) * cp.sum(cp.exp(x)),
    weight_passes_zero=lambda x: signalled((), lambda t: abs(t - 0.5), nonneg=True) * cp.norm(x),
    curvature_starts_at_zero=lambda x: signalled((), abs, nonneg=True) * cp.sum_squares(A @ x),
    domain_without_weight=lambda x: -np.array([1.0, 0, 0, 0]) @ cp.entr(x + 0.2),
    log_weight_ends_at_zero=lambda x: (
        -signalled((), lambda t: 1 - t, nonneg=True) * cp.sum(cp.log(x + 0.2))
    ),
    lowered_weight_ends_at_zero=lambda x: (
        signalled((), lambda t: 1 - t, nonneg=True) * -cp.sum(cp.sqrt(x + 0.2))
    ),
    log1p_inside_an_atom=lambda x: cp.sum(cp.exp(-cp.log1p(x))),
    matrix_fills_in=lambda x: cp.norm1(signalled(A.shape, lambda t: t * A) @ x - 1),
    slices=lambda x: sum(cp.abs(row @ x - row[0]) for row in moving(3, 4)),
    reshapes=lambda x: cp.norm1(cp.reshape(moving(12), (3, 4), order="F") @ x - 1),
    sparse_constant=lambda x: cp.norm1(sp.csr_array(A * (A > 0)) @ x - 1),
    sparse_matrix_class=lambda x: cp.sum(cp.exp(sp.csc_matrix(A * (A > 0)) @ x)),
    sparse_quadratic=lambda x: cp.quad_form(
        x, sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(4, 4))
    ),
    sparse_values=lambda x: cp.norm1(signalled(A.shape, lambda t: sp.csr_array(A * (t < A))) @ x),
    sparsity_pattern=lambda x: cp.norm1(
        signalled(A.shape, lambda t: sp.csr_array(t * A * (A > 0)), sparsity=np.nonzero(A > 0)) @ x
    ),
    diagonal_parameter=lambda x: cp.norm(
        signalled((4, 4), lambda t: np.diag(t + A[0]), diag=True) @ x
    ),
    indicator=lambda x: indicator([x >= moving(4), cp.norm(x) <= 3]),
)
def test_parameters_in_a_cost(form):
    x = cp.Variable(4)
    assert_agrees(cp.Minimize(form(x) + near(x)), [cp.sum(x) <= 1])


@pytest.mark.parametrize("ridge", [0.0, 0.1], ids=["singular", "definite"])
def test_a_large_sparse_quadratic_form_in_a_constraint(ridge):
    x, units = cp.Variable(120), np.exp(noise(120) / 2)
    steps = sp.diags_array([1.0, -1.0], offsets=[0, 7], shape=(113, 120)) * units
    P = sp.csc_array(steps.T @ steps + ridge * sp.eye_array(120))
    problem = tvopt.Problem(cp.Minimize(near(x)), [cp.quad_form(x, P, assume_PSD=True) <= 30])
    tracker = problem.tracker()
    settle(tracker)
    squares = cp.sum_squares(steps @ x) + ridge * cp.sum_squares(x)
    solve_at(tvopt.Problem(problem.objective, [squares <= 30]), REST)
    np.testing.assert_allclose(tracker.value(x), x.value, atol=1e-5)


def test_an_odd_power_as_a_bound():
    x = cp.Variable(4)
    assert_agrees(cp.Minimize(near(x)), [moving(4, around=-1.0) ** 3 <= x], ignore_dpp=True)


@cases(
    moving_rows=lambda x: [moving(2, 4) @ x == moving(2), moving(2, 4, seed=3) @ x <= 0.3],
    product=lambda x: [positive() * (moving(4) @ x) >= positive(seed=1) / positive(seed=2)],
    ellipsoid=lambda x: [cp.quad_form(x - moving(4), definite(4)) <= positive()],
    squared_ball=lambda x: [positive(seed=1) * cp.sum_squares(x) <= positive()],
    lowered=lambda x: [cp.sum(cp.exp(x)) <= 3 * positive(), cp.sqrt(x[0] + 1) >= x[1] + 2],
    slab_beside_free_entries=lambda x: [x[0] == moving(), cp.exp(x[1]) <= 1, x[2] + x[3] <= -3],
    half_space_beside_a_bound=lambda x: [x[0] >= moving(), x[2] + x[3] <= -3],
    sum_of_norms=lambda x: [cp.norm1(x) + cp.norm(A @ x) <= positive()],
    shared_atom=lambda x: [(n := cp.pnorm(x, 3)) <= 2, n + x[0] <= 1],
    scalar_against_vector=lambda x: [cp.norm(x) <= positive(3)],
    second_order=lambda x: [cp.SOC(x[0] + positive(), A @ x)],
    second_order_columns=lambda x: [cp.SOC(x[:2] + 1, cp.reshape(noise(6, 4) @ x, (3, 2), "F"))],
    second_order_rows=lambda x: [cp.SOC(x[:2] + 1, cp.reshape(noise(6, 4) @ x, (2, 3), "F"), 1)],
    semidefinite=lambda x: [cp.diag(x) << definite(4) - 2 * np.eye(4)],
    semidefinite_not_symmetric=lambda x: [cp.reshape(x, (2, 2), "C") >> positive() * np.eye(2)],
    exponential=lambda x: [cp.ExpCone(x[:2], positive(2), x[2:])],
    power=lambda x: [cp.PowCone3D(x[:2], x[2:], positive(2), [0.3, 0.6])],
    power_of_many=lambda x: [cp.PowConeND(x[:3], x[3] + 4, np.array([0.2, 0.3, 0.5]))],
    classes=lambda x: [cp.NonNeg(x[:2] - 1), cp.Zero(cp.sum(x)), cp.NonPos(x[3] + 3)],
)
def test_constraints_and_their_multipliers(form):
    x = cp.Variable(4)
    assert_agrees(cp.Minimize(near(x)), form(x))


def test_the_edge_of_a_domain_lends_no_multiplier_to_a_slack_bound():
    x, weight = cp.Variable(4), signalled((), lambda t: 1 - t, nonneg=True)
    assert_agrees(cp.Minimize(near(x) - weight * cp.sum(cp.log(x + 0.2))), [x >= -1, x <= 0.5])


@pytest.mark.parametrize("method", ["admm", "douglas_rachford"])
def test_every_cone_beside_a_term_that_keeps_its_prox(method):
    x = cp.Variable(4)
    cost = cp.norm1(x) + cp.lambda_max(cp.diag(x) + definite(4)) + cp.exp(cp.sum(cp.exp(A @ x)) / 9)
    constraints = [cp.pnorm(x, 2.5, approx=False) <= 1, cp.inv_pos(x[0]) <= 3, cp.sum(x) == 0.5]
    tracker = assert_agrees(cp.Minimize(cost + near(x)), constraints, method=method)
    found = {term.function for term in tracker._driver.model.terms}
    assert found >= {fn.ABS, fn.ZERO, fn.NONPOS, fn.SOC, fn.PSD, fn.EXP_CONE, fn.POWER_CONE}


def test_multipliers_of_a_maximization():
    x = cp.Variable(4)
    objective = cp.Maximize(cp.geo_mean(x) - 0.1 * near(x))
    assert_agrees(objective, [cp.sum(x) == positive(), A @ x <= 0.4])


@cases(
    nonneg=lambda: cp.Variable((2, 3), nonneg=True),
    nonpos=lambda: cp.Variable(3, nonpos=True),
    bounds=lambda: cp.Variable(4, bounds=[-0.5, np.array([0.0, np.inf, 1.0, 0.2])]),
    one_bound=lambda: cp.Variable((2, 2), bounds=[None, 0.3]),
    moving_bounds=lambda: cp.Variable(4, bounds=[-positive(), moving(4, around=0.4, size=0.3)]),
    symmetric=lambda: cp.Variable((3, 3), symmetric=True),
    psd=lambda: cp.Variable((3, 3), PSD=True),
    nsd=lambda: cp.Variable((3, 3), NSD=True),
    diagonal=lambda: cp.Variable((3, 3), diag=True),
    sparsity=lambda: cp.Variable((3, 3), sparsity=([2, 0, 1, 0], [0, 0, 2, 1])),
    nonneg_and_symmetric=lambda: cp.Variable((3, 3), symmetric=True, nonneg=True),
    nonneg_and_sparse=lambda: cp.Variable((3, 3), sparsity=([0, 0, 2], [0, 1, 1]), nonneg=True),
    stack_of_psd=lambda: cp.Variable((2, 3, 3), PSD=True),
    three_axes=lambda: cp.Variable((2, 3, 2), nonneg=True),
)
def test_attributes(form):
    x = form()
    total = -0.45 if x.is_nonpos() or x.is_nsd() else 0.45
    assert_agrees(cp.Minimize(near(x) + cp.sum(cp.abs(x - 0.1))), [cp.sum(x) == total])


@cases(
    least_squares=lambda z: (cp.sum_squares(C @ z - 1j), []),
    moving_matrix=lambda z: (cp.norm(complex_moving(5, 4) @ z - 1), []),
    modulus=lambda z: (cp.norm1(z), [cp.abs(z) <= 0.6]),
    largest_modulus=lambda z: (cp.norm_inf(C @ z), []),
    equality=lambda z: (0, [C[:2] @ z == complex_moving(2)]),
    parts=lambda z: (cp.real(C[0] @ cp.conj(z)), [cp.imag(z) >= 0.1]),
    denominator=lambda z: (cp.norm(z / (complex_moving(4) + 2) - 1), []),
    quadratic=lambda z: (cp.quad_form(z, C.conj().T @ C), []),
    real_quadratic=lambda z: (cp.quad_form(z, A.T @ A), []),
    weight=lambda z: (cp.abs(complex_moving()) * cp.norm(z), []),
    spectral=lambda z: (cp.sigma_max(Z := cp.reshape(z, (2, 2), "F")) + cp.normNuc(Z - 1), []),
)
def test_complex_vectors(form):
    z = cp.Variable(4, complex=True)
    cost, constraints = form(z)
    assert_agrees(cp.Minimize(cost + near_complex(z)), constraints)


@cases(
    semidefinite=lambda Z: (0, [Z >> 0, cp.real(cp.trace(Z)) == 1]),
    moving_bound=lambda Z: (0, [Z >> hermitian(3)]),
    eigenvalue=lambda Z: (cp.lambda_max(Z - hermitian(3)), []),
    eigenvalues=lambda Z: (cp.lambda_sum_largest(Z, 2), []),
    determinant=lambda Z: (-cp.log_det(Z), []),
    entropy=lambda Z: (-cp.von_neumann_entr(Z), []),
    product=lambda Z: (cp.real(cp.trace(hermitian(3) @ Z)), []),
)
def test_hermitian_matrices(form):
    Z = cp.Variable((3, 3), hermitian=True)
    cost, constraints = form(Z)
    assert_agrees(cp.Minimize(cost + near_complex(Z)), constraints)


def test_imaginary_and_real_variables_in_complex_expressions():
    y, x = cp.Variable(4, imag=True), cp.Variable(4)
    assert_agrees(cp.Minimize(cp.norm(C @ (x + y) - 1) + near_complex(y) + near(x)))


@cases(
    broadcast=lambda X: (cp.sum(cp.abs(X - moving(3, 1))), [moving(2, 1, 2) >= X]),
    weights=lambda X: (cp.sum(cp.multiply(positive(3, 2), cp.square(X))), [X[0] == X[1] + 1]),
    axes=lambda X: (cp.sum(cp.max(X, axis=(0, 2))), [cp.sum(X, axis=1) >= moving(2)]),
    moduli=lambda X: (cp.sum(cp.max(cp.abs(X), axis=(0, 2))), []),
    stacked_product=lambda X: (cp.sum_squares(moving(2, 4, 3) @ X @ A[:2] - 1), []),
    cones=lambda X: (cp.sum(cp.exp(X)), [cp.square(X) <= positive(2)]),
)
def test_three_axes_and_broadcasting(form):
    X = cp.Variable((2, 3, 2))
    cost, constraints = form(X)
    assert_agrees(cp.Minimize(cost + near(X)), constraints)


def test_a_one_by_one_parameter_takes_a_float():
    x, p = cp.Variable((1, 1)), signalled((1, 1), lambda t: 1.0 + t)
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(p @ x - 1)))
    np.testing.assert_allclose(problem.reference([1.0]).value(x), [[[0.5]]])
    np.testing.assert_allclose(problem.track(np.ones(100)).value(x)[-1], [[0.5]])


@pytest.mark.parametrize("method", ["auto", "admm", "douglas_rachford"])
@cases(
    entries=lambda x, hi: x <= hi,
    modulus=lambda x, hi: cp.abs(x) <= hi,
    scaled=lambda x, hi: -2 * x >= -2 * hi,
    rows=lambda x, hi: A[:4] @ x <= hi,
    lowered=lambda x, hi: cp.exp(x) <= hi,
    squares=lambda x, hi: cp.square(x) <= hi,
)
def test_bounds_change_between_finite_and_infinite(form, method):
    bounds = np.array([[np.inf, 0.5, np.inf, 0.2], [0.3, np.inf, np.inf, 0.4], [np.inf] * 4])
    x, hi = cp.Variable(4), signalled(4, lambda t: bounds[int(t)])
    objective, constraint = cp.Minimize(cp.sum_squares(x - 1)), form(x, hi)
    problem = tvopt.Problem(objective, [constraint, x >= -np.inf])
    tracker, reference = problem.tracker(method), problem.reference([0, 1, 2])
    for t, bound in enumerate(bounds):
        plain = form(x, np.minimum(bound, 100.0))
        solve(objective, [plain])
        assert settle(tracker, t)["violation"] < 1e-6
        for found in (tracker.value(x), reference.value(x)[t]):
            np.testing.assert_allclose(found, x.value, atol=1e-4)
        for found in (tracker.dual(constraint), reference.dual(constraint)[t]):
            np.testing.assert_allclose(found, plain.dual_value, atol=1e-3)


def test_a_callback_parameter_sees_the_values_of_its_sample():
    x, p = cp.Variable(2), signalled(2, lambda t: np.array([t, 2.0]))
    doubled = cp.CallbackParam(lambda: 2 * p.value, 2)
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(x - doubled + p)))
    run = problem.track(np.repeat([1.0, 3.0], 50), reference=True)
    for each in (run, run.reference):
        np.testing.assert_allclose(each.value(x)[[49, 99]], [[1, 2], [3, 2]], atol=1e-8)
    assert p.value is None


@cases(
    repeated=lambda x: [cp.sum(x) == 1, 2 * cp.sum(x) == 2, A @ x <= 1, A @ x <= 1],
    dependent=lambda x: [np.r_[A[:2], A[:1] + A[1:2]] @ x == np.array([1.0, 2.0, 3.0])],
    zero_rows=lambda x: [np.zeros((2, 4)) @ x == 0, A * (A[:, :1] > 0) @ x <= positive(5)],
    no_variable=lambda x: [positive() >= 0.1, cp.Constant(1.0) == 1, x >= 0],
    empty=lambda x: [x[:0] >= 1, x <= 0.5],
)
def test_redundant_rows(form):
    x = cp.Variable(4)
    assert_agrees(cp.Minimize(near(x)), form(x), duals=False)


def test_a_constraint_listed_twice_reports_its_whole_multiplier():
    x = cp.Variable()
    limit = x <= 1
    problem = tvopt.Problem(cp.Minimize(cp.square(x - 4)), [limit, limit])
    run = problem.track(np.zeros(50), reference=49)
    np.testing.assert_allclose([run.dual(limit)[-1], run.reference.dual(limit)[-1]], 6)


@pytest.mark.parametrize("constant", [0, 3.5, moving()], ids=["zero", "number", "parameter"])
def test_a_feasibility_problem(constant):
    x = cp.Variable(4)
    constraints = [A @ x <= moving(5), cp.norm(x) <= 5, cp.sum(x) == 1]
    assert_agrees(cp.Minimize(constant), constraints, unique=False)


def test_a_model_with_no_parameter():
    x = cp.Variable(4)
    assert_agrees(cp.Minimize(cp.sum_squares(A @ x - 1) + cp.norm1(x)), [cp.exp(x) <= 1.1])


def test_partial_optimization():
    x, y, p = cp.Variable(4), cp.Variable(4), moving(4)
    inner = cp.Problem(cp.Minimize(cp.norm1(y) + cp.sum_squares(x - y - p)), [y >= -0.1])
    assert_agrees(cp.Minimize(partial_optimize(inner, [y]) + 2 * cp.norm(x - moving(4, seed=1))))


@cases(
    quadratic=lambda x: cp.sum_squares(x - 1),
    exponential=lambda x: cp.log_sum_exp(A @ x) + 1,
    moving=lambda x: cp.norm(x - moving(4)) + positive(),
)
def test_perspectives(form):
    """CVXPY's own perspective is checked through its definition, s·f(x/s), at a fixed s."""
    x, s, u = cp.Variable(4), cp.Variable(nonneg=True), cp.Variable(4)
    problem = tvopt.Problem(cp.Minimize(cp.perspective(form(x), s) + near(x)), [s == 2])
    expected = assert_agrees(cp.Minimize(2 * form(u / 2) + near(u))).value(u)
    tracker = problem.tracker()
    last, reference = settle(tracker), problem.reference([0.0, 1.0])
    np.testing.assert_allclose(tracker.value(x), expected, atol=1e-4)
    np.testing.assert_allclose(reference.value(x)[-1], expected, atol=1e-4)
    np.testing.assert_allclose(last["objective"], reference.to_frame()["objective"][1.0], rtol=1e-5)


def test_a_perspective_at_zero():
    x, s = cp.Variable(2), cp.Variable(nonneg=True)
    cost = cp.perspective(cp.sum_squares(x) + 5, s) + cp.sum_squares(x - moving(2, size=0.1))
    run = tvopt.Problem(cp.Minimize(cost)).track(np.zeros(1000), reference=999)
    np.testing.assert_allclose(run.value(x)[-1], 0, atol=1e-6)
    assert abs(run.to_frame()["gap"].iloc[-1]) < 1e-6
