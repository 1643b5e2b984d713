"""Checks a model against plain CVXPY: tracked by "auto" and exactly, and by the reference."""

import warnings
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import tvopt
from tests.support import solve, wave

MOVING = np.linspace(0.0, 1.0, 5)
REST = MOVING[-1]


def moving(*shape, seed=0, around=0.0, size=1.0, **attributes):
    swing = wave(*shape, seed=seed, size=size)
    return tvopt.Parameter(shape, signal=cache(lambda t: around + swing(t)), **attributes)


def positive(*shape, seed=0):
    return moving(*shape, seed=seed, around=1.0, size=0.5, pos=True)


def near(x, seed=7):
    return cp.sum_squares(x - moving(*x.shape, seed=seed, size=2.0))


def signalled(shape, signal, **attributes):
    return tvopt.Parameter(shape, signal=signal, **attributes)


def cases(**forms):
    return pytest.mark.parametrize("form", forms.values(), ids=forms)


def definite(order, seed=0, **attributes):
    root = wave(order, order, seed=seed)
    return tvopt.Parameter(
        (order, order), signal=lambda t: root(t) @ root(t).T + np.eye(order), PSD=True, **attributes
    )


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def dense(value):
    return value.toarray() if sp.issparse(value) else value


def settle(tracker, t=REST, tol=1e-9, most=40_000):
    """Repeats one sample until the method stands still, and returns a row with the metrics."""
    samples = 100
    while samples < most:
        for _ in range(samples):
            tracker.step(t)
        if tracker.residual < tol:
            break
        samples *= 2
    return tracker.run([t]).to_frame().iloc[-1]


def solve_at(problem, t, **options):
    """Plain CVXPY on the user's own objects, with the parameters at their values for t."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for parameter in problem._source.parameters:
            if getattr(parameter, "signal", None) is None:
                continue
            if parameter.sparse_idx is None:
                parameter.value = dense(parameter.signal(t))
            else:
                values = dense(parameter.signal(t))[parameter.sparse_idx]
                parameter.value_sparse = sp.coo_array(
                    (values, parameter.sparse_idx), parameter.shape
                )
    return solve(problem.objective, problem.constraints, **options)


def assert_agrees(objective, constraints=(), *, method="auto", unique=True, duals=True, **options):
    """`unique` and `duals` say whether the minimizer and the multipliers can be compared.

    The `options` are for plain CVXPY.
    """
    problem = tvopt.Problem(objective, constraints)
    tracker = problem.tracker(method)
    assert not tracker._driver.splitting.needs_inner_solve
    tracker.run(MOVING, metrics=False)
    last = settle(tracker)
    reference = problem.reference([0.0, REST])
    verified = problem.track(MOVING, "exact")
    solved = solve_at(problem, REST, **options)

    optimum = solved.solution.opt_val
    np.testing.assert_allclose(last["objective"], optimum, rtol=1e-5, atol=1e-5)
    exact_objective = reference.to_frame()["objective"][REST]
    np.testing.assert_allclose(exact_objective, optimum, rtol=1e-6, atol=1e-6)
    assert 0 <= last["violation"] < 1e-5
    frame = verified.to_frame()
    assert (frame["step_status"] == "optimal").all() and frame["violation"].max() < 1e-6
    np.testing.assert_allclose(frame["objective"][REST], optimum, rtol=1e-6, atol=1e-6)
    for variable in solved.variables() if unique else ():
        expected = dense(variable.value if variable.sparse_idx is None else variable.value_sparse)
        np.testing.assert_allclose(tracker.value(variable), expected, atol=1e-4)
        for run in (reference, verified):
            np.testing.assert_allclose(run.value(variable)[-1], expected, atol=1e-4)
    for constraint in problem.constraints if duals else ():
        parts = [constraint.dual_value]
        parts += [each.dual(constraint) for each in (tracker, reference, verified)]
        for expected, tracked, *recorded in zip(*map(_parts, parts), strict=True):
            assert np.shape(tracked) == np.shape(expected) or np.size(expected) == 1
            np.testing.assert_allclose(tracked, expected, atol=1e-3)
            for samples in recorded:
                np.testing.assert_allclose(samples[-1], expected, atol=1e-3)
    return tracker


def _parts(dual):
    return dual if isinstance(dual, list) else [dual]
