"""A model that is built again is the next sample of the last one like it."""

import gc
import tracemalloc
import weakref
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tvopt
from tests.support import solve
from tvopt.solve_method import structures
from tvopt.solve_method.binding import solved


def projection(wish, most=1.0):
    x = cp.Variable(len(wish), name="x")
    return cp.Problem(cp.Minimize(cp.sum_squares(x - wish)), [cp.sum(x) <= most]), x


def assert_projects(wish, **options):
    model, x = projection(wish)
    model.solve(method="tvopt", **options)
    excess = max(np.sum(wish) - 1, 0) / len(wish)
    assert_allclose(x.value, wish - excess, atol=1e-6)
    assert model.constraints[0].dual_value == pytest.approx(2 * excess, abs=1e-6)
    return model


def wishes(count, size=3):
    return np.random.default_rng(size).standard_normal((count, size))


def controller(state, targets):
    """Written stage by stage, with a soft limit whose constant changes its sign."""
    A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0], [0.1]])
    x, u = cp.Variable((2, len(targets) + 1)), cp.Variable((1, len(targets)))
    cost, rules = 0, [x[:, 0] == state]
    for t, target in enumerate(targets):
        cost += cp.quad_form(x[:, t + 1] - [target, 0], np.diag([1, 0.1])) + 0.1 * u[0, t] ** 2
        cost += cp.square(cp.pos(target - x[0, t]))
        rules += [x[:, t + 1] == A @ x[:, t] + B @ u[:, t], cp.abs(u[:, t]) <= 1]
    return cp.Problem(cp.Minimize(cost), rules), x, u


@pytest.mark.parametrize("shifts", [False, True])
def test_a_set_point_that_passes_through_the_stages(compilations, shifts):
    state, targets = np.array([0.3, 0.1]), np.repeat([1.0, -1.0], 9)
    for t in range(10):
        model, x, u = controller(state, targets[t : t + 8])
        model.solve(method="tvopt", shift={x: 1, u: 1} if shifts else None)
        found, state = u.value, x.value[:, 1]
        assert model.value == pytest.approx(solve(model.objective, model.constraints).value)
        assert_allclose(found, u.value, atol=1e-5)
    assert len(compilations) <= 4


def test_structures_alternate(compilations):
    for pair in zip(wishes(6, 2), wishes(6, 3), strict=True):
        for wish in pair:
            assert_projects(wish)
    assert compilations == [1, 1]
    tvopt.clear_cache()
    assert len(structures.STRUCTURES) == 0


def test_variables_parameters_and_constraints_may_be_kept(compilations):
    x, most = cp.Variable(2, nonneg=True), cp.Parameter()
    limit = cp.sum(x) <= most
    for most.value in [1.0, 2.0, 3.0, 4.0]:
        cp.Problem(cp.Maximize([most.value, 0.5] @ x), [limit]).solve(method="tvopt")
        assert_allclose([*x.value, limit.dual_value], [most.value, 0, most.value], atol=1e-9)
    assert len(compilations) == 2


def test_models_that_are_all_kept_get_a_solver_each():
    models = [projection(wish, cp.Parameter()) for wish in wishes(3)]
    for most in [-5.0, -6.0, -7.0]:
        for (model, x), wish in zip(models, wishes(3), strict=True):
            model.parameters()[0].value = most
            model.solve(method="tvopt")
            assert_allclose(x.value, wish - (wish.sum() - most) / 3)
    assert len({solved(model).solver for model, _ in models}) == 3


class Stretch(cp.abs):
    """An atom of the user's own, whose meaning no outline could know."""


def test_what_is_unknown_is_never_matched(compilations):
    def tagged(x):
        node = cp.abs(x)
        node.note = object()
        return node

    for atom in [Stretch, tagged]:
        for wish in [1.0, 2.0, 3.0]:
            x = cp.Variable()
            cp.Problem(cp.Minimize(atom(x) + (x - wish) ** 2)).solve(method="tvopt")
            assert x.value == pytest.approx(wish - 0.5)
    assert compilations == [0] * 6


def test_bad_data_is_refused_in_the_models_own_terms_and_the_loop_goes_on():
    for wish in wishes(3):
        assert_projects(wish)
    for bad, words in [(np.nan, "holds NaN"), (np.inf, "not finite")]:
        with pytest.raises(tvopt.ModelError, match=words):
            projection(np.array([1, bad, 0]))[0].solve(method="tvopt")
        assert_projects(wish)


def test_a_bad_parameter_goes_by_its_own_name():
    for name in "abc":
        most = cp.Parameter(name=name, value=1.0)
        model, _ = projection(wishes(1)[0], most)
        model.solve(method="tvopt")
    most.value = None
    with pytest.raises(cp.error.ParameterError, match="parameter c"):
        model.solve(method="tvopt")
    most._value = np.array(np.nan)
    with pytest.raises(tvopt.SignalError, match="'c'"):
        model.solve(method="tvopt")


def test_no_model_is_kept_alive():
    references = []
    for wish in wishes(3):
        model = assert_projects(wish)
        parts = model, model.objective, *model.constraints, *model.variables(), *model.constants()
        references += map(weakref.ref, parts)
    del model, parts
    gc.collect()
    assert not any(each() is not None for each in references)


def test_ten_thousand_models_leave_memory_flat(compilations):
    def run(count):
        for wish in np.random.default_rng(count).uniform(1, 2, count):
            x = cp.Variable(nonneg=True)
            assert cp.Problem(cp.Minimize(x + wish)).solve(method="tvopt") == pytest.approx(wish)
        gc.collect()
        return len(gc.get_objects())

    objects = run(10)
    assert run(9000) < objects + 100
    tracemalloc.start()
    run(1000)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 30_000 and len(compilations) <= 2


@pytest.mark.parametrize(("limit", "value", "kept"), [("STRUCTURES", 2, 2), ("BYTES", 20_000, 1)])
def test_the_oldest_structures_are_forgotten(monkeypatch, limit, value, kept):
    monkeypatch.setattr(structures, f"MOST_{limit}", value)
    for size in [2, 3, 4]:
        for wish in wishes(2, size):
            assert_projects(wish)
    assert len(structures.STRUCTURES) == kept


def test_threads_share_a_structure():
    with ThreadPoolExecutor(4) as pool:
        assert len(list(pool.map(assert_projects, wishes(400)))) == 400
