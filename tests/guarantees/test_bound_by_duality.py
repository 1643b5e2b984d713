"""`error_bound` where no step contracts, and for `Exact`."""

import copy
from fractions import Fraction
from importlib.metadata import version

import cloudpickle
import cvxpy as cp
import numpy as np
import pytest
from packaging.version import Version

import tvopt
from benchmarks import applications, replay, workloads
from tests.support import wave
from tvopt.guarantees import duality_bound

pytestmark = pytest.mark.filterwarnings("ignore::tvopt.TrackingWarning")

# The residuals of older releases stall near 1e-10.
SCS_ACCURACY = 1e-11 if Version(version("scs")) >= Version("3.4.0") else 1e-9
TIMES = 0.3 * np.arange(10)
A = np.random.default_rng(0).standard_normal((6, 5))


def flat(read, variables):
    return np.concatenate([np.ravel(read(each)) for each in variables])


def solved(model):
    copied = cp.Problem(model.objective, model.constraints)
    copied.solve(cp.SCS, eps=SCS_ACCURACY)
    assert copied.status == cp.OPTIMAL
    return flat(lambda each: each.value, model.variables())


@pytest.mark.parametrize("method", ["auto", "exact"])
@pytest.mark.parametrize("name", ["drone", "power_flow", "safety_filter", "mpc", "portfolio"])
def test_the_benchmarks_models_have_one(name, method):
    built = getattr(applications, name, None) or getattr(workloads, name)
    built = built(30) if name == "power_flow" else built()
    model, tracker = built.problem, tvopt.Problem.from_cvxpy(built.problem).tracker(method)

    def decide(values):
        tracker.step(0.0, values)
        return tracker.value(built.x)

    if isinstance(built, applications.Application):
        samples = (values for values, _ in replay.closed_loop(built._replace(samples=12), decide))
    else:
        every = ({p: signal(t) for p, signal in built.signals.items()} for t in built.times[:12])
        samples = (values for values in every if decide(values) is not None)
    for k, values in enumerate(samples):
        replay.assign(values)
        if tracker.error_bound is None:  # a lagging drone tilts too fast to keep its limits
            model.solve(cp.CLARABEL)
            assert (name, method, model.status) == ("drone", "auto", cp.INFEASIBLE)
        elif k % 4 == 3:
            exact = solved(model)
            error = np.linalg.norm(flat(tracker.value, model.variables()) - exact)
            accuracy = 1e-7 * np.linalg.norm(exact)  # of `solved`
            assert error <= tracker.error_bound + accuracy
            if name != "portfolio" or method == "exact":  # there a step contracts
                assert tracker.error_bound <= error + 10 * accuracy


# Each is strongly convex only along its equality, and has more rows than ADMM can contract with.
KINDS = {
    "limits": lambda x: (0, [cp.abs(A @ x) <= 0.5]),
    "repeated rows": lambda x: (0, [A @ x <= 0.2, 2 * A[:3] @ x <= 0.4, 3 * cp.sum(x) == 0]),
    "a vertex with many rows": lambda x: (0, [x >= 0, x[0] + x[1] >= 0]),
    "kinks": lambda x: (cp.norm1(A @ x) + cp.sum(cp.pos(x - 0.1)), []),
    "a kink beside a limit": lambda x: (0.3 * cp.norm1(x - 1e-10), [x[:3] >= 0]),
    "a maximum": lambda x: (cp.max(A @ x) + cp.norm_inf(x), []),
    "a limit on a sum of hinges": lambda x: (0, [cp.sum(cp.pos(A @ x)) <= 0.5]),
    "smooth terms": lambda x: (cp.sum(cp.huber(A @ x, 0.3)) + cp.sum(cp.logistic(x)), [x <= 0.4]),
    "a norm": lambda x: (cp.norm(A @ x), [x <= 0.2]),
    "a ball": lambda x: (0, [cp.norm(A @ x) <= 0.7]),
    "a ball with corners": lambda x: (0, [cp.norm1(x) <= 0.7]),
    "a cone": lambda x: (0, [cp.norm(A[:2] @ x) <= x[0]]),
}


def of_kind(kind, unit=1.0, cost=1.0):
    y, target = cp.Variable(5), cp.Parameter(4)
    x = unit * y
    extra, constraints = KINDS[kind](x)
    objective = cp.Minimize(cost * (cp.sum_squares(x[:4] - target) + extra))
    model = cp.Problem(objective, [cp.sum(x) == 0, *constraints])
    return model, y, target, tvopt.Problem.from_cvxpy(model, {target: wave(4)})


def minimizers(kind):
    model, _, target, _ = of_kind(kind)
    for t in TIMES:
        target.value = wave(4)(t)
        yield solved(model)


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_the_error_and_little_more_in_any_units(kind):
    exact = np.array(list(minimizers(kind)))
    for method, unit, cost in [("admm", 1, 1), ("exact", 1, 1), ("admm", 1e-4, 1e5)]:
        _, y, _, problem = of_kind(kind, unit, cost)
        run = problem.track(TIMES, method, metrics="all")
        errors = np.linalg.norm(unit * run.value(y) - exact, axis=1)
        bounds = unit * run.to_frame().error_bound.to_numpy()
        assert (errors <= bounds + 1e-8).all()
        assert (bounds <= errors + 1e-4).all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("noise", [1e-7, 1e-4, 1e-1])
def test_it_does_not_trust_the_solver(kind, noise, monkeypatch):
    rng, honest = np.random.default_rng(1), duality_bound.ball_around_minimizer

    def misled(form, x, y):
        x = x + noise * rng.standard_normal(len(x))
        return honest(form, x, y * (1 + noise * rng.standard_normal(len(y))))

    monkeypatch.setattr(duality_bound, "ball_around_minimizer", misled)
    tracker = of_kind(kind)[-1].tracker("exact")
    for t, exact in zip(TIMES, minimizers(kind), strict=True):
        tracker.step(t)
        if tracker.error_bound is not None:
            ball = tracker._driver._duality_bound._last[1]
            assert np.linalg.norm(ball.centre - exact) <= ball.radius + 1e-8


def test_it_allows_for_rounding():
    """A weighted projection onto a simplex, against rational arithmetic."""
    weights, x, target = np.geomspace(1e-3, 1e3, 6), cp.Variable(6), cp.Parameter(6)
    cost = cp.Minimize(weights @ cp.square(x - target))
    tracker = tvopt.Problem(cost, [cp.sum(x) == 1, x >= 0], signals={target: wave(6)}).tracker(
        "exact"
    )
    for t in TIMES:
        tracker.step(t)
        found = tracker.value(x)
        w, c = ([Fraction(each) for each in array] for array in (weights, wave(6)(t)))
        free = np.flatnonzero(found > 1e-9)
        price = (sum(c[i] for i in free) - 1) / sum(1 / w[i] for i in free)
        exact = [max(c[i] - price / w[i], 0) for i in range(6)]
        assert sum(exact) == 1
        error = float(sum((Fraction(a) - b) ** 2 for a, b in zip(found, exact, strict=True))) ** 0.5
        assert error <= tracker.error_bound < 1e-8


@pytest.mark.parametrize("method", ["admm", "exact"])
def test_there_is_none_while_a_sample_has_no_curvature_or_no_solution(method):
    x, weight, top = cp.Variable(3), cp.Parameter(nonneg=True), cp.Parameter()
    cost = cp.Minimize(cp.square(x[0] - 1) + weight * cp.square(x[1]))
    tracker = tvopt.Problem(cost, [cp.sum(x) == 1, x >= 0, x <= top]).tracker(method)
    for values, exists in [((1, 1), True), ((0, 1), False), ((1, 0.3), False), ((2, 1), True)]:
        tracker.step(0, dict(zip((weight, top), values, strict=True)))
        assert (tracker.error_bound is not None) == exists
    assert tracker.error_bound == pytest.approx(
        np.linalg.norm(tracker.value(x) - [1, 0, 0]), abs=1e-8
    )


def test_reading_it_changes_nothing_and_copies_keep_it():
    _, y, target, problem = of_kind("limits")
    tracker, unread = problem.tracker(), problem.tracker()
    for t in TIMES:
        tracker.step(t), unread.step(t)
        bound = tracker.error_bound
    np.testing.assert_array_equal(tracker.value(y), unread.value(y))
    with pytest.raises(tvopt.SignalError):
        unread.step(9, {target: np.full(4, np.nan)})
    assert unread.error_bound == pytest.approx(bound)
    copies = copy.deepcopy(tracker), cloudpickle.loads(cloudpickle.dumps(tracker))
    for each in (tracker, *copies):
        each.step(9)
    assert [each.error_bound for each in copies] == [tracker.error_bound] * 2


def test_a_run_solves_for_it_only_when_asked():
    problem = of_kind("limits")[-1]

    def filled(**options):
        return problem.track(TIMES, **options).to_frame().error_bound.notna().tolist()

    assert filled() == [False] * 10
    assert filled(reference=5) == [True, False, False, False, False] * 2
    assert filled(metrics="all") == [True] * 10
    with pytest.raises(tvopt.MethodError, match='True, False or "all"'):
        filled(metrics="bound")


def unusual_models():
    x, z, b = cp.Variable(3), cp.Variable(3, complex=True), tvopt.Parameter(3, signal=wave(3))
    X, near = cp.Variable((3, 3), PSD=True), cp.sum_squares(x - b)
    top = tvopt.Parameter(3, signal=lambda t: [np.inf, 0.1, np.inf if t > 1 else 0.0])
    return {
        "no freedom": (cp.sum(x), [x == b]),
        "no constraints": (near, []),
        "infinite bounds": (near, [x <= top, x[0] - x[1] <= 1e30]),
        "complex": (cp.sum_squares(z - 1j * b - 1), [cp.sum(z) == 1, cp.abs(z) <= 0.6]),
        "a logarithm": (near - cp.sum(cp.log(x)), [cp.sum(x) == 1]),
        "powers": (near + cp.sum(cp.abs(x) ** 1.5 - cp.sqrt(x + 1) + cp.exp(x)), [cp.sum(x) == 1]),
        "the edge of a power's domain": (near + cp.sum((x + 0.1) ** 3), [cp.sum(x) == 0.2]),
        "a determinant": (cp.sum_squares(X - b[0]) - cp.log_det(X), []),
        "exponential cones": (near, [cp.sum(cp.exp(x)) <= 2.5]),
        "semidefinite": (cp.sum_squares(X - 3 * b[0] * np.ones((3, 3))), [cp.diag(X) == 1]),
    }


@pytest.mark.parametrize("name", unusual_models())
def test_exact_has_one_on_unusual_models(name):
    cost, constraints = unusual_models()[name]
    problem = tvopt.Problem(cp.Minimize(cost), constraints)
    frame = problem.track(TIMES, "exact", reference=True).to_frame()
    assert (frame.error <= frame.error_bound + 1e-9).all()
    assert (frame.error_bound < 1e-4).all()
