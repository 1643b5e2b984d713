import dataclasses
import pickle

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from tests.support import solve, wave

pytestmark = pytest.mark.filterwarnings("ignore:The tracker is lagging")
N = 20
SERIES = np.cumsum(np.random.default_rng(0).standard_normal((400, 2)), axis=0).T / 3
KINDS = [
    *(tvopt.ProjectedGradient, tvopt.ProximalPoint, tvopt.ForwardBackward),
    *(tvopt.DualAscent, tvopt.DouglasRachford, tvopt.ADMM),
]


def window():
    return tvopt.Parameter((2, N), signal=lambda t: SERIES[:, int(t) : int(t) + N])


def smoother(limit=None, extra=lambda x: 0):
    x = cp.Variable((2, N), name="x")
    cost = cp.sum_squares(x - window()) + 10 * cp.sum_squares(cp.diff(x, axis=1)) + extra(x)
    return x, tvopt.Problem(cp.Minimize(cost), limit(x) if limit else [cp.abs(x) <= 2])


def rate_limit(x):
    return [cp.abs(cp.diff(x, axis=1)) <= 0.1]


def error(problem, x, method, exact=None, samples=120):
    times = np.arange(samples, dtype=float)
    exact = problem.track(times, "exact").value(x) if exact is None else exact
    return np.linalg.norm((problem.track(times, method).value(x) - exact)[20:])


@pytest.mark.parametrize(
    "method",
    [
        *(tvopt.ProjectedGradient(), tvopt.ProximalPoint(step=0.05), tvopt.ForwardBackward()),
        *(tvopt.DualAscent(iterations=5), tvopt.DouglasRachford(), tvopt.ADMM()),
        *(tvopt.ADMM(step=30.0), tvopt.ADMM(step=30.0, bound=tvopt.Ball(1e4))),
        tvopt.ADMM(predict=1),
    ],
    ids=str,
)
def test_a_sliding_window_gains(method):
    splits = isinstance(method, tvopt.ADMM | tvopt.DouglasRachford)
    x, problem = smoother(rate_limit if splits else None)
    shifted = dataclasses.replace(method, shift={x: -1})
    assert error(problem, x, shifted) < 0.8 * error(problem, x, method)


def test_the_start_is_the_last_decision_one_stage_on():
    x, problem = smoother()
    found = problem.track(range(40), tvopt.ProjectedGradient(step=0.02, shift={x: 1})).value(x)
    D = np.diff(np.eye(N), axis=0)
    for k in range(15, 40):
        start = np.c_[found[k - 1][:, 1:], found[k - 1][:, -1]]
        gradient = 2 * (start - SERIES[:, k : k + N]) + 20 * start @ D.T @ D
        np.testing.assert_allclose(found[k], np.clip(start - 0.02 * gradient, -2, 2), atol=1e-12)


def test_multipliers_move_in_a_model_written_stage_by_stage():
    x, seen = cp.Variable((2, N)), window()
    order = np.random.default_rng(1).permutation(N - 1)
    rules = {k: x[:, k + 1] - x[:, k] <= 0.05 for k in order}
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(x - seen)), list(rules.values()))
    run = problem.track(range(40), tvopt.DualAscent(step=0.4, shift={x: 1}))
    prices, D = np.stack([run.dual(rules[k]) for k in range(N - 1)], -1), np.diff(np.eye(N), axis=0)
    for k in range(15, 40):
        p = np.c_[prices[k - 1][:, 1:], prices[k - 1][:, -1]]
        excess = (SERIES[:, k : k + N] - p @ D / 2) @ D.T - 0.05
        np.testing.assert_allclose(prices[k], np.maximum(p + 0.4 * excess, 0), atol=1e-12)


def periodic(term):
    """The data go round a ring of independent stages, so all but the last stage come for free."""
    x, data = cp.Variable((2, N), name="x"), window()
    cost = cp.sum_squares(x - data) + sum(term(x[:, k]) for k in range(N))
    return x, tvopt.Problem(cp.Minimize(cost), [cp.norm(x, axis=0) <= 3, x[0] + x[1] <= 2])


@pytest.mark.parametrize("kind", [tvopt.ADMM, tvopt.DouglasRachford])
@pytest.mark.parametrize(
    "term",
    [
        lambda v: cp.norm(np.tri(2) @ v) + cp.norm1(v),
        lambda v: cp.maximum(cp.abs(v[0] - v[1]), cp.square(v[0])),
        lambda v: cp.power(cp.abs(v[0] + v[1]), 3) / 20,
    ],
    ids=["norms", "nested", "lowered"],
)
def test_auxiliary_unknowns_move_too(kind, term):
    """The first stage has then had N samples' steps on its own data."""
    x, problem = periodic(term)
    exact = problem.track(range(60), "exact").value(x)
    found = problem.track(range(60), kind(iterations=5, shift={x: 1})).value(x)
    misses = np.linalg.norm((found - exact)[40:], axis=(0, 1))
    assert misses[0] < 0.03 * misses[-1]


def test_the_users_own_blocks():
    x, z = cp.Variable((2, N)), cp.Variable((2, N - 1))
    cost = cp.sum_squares(x - window()) + 2 * cp.sum(cp.abs(z))
    problem = tvopt.Problem(cp.Minimize(cost), [cp.diff(x, axis=1) == z])
    plain = tvopt.ADMM(blocks=([x], [z]), iterations=3)
    shifted = dataclasses.replace(plain, shift={x: 1, z: 1})
    assert error(problem, x, shifted) < 0.5 * error(problem, x, plain)


@pytest.mark.parametrize("kind", KINDS)
def test_a_shift_that_harms_is_not_used(kind):
    x, b = cp.Variable(N), tvopt.Parameter(N, signal=lambda t: wave(N)(t / 100))
    cost = cp.sum_squares(x - b) + cp.sum_squares(cp.diff(x))
    problem = tvopt.Problem(cp.Minimize(cost), [cp.abs(x) <= 0.3])
    assert error(problem, x, kind(shift={x: 0})) < 1.05 * error(problem, x, kind())


@pytest.mark.parametrize("iterations", [10, 40])
def test_a_linear_program_gains(iterations):
    flow, level = cp.Variable(N), cp.Variable(N + 1)
    price = tvopt.Parameter(N, signal=lambda t: 2 + np.cos((t + np.arange(N)) / 3))
    need = tvopt.Parameter(N, signal=lambda t: 1 + np.sin((t + np.arange(N)) / 4))
    rules = [
        level[0] == 4,
        cp.diff(level) == flow - need,
        level >= 0,
        level <= 8,
        cp.abs(flow) <= 3,
    ]
    problem = tvopt.Problem(cp.Minimize(price @ flow + 4 * cp.max(flow + need)), rules)
    plain, shifted = (
        error(problem, flow, tvopt.ADMM(iterations=iterations, shift=each))
        for each in (None, {flow: 0, level: 0})
    )
    assert shifted < 0.85 * plain


def test_the_guard_follows_a_change_of_regime():
    x, position = cp.Variable((2, N)), lambda t: int(min(t, 60) + max(t - 160, 0))
    seen = tvopt.Parameter((2, N), signal=lambda t: SERIES[:, position(t) : position(t) + N])
    cost = cp.sum_squares(x - seen) + 10 * cp.sum_squares(cp.diff(x, axis=1))
    problem, times = tvopt.Problem(cp.Minimize(cost)), np.arange(320.0)
    exact = problem.track(times, "exact").value(x)
    plain, shifted = (
        np.linalg.norm(problem.track(times, method).value(x) - exact, axis=(1, 2))
        for method in (tvopt.ForwardBackward(shift=each) for each in (None, {x: 1}))
    )
    assert shifted[159] < 0.01 * shifted[59]
    assert shifted[240:].mean() < 0.8 * plain[240:].mean()


def test_exact_stays_exact():
    x, problem = smoother(rate_limit, lambda x: cp.sum(cp.norm(x, axis=0)))
    run = problem.track(range(30), tvopt.Exact(shift={"x": 1}))
    [seen] = problem.objective.parameters()
    seen.value = SERIES[:, 29 : 29 + N]
    solve(problem.objective, problem.constraints)
    np.testing.assert_allclose(run.value(x)[-1], x.value, atol=1e-5)
    assert (run.to_frame().step_status == "optimal").all()


def test_exact_gets_further_by_a_deadline():
    x, problem = smoother(rate_limit)
    plain, shifted = (tvopt.Exact(deadline=1e-9, shift=each) for each in (None, {x: 1}))
    assert error(problem, x, shifted) < 0.7 * error(problem, x, plain)


@pytest.mark.parametrize("kind", [tvopt.ProjectedGradient, tvopt.DouglasRachford, tvopt.ADMM])
@pytest.mark.parametrize("step", [None, 0.02])
def test_certificates_hold(kind, step):
    x, problem = smoother()
    run = problem.track(range(25), kind(step=step, shift={x: 1}), reference=True)
    frame = run.to_frame()
    assert run.certificate().holds and not (frame.error > frame.error_bound + 1e-6).any()


def test_a_complex_variable():
    data = SERIES[0] + 1j * SERIES[1]
    x = cp.Variable(N, complex=True)
    seen = tvopt.Parameter(N, complex=True, signal=lambda t: data[int(t) : int(t) + N])
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(x - seen)))
    found = problem.track(range(30), tvopt.ProjectedGradient(step=0.1, shift={x: 0})).value(x)
    start = np.r_[found[-2, 1:], found[-2, -1]]
    np.testing.assert_allclose(found[-1], 0.8 * start + 0.2 * data[29 : 29 + N])


def test_the_option_is_frozen_and_travels():
    x, _ = smoother()
    axes = {x: 1}
    method = tvopt.ADMM(shift=axes)
    axes[x] = 0
    assert method.shift == {x: 1} and {method} == {tvopt.ADMM(shift={x: 1})}
    assert list(pickle.loads(pickle.dumps(method)).shift.values()) == [1]
    assert tvopt.Exact(shift={}) == tvopt.Exact()


def test_bad_options_are_refused_with_their_cause():
    x, problem = smoother()
    for bad in ([x], {x: 0.5}, {x[0]: 0}, {x: True}, 1):
        with pytest.raises(tvopt.MethodError, match=r"`shift` must be None or \{variable: axis\}"):
            tvopt.Exact(shift=bad)
    with pytest.raises(tvopt.MethodError, match=r"axis 2, but its shape is \(2, 20\)"):
        problem.tracker(tvopt.ADMM(shift={x: 2}))
    with pytest.raises(tvopt.MethodError, match="not one variable of this problem"):
        problem.tracker(tvopt.Exact(shift={cp.Variable(3): 0}))
    S = cp.Variable((3, 3), symmetric=True)
    with pytest.raises(tvopt.MethodError, match="symmetric"):
        tvopt.Problem(cp.Minimize(cp.sum_squares(S))).tracker(tvopt.ADMM(shift={S: 0}))
    with pytest.raises(tvopt.MethodError, match="network has no option `shift`"):
        tvopt.Network({"a": problem}).tracker(tvopt.ADMM(shift={x: 1}))


def test_a_study_tells_shifts_apart(tmp_path):
    def build(axis):
        x, problem = smoother()
        return problem, np.arange(30.0), tvopt.ForwardBackward(shift={x: axis})

    study = tvopt.sweep(build, {"axis": [0, 1]}, directory=tmp_path, reference=False)
    assert study[1].settings["shift"] == "{x: 1}"
    assert "shift={x: 1}" in str(build(1)[0].explain(tvopt.Exact(shift={"x": 1})))
    assert not np.array_equal(study[0].value("x"), study[1].value("x"))


def test_a_resumed_study_sees_a_changed_shift(tmp_path):
    def sweep(axis):
        def build(samples):
            x, problem = smoother()
            return problem, range(samples), tvopt.ForwardBackward(shift={x: axis})

        return tvopt.sweep(build, {"samples": [30]}, directory=tmp_path, reference=False)[0]

    assert np.array_equal(sweep(0).value("x"), sweep(0).value("x"))
    with pytest.raises(tvopt.Error, match="different study"):
        sweep(1)
