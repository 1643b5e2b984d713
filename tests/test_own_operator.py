"""`tvopt.iterate`, and the formulas of `tvopt.theory`."""

import numpy as np
import pytest

import tvopt
from tests.guarantees.classes import Classes
from tvopt import theory

QUARTER_TURN = np.array([[0.0, -1.0], [1.0, 0.0]])


def test_relaxation_makes_a_rotation_converge():
    circling, relaxed = (
        tvopt.iterate(lambda s, t: QUARTER_TURN @ s, range(40), [1, 0], relaxation=each)
        for each in (None, 0.5)
    )
    np.testing.assert_allclose(circling.to_frame().residual, np.sqrt(2))
    np.testing.assert_allclose(relaxed.to_frame().residual, np.sqrt(2) ** (1 - np.arange(40)))
    np.testing.assert_allclose(relaxed.value()[:2], [[0.5, 0.5], [0, 0.5]])


def test_a_contraction_meets_the_tracking_bound_exactly():
    run = tvopt.iterate(lambda s, t: t + 0.8 * (s - t), range(30), -2.0)
    errors = np.arange(30) - np.r_[-2.0, run.value("s")[:-1]]
    np.testing.assert_allclose(errors, theory.tracking_bound(30, distance=2, drift=1, rate=0.8))


def test_shapes_are_kept_and_an_operator_may_work_in_place(tmp_path):
    def halve(s, t):
        s /= 2
        return s

    start = np.ones((2, 3))
    tvopt.iterate(halve, [0, 1], start).save(tmp_path / "run")
    run = tvopt.load(tmp_path / "run")
    np.testing.assert_array_equal(run.value(), [start / 2, start / 4])
    assert run.to_frame().residual.iloc[0] == pytest.approx(np.sqrt(6) / 2)


def test_a_bound_stops_a_translation_and_warns():
    with pytest.warns(tvopt.TrackingWarning, match="bounding set"):
        run = tvopt.iterate(lambda s, t: s + [3, 4], range(30), [0, 0], bound=tvopt.Ball(10))  # noqa: RUF005
    np.testing.assert_allclose(run.value()[[0, 1, -1]], [[3, 4], [6, 8], [6, 8]])


@pytest.mark.parametrize(
    ("late", "error", "message"),
    [
        ([1, np.inf], tvopt.DivergenceError, "t = 2.*not finite"),
        ([1, 2, 3], tvopt.MethodError, r"t = 2.*shape \(3,\)"),
        ("text", tvopt.MethodError, "t = 2.*real numbers"),
        ([1j, 0], tvopt.MethodError, "real numbers"),
    ],
)
def test_a_bad_image_is_refused_and_the_earlier_samples_are_kept(late, error, message):
    with pytest.raises(error, match=message) as caught:
        tvopt.iterate(lambda s, t: s + 1 if t < 2 else late, range(5), [0, 0])
    assert caught.value.partial.value().tolist() == [[1, 1], [2, 2]]


def test_composition():
    assert theory.compose(0.5, 0.5) == pytest.approx(2 / 3)
    assert theory.compose(0.5, 0.5, 0.5) == pytest.approx(3 / 4)


def test_constants_are_those_of_the_table():
    classes = Classes()
    sigmas = np.linalg.svd(classes.C, compute_uv=False)
    known = {"m": classes.m, "M": classes.M, "sigma_min": sigmas[-1], "sigma_max": sigmas[0]}
    for row in ("forward_backward_4b", "dual_ascent_5b", "douglas_rachford_7b", "admm_8"):
        case = getattr(classes, row)()
        found = theory.constants(row.rpartition("_")[0], case.method.step, **known)
        assert found[:2] == pytest.approx((case.alpha, case.rate))
    assert theory.constants("proximal_point", 0.5, m=2) == (0.5, 0.5, np.inf)
    assert theory.constants("admm", 1.0) == (0.5, 1, np.inf)
    assert theory.constants("dual_ascent", 0.5, m=4, sigma_max=2) == (1 / 1.75, 1, 2)


def test_the_bounds_by_hand():
    start = {"distance": 2, "drift": 0.5}
    close = np.testing.assert_allclose
    close(theory.tracking_bound(3, **start, rate=[0.1, 0.5, 0.5]), [2, 0.7, 0.85])
    close(theory.mean_residual_bound(2, **start, radius=1), [6.25, 4.25])
    close(theory.practical_bound(2, distance=2, variation=3), [13, 11])
    primal = start | {"radius": 1, "change": 1, "step": 0.5}
    close(theory.objective_bound(2, **primal, M=2), [7.25, 5.25])
    close(theory.objective_bound(2, **primal, M=3), [19.75, 13.75])


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: tvopt.iterate(None, [0], 1.0), "operator"),
        (lambda: tvopt.iterate(max, [0], np.nan), "start"),
        (lambda: tvopt.iterate(max, [0], 1.0, relaxation=2), "relaxation"),
        (lambda: tvopt.iterate(max, [0], 1.0, bound=3), "bound"),
        (lambda: theory.compose(0.5, 1), "alpha"),
        (lambda: theory.constants("newton", 1), "method"),
        (lambda: theory.constants("forward_backward", 1, M=2), "step"),
        (lambda: theory.constants("admm", 1, m=2, M=1), "M"),
        (lambda: theory.tracking_floor(drift=1, rate=1), "rate"),
        (lambda: theory.tracking_bound(3, distance=1, drift=1, rate=[0.5, 0.5]), "rate"),
        (lambda: theory.tracking_bound(2, distance=1, drift=1, rate=[-0.5, 0.5]), "rate"),
        (lambda: theory.practical_bound(0, distance=1, variation=1), "samples"),
        (lambda: theory.mean_residual_bound(1, distance=1, drift=np.nan, radius=1), "drift"),
    ],
)
def test_bad_arguments_are_named(call, name):
    with pytest.raises(tvopt.MethodError, match=f"`{name}` must be"):
        call()
