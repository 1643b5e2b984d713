"""Lowered pieces are measured by kernels, which agree with CVXPY's own arithmetic."""

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from tests.compiler.agreement import REST, cases, definite, moving, noise, positive
from tvopt.engine.vector import Vector
from tvopt.model.values import Values
from tvopt.oracles.metrics import measure

A = noise(9, 9)


def measured(problem, x):
    """The objective and the violation at x. The parameters are given their values."""
    model = problem._model
    assert model.measure_lowered is None
    for parameter in problem._source.parameters:
        parameter.value = parameter.signal(REST)
    given = [np.ravel(parameter.value) for parameter in problem._source.parameters]
    theta = np.zeros(model.slots.count)
    theta[: model.parameter_span.stop] = np.concatenate([[1.0], *given])
    values = Values(model, model.slots.complete(theta))
    return [each.array.item() for each in measure(values, Vector(x))]


def square(x):
    return cp.reshape(x, (3, 3), order="F") + cp.reshape(x, (3, 3), order="C")


@cases(
    exp=lambda x: cp.exp(moving(4, 9) @ x + moving(4)),
    nested=lambda x: cp.square(cp.pos(A @ x)) + cp.logistic(cp.norm(x) + cp.huber(x, positive())),
    powers=lambda x: cp.power(x, 1.5) + cp.inv_pos(x) - cp.sqrt(x) + cp.power(A @ x, 4),
    entropies=lambda x: cp.kl_div(x, positive()) + cp.rel_entr(x[0], x) + cp.xexp(cp.abs(x)),
    logarithms=lambda x: cp.max(-cp.log(x) - cp.log1p(x) - cp.entr(x)),
    quotient=lambda x: cp.quad_over_lin(A @ x, x[0]),
    geo_mean=lambda x: -cp.geo_mean(x[:3], [1, 2, 5]),
    norms=lambda x: cp.pnorm(A @ x, 3) - cp.pnorm(x, 0.5) - cp.harmonic_mean(x),
    largest=lambda x: cp.sum_largest(A @ x, 5) + cp.sum_largest(x, 2.3) - cp.sum_smallest(x, 9),
    spectral=lambda x: cp.lambda_max(square(x)) - cp.log_det(square(x) + 4 * definite(3)),
    quadratic=lambda x: cp.maximum(cp.quad_form(x, definite(9)), cp.quad_form(A @ x, A @ A.T)),
)
def test_values_agree_with_cvxpy(form):
    x = cp.Variable(9, value=np.random.default_rng(1).uniform(0.2, 1, 9))
    cost, limit = positive() * cp.sum(form(x)), form(x) + cp.exp(x[0]) <= -100
    found = measured(tvopt.Problem(cp.Maximize(-cost), [limit]), x.value)
    np.testing.assert_allclose(found, [-cost.value, np.max(limit.violation())], rtol=1e-12)


@pytest.mark.parametrize(
    ("form", "cost"),
    [
        (lambda x: -cp.sum(cp.sqrt(x)), -2.0),
        (lambda x: -cp.geo_mean(x), 0.0),
        (lambda x: cp.sum(cp.inv_pos(x)), np.inf),
        (lambda x: cp.exp(cp.sum(cp.rel_entr(x, 4.0))), 1.0),
        (lambda x: cp.max(-cp.log1p(x - 1)), np.inf),
    ],
)
def test_outside_a_domain_the_distance_is_a_violation(form, cost):
    problem = tvopt.Problem(cp.Minimize(form(cp.Variable(2))))
    assert measured(problem, np.array([4.0, -0.25])) == [cost, 0.25]
