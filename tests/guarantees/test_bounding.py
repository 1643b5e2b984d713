"""The bounding procedure, against transcriptions in NumPy."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from tests.support import wave

KINDS = [
    tvopt.ProjectedGradient,
    tvopt.ProximalPoint,
    tvopt.ForwardBackward,
    tvopt.DualAscent,
    tvopt.DouglasRachford,
    tvopt.ADMM,
]
TIMES = 0.1 * np.arange(30)
RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((3, 4)), RNG.standard_normal((3, 2))
a_at, e_at, c_at = wave(4, seed=1, size=2), wave(2, seed=2, size=2), wave(3, seed=3)

quiet = pytest.mark.filterwarnings("ignore::tvopt.TrackingWarning")


def on_ball(v, radius):
    return v * min(1, radius / np.linalg.norm(v))


def capped():
    x, a = cp.Variable(4), tvopt.Parameter(4, signal=lambda t: 3 + a_at(t) / 2)
    return tvopt.Problem(cp.Minimize(cp.sum_squares(x - a)), [x <= 1]), x


@quiet
@pytest.mark.parametrize("bound", [tvopt.Ball(0.8), tvopt.Box([-0.2, -9, 0], 0.5)])
def test_bounded_admm_is_bounded_douglas_rachford_on_the_dual(bound):
    x, z, step = cp.Variable(4), cp.Variable(2), 0.7
    a, e, c = (tvopt.Parameter(len(f(0)), signal=f) for f in (a_at, e_at, c_at))
    link = A @ x + B @ z == c
    cost = 0.5 * cp.sum_squares(x - a) + 0.5 * cp.sum_squares(z - e)
    admm = tvopt.ADMM(step=step, blocks=([x], [z]), bound=bound)
    primal = tvopt.Problem(cp.Minimize(cost), [link]).track(TIMES, admm)

    p = cp.Variable(3)
    f_dual = 0.5 * cp.sum_squares(A.T @ p - a) + c @ p
    g_dual = 0.5 * cp.sum_squares(B.T @ p - e)
    reflections = tvopt.DouglasRachford(step=step, g=[g_dual], bound=bound)
    dual = tvopt.Problem(cp.Minimize(f_dual + g_dual)).track(TIMES, reflections)

    def prox_g(v, t):
        return np.linalg.solve(np.eye(3) + step * B @ B.T, v + step * B @ e_at(t))

    y, clipped = np.zeros(3), 0
    for k, t in enumerate(TIMES):
        nu = prox_g(y, t)
        pull = 2 * nu - y + step * (A @ a_at(t) - c_at(t))
        reflected = np.linalg.solve(np.eye(3) + step * A @ A.T, pull)
        image = y + reflected - nu
        is_ball = isinstance(bound, tvopt.Ball)
        y = on_ball(image, 0.8) if is_ball else np.clip(image, bound.lower, bound.upper)
        clipped += not np.array_equal(y, image)
        np.testing.assert_allclose(primal.dual(link)[k], nu, atol=1e-9)
        np.testing.assert_allclose(primal.value(z)[k], e_at(t) - B.T @ nu, atol=1e-9)
        np.testing.assert_allclose(primal.value(x)[k], a_at(t) - A.T @ reflected, atol=1e-9)
        np.testing.assert_allclose(dual.value(p)[k], prox_g(y, t), atol=1e-9)
    np.testing.assert_allclose(primal.to_frame().residual, dual.to_frame().residual, atol=1e-9)
    assert clipped > 5


@quiet
def test_the_bound_comes_after_the_relaxation():
    problem, x = capped()
    method = tvopt.ForwardBackward(step=0.1, relaxation=0.5, iterations=2, bound=tvopt.Ball(1.5))
    state, found = np.zeros(4), problem.track(TIMES, method).value(x)
    for k, t in enumerate(TIMES):
        for _ in range(2):
            image = np.minimum(state - 0.2 * (state - 3 - a_at(t) / 2), 1)
            state = on_ball((state + image) / 2, 1.5)
        np.testing.assert_allclose(found[k], state, atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_a_bound_that_excludes_the_fixed_point_warns_and_voids_the_certificate(kind):
    with pytest.warns(tvopt.TrackingWarning, match="Enlarge `bound`") as caught:
        run = capped()[0].track(TIMES, kind(bound=tvopt.Ball(0.1)), reference=True)
    assert len(caught) == 1
    assert run.certificate().kind is None
    assert "excludes the fixed point" in run.certificate().reason


@pytest.mark.parametrize("kind", KINDS)
def test_a_wide_bound_is_silent_and_changes_no_answer(kind):
    problem, x = capped()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        run = problem.track(np.zeros(300), kind(bound=tvopt.Box(-1e4, 1e4)))
    np.testing.assert_allclose(run.value(x)[-1], 1, atol=1e-8)


def test_bad_sets_are_refused():
    for make in (
        lambda: tvopt.Ball(0),
        lambda: tvopt.Box(1, 0),
        lambda: tvopt.ADMM(bound="slater"),
    ):
        with pytest.raises(tvopt.MethodError):
            make()
    with pytest.raises(tvopt.MethodError, match="3 entries and the method's state has 4"):
        capped()[0].track(TIMES, tvopt.ForwardBackward(bound=tvopt.Box(np.zeros(3), 1)))


def slater_problem(shift):
    x, a = cp.Variable(4), tvopt.Parameter(4, signal=a_at)
    limit = A @ x <= tvopt.Parameter(signal=shift)
    return tvopt.Problem(cp.Minimize(cp.sum_squares(x - a)), [limit, cp.abs(x) <= 3]), limit


def test_the_slater_ball_cuts_a_wild_start_and_holds_every_optimal_multiplier():
    problem, limit = slater_problem(lambda t: 1 - t)  # the first point does not stay feasible
    method = tvopt.DualAscent(dualize=[limit], bound="slater", iterations=2000)
    run = problem.track(TIMES[::3], method, reference=True)
    np.testing.assert_allclose(run.dual(limit), run.reference.dual(limit), atol=1e-6)
    assert run.dual(limit).max() > 0.5

    method = tvopt.DualAscent(dualize=[limit], bound="slater", step=0.01)
    assert problem.track([0], method, start={limit: 1e6}).dual(limit).max() < 100


def test_the_slater_radius_is_the_papers():
    x = cp.Variable()
    limit = x <= -1
    problem = tvopt.Problem(cp.Minimize(x**2), [limit, x >= -3])
    method = tvopt.DualAscent(step=0.01, dualize=[limit], bound="slater")
    # Half of the margin that is sought gives x̄ = −1.5, so the radius is (1.5² − 0)/0.5.
    assert problem.track([0], method, start={limit: 50}).dual(limit)[0] == pytest.approx(4.5)


def test_no_strictly_feasible_point_is_an_error_with_a_remedy():
    x = cp.Variable(2)
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(x)), [cp.sum(x) <= 1, cp.sum(x) >= 1])
    with pytest.raises(tvopt.MethodError, match=r"strictly.*tvopt\.Ball"):
        problem.track(TIMES, tvopt.DualAscent(bound="slater"))
